"""Workbooks, reports and compressed files give the result of the clean table."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile
from pathlib import Path

import openpyxl
import pytest
from openpyxl.chart import LineChart, Reference

from jssm.data.files import delimited, file_bytes, table_files, workbook
from jssm.data.files.structure import table_start
from jssm.data.text.numerals import Style
from tests.data.samples import PANEL, TWO, assert_reads_as, read

CSV = TWO.to_csv(index=False)
ROWS = [list(TWO), *([shop, day.to_pydatetime(), y] for shop, day, y in TWO.to_numpy())]
WIDE = PANEL.pivot(index="date", columns=["shop", "item"], values="sales")


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def book(rows=ROWS, cover=False, chart=False, **cells):
    made = openpyxl.Workbook()
    sheet = made.active
    for row in rows:
        sheet.append(row)
    for place, value in cells.items():
        sheet[place] = value
    if cover:
        for row in (["Monthly sales"], ["Version", 3]):
            (made["Cover"] if "Cover" in made else made.create_sheet("Cover", 0)).append(row)
    if chart:
        (figure := LineChart()).add_data(Reference(sheet, 3, 1, 3, 31))
        made.create_chartsheet("Chart", 0).add_chart(figure)
    made.save(file := io.BytesIO())
    return file.getvalue()


def load(content, monkeypatch, sheet=None, **style):
    raw = content.encode() if isinstance(content, str) else content
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(raw)))
    return read(table_files.read(Path("-"), Style(**style), sheet=sheet))


FORMS = {
    **{x.__name__: x.compress(CSV.encode()) for x in (gzip, bz2, lzma)},
    "zip": zipped(sales=CSV),
    "total": CSV + "Total,,123\n",
    "bare total": CSV + f",,{TWO.sales.sum():.2f}\n",
    "subtotals": CSV.replace("South", "North Total,,5\nSouth", 1) + "\nSource: the tills\n",
    "line breaks": TWO.assign(**{"a\nnote": ["two\nlines, 3", *[""] * 59]})
    .rename(columns={"sales": "net\nsales"})
    .to_csv(index=False),
    "dated title": "Printed,2020-07-03,\n\n" + CSV,
    "money": TWO.assign(sales="$" + TWO.sales.astype(str)).to_csv(index=False),
    "dates across": TWO.pivot(index="shop", columns="date", values="sales")
    .assign(Total=1)
    .to_csv(date_format="%Y-%m"),
    "month names": TWO.to_csv(index=False, date_format="%b-%y"),
    "cover and chart": book(cover=True, chart=True),
    "indented": book([[], [None, "Sales"], *([None, *row] for row in ROWS)]),
    "formula of the total": book(A62="Total", C62="=SUM(C2:C61)"),
    "workbook with notes": book(D1="note", D5="late", D9=3.5),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_report_equals_the_clean_table(form, monkeypatch):
    assert_reads_as(load(FORMS[form], monkeypatch), TWO)


@pytest.mark.parametrize(
    "text",
    [
        WIDE.to_csv(),
        ",North,,South,\ndate,10,2,10,2\n"
        + WIDE[PANEL[["shop", "item"]].drop_duplicates().apply(tuple, axis=1)].to_csv(header=False),
    ],
)
def test_two_rows_of_headers(text, monkeypatch):
    assert_reads_as(load(text, monkeypatch), PANEL)


def test_a_decimal_comma_is_for_text_cells_alone(monkeypatch):
    content = book(C2=str(TWO.sales[0]).replace(".", ","), cover=True)
    assert_reads_as(load(content, monkeypatch, "sheet", decimal=","), TWO)


def test_an_error_cell_is_missing_and_is_mentioned(monkeypatch, caplog):
    assert_reads_as(load(book(C5="#DIV/0!"), monkeypatch), TWO.drop(3))
    assert "#DIV/0! in column 'sales', row 5" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (book(C9="=C8+1"), "formula in cell C9 has no stored value"),
        (book(XFD90000=1), "span 90,000 rows of 16,384 cells, over the limit"),
        (zipped(a=CSV, b=CSV), "neither an xlsx workbook nor one table"),
        (zipped(**{"xl/workbook.xml": "<", "b": "c"}), "damaged"),
        (gzip.compress(CSV.encode())[:-30], "truncated or damaged"),
        (CSV.replace("North", "Север").encode("cp1251"), "Give --encoding"),
        ('t,note,y\n1,"a\nb",2\n2,,lots\n', "'lots' in column 'y', line 4"),
    ],
    ids=range(7),
)
def test_a_bad_file_gets_a_message(content, message, monkeypatch):
    with pytest.raises(ValueError, match=message):
        load(content, monkeypatch)


@pytest.mark.parametrize(
    ("module", "limit", "content"),
    [
        (file_bytes, "MOST_BYTES", CSV),
        (file_bytes, "MOST_UNPACKED", FORMS["gzip"]),
        (file_bytes, "MOST_UNPACKED", FORMS["zip"]),
        (table_files, "MOST_CELLS", TWO.to_parquet()),
        (workbook, "MOST_UNPACKED", book()),
        (table_start, "MOST_COLUMNS", CSV),
    ],
    ids=range(6),
)
def test_each_limit_is_held(module, limit, content, monkeypatch):
    monkeypatch.setattr(module, limit, 2)
    with pytest.raises(ValueError, match="over the limit"):
        load(content, monkeypatch)


@pytest.mark.parametrize("ids", [('5" nail', '6" nail'), ('5" nail', "screw"), ('a "b"', "c")])
def test_an_inch_mark_is_no_quote(ids):
    lines = [f"{name},{t},{t * t}" for name in ids for t in (1, 2, 3)]
    data = read(delimited.read("\n".join(["id,t,y", *lines]), Style()))
    assert data.labels.ids.tolist() == list(ids) and data.columns.y.tolist() == [1, 4, 9] * 2


def test_a_quote_that_is_never_closed_names_its_line():
    lines = [f"{t},{t}," + '"late' * (t == 250) for t in range(1, 300)]
    with pytest.raises(ValueError, match="opens in line 251"):
        delimited.read("\n".join(["t,y,note", *lines]), Style())


def test_a_repeated_remark_beside_a_wide_table_is_no_id():
    data = read(delimited.read("t,a,b,Remarks\n1,5-,\uff16,ok\n2,7,8,ok\n3,9,1,ok", Style()))
    assert data.labels.ids.tolist() == ["a", "b"]
    assert data.values().tolist() == [[-5, 7, 9], [6, 8, 1]]
