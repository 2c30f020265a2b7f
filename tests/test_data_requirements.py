"""What a fit says of data that do not suit its model."""

import numpy as np
import pytest

import jssm
from jssm import data_requirements

MODEL = jssm.Level() + jssm.Regression("x") + jssm.Noise()
X, STEPS, NOISE = np.random.default_rng(0).normal(size=(3, 80))
Y = 3 * X + 0.3 * STEPS.cumsum() + 0.5 * NOISE


@pytest.mark.parametrize(("dtype", "safe"), [("float64", 1e7), ("float32", 1e3)])
def test_a_regressor_far_from_zero_has_its_effect_or_is_named(caplog, dtype, safe):
    near = jssm.fit(MODEL, Y, exog={"x": X}, dtype=dtype).coefficients["x"].mean
    for shift in -(10.0 ** np.arange(1, 13, 0.5)):
        caplog.clear()
        far = jssm.fit(MODEL, Y, exog={"x": X + shift}, dtype=dtype).coefficients["x"].mean
        is_named = "'x' barely varies" in caplog.text
        assert is_named or far == pytest.approx(near, rel=1e-3)
        assert not (is_named and abs(shift) <= safe)


@pytest.mark.parametrize("forecaster", [jssm.auto, jssm.auto_arima])
def test_the_automatic_forecasters_name_it_once(caplog, forecaster):
    forecaster([Y, Y], exog={"x": [X, X + 1e10]})
    assert caplog.text.count("'x' barely varies in 1 series") == 1


def test_a_backtest_names_it_once_in_its_own_precision(caplog):
    jssm.backtest(MODEL, Y, 1, origins=2, exog={"x": X + 1e5}, dtype="float32")
    assert caplog.text.count("'x' barely varies") == 1


def test_a_regressor_that_loses_nothing_is_not_named(caplog):
    jssm.fit(MODEL, Y, exog={"x": np.full(80, 1e10)})
    jssm.fit(jssm.Regression("x") + jssm.Noise(), Y, exog={"x": X + 1e10})
    jssm.fit(jssm.Regression("x") + jssm.ARIMA((1, 0, 0), constant=True), Y, exog={"x": X + 1e10})
    assert "barely varies" not in caplog.text


def test_a_regressor_may_hold_categories_unless_something_needs_its_numbers():
    effects = jssm.Level() + jssm.Regression("day", "n", "hours")
    for family, expected in (
        (jssm.Binomial("n"), ["day", "hours"]),
        (jssm.Poisson(exposure="hours"), ["day", "n"]),
    ):
        assert data_requirements.of(effects + family).regressors.categorical == expected


def test_the_calendar_is_told_every_period_and_whether_steps_are_counted():
    seasons = jssm.Seasonal(7) + jssm.ARIMA((0, 0, 0), (1, 0, 0, 12)) + jssm.Cycle()
    assert data_requirements.of(seasons).periods == [7, 12]
    assert data_requirements.of(seasons + jssm.Intervention("2020-03")).periods == [7, 12]
    assert data_requirements.of(seasons + jssm.Intervention(30)).periods == [7, 12, np.inf]
