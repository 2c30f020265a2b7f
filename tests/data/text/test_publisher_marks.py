"""Publishers' marks, codes for missing values, and what is said of them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jssm
from jssm.data import reading
from jssm.data.files import delimited, table_files
from jssm.data.tables.layout import Needs
from jssm.data.tables.regressors import Wanted
from jssm.data.text.numerals import Style
from tests.data.samples import MONTHS, ONE, TWO, assert_reads_as, read

MISSING = [":", ": c", ":z", ": @C", ".", "..", "...", "…", "-", "x", "X", "/", "F", "[x]", "[c]"]
MISSING += ["(D)", "(NA)", "-(X)", "***", "---", "Ice", "Eqp", "M", "ND", "null", "n/a"]
FLAGGED = ["12.3 p", "12.3 bep", "12.3p", "12.3(P)", "12.3 [p]", "12.3 [note 4]", "12.3E", "12.3 e"]
FLAGGED += ["12.3*", "12.3 **", "12.3#", "12.3†", "12.3²", "12.3 1)", "(p) 12.3", "12.3 [r][b]"]
CENSORED = {"<1": 0.5, "< 0.5": 0.25, "≤4": 2, ">100": 100, ">=7.5": 7.5, "<-3": -3, "T": 0}
CENSORED |= {"[low]": 0, "(Z)": 0, "<0.2 e": 0.1}


def with_cells(cells, first=0, **style):
    """Return one series as text, in which some cells replace its values."""
    table = ONE.astype({"sales": object})
    table.loc[first : first + len(cells) - 1, "sales"] = cells
    return delimited.read(table.to_csv(index=False), Style(from_command=True, **style))


@pytest.mark.parametrize("first", [0, 7])
@pytest.mark.parametrize(
    ("cell", "value", "said"),
    [
        *((x, np.nan, f"read as missing values: {x!r} in 2 cell(s)") for x in MISSING),
        *((x, 12.3, "used as they stand") for x in FLAGGED),
        *((x, value, f"by {value:g} in 2 cell(s)") for x, value in CENSORED.items()),
        ("1,204 p", 1204, "'p' (provisional)"),
        ("(12.3)", -12.3, "brackets is read as negative"),
        ("12.3-", -12.3, "minus after a number is read as its sign"),
    ],
)
def test_a_mark_is_read_and_mentioned(cell, value, said, first, caplog):
    expected = ONE["sales"].to_numpy(copy=True)
    expected[first : first + 2] = value
    np.testing.assert_array_equal(read(with_cells([cell] * 2, first)).columns.y, expected)
    assert said in caplog.text and f"column 'sales', line {first + 2}" in caplog.text


@pytest.mark.parametrize("cell", ["1.2M", "1.2B", "1.2b", "3 bn", "12k", "4 m", "1-5", "5 kg", "p"])
def test_a_unit_or_a_range_is_no_flag(cell):
    with pytest.raises(ValueError, match=r"line 5, is not a number.*--missing"):
        read(with_cells([cell], 3))


def test_b_is_a_grade_of_quality_beside_other_grades():
    assert read(with_cells(["1.5A", "2.5B", "3.5C"])).columns.y[:3].tolist() == [1.5, 2.5, 3.5]


def test_marks_take_the_decimal_mark_of_their_table():
    data = read(delimited.read("t;y\n1;1.234,5 p\n2;<0,5\n3;...\n4;2.000\n", Style()))
    np.testing.assert_array_equal(data.columns.y, [1234.5, 0.25, np.nan, 2000])


def test_a_column_that_is_mostly_or_wholly_marked_is_still_a_series():
    wide = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=60), "plain": range(60)})
    wide["late"] = [":"] * 55 + ["3"] * 5
    wide["flagged"] = [f"{i} p" for i in range(60)]
    wide["rare"] = "<1"
    wide["rain"] = ["T"] * 59 + ["0.25"]
    data = read(wide)
    assert data.labels.ids.tolist() == ["plain", "late", "flagged", "rare", "rain"]
    assert data.values()[:, -1].tolist() == [59, 3, 59, 0.5, 0.25]


@pytest.mark.parametrize("order", [["kind", "date", "sales"], ["date", "sales", "kind"]])
@pytest.mark.parametrize(
    "ids",
    [("F", "M"), ("x", "T"), (":", "..."), ("<18", ">65"), ("1e", "2p"), ("10 b", "*"), ("x", "1")],
)
def test_ids_that_look_like_marks_stay_text(ids, order, caplog):
    table = TWO.assign(kind=np.repeat(ids, 30))[order]
    data = read(delimited.read(table.to_csv(index=False), Style(missing=ids[1:])))
    assert tuple(data.labels.ids) == ids and not caplog.text
    np.testing.assert_array_equal(data.columns.y, TWO["sales"])


def test_a_trace_of_rain_is_a_value_of_a_regressor_and_a_size_is_a_level():
    table = ONE.assign(rain=np.resize(["0.2", "T", "1.5"], 30), size=np.resize(["1", "2", "M"], 30))
    names = ["rain", "size"]
    exog = reading.read(table, Needs(regressors=Wanted(names, names))).columns.exog
    assert list(exog) == ["rain", "size=2", "size=M"] and exog["rain"][:3].tolist() == [0.2, 0, 1.5]


def waves(low, high, *special):
    values = np.linspace(low, high, 30).round(1)
    values[5 : 5 + len(special)] = special
    return values


@pytest.mark.parametrize(
    ("values", "code"),
    [
        (waves(6900, 7100, -99999), "-99999"),
        (waves(315, 420, -99.99), "-99.99"),
        (waves(315, 420, -99.99).astype(np.float32), "-99.99"),
        (waves(-25, 30, -99.9), "-99.9"),
        (waves(0, 25_000, -999), "-999"),
        (waves(-3, 3, -9999, -8888), "-8888"),
        (waves(0, 40, 999.9), "999.9"),
        (waves(0, 12, 99, 99, 99), "99"),
        (waves(0.5, 2, 99), "99"),
        (waves(0.5, 2, *[99] * 24), "99"),
        (waves(0, 0, *[99] * 24), None),
        (waves(270, 300, 1e20), "1e+20"),
        (waves(990, 1030, 999.9), None),
        (waves(1005, 1030, 999.9), None),
        (waves(-2000, 2000, -999), None),
        (waves(-990, -980, -999), None),
        (waves(0, 12, 99), None),
        (waves(59, 80, 99.99, 99.99, 99.99), None),
        (waves(6000, 9000, 9999), None),
        (waves(0, 12, -5000), None),
        (waves(0, 12, 100_000), None),
    ],
)
def test_a_likely_code_is_pointed_out_and_left_as_it_is(values, code, caplog):
    # The other series spans every code, and must not hide one.
    both = np.concatenate([np.linspace(-2e5, 2e5, 30).astype(values.dtype), values])
    np.testing.assert_array_equal(read(TWO.assign(sales=both)).columns.y, both)
    assert f" {code} in column 'sales', row 3" in caplog.text if code else not caplog.text


@pytest.mark.parametrize("form", ["csv", "marked csv", "parquet", "single", "xlsx", "report"])
def test_named_codes_are_missing_in_every_kind_of_file(form, tmp_path, caplog):
    table, path = TWO.copy(), tmp_path / "table"
    table.loc[[3, 40], "sales"] = -99.99, 0
    if form.endswith("csv"):
        text = table.to_csv(index=False)
        path.write_text(text.replace("-99.99", "Void") if form == "marked csv" else text)
    elif form == "report":
        table.pivot(index="shop", columns="date", values="sales").to_csv(path)
    elif form == "xlsx":
        book = openpyxl.Workbook()
        for row in [list(table), *table.to_numpy().tolist()]:
            book.active.append(row)
        book.save(path)
    else:
        table.astype({"sales": "f4" if form == "single" else "f8"}).to_parquet(path)
    data = read(table_files.read(path, Style(missing=("-99.990", "0", "void"))))
    np.testing.assert_allclose(data.columns.y, TWO["sales"].drop([3, 40]).reindex(TWO.index))
    assert "read as missing" in caplog.text and "looks like" not in caplog.text


def test_a_named_code_is_no_time_and_overrides_a_mark():
    table = pd.DataFrame({"year": MONTHS.year, "month": MONTHS.month, "sales": ONE["sales"]})
    assert_reads_as(read(delimited.read(table.to_csv(index=False), Style(missing=("12",)))), ONE)
    found = read(with_cells(["<5", "T", "0 p"], missing=("<5", "0"))).columns.y
    np.testing.assert_array_equal(found[:3], [np.nan, 0, np.nan])


def test_the_command_points_out_codes_in_every_table_and_takes_their_names(run):
    table = TWO.assign(price=np.random.default_rng(0).uniform(1, 2, 60))
    table.loc[[5, 28], "sales"], table.loc[29, "price"] = (-999, -9999), -99.9
    month = table.index % 30
    table[month < 28].to_parquet("old.parquet")
    table[month == 28].to_csv("new.csv", index=False)
    table[month >= 28].drop(columns="sales").to_csv("future.csv", index=False)
    line = "forecast old.parquet -m level+regression(price)+noise --future future.csv -n 1"
    codes = " --missing -999 --missing -9999 --missing -99.9"

    told = run(line + " --new-rows new.csv")[2]
    assert all(f"give --missing {code}." in told for code in (-999, -9999, -99.9))
    code, out, told = run(line + " --new-rows new.csv" + codes)
    assert code == 0 and "looks like" not in told and out.splitlines()[1] == "North,2020-06-01,,,"

    clean = table.replace(-999, np.nan)
    model = jssm.Level() + jssm.Regression("price") + jssm.Noise()
    expected = jssm.fit(model, clean[month < 28]).forecast_table(1, exog=clean[month == 28])
    assert run(line + " --part-rows 30 -o out.parquet" + codes)[0] == 0
    np.testing.assert_allclose(pd.read_parquet("out.parquet")["forecast"], expected["forecast"])
    assert "takes one code" in run(line + " --missing -999,-9999")[2]


@pytest.mark.parametrize(("other", "is_noted"), [("6.5", True), ("0", False), ("6.5%", False)])
def test_a_column_with_only_some_percent_signs_is_pointed_out(other, is_noted, caplog):
    data = read(delimited.read(f"year,rate\n2020,{other}\n2021,6.6%\n2022,6.7%\n", Style()))
    np.testing.assert_allclose(data.columns.y[1:], [0.066, 0.067])
    assert ("which is divided by 100" in caplog.text) == is_noted
