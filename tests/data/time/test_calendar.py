"""Forecasts carry on the dates that pandas would."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jssm
from jssm.data.history import History
from jssm.data.reading import Extras
from tests.data.samples import ahead, read

INFERRED = "B SMS SME SMS-16 BMS BQE BQS-FEB BYE YE-JUN 2W-TUE 28D 90min 250ms bh WOM-3FRI LWOM-MON"
OFFSETS = [
    pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu"),
    pd.offsets.CustomBusinessDay(weekmask="Mon Tue Wed Thu Fri Sat"),
    pd.offsets.CustomBusinessDay(weekmask="Mon Thu"),
    pd.offsets.CustomBusinessHour(weekmask="Tue Wed Thu Fri Sat", start="10:30", end="14:30"),
]
NAMED = [
    "C",
    "2B",
    "CBME",
    "CBMS",
    "cbh",
    "1h30min",
    "us",
    "1D12h",
    pd.Timedelta(hours=5),
    pd.offsets.CDay(holidays=["2021-01-20", "2021-06-01"]),
]


def assert_carries_on(stamps, given=None, count=90, **roles):
    y = np.arange(float(count))
    data = read(pd.DataFrame({"ds": stamps[:count] if given is None else given, "y": y}), **roles)
    assert data.columns.y.tolist() == y.tolist()
    assert ahead(data, len(stamps) - count)["ds"].tolist() == stamps[count:].tolist()


@pytest.mark.parametrize("freq", [*INFERRED.split(), *OFFSETS, *NAMED], ids=str)
def test_every_alias(freq):
    stamps = pd.date_range("2021-01-04", periods=120, freq=freq)
    assert_carries_on(stamps, freq=freq)
    if freq not in NAMED:
        assert_carries_on(stamps)


@pytest.mark.parametrize("prefix", ["", "dateutil/"])
@pytest.mark.parametrize(
    ("first", "zone"),
    [
        ("2024-08-01", "America/Santiago"),
        ("2024-02-01 02:30", "America/New_York"),
        ("2024-10-01 01:00", "America/New_York"),
    ],
)
@pytest.mark.parametrize("count", [20, 90], ids=["in the future", "in the past"])
def test_a_clock_change_that_skips_or_repeats_the_hour(first, zone, prefix, count):
    wall = pd.date_range(first, periods=120)
    stamps = wall.tz_localize(zone, np.ones(120, bool), pd.Timedelta(hours=1))
    assert_carries_on(stamps.tz_convert(prefix + zone), count=count)
    data = read(pl.from_pandas(pd.DataFrame({"ds": stamps[:count], "y": 1.0})))
    assert ahead(data, 120 - count)["ds"].tolist() == stamps[count:].tolist()


@pytest.mark.parametrize("freq", ["D", "B", "MS"])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "Europe/London", "America/Chicago"])
def test_local_days_stored_in_utc(freq, zone):
    stamps = pd.date_range("2015-02-02", periods=290, freq=freq, tz=zone).tz_convert("UTC")[
        : 130 if freq == "MS" else None
    ]
    assert_carries_on(stamps)
    assert_carries_on(stamps.tz_localize(None))


def test_local_hours_with_one_repeated(caplog):
    stamps = pd.date_range("2023-10-27", periods=120, freq="h", tz="Europe/Paris")
    assert_carries_on(stamps.tz_localize(None))
    assert "clock changes of Europe/Berlin" in caplog.text


def stored(first, freq, zone, count):
    """Return local hours with no zone, or else local days in UTC."""
    stamps = pd.date_range(first, periods=count, freq=freq, tz=zone)
    stamps = stamps.tz_localize(None) if freq == "h" else stamps.tz_convert("UTC")
    rng = np.random.default_rng(0)
    x = rng.normal(size=count)
    return pd.DataFrame({"ds": stamps, "x": x, "y": 3 * x + rng.normal(size=count).cumsum()})


# The fitted rows end before the first change of the clocks.
LATE_CHANGES = [
    ("2023-10-20", "h", "Europe/Berlin", 200),
    ("2023-10-27", "h", "America/New_York", 200),
    ("2023-08-01", "D", "Europe/Berlin", 80),
    ("2023-01-02", "B", "Europe/London", 55),
    ("2023-07-03", "B", "Europe/London", 80),
    ("2023-04-02", "W", "America/Chicago", 28),
    ("2023-04-01", "MS", "Europe/London", 7),
]


@pytest.mark.parametrize(("first", "freq", "zone", "count"), LATE_CHANGES)
def test_a_clock_change_that_only_later_rows_cross(first, freq, zone, count, tmp_path):
    table, end = stored(first, freq, zone, count + 40), count + 30
    model = jssm.Level(1.0) + jssm.Regression("x") + jssm.Noise(0.5)
    early, whole = jssm.fit(model, table[:count]), jssm.fit(model, table[:end])
    early.update(table[count:end]).save(tmp_path / "fit")
    for fit in (jssm.load(tmp_path / "fit"), early.update(table[:end])):
        pd.testing.assert_frame_equal(fit.fitted_table(), whole.fitted_table())
        pd.testing.assert_frame_equal(*(x.forecast_table(exog=table[end:]) for x in (fit, whole)))
    by_date = jssm.fit(model, table[:count][["ds", "y"]], exog=table[["ds", "x"]])
    np.testing.assert_allclose(
        by_date.forecast(exog=table[["ds", "x"]]).mean,
        early.forecast(40, exog={"x": table["x"][count:].to_numpy()}).mean,
    )


def test_daily_updates_of_auto_cross_a_clock_change():
    table = stored("2023-01-02", "B", "Europe/London", 66).drop(columns="x")
    fit = jssm.auto(table[:58])
    for i in range(58, 63):
        fit = fit.update(table[i : i + 1])
        assert fit.update_table()["action"].tolist() == ["appended"]
    assert fit.forecast_table(3)["ds"].tolist() == table["ds"][63:].tolist()


def test_a_repeated_hour_after_a_skipped_one_that_was_fitted_as_missing():
    table = stored("2023-03-20", "h", "Europe/Berlin", 5400)
    with pytest.raises(ValueError, match=r"clock change of Europe/Berlin.*Fit again"):
        History.of(read(table[:5000])).new_rows(table[5000:], Extras())


@pytest.mark.parametrize(("freq", "days"), [("W-FRI", -1), ("W-MON", 2), ("BME", -1)])
def test_dates_moved_by_a_holiday(freq, days):
    stamps = pd.date_range("2010-01-01", periods=100, freq=freq)
    moved = stamps[:90] + pd.to_timedelta(days * np.isin(range(90), [0, 14, 50, 89]), "D")
    assert_carries_on(stamps, moved)


def test_shorter_hours_on_saturday():
    hours = pd.date_range("2023-01-02", periods=24 * 35, freq="h")
    closing = np.array([18, 18, 18, 18, 18, 13, 0])[hours.day_of_week]
    assert_carries_on(hours[(hours.hour >= 9) & (hours.hour < closing)], count=150)


@pytest.mark.parametrize(("period", "steps"), [(6, 24), (7, 27)])
def test_closed_days_are_steps_only_for_a_period_that_counts_them(period, steps):
    days = pd.date_range("2023-01-02", periods=24, freq=OFFSETS[1])
    series = pd.Series(np.resize([5.0, 1, 2, 3, 9, 4], 24), days)
    fit = jssm.fit(jssm.Level(0) + jssm.Seasonal(period, var=0) + jssm.Noise(1), series)
    table = fit.forecast_table(7).set_index("ds")["forecast"]
    assert fit.lengths == steps and table["2023-02-03"] == pytest.approx(9)


@pytest.mark.parametrize(
    ("dates", "following"),
    [
        (["2020-01-01", "2020-04-01", "2020-07-01"], "2020-10-01"),
        (["2019-12-31", "2020-03-31", "2020-06-30"], "2020-09-30"),
        (["2021-01-04", "2021-02-01", "2021-03-01"], "2021-03-29"),
    ],
)
def test_whole_weeks_apart_are_months_only_on_one_numbered_day(dates, following):
    series = pd.Series([1.0, 2.0, 4.0], pd.DatetimeIndex(dates, name="ds"))
    assert jssm.fit(jssm.Level(1.0), series).forecast_table(1)["ds"][0] == pd.Timestamp(following)
