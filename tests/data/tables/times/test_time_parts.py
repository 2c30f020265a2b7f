"""Times that are spread over several columns."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jssm
from jssm.data.files import delimited
from jssm.data.text.numerals import Style
from tests.data.samples import ahead, assert_reads_as, read

LEVEL = jssm.Level() + jssm.Noise()
HOURS = pd.date_range("2024-01-30", periods=72, freq="h")
DAYS = pd.date_range("2020-11-25", periods=72)
Y = np.random.default_rng(0).normal(size=72).cumsum().round(3)


def spelled(times, **formats):
    columns = {name: times.strftime(form) for name, form in formats.items()}
    return pd.DataFrame(columns | {"flow": Y})


def as_file(table):
    return delimited.read(table.to_csv(index=False), Style())


def as_numbers(table):
    numbers = [name for name in table if table[name].astype(str).str.isdecimal().all()]
    return table.astype(dict.fromkeys(numbers, int))


FORMS = [
    (HOURS, {"Date": "%Y-%m-%d", "Time": "%H%M"}),
    (HOURS, {"Date": "%Y-%m-%d", "Time (UTC)": "%H"}),
    (HOURS, {"Date": "%Y-%m-%d", "Hour": "%H%M"}),
    (HOURS, {"<DATE>": "%Y%m%d", "<TIME>": "%H%M%S"}),
    (HOURS, {"Date": "%Y%m%d", "Time": "%H:%M"}),
    (HOURS, {"YYYYMMDD": "%Y%m%d", "HH": "%H"}),
    (HOURS, {"Year": "%Y", "Month": "%m", "Day": "%d", "Time": "%H:%M"}),
    (HOURS, {"Year": "%Y", "DOY": "%j", "Time": "%H%M"}),
    (HOURS, {"Year": "%Y", "DOY": "%j", "Hour": "%H"}),
    (DAYS, {"YEAR": "%Y", "DOY": "%j"}),
    (DAYS, {"year": "%Y", "month": "%m", "yday": "%j"}),
    (DAYS, {"Year": "%Y", "Day": "%j"}),
]


@pytest.mark.parametrize("given", [as_file, as_numbers, lambda x: pl.from_pandas(as_numbers(x))])
@pytest.mark.parametrize(("times", "formats"), FORMS, ids=[" ".join(x) for _, x in FORMS])
def test_the_parts_make_one_series(times, formats, given):
    table = given(spelled(times, **formats))
    data = read(table)
    assert_reads_as(data, pd.DataFrame({"ds": times, "y": Y}))
    assert_reads_as(
        read(table, time_col=data.labels.time_cols), pd.DataFrame({"ds": times, "y": Y})
    )


def test_a_later_row_keeps_the_form_of_the_time():
    quarters = pd.date_range(end="2024-01-31", periods=72, freq="15min")
    fit = jssm.fit(LEVEL, as_numbers(spelled(quarters, Date="%Y%m%d", Time="%H%M%S")))
    later = fit.update(pd.DataFrame({"Date": [20240131], "Time": [1500], "flow": [1.0]}))
    assert later.update_table()["ds"].tolist() == [pd.Timestamp("2024-01-31 00:15")]


def test_a_time_that_the_days_do_not_need_is_left_out():
    both = pd.concat(
        spelled(DAYS, Date="%Y-%m-%d", Time=time).assign(site=site)
        for site, time in (("A", "0700"), ("B", "0800"))
    )
    assert read(both, target_col="flow").labels.time_cols == ["Date"]


def test_a_time_may_be_the_value():
    laps = pd.DataFrame({"date": DAYS.repeat(2), "id": [1, 2] * 72, "time": [130, 145] * 72})
    assert read(laps).values()[:, 0].tolist() == [130, 145]


def test_a_day_of_the_year_may_be_the_value():
    data = read(pd.DataFrame({"year": range(2000, 2004), "doy": [95, 96, 97, 98]}))
    assert data.values().tolist() == [[95, 96, 97, 98]] and ahead(data, 1)["year"][0] == 2004


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"year": 2021, "doy": [365, 366]}, "row 1 lies past the end of 2021"),
        ({"date": DAYS[0], "time": [1230, 1260]}, "as hhmm in row 1, but has 1260"),
    ],
)
def test_an_impossible_part_is_named(columns, message):
    with pytest.raises(ValueError, match=message):
        read(pd.DataFrame(columns | {"y": 1.0}), time_col=list(columns))
