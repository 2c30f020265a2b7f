"""Series as the rows of a matrix, aligned at their ends, and statistics of those rows.

A matrix is `(series, time)`. It holds NaN where a value is missing, and before a series begins.
Every statistic here passes over NaN.
"""

from __future__ import annotations

import numpy as np

from jssm.data.dataset import Dataset


def right_aligned(data: Dataset, column: np.ndarray) -> np.ndarray:
    """Return a packed column as a matrix. It has two steps at least, and so has a difference."""
    matrix = np.full((len(data), max(data.lengths.max(), 2)), np.nan)
    matrix[_within_series(data, matrix)] = column
    return matrix


def packed(data: Dataset, matrix: np.ndarray) -> np.ndarray:
    """Return a matrix as a packed column, which undoes `right_aligned`."""
    return matrix[_within_series(data, matrix)]


def _within_series(data: Dataset, matrix: np.ndarray) -> np.ndarray:
    width = matrix.shape[1]
    return np.arange(width) >= width - data.lengths[:, None]


def observed(y: np.ndarray) -> np.ndarray:
    """Count the values in each row."""
    return (~np.isnan(y)).sum(axis=1)


def spans(y: np.ndarray) -> np.ndarray:
    """Count the steps from each row's first value to its last."""
    seen = ~np.isnan(y)
    return (from_first(seen) & up_to_last(seen)).sum(axis=1)


def varies(y: np.ndarray) -> np.ndarray:
    """Tell which rows hold two different values."""
    return np.fmax.reduce(y, axis=1) > np.fmin.reduce(y, axis=1)


def with_gaps_of(other: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return `y` with NaN wherever `other` has it."""
    return np.where(np.isnan(other), np.nan, y)


def carried_over_gaps(y: np.ndarray) -> np.ndarray:
    """Return the rows with each gap holding the value before it. Their ends stay as they are."""
    seen = ~np.isnan(y)
    latest = np.maximum.accumulate(np.where(seen, np.arange(y.shape[1]), 0), axis=1)
    return np.where(up_to_last(seen), np.take_along_axis(y, latest, axis=1), np.nan)


def step_changes(y: np.ndarray) -> np.ndarray:
    """Return each value less the one before it."""
    return np.diff(y, prepend=np.nan)


def from_first(flags: np.ndarray) -> np.ndarray:
    """Tell which steps lie at or after their row's first flag."""
    return np.logical_or.accumulate(flags, axis=1)


def up_to_last(flags: np.ndarray) -> np.ndarray:
    """Tell which steps lie at or before their row's last flag."""
    return from_first(flags[:, ::-1])[:, ::-1]


def last_observed(y: np.ndarray) -> np.ndarray:
    """Return the step of each row's last value, as `(series, 1)`."""
    missing_at_end = np.isnan(y)[:, ::-1].argmin(axis=1, keepdims=True)
    return y.shape[1] - 1 - missing_at_end


def median(y: np.ndarray) -> np.ndarray:
    """Return medians along the last axis. This is much faster than `np.nanmedian`."""
    ordered = np.sort(y)  # NaN goes last.
    count = (~np.isnan(y)).sum(axis=-1, keepdims=True)
    low = np.take_along_axis(ordered, np.maximum(count - 1, 0) // 2, axis=-1)
    high = np.take_along_axis(ordered, count // 2, axis=-1)
    return np.where(count % 2 == 1, low, (low + high) / 2)[..., 0]


def centred(y: np.ndarray) -> np.ndarray:
    """Return an array less its means along the second axis."""
    count = (~np.isnan(y)).sum(axis=1, keepdims=True)
    return y - np.nansum(y, axis=1, keepdims=True) / np.maximum(count, 1)


def moving_average(y: np.ndarray, width: int) -> np.ndarray:
    """Return centred means. Near a series' ends they are those of its first or last full window."""
    seen = ~np.isnan(y)
    series_start, series_stop = seen.argmax(axis=1, keepdims=True), last_observed(y) + 1
    centred_start = np.arange(y.shape[1]) - width // 2
    start = np.maximum(np.minimum(centred_start, series_stop - width), series_start)
    stop = np.minimum(start + width, series_stop)

    def window_sums(values: np.ndarray) -> np.ndarray:
        before = np.pad(values.cumsum(axis=1), ((0, 0), (1, 0)))  # the sum before each step
        return np.take_along_axis(before, stop, axis=1) - np.take_along_axis(before, start, axis=1)

    counts = window_sums(seen)
    return window_sums(np.nan_to_num(y)) / np.where(counts > 0, counts, np.nan)


def by_cycle(y: np.ndarray, period: int) -> np.ndarray:
    """Return a matrix as `(series, cycles, period)`. NaN fills up the last cycle."""
    padded = np.pad(y, ((0, 0), (0, -y.shape[1] % period)), constant_values=np.nan)
    return padded.reshape(len(y), -1, period)


def detrended(y: np.ndarray, period: int) -> np.ndarray:
    """Return each series less its moving average over a period."""
    trend = moving_average(y, period)
    if period % 2 == 0:  # An even window is half a step off centre, so it is taken both ways.
        trend = (trend + moving_average(y[:, ::-1], period)[:, ::-1]) / 2
    return centred(y - trend)


def seasonal_strength(y: np.ndarray, period: int) -> np.ndarray:
    """Return the share of each detrended series' variance that a constant season explains."""
    cycles = by_cycle(detrended(y, period), period)
    total = np.nansum(cycles**2, axis=(1, 2))
    unexplained = np.nansum(centred(cycles) ** 2, axis=(1, 2))
    return np.where(total > 0, 1 - unexplained / np.where(total > 0, total, 1), 0)


def seasonal_agreement(y: np.ndarray, period: int) -> np.ndarray:
    """Return, in standard errors, how often a detrended value has the sign of that a period before.

    Unlike the strength, this also shows a season that drifts or grows.
    """
    signs = np.sign(detrended(y, period))
    products = signs[:, period:] * signs[:, :-period]
    return np.nansum(products, axis=1) / np.sqrt(np.maximum(observed(products), 1))
