"""The scores of one forecast against the values that were held out.

Arrays are `(series, steps)`. A model of several outputs adds a last axis for them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jssm.data.dataset import Dataset
from jssm.distributions.distribution import Distribution
from jssm.distributions.gaussian import Gaussian

_WORST_SMAPE = 200
# The ends of these ten intervals are twenty evenly spread quantiles: 2.5%, 7.5% and so on to 97.5%.
_CRPS_LEVELS = np.arange(0.05, 1, 0.1)

Interval = tuple[np.ndarray, np.ndarray]


class Scores(NamedTuple):
    """The scores of each value, as `Backtest` defines them; NaN where it cannot be scored."""

    mase: np.ndarray
    smape: np.ndarray
    crps: np.ndarray
    covered: list[np.ndarray]  # for each interval: 1 if it holds the value, and else 0


def of(
    forecast: Distribution, intervals: Sequence[Interval], actual: np.ndarray, scale: np.ndarray
) -> Scores:
    """Score a forecast and some of its intervals. MASE is in units of each series' `scale`."""
    # An infinite forecast is scored too. If it were left out, it would improve the mean.
    can_score = np.isfinite(actual) & ~np.isnan(forecast.mean)

    def where_scored(score: np.ndarray) -> np.ndarray:
        return np.where(can_score, score, np.nan)

    with np.errstate(invalid="ignore", divide="ignore"):
        error = np.abs(actual - forecast.mean)
        return Scores(
            mase=where_scored(error / scale[:, None]),
            smape=where_scored(_smape(forecast.mean, actual)),
            crps=where_scored(_crps(forecast, actual)),
            covered=[where_scored((low <= actual) & (actual <= high)) for low, high in intervals],
        )


def naive_error(past: Dataset, period: int) -> np.ndarray:
    """Return the scale of MASE: each series' mean absolute change over a season.

    A series that shows no such change gets that over one step, or else NaN.
    """
    seasonal = _mean_change(past, period)
    scale = np.where(seasonal > 0, seasonal, _mean_change(past, 1))
    return np.where(scale > 0, scale, np.nan)


def _mean_change(past: Dataset, lag: int) -> np.ndarray:
    """Return the mean absolute change over `lag` steps, for each series and output."""
    y = past.columns.y
    _, steps = past.positions()
    means = []
    for output in y.reshape(len(y), past.outputs).T:
        with np.errstate(invalid="ignore"):
            changes = np.abs(output - np.roll(output, lag))
            # The series lie end to end, so a series' first steps would reach into the one before.
            known = (steps >= lag) & ~np.isnan(changes)
            means.append(past.total(np.where(known, changes, 0)) / past.total(known))
    return np.stack(means, axis=-1).reshape(len(past), *y.shape[1:])


def _smape(mean: np.ndarray, actual: np.ndarray) -> np.ndarray:
    error = np.abs(actual - mean)
    smape = _WORST_SMAPE * error / (np.abs(actual) + np.abs(mean))
    return np.select([error == 0, np.isinf(error)], [0, _WORST_SMAPE], smape)


def _crps(forecast: Distribution, actual: np.ndarray) -> np.ndarray:
    if type(forecast) is Gaussian:
        return _normal_crps(actual - forecast.mean, forecast.std)
    return _crps_from_quantiles(forecast, actual)


def _normal_crps(error: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Return std (z (2 Phi(z) - 1) + 2 phi(z) - 1 / sqrt(pi)), where z = error / std."""
    from scipy.special import erf  # slow to import

    z = np.where(error == 0, 0, error / std)
    spread = std * (math.sqrt(2) * np.exp(-(z**2) / 2) - 1) / math.sqrt(math.pi)
    return error * erf(z / math.sqrt(2)) + spread


def _crps_from_quantiles(forecast: Distribution, actual: np.ndarray) -> np.ndarray:
    """Return twice the mean pinball loss of evenly spread quantiles."""
    total = np.zeros(actual.shape)
    for level in _CRPS_LEVELS:
        lower, upper = forecast.interval(level)
        total += _pinball_loss(actual - lower, (1 - level) / 2)
        total += _pinball_loss(actual - upper, (1 + level) / 2)
    return np.where(np.isnan(total), np.inf, total / len(_CRPS_LEVELS))


def _pinball_loss(error: np.ndarray, probability: float) -> np.ndarray:
    return error * np.where(error < 0, probability - 1, probability)
