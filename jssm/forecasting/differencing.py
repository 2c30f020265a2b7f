"""How often to difference each series. Arrays are `(series, time)`, with NaN where missing."""

import numpy as np

from jssm.forecasting.profiles import moving_average

# Critical values: at 5% for a first difference, and at 1% for a second, which costs more if wrong.
KPSS_LIMITS = 0.463, 0.739
STRONG_SEASON = 0.64  # as in Wang, Smith and Hyndman (2006)


def _centred(y: np.ndarray, axis: int = 1) -> np.ndarray:
    count = np.maximum((~np.isnan(y)).sum(axis, keepdims=True), 1)
    return y - np.nansum(y, axis, keepdims=True) / count


def kpss(y: np.ndarray) -> np.ndarray:
    """Return the statistic of Kwiatkowski, Phillips, Schmidt and Shin against a constant level."""
    errors, count = np.nan_to_num(_centred(y)), (~np.isnan(y)).sum(1)
    lags, variance = np.floor(3 * np.sqrt(count) / 13), (errors**2).sum(1)
    for lag in range(1, int(lags.max(initial=0)) + 1):
        weight = np.maximum(1 - lag / (lags + 1), 0)
        variance += 2 * weight * (errors[:, lag:] * errors[:, :-lag]).sum(1)
    sums = (errors.cumsum(1) ** 2).sum(1, where=~np.isnan(y))
    return sums / np.where(variance > 0, count * variance, np.inf)


def seasonal_strength(y: np.ndarray, period: int) -> np.ndarray:
    """Return the share of each detrended series' variance that a constant season explains."""
    trend = moving_average(y, period)
    if period % 2 == 0:  # An even window is half a step off centre.
        trend = (trend + moving_average(y[:, ::-1], period)[:, ::-1]) / 2
    cycles = np.pad(
        _centred(y - trend), ((0, 0), (0, -y.shape[1] % period)), constant_values=np.nan
    )
    cycles = cycles.reshape(len(y), -1, period)
    whole = np.nansum(cycles**2, (1, 2))
    left = np.nansum(_centred(cycles) ** 2, (1, 2))
    return np.where(whole > 0, 1 - left / np.where(whole > 0, whole, 1), 0)


def _differenced(y: np.ndarray, lag: int, chosen: np.ndarray) -> np.ndarray:
    before = np.pad(y, ((0, 0), (lag, 0)), constant_values=np.nan)[:, :-lag]
    return np.where(chosen[:, None], y - before, y)


def differences(y: np.ndarray, period: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return d, D and the differenced series. At most two differences are taken in all."""
    seasonal = np.zeros(len(y), bool)
    if period > 1:
        enough = (~np.isnan(y)).sum(1) >= 2 * period + 12
        seasonal = enough & (seasonal_strength(y, period) > STRONG_SEASON)
    y, d = _differenced(y, period, seasonal), np.zeros(len(y), int)
    for taken, limit in enumerate(KPSS_LIMITS):
        more = (d == taken) & (d + seasonal < 2) & (kpss(y) > limit)
        y, d = _differenced(y, 1, more), d + more
    return d, seasonal.astype(int), y
