"""Which rows make the header, for a small example of each rule."""

import pytest

from jssm.data.files import delimited
from jssm.data.text.numerals import Style

ONE_SERIES = "2020-01,5\n2020-02,6\n2020-03,7\n"
TWO_SERIES = "2020-01,5,1\n2020-02,6,2\n2020-03,7,3\n"

# For each: the text, the names of its columns, and the line on which its data begin.
EXAMPLES = {
    "a title with a date": ("Updated,2024-06-28,\n\ndate,a,b\n" + TWO_SERIES, "date|a|b", 4),
    "a lone word": ("Sales\n" + ONE_SERIES, "time|y", 2),
    "numbers as names": ("date,101,102\n" + TWO_SERIES, "date|101|102", 2),
    "a commented header": ("# year value\n2020 5\n2021 6\n", "year|value", 2),
    "the row names of R": ("year value\n1 2020 5\n2 2021 6\n", "year|value", 2),
    "only the last name": (",,value\n" + TWO_SERIES, "time|column2|value", 2),
    "a row of words as bad data": ("id,y\na,oops\nb,2\n", "id|y", 2),
    "numbers about the table": ("latitude,52.5\ntime,rain\n" + ONE_SERIES, "time|rain", 3),
    "a unit that names a time": ("date,age\n,day\n" + ONE_SERIES, "date|age", 3),
    "a level of numbers": ("shop,N,N\nitem,10,2\n" + TWO_SERIES, "time|N 10|N 2", 3),
    "a title over one column": (",Sales,\nwhen,a,b\n" + TWO_SERIES, "when|a|b", 3),
    "units below times": ("shop,2020,2021,2022\n,kg,kg,kg\nA,1,2,3\n", "shop|2020|2021|2022", 3),
    "ids named below times": (",2020,2021,2022\nshop,,,\nA,1,2,3\n", "shop|2020|2021|2022", 3),
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_header_is_found(name):
    text, columns, first_line = EXAMPLES[name]
    source = delimited.read(text, Style())
    assert source.frame.columns == columns.split("|")
    assert source.lines[0] == first_line
