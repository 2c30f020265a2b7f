"""A row that holds a year of months or quarters is turned into a series."""

import pandas as pd

from tests.data.samples import assert_reads_as, read


def test_quarters_in_the_alphabets_order_lie_in_the_calendars_year():
    months = pd.date_range("2018-02-01", periods=8, freq="3MS")
    clean = pd.DataFrame({"ds": months, "y": range(8)})
    report = clean.assign(year=months.year, month=months.strftime("%b"))
    report = report.pivot(index="year", columns="month", values="y")
    assert list(report) == ["Aug", "Feb", "May", "Nov"]
    assert_reads_as(read(report), clean)
