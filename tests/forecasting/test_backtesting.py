"""A backtest against fits and scores that are made one by one."""

import numpy as np
import pytest

import jssm
from tests.series import nile

LEVEL = jssm.Level() + jssm.Noise()


@pytest.mark.parametrize("transform", [None, "log"])
def test_backtest_equals_refits_by_hand(transform):
    y, scores = nile(), []
    for cut in (95, 92):
        forecast, actual = (
            jssm.fit(LEVEL, y[:cut], transform=transform).forecast(5),
            y[cut : cut + 5],
        )
        error, (lower, upper) = np.abs(actual - forecast.mean), forecast.interval(0.8)
        quantiles = np.concatenate(
            [forecast.interval(level) for level in np.arange(0.001, 1, 0.002)]
        )
        crps = (
            np.abs(quantiles - actual).mean(0)
            - np.abs(quantiles - quantiles[:, None]).mean((0, 1)) / 2
        )
        scores.append(
            [
                error / np.abs(y[2:cut] - y[: cut - 2]).mean(),
                200 * error / (actual + forecast.mean),
                crps,
                (lower <= actual) & (actual <= upper),
            ]
        )
    found = jssm.backtest(LEVEL, y, 5, origins=2, step=3, level=0.8, period=2, transform=transform)
    np.testing.assert_allclose(
        [found.mase, found.smape, found.crps, found.coverage],
        np.mean(scores, (0, 2)),
        rtol=5e-3 if transform else 1e-4,
    )


def test_backtest_of_auto_equals_refits_by_hand():
    y = nile()
    errors = [np.abs(y[cut : cut + 5] - jssm.auto(y[:cut]).forecast(5).mean) for cut in (95, 90)]
    scales = [np.abs(np.diff(y[:cut])).mean() for cut in (95, 90)]
    found = jssm.backtest("auto", y, 5, origins=2)
    assert found.scored == 10
    assert found.mase == pytest.approx(np.mean(np.mean(errors, 1) / scales))


def test_an_infinite_forecast_is_not_left_out_of_a_backtest():
    y = np.exp(np.r_[[0, 300] * 10, 1, 1])
    found = jssm.backtest(LEVEL, y, 2, transform="log")
    assert found.scored == 2 and found.mase == np.inf and found.smape == 200
