"""Points that part thousands, and decimals that look like them."""

import pandas as pd
import pytest

from jssm.data.files import delimited
from jssm.data.text.numerals import Style
from tests.data.samples import read


def values(cells, delimiter=",", **style):
    rows = [("t", "y"), *enumerate(cells.split("|"), 2001)]
    text = "".join(f'"{time}"{delimiter}"{cell}"\n' for time, cell in rows)
    return read(delimited.read(text, Style(from_command=True, **style))).columns.y.tolist()


@pytest.mark.parametrize("delimiter", [",", "\t"])
@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("998|999|1.000|1.001", [998, 999, 1000, 1001]),
        ("870|912|1.043|1.127", [870, 912, 1043, 1127]),
        ("5|640|1.200|85.313", [5, 640, 1200, 85313]),
        ("-870|912 p|1.043 p|1.127", [-870, 912, 1043, 1127]),
    ],
)
def test_a_point_beside_whole_hundreds_needs_the_decimal_mark(cells, expected, delimiter):
    with pytest.raises(ValueError, match=r"'1\.\d+( p)?' in column 'y', line 4.*--decimal"):
        values(cells, delimiter)
    assert values(cells, delimiter, decimal=",") == expected
    assert values(cells, delimiter, decimal=".")[2] < 2


@pytest.mark.parametrize(
    "cells",
    [
        "1.000|1.001|998.000|999.000",
        "1.125|2|3.375|4",
        "99.125|100|101.250|102",
        "998|999|1.000|1.5",
        "998|999|1.000|0.125",
        "1.234|-999|1.250|1.301",
        "998|1200|1.000|1.001",
    ],
)
def test_ordinary_decimals_are_not_refused(cells):
    assert values(cells) == [float(cell) for cell in cells.split("|")]


def test_a_named_code_is_no_sign_of_thousands():
    assert values("1.234|-888|1.250|1.301", missing=("-888",))[2] == 1.25


@pytest.mark.parametrize(
    "text",
    [
        "t,a,b\n1,998,1.000\n2,999,1.001\n3,997,1.002\n",
        "t,a,b\n1,998,2.5\n2,1.000,2.5\n3,9,1.002\n",
    ],
)
def test_counts_may_stand_beside_decimals(text):
    assert read(delimited.read(text, Style())).columns.y[-1] == 1.002


def test_text_in_a_dataframe_is_refused_too():
    table = pd.DataFrame({"t": [1, 2, 3, 4], "y": ["998", None, "1.000", "1.001"]})
    with pytest.raises(ValueError, match=r"part thousands.*Convert that column"):
        read(table)


@pytest.mark.parametrize("kind", [object, "category", "string"])
def test_several_columns_of_hundreds_are_read(kind):
    table = pd.DataFrame({"a": ["998", None, "997"], "b": ["100", "101", "102"]}, dtype=kind)
    assert read(table).columns.y[-1] == 102
    assert read(delimited.read(table.to_csv(index=False), Style())).columns.y[-1] == 102
