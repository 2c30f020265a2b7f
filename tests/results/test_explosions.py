import numpy as np
import pytest

import jssm
from tests.judge import assert_close

WALK = np.random.default_rng(0).normal(size=40).cumsum()


def test_a_mean_that_explodes_stays_exact_and_is_named_with_its_step(caplog):
    """With no noise, the mean of a random walk in logs is its last value times exp(h q / 2)."""
    y, steps = np.exp([WALK / 100, WALK]), np.arange(1, 61)
    fit = jssm.fit(jssm.Level(), y, transform="log")
    exact = y[:, -1:] * np.exp(steps * fit.params["level.var"][:, None] / 2)
    first = steps[exact[1] > 1000 * y[1].max()][0]
    fit.forecast(first - 1)
    assert not caplog.text
    assert_close(fit.forecast(60).mean, exact)
    assert f"in 1 series, such as 1 at step {first}." in caplog.text


@pytest.mark.parametrize("family", [jssm.Poisson(), jssm.Gamma(dispersion=0.1)])
def test_a_log_link_explodes_at_an_unusual_regressor(family, caplog):
    model = jssm.Level(0) + jssm.Regression("x") + family
    fit = jssm.fit(model, np.ceil(20 * np.exp(WALK / 4)), exog={"x": WALK})
    fit.forecast_table(3, exog={"x": [0, 100, 0]}, library="pandas")
    assert "the largest value at step 2." in caplog.text


def test_auto_speaks_only_of_its_own_limits(caplog):
    jssm.auto(np.exp(WALK), 1).forecast(500)
    assert "set aside" in caplog.text and "times the largest value" not in caplog.text
