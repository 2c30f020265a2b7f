"""Prose above a table, notes and other tables below it, and headers or labels that span cells."""

import numpy as np
import pandas as pd
import pytest

from jssm.data.files import delimited, table_files
from jssm.data.text.numerals import Style
from tests.data.samples import ahead, read

MONTHS = pd.date_range("2020-01-01", periods=24, freq="MS")
RISING = [100.5 + i for i in range(24)]


def monthly(form):
    return "".join(form.format(t=t, y=y) + "\n" for t, y in zip(MONTHS, RISING, strict=True))


def parsed(text, missing=(), **roles):
    return read(delimited.read(text, Style(missing=missing)), **roles)


def assert_rising(data):
    assert data.columns.y.tolist() == RISING
    assert str(ahead(data, 1).iloc[0, -1])[:10] == "2022-01-01"


@pytest.mark.parametrize(
    "prose",
    [
        "Location 4500E 1700N, Lat 51.5 Lon -0.4, 25m amsl\n",
        "Height 25 metres\n",
        "Opened in 1948\nA month with over 2 days missing is marked by ---.\nSee the notes.\n",
    ],
)
@pytest.mark.parametrize("units", ["", "            degC\n"])
def test_prose_with_numbers_above_aligned_columns(prose, units):
    rows = monthly("{t:%Y}  {t.month:2}   {y}")
    assert_rising(parsed(f"Atlantis Airport\n{prose}yyyy  mm    tmax\n{units}{rows}"))


def test_numbered_footnotes_of_any_length():
    table = "Kind,2020,2021,2022\nPeople,1,2,3\nJobs,4,5,6\n"
    data = parsed(table + '\nFootnotes:\n1,"Rounded"\n2,"Ages of 15 and over"\n3,"See above"\n')
    assert data.columns.y.tolist() == [1, 2, 3, 4, 5, 6]


def test_a_bad_last_row_is_no_footnote():
    with pytest.raises(ValueError, match="'oops' in column 'a', line 5"):
        parsed("t,a,b\n1,1,2\n2,3,4\n3,5,6\n4,oops\n")


@pytest.mark.parametrize("code", ["-99.99", "9999"])
def test_a_climate_index_between_its_years_and_its_trailer(code):
    years = [(2020, RISING[:12]), (2021, RISING[12:]), (2022, [code] * 12)]
    rows = "".join(f" {year} {' '.join(map(str, values))}\n" for year, values in years)
    trailer = f"  {code}\n  Index 3.4\n  5N-5S 170W-120W\n  https://example.org\n"
    data = parsed(f" 2020 2022\n{rows}{trailer}", missing=(code,))
    np.testing.assert_array_equal(data.columns.y[:24], RISING)
    assert len(data) == 1
    assert np.isnan(data.columns.y[24:]).all()


def test_a_mistyped_last_year_is_no_trailer():
    with pytest.raises(ValueError, match="2O23"):
        parsed("year,a,b,c\n2020,1,2,3\n2021,1,2,3\n2022,1,2,3\n2O23,4\n")


@pytest.mark.parametrize("years", [1, 2, 3])
def test_few_years_between_descriptions_and_months(years):
    top = '"Title","Widgets"\n"CDID","W1DG"\n"Release date","17-01-2022"\n"Important notes",\n'
    annual = "".join(f'"{year}","5.5"\n' for year in range(2022 - years, 2022))
    assert_rising(parsed(top + annual + monthly('"{t:%Y %b}","{y}"')))


@pytest.mark.parametrize("time", ["%Y%m%d", "%Y%m", "%Y-%m-%d"])
def test_no_header_and_the_id_first(time):
    data = parsed("".join(monthly(f"ST01,{{t:{time}}},{kind},{{y}}") for kind in ("TMAX", "TMIN")))
    assert data.labels.ids.tolist() == ["TMAX", "TMIN"]
    assert data.columns.y.tolist() == 2 * RISING


@pytest.mark.parametrize(
    "second",
    [
        " Annual factors: January-December\n,gain\n2020,5.5\n2021,6.5\n\nCopyright 2022 A. Roe\n",
        "Equal weights\n,gain\n202001,5.5\n202002,6.5\n",
        "year,loss\n2020,5.5\n2021,6.5\n",
    ],
)
def test_only_the_first_of_two_tables_is_read(second, caplog):
    assert_rising(parsed(",gain\n" + monthly("{t:%Y%m},{y}") + "\n" + second))
    assert "Another table begins in line 27" in caplog.text


def test_a_table_goes_on_after_its_header_is_repeated():
    rows = monthly("{t:%Y-%m},{y}").replace("2021-01", "\ndate,y\n2021-01")
    assert_rising(parsed("date,y\n" + rows))


def test_joined_files_of_one_series_each_stay_a_panel():
    text = "\n".join("date,id,y\n" + monthly(f"{{t:%Y-%m}},{name},{{y}}") for name in "AB")
    assert parsed(text).columns.y.tolist() == 2 * RISING


@pytest.mark.parametrize("merged", [False, True])
@pytest.mark.parametrize("periods", ["Q1 Q2 Q3 Q4", "Jan Apr Jul Oct"])
def test_years_above_their_parts(periods, merged):
    years = "2020,,,,2021,,," if merged else ",".join(4 * ["2020"] + 4 * ["2021"])
    parts = ",".join(2 * periods.split())
    rows = "1,Output,1,2,3,4,5,6,7,8\n2,Spending,9,10,11,12,13,14,15,16\n"
    data = parsed(f"Table 1\nLine,,{years}\nLine,,{parts}\n{rows}")
    assert data.labels.ids.tolist() == ["Output", "Spending"]
    assert data.columns.y.tolist() == list(range(1, 17))
    assert str(ahead(data, 1).iloc[0, -1])[:10] == "2022-01-01"


@pytest.mark.parametrize("levels", [2, 3])
def test_outer_labels_that_pandas_merges_in_a_workbook(levels, tmp_path):
    labels = [["Close", "Open"], ["A", "B"], ["x1", "x2"]][:levels]
    index = pd.MultiIndex.from_product(labels, names=["price", "ticker", "market"][:levels])
    table = pd.DataFrame(np.arange(24.0 * len(index)).reshape(-1, 24), index, MONTHS)
    table.to_excel(tmp_path / "book.xlsx")
    data = read(table_files.read(tmp_path / "book.xlsx", Style()))
    assert data.labels.ids.tolist() == index.tolist()
    np.testing.assert_array_equal(data.columns.y, table.to_numpy().ravel())


def test_a_repeated_header_may_begin_with_an_empty_cell():
    assert_rising(parsed(",y\n" + monthly("{t:%Y-%m},{y}").replace("2021-01", ",y\n2021-01")))
