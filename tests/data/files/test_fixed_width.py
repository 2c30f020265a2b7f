"""Blank cells in columns that spaces part."""

import numpy as np
import pandas as pd
import pytest

from jssm.data.files import delimited
from jssm.data.tables import cell_numbers
from jssm.data.text.numerals import Style

nan = np.nan
TABLE = pd.DataFrame(
    {
        "date": [f"2020-0{month}-01" for month in range(1, 8)],
        "north": [1.5, 20.25, 3.5, 400.5, 5.5, 6.5, 7.5],
        "south": [100.5, 2.5, 30.5, 4.5, 50.5, 6.25, 70.5],
        "east": [9.5, 80.5, 7.5, 6.5, 500.5, 4.5, 3.5],
    }
)


def justified(table, side):
    rows = [table.columns, *table.astype(object).fillna("").to_numpy()]
    return "\n".join("".join(f"{cell:{side}12}" for cell in row).rstrip() for row in rows)


WRITERS = {
    "right": lambda table: justified(table, ">"),
    "left": lambda table: justified(table, "<"),
    "centred": lambda table: justified(table, "^"),
    "to_string": lambda table: table.to_string(index=False, na_rep=""),
    "one space": lambda table: table.to_csv(index=False, sep=" "),
}
BLANKS = {
    "middle": ([3], ["south"]),
    "last row": ([6], ["north"]),
    "first row": ([0], ["south"]),
    "first rows": ([0, 1], ["north", "south"]),
    "most rows": ([0, 1, 2, 3, 4], ["north"]),
    "end of a row": ([6], ["south", "east"]),
}


def values(text):
    source = delimited.read(text, Style())
    return cell_numbers.measurements(source, source.frame.columns[1:])


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("blanks", BLANKS)
def test_a_blank_cell_moves_no_value(writer, blanks):
    table = TABLE.copy()
    table.loc[BLANKS[blanks]] = nan
    np.testing.assert_array_equal(values(WRITERS[writer](table)), table.iloc[:, 1:])


@pytest.mark.parametrize("writer", ["right", "left", "one space"])
def test_the_header_places_a_column_that_is_all_blank(writer):
    table = TABLE.assign(south=nan)
    np.testing.assert_array_equal(values(WRITERS[writer](table)), table.iloc[:, 1:])


def test_a_short_first_row_needs_no_header():
    text = "2020       2.5\n2021  3.5  4.5\n2022  5.5  6.5\n"
    np.testing.assert_array_equal(values(text), [[nan, 2.5], [3.5, 4.5], [5.5, 6.5]])


@pytest.mark.parametrize("gap", [" ", "  "])
def test_a_row_that_is_short_at_its_end_needs_no_alignment(gap):
    text = "year a b c d\n2020 1 2 3 4\n2021 5 6 7 8\n2022 100 200\n".replace(" ", gap)
    np.testing.assert_array_equal(values(text)[-1], [100, 200, nan, nan])


@pytest.mark.parametrize(
    "text",
    [
        "year   a     b     c\n2020   1     2     3\n2021   4     5     6\n2022   7        9\n",
        "year a b c\n2020 1000 2 3\n2021 4  5 6\n2022 7      9\n",
    ],
)
def test_a_cell_under_no_one_column_is_refused(text):
    with pytest.raises(ValueError, match=r"line 4 has 3 cells for 4 columns.*Write NA"):
        values(text)
