"""How often to difference each series. Arrays are `(series, time)`, with NaN where missing."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from jssm.data import aligned
from jssm.data.aligned import centred

# Critical values: at 5% for a first difference, and at 1% for a second, which costs more if wrong.
_KPSS_LIMITS = 0.463, 0.739
# A season of this strength is differenced, as in Wang, Smith and Hyndman (2006).
_STRONG_SEASON = 0.64
# That needs two cycles of values, and this many more.
_SPARE_VALUES = 12
_MOST_DIFFERENCES = 2  # of both kinds together
_COLLINEAR = 1e-8  # the least singular value that counts, as a share of the greatest
_ROUNDING = 1e-12  # as a share of the standard deviation of a series


def differences(y: np.ndarray, period: int) -> tuple[np.ndarray, np.ndarray]:
    """Return d and D: how many ordinary and seasonal differences each series needs."""
    d, D = np.zeros(len(y), int), np.zeros(len(y), int)
    if period > 1:
        has_enough = aligned.observed(y) >= 2 * period + _SPARE_VALUES
        D[has_enough & (aligned.seasonal_strength(y, period) > _STRONG_SEASON)] = 1
    y = _differenced_once(y, period, D > 0)
    for taken, limit in enumerate(_KPSS_LIMITS):
        needs_another = (d == taken) & (d + D < _MOST_DIFFERENCES) & (kpss(y) > limit)
        y = _differenced_once(y, 1, needs_another)
        d[needs_another] += 1
    return d, D


def differenced(y: np.ndarray, period: int, d: np.ndarray, D: np.ndarray) -> np.ndarray:
    """Return each series after its d ordinary and D seasonal differences."""
    y = _differenced_once(y, period, D > 0)
    for taken in range(d.max(initial=0)):
        y = _differenced_once(y, 1, d > taken)
    return y


def _differenced_once(y: np.ndarray, lag: int, chosen: np.ndarray) -> np.ndarray:
    before = np.pad(y, ((0, 0), (lag, 0)), constant_values=np.nan)[:, :-lag]
    return np.where(chosen[:, None], y - before, y)


def kpss(y: np.ndarray) -> np.ndarray:
    """Return the statistic of Kwiatkowski, Phillips, Schmidt and Shin against a constant level.

    It is sum(S_t^2) / (n^2 s^2), where S_t adds up the errors from the mean. Their long-run
    variance s^2 takes floor(3 sqrt(n) / 13) autocovariances, with Bartlett's weights.
    """
    errors, count = np.nan_to_num(centred(y)), aligned.observed(y)
    lags = np.floor(3 * np.sqrt(count) / 13)
    long_run_squares = (errors**2).sum(axis=1)  # n s^2
    for lag in range(1, int(lags.max(initial=0)) + 1):
        weight = np.maximum(1 - lag / (lags + 1), 0)
        long_run_squares += 2 * weight * (errors[:, lag:] * errors[:, :-lag]).sum(axis=1)
    squared_sums = (errors.cumsum(axis=1) ** 2).sum(axis=1, where=~np.isnan(y))
    return squared_sums / np.where(long_run_squares > 0, count * long_run_squares, np.inf)


def less_regressors(y: np.ndarray, regressors: Collection[np.ndarray]) -> np.ndarray:
    """Return each series less the effects that least squares, with a constant, finds in it."""
    if not regressors:
        return y
    x = np.stack([aligned.with_gaps_of(y, regressor) for regressor in regressors], axis=2)
    deviations = np.nan_to_num(centred(x))
    # Each regressor is freed of its units. A constant one becomes zero, and so has no effect.
    size = np.linalg.norm(deviations, axis=1, keepdims=True)
    size = np.where(aligned.varies(x)[:, None], size, np.inf)
    effects = np.linalg.pinv(deviations / size, _COLLINEAR) @ np.nan_to_num(centred(y))[..., None]
    rest = y - ((x / size) @ effects)[..., 0]

    # Where the regressors explain all, the rest is made constant, so that its rounding errors do
    # not pass for a series.
    is_explained = _squares_about_mean(rest) < _ROUNDING**2 * _squares_about_mean(y)
    constant = aligned.with_gaps_of(y, np.fmax.reduce(rest, axis=1, keepdims=True))
    return np.where(is_explained[:, None], constant, rest)


def _squares_about_mean(y: np.ndarray) -> np.ndarray:
    return np.nansum(centred(y) ** 2, axis=1)
