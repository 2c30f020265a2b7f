"""The header 0, 1, 2 of pandas, and first rows of data that look like it."""

import numpy as np
import pandas as pd
import pytest

from jssm.data.files import delimited, table_files
from jssm.data.text.numerals import Style
from tests.data.samples import MONTHS, SALES, read

TABLES = {
    "one column": pd.DataFrame(SALES[0]),
    "round numbers": pd.DataFrame(np.arange(1.0, 31)),
    "decimals": pd.DataFrame(SALES.T),
    "counts": pd.DataFrame((10 * SALES.T).astype(int)),
}


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("name", TABLES)
def test_the_default_header_is_no_data(name, index, caplog):
    data = read(delimited.read(TABLES[name].to_csv(index=index), Style()))
    np.testing.assert_array_equal(data.columns.y, TABLES[name].to_numpy().T.ravel())
    assert "is read as the header that pandas writes" in caplog.text


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("name", ["one column", "decimals", "counts"])
def test_the_default_header_in_a_workbook(name, index, tmp_path):
    TABLES[name].to_excel(tmp_path / "book.xlsx", index=index)
    data = read(table_files.read(tmp_path / "book.xlsx", Style()))
    np.testing.assert_array_equal(data.columns.y, TABLES[name].to_numpy().T.ravel())


def test_the_default_header_over_dates():
    text = pd.DataFrame({0: MONTHS, 1: np.arange(30)}).to_csv(index=False)
    np.testing.assert_array_equal(read(delimited.read(text, Style())).columns.y, np.arange(30))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0\n3\n1\n0\n7\n", [0, 3, 1, 0, 7]),
        ("0\n105\n98\n101\n", [0, 105, 98, 101]),
        ("0\n0.5\n2\n1.5\n", [0, 0.5, 2, 1.5]),
        ("0.0\n0.5\n2.5\n1.5\n", [0, 0.5, 2.5, 1.5]),
        ("0,1\n1,2.5\n2,3.5\n3,4.5\n", [1, 2.5, 3.5, 4.5]),
        ("0,1\n0.1,0.995\n0.2,0.98\n0.3,0.955\n", [1, 0.995, 0.98, 0.955]),
    ],
)
def test_data_may_begin_with_zero(text, values):
    assert read(delimited.read(text, Style())).columns.y.tolist() == values


def test_a_first_zero_that_may_be_a_header_gets_a_note(caplog):
    delimited.read("0\n105\n98\n101\n", Style())
    assert "The first row, '0', is read as data" in caplog.text
