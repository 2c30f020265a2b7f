"""Counts and shares in which some effect has no finite estimate."""

import numpy as np
import pytest
from scipy import special

import jssm
from tests.judge import assert_close

RNG = np.random.default_rng(0)
DUMMY, Z = 1.0 * (np.arange(40) % 4 == 0), RNG.normal(size=40)
FIXED = jssm.Level(0) + jssm.Regression("x")


def test_a_separated_dummy_gets_firths_estimate():
    plain = RNG.binomial(20, 0.3, 40)
    y = np.stack([np.where(DUMMY, 20, plain), np.where(DUMMY, 0, plain), plain, 0 * plain + 20])
    fit = jssm.fit(FIXED + jssm.Binomial(20), y, exog={"x": 100 - 3 * DUMMY})
    assert fit.status.tolist() == ["separated", "separated", "converged", "no_mode"]
    chances = special.expit(fit.forecast(2, exog={"x": [100, 97]}).normal.mean)
    others, own = plain[DUMMY == 0].mean() / 20, plain[DUMMY == 1].mean() / 20
    expected = [[others, 200.5 / 201], [others, 0.5 / 201], [others, own]]
    assert_close(chances[:3], np.array(expected), 1e-6)


@pytest.mark.parametrize(("shift", "unit"), [(5000, 1), (5, 1e-3), (1e6, -1)])
def test_separation_does_not_depend_on_how_a_dummy_is_coded(shift, unit):
    y = np.where(DUMMY, 0, np.random.default_rng(1).poisson(8, 40))
    fit = jssm.fit(FIXED + jssm.Poisson(), y, exog={"x": shift + unit * DUMMY})
    assert fit.status == "separated"
    ahead = fit.forecast(2, exog={"x": [shift, shift + unit]})
    assert_close(np.exp(ahead.normal.mean), np.array([y[DUMMY == 0].mean(), 0.05]), 1e-6)


def test_a_continuous_regressor_may_separate_every_step():
    fit = jssm.fit(FIXED + jssm.Binomial(), 1 * (Z > 0), exog={"x": Z})
    low, high = fit.forecast(2, exog={"x": [-1, 1]}).mean
    assert fit.status == "separated" and low < 0.05 and high > 0.95


@pytest.mark.parametrize("method", ["mle", "em"])
def test_each_season_of_zeros_gets_half_a_count(method):
    y = np.where(np.arange(40) % 4 < 2, 0, RNG.poisson(5, 40))
    model = jssm.Level(0) + jssm.Seasonal(4, var=0) + jssm.Poisson()
    fit = jssm.fit(model, y, method=method)
    assert fit.status == "separated"
    expected = np.maximum(y.reshape(10, 4).sum(0), 0.5) / 10
    assert_close(np.exp(fit.forecast(4).normal.mean), expected, 1e-6)


def test_separation_through_a_mean_that_is_a_parameter():
    y = np.where(DUMMY, RNG.poisson(5, 40), 0)
    model = jssm.ARIMA((0, 0, 0), constant=True, var=0) + jssm.Regression("x") + jssm.Poisson()
    fit = jssm.fit(model, y, exog={"x": DUMMY})
    zeros, others = fit.forecast(2, exog={"x": [0, 1]}).mean
    assert fit.status == "separated" and 0.001 < zeros < 0.05
    assert_close(others, y[DUMMY == 1].mean(), 0.02)


@pytest.mark.parametrize("method", ["mle", "em"])
def test_a_free_variance_may_separate_long_runs(method):
    runs = np.repeat([0.0, 1, 0, 1], [20, 25, 15, 30])
    mixed = np.random.default_rng(0).binomial(1, 0.5 + 0.3 * np.sin(np.arange(90) / 12))
    gappy = np.where(np.arange(90) % 7, runs, np.nan)
    fit = jssm.fit(jssm.Level() + jssm.Binomial(), [runs, gappy[:70], mixed], method=method)
    assert fit.status.tolist() == ["separated", "separated", "converged"]
    held = jssm.fit(jssm.Level(0.5) + jssm.Binomial(), runs)
    assert held.status == "converged" and held.forecast(1).mean > 0.9


@pytest.mark.parametrize(("family", "value"), [(jssm.Binomial(10), 10), (jssm.Poisson(), 0)])
def test_a_free_mean_has_no_estimate_if_all_values_are_at_one_extreme(family, value):
    fit = jssm.fit(jssm.ARIMA((1, 0, 0), constant=True) + family, np.full(40, value))
    assert fit.status == "separated" and fit.forecast(1).median == value
