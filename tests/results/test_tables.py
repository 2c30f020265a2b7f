"""The columns of a forecast's table."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jssm

Y = 50 + np.random.default_rng(0).normal(size=(2, 40)).cumsum(1)
FIT = jssm.fit(jssm.Level() + jssm.Noise(), Y)


def test_quantiles_and_several_levels_get_a_column_each():
    table, forecast = (
        FIT.forecast_table(3, level=[0.8, 0.95], quantiles=[0.5, 0.975]),
        FIT.forecast(3),
    )
    assert list(table)[2:] == [
        *("forecast", "lower_80", "upper_80", "lower_95", "upper_95", "q_50", "q_97.5")
    ]
    assert_allclose(table["q_97.5"], stats.norm.ppf(0.975, forecast.mean, forecast.std).ravel())
    assert_allclose(table["q_50"], table["forecast"])


@pytest.mark.parametrize("quantiles", [0.9, [0.9], np.array([0.9], np.float32), (0.9, 0.9)])
def test_a_quantile_may_be_given_in_any_form(quantiles):
    assert list(FIT.forecast_table(1, level=(), quantiles=quantiles))[2:] == ["forecast", "q_90"]


def test_quantiles_take_the_alias_and_go_with_the_past_too():
    assert list(jssm.auto(Y).forecast_table(1, quantiles=[0.1], alias="a"))[-1] == "a-q-10"
    assert_allclose(FIT.fitted_table(quantiles=0.5)["q_50"], FIT.fitted().mean.ravel())


@pytest.mark.parametrize(
    ("quantiles", "message"),
    [([90], "quantiles must lie strictly.*Divide"), ("high", "quantiles must be a number")],
)
def test_what_is_no_probability_is_refused(quantiles, message):
    with pytest.raises(jssm.InputError, match=message):
        FIT.forecast_table(1, quantiles=quantiles)
