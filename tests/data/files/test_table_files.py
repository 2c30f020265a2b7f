"""Small tables as people save them, and the messages for bad ones."""

import datetime
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

from jssm.data import reading
from jssm.data.files import table_files
from jssm.data.text.numerals import Style
from tests.data.samples import assert_reads_as

CLEAN = """id,date,value
007,2020-01-30,1234.5
007,2020-01-31,
007,2020-02-01,-2.25
Café,2020-01-30,3
"""
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def dated(*spellings):
    text = CLEAN
    for day, spelling in zip(("2020-01-30", "2020-01-31", "2020-02-01"), spellings, strict=True):
        text = text.replace(day, spelling)
    return text


FORMS = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "semicolons": GERMAN,
    "hint": "sep=;\n" + GERMAN,
    "points in thousands": GERMAN.replace("1234", "1.234"),
    "spaces in thousands": GERMAN.replace("1234", "1\xa0234"),
    "commas in thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "title": "Sales in 2020, by shop\n\n" + CLEAN,
    "padded title": "Sales,,\n,,\n" + CLEAN + ",,\n",
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n"),
    "headers": CLEAN.replace("id,date,value", " Unique ID , DATE,Value "),
    "trailing": CLEAN.replace("\n", ",\n"),
    "row names": "".join(
        f"{i - 1 if i else ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())
    ),
    "whitespace": CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
    **{
        f"missing {word}": CLEAN.replace(",\n", f",{word}\n")
        for word in ("N/A", "NaN", "null", "#N/A", "-")
    },
    "day first": dated("30/01/2020", "31/01/2020", "01/02/2020"),
    "month first": dated("1/30/20", "1/31/20", "2/1/20"),
    "dotted": dated("30.01.2020", "31.01.2020", "1.2.2020"),
    "words": dated('"Jan 30, 2020"', "31 January 2020", "1-Feb-20"),
    "packed": dated("20200130", "20200131", "20200201"),
    "midnight": dated("2020/01/30 00:00:00", "2020-01-31T00:00", "2020-02-01 12:00 AM"),
}


def read(tmp_path, content, **style):
    path = tmp_path / "data.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    source = table_files.read(path, Style(**style))
    data = reading.read(source)
    return SimpleNamespace(
        values=data.columns.y, lengths=data.lengths, **data.columns._asdict()
    ), data.labels


def assert_clean(found, labels):
    np.testing.assert_array_equal(found.values, [1234.5, np.nan, -2.25, 3])
    assert labels.ids.tolist() == ["007", "Café"]
    assert labels.stamps.astype("M8[D]").astype(str).tolist() == ["2020-02-01", "2020-01-30"]


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_equals_the_clean_one(tmp_path, form):
    assert_clean(*read(tmp_path, FORMS[form]))


INDEXES = [
    *(
        pd.period_range("1968-02-03", periods=40, freq=freq)
        for freq in ("M", "2M", "Q", "Q-MAR", "Y", "Y-JUN", "W", "W-WED", "D", "h", "15min", "s")
    ),
    pd.date_range("2020-01-01", periods=40),
    pd.RangeIndex(1980, 2020),
    pd.RangeIndex(5, 205, 5, name="t"),
    pd.RangeIndex(40),
    pd.Index([*range(1970, 1990), *range(1991, 2011)]),
    pd.Index([*range(20), *range(30, 50)]),
]


@pytest.mark.parametrize("index", INDEXES, ids=range(len(INDEXES)))
def test_parquet_from_pandas_reads_as_its_frame(index, tmp_path):
    frame = pd.DataFrame({"sales": np.sin(np.arange(40))}, index)
    frame.to_parquet(tmp_path / "table")
    assert_reads_as(reading.read(table_files.read(tmp_path / "table", Style())), frame)


def test_workbooks_and_parquet(tmp_path):
    book, day = openpyxl.Workbook(), datetime.datetime(2020, 1, 30)
    rows = [
        ["007", day + datetime.timedelta(i), value] for i, value in enumerate([1234.5, None, -2.25])
    ] + [["Café", day, 3.0]]
    for row in [["Sales"], [], ["id", "date", "value"], *rows]:
        book.active.append(row)
    book.save(tmp_path / "book")
    pl.DataFrame(rows, ["id", "date", "value"], orient="row").write_parquet(tmp_path / "table")
    for name in ("book", "table"):
        assert_clean(*read(tmp_path, (tmp_path / name).read_bytes()))
        with pytest.raises(ValueError, match="Cannot read"):
            read(tmp_path, (tmp_path / name).read_bytes()[:300])


@pytest.mark.parametrize(
    ("content", "message", "style", "values"),
    [
        (
            "date,y\n01/02/2020,1\n01/03/2020,2\n",
            "line 2, could be 01 February or 02 January.*--date-order",
            {"date_order": "dmy"},
            [1, 2],
        ),
        (
            "t;y\n1;1.234\n2;5\n",
            "'1.234' in column 'y', line 2, could be 1.234 or 1234.*--decimal",
            {"decimal": ","},
            [1234, 5],
        ),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(
    tmp_path, content, message, style, values
):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)
    assert read(tmp_path, content, **style)[0].values.tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "Title\n\n" + CLEAN.replace("-2.25", "lots"),
            "'lots' in column 'value', line 6, is not a number",
        ),
        (CLEAN.replace("1234.5", "oops"), "'oops' in column 'value', line 2"),
        (CLEAN.replace("1234.5", "1,234.5"), "line 2 has more fields"),
        (CLEAN + "007,2020-01-31,5\n", "Duplicate.*line 3 and.*line 6"),
        ("y\n1\nbad\n3\n", "'bad' in column 'y', line 3"),
        ("y\nbad\n2\n3\n", "'bad' in column 'y', line 2"),
        ("", "no rows"),
    ],
)
def test_a_bad_file_is_named_by_its_line(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("content", ["y\nNA\n1,5\n2,5\n", "1 NA\n2 1.5\n3 2.5\n", "NA\n1.5\n2.5\n"])
def test_bare_columns(tmp_path, content):
    np.testing.assert_array_equal(read(tmp_path, content)[0].values, [np.nan, 1.5, 2.5])
