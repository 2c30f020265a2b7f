"""Holidays, closed days and the local clock, through forecasts, updates and files."""

import logging
import warnings

import numpy as np
import pandas as pd
import pytest
from dateutil.easter import easter
from numpy.testing import assert_allclose

import jssm
from jssm.data.reading import Extras
from jssm.data.tables.roles import Roles
from jssm.forecasting import automatic_data

holidays = pytest.importorskip("holidays")


def noisy(level, share=0.03):
    return level * (1 + share * np.random.default_rng(0).normal(size=np.shape(level)))


def wide(times, **series):
    return pd.DataFrame({"ds": times, **series})


def test_closed_days_and_holidays_on_days_off(tmp_path):
    days = pd.date_range("2019-01-01", "2022-12-27")  # Christmas 2022 is a Sunday.
    is_holiday = np.isin(days.date, list(holidays.US(years=range(2019, 2023))))
    is_weekend = days.day_of_week >= 5
    truth = {
        "closed": np.where(days.strftime("%m-%d") == "12-25", 0, 500 + 150 * is_weekend),
        "like_weekend": np.where(is_weekend | is_holiday, 100, 200.0),
        "on_any_day": 200 - 60 * is_weekend - 50 * is_holiday,
        "no_sundays": np.where(days.day_of_week == 6, 0, 80.0),
    }
    table = wide(days, **{name: noisy(level) for name, level in truth.items()})
    jssm.auto(table[:-12], holidays="US").save(tmp_path / "fit")
    fit = jssm.load(tmp_path / "fit").update(table[-12:-9])
    expected = np.array([truth[name][-9:] for name in fit.ids])
    forecast = fit.forecast(9)
    assert_allclose(forecast.mean, expected, rtol=0.08)
    is_closed = expected == 0
    assert not (forecast.quantile(0.999)[is_closed].any() or forecast.std[is_closed].any())
    is_narrow = forecast.std <= 0.05 * expected
    assert is_narrow[is_closed.any(1)].all(), "The closed days do not widen the others."
    closed = fit.select("closed")
    assert not closed.fitted().mean[truth["closed"][:-9] == 0].any()
    assert not closed.sample_paths(9, 5)[:, 6].any()
    alone = fit.best("like_weekend").forecast(9).median
    assert_allclose(alone, truth["like_weekend"][-9:], rtol=0.1)


@pytest.mark.parametrize(
    ("country", "weekend", "end"), [("US", [5, 6], "07-06"), ("IL", [5], "06-14")]
)
def test_a_holiday_has_the_hours_of_the_countrys_day_off(country, weekend, end):
    hours = pd.date_range("2024-01-01", f"2024-{end}", freq="3h")
    off = list(holidays.country_holidays(country, years=2024))
    is_holiday = np.isin(hours.date, off)
    working = ~hours.day_of_week.isin(weekend) & ~is_holiday
    truth = np.array(300 + 80 * working * (hours.hour > 7) * (hours.hour < 18))
    assert is_holiday[-40:].any()
    fit = jssm.auto(wide(hours, y=noisy(truth, 0.005))[:-40], holidays=country)
    assert_allclose(fit.forecast(40).median, truth[-40:], atol=12)


def test_movable_feasts_in_weeks_that_are_labelled_by_either_end():
    mondays = pd.date_range("2018-01-01", periods=333, freq="7D")
    has_good_friday = np.array([(easter(day.year) - day.date()).days == 6 for day in mondays])
    truth = 1000 + 200 * np.cos(np.arange(333) * 2 * np.pi / 52.18) + 400 * has_good_friday
    assert has_good_friday[-13:].any()
    for stamps in (mondays, mondays + pd.Timedelta(days=6)):
        fit = jssm.auto(wide(stamps, y=noisy(truth, 0.01))[:-13], holidays="DE")
        assert_allclose(fit.forecast(13).median, truth[-13:], atol=45)


def read_with_holidays(start, place):
    table = wide(pd.date_range(start, periods=60), y=np.arange(60.0))
    return automatic_data.read(table, Extras(), Roles(), np.float64, None, place)


def test_only_the_years_of_the_data_get_a_warning(caplog):
    with warnings.catch_warnings(action="error"), caplog.at_level(logging.WARNING, "jssm"):
        for start in ("2023-01-01", "2001-01-01"):
            read_with_holidays(start, "IN")
        assert not caplog.text
        if hasattr(holidays.DE, "start_year"):  # Older versions do not say.
            assert not read_with_holidays("1950-12-01", "DE").columns.exog["holidays in DE"].any()
            assert "steps from 1950 to 1951" in caplog.text


@pytest.mark.parametrize("last_day", ["2024-03-30", "2024-04-02", "2024-10-26"])
def test_hours_follow_the_local_clock(last_day, tmp_path):
    end = pd.Timestamp(last_day, tz="Europe/Berlin") + pd.Timedelta(days=4)
    hours = pd.date_range(end=end, periods=600, freq="h")
    truth = np.array(100 + 50 * ((hours.hour >= 8) & (hours.hour < 17)))
    table = wide(hours, y=noisy(truth, 0.01))
    fit = jssm.auto(table[:-96])
    assert_allclose(fit.forecast(96).mean, truth[-96:], atol=6)
    fit.save(tmp_path / "fit")
    later = jssm.load(tmp_path / "fit").update(table[-96:-30])
    assert_allclose(later.forecast(30).mean, truth[-30:], atol=6)
    assert_allclose(later.fitted().mean[24:], truth[24:-30], atol=8)


def test_hours_are_closed_on_a_holiday_though_the_fitted_weeks_hold_only_one():
    hours = pd.date_range("2023-01-01", "2024-12-27 23:00", freq="h")
    is_holiday = np.isin(hours.date, list(holidays.DE(years=[2023, 2024])))
    truth = 50.0 * ((hours.hour >= 9) & (hours.hour < 18) & ~is_holiday)
    table = wide(hours, y=np.random.default_rng(0).poisson(truth))
    assert_allclose(jssm.auto(table[:-96], holidays="DE").forecast(96).mean, truth[-96:], rtol=0.15)
