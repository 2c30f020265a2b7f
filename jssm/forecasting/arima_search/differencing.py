"""How often to difference each series. Arrays are `(series, time)`, with NaN where missing."""

from collections.abc import Collection

import numpy as np

from jssm.forecasting.auto.aligned import centred, seasonal_strength

# Critical values: at 5% for a first difference, and at 1% for a second, which costs more if wrong.
KPSS_LIMITS = 0.463, 0.739
STRONG_SEASON = 0.64  # as in Wang, Smith and Hyndman (2006)
_COLLINEAR = 1e-8  # the least singular value that counts, as a share of the greatest
_ROUNDING = 1e-12  # as a share of the standard deviation of a series


def kpss(y: np.ndarray) -> np.ndarray:
    """Return the statistic of Kwiatkowski, Phillips, Schmidt and Shin against a constant level."""
    errors, count = np.nan_to_num(centred(y)), (~np.isnan(y)).sum(1)
    lags, variance = np.floor(3 * np.sqrt(count) / 13), (errors**2).sum(1)
    for lag in range(1, int(lags.max(initial=0)) + 1):
        weight = np.maximum(1 - lag / (lags + 1), 0)
        variance += 2 * weight * (errors[:, lag:] * errors[:, :-lag]).sum(1)
    sums = (errors.cumsum(1) ** 2).sum(1, where=~np.isnan(y))
    return sums / np.where(variance > 0, count * variance, np.inf)


def _differenced(y: np.ndarray, lag: int, chosen: np.ndarray) -> np.ndarray:
    before = np.pad(y, ((0, 0), (lag, 0)), constant_values=np.nan)[:, :-lag]
    return np.where(chosen[:, None], y - before, y)


def differenced(y: np.ndarray, period: int, d: np.ndarray, D: np.ndarray) -> np.ndarray:
    """Return each series after its d ordinary and D seasonal differences."""
    y = _differenced(y, period, D > 0)
    for taken in range(d.max(initial=0)):
        y = _differenced(y, 1, d > taken)
    return y


def less_regressors(y: np.ndarray, regressors: Collection[np.ndarray]) -> np.ndarray:
    """Return each series less the effects that least squares, with a constant, finds in it."""
    if not regressors:
        return y
    x = np.stack([column + 0 * y for column in regressors], axis=2)
    deviations = np.nan_to_num(centred(x))
    # A constant regressor has no effect, and the others are freed of their units.
    varies = np.fmax.reduce(x, 1, keepdims=True) > np.fmin.reduce(x, 1, keepdims=True)
    size = np.where(varies, np.linalg.norm(deviations, axis=1, keepdims=True), np.inf)
    effects = np.linalg.pinv(deviations / size, _COLLINEAR) @ np.nan_to_num(centred(y))[..., None]
    left = y - ((x / size) @ effects)[..., 0]
    # Where the regressors explain all, rounding errors must not pass for a series.
    spread, whole = (np.nansum(centred(z) ** 2, 1, keepdims=True) for z in (left, y))
    return np.where(spread < _ROUNDING**2 * whole, np.fmax.reduce(left, 1)[:, None] + 0 * y, left)


def differences(y: np.ndarray, period: int) -> tuple[np.ndarray, np.ndarray]:
    """Return d and D. At most two differences are taken in all."""
    seasonal = np.zeros(len(y), bool)
    if period > 1:
        enough = (~np.isnan(y)).sum(1) >= 2 * period + 12
        seasonal = enough & (seasonal_strength(y, period) > STRONG_SEASON)
    y, d = _differenced(y, period, seasonal), np.zeros(len(y), int)
    for taken, limit in enumerate(KPSS_LIMITS):
        more = (d == taken) & (d + seasonal < 2) & (kpss(y) > limit)
        y, d = _differenced(y, 1, more), d + more
    return d, seasonal.astype(int)
