"""Series as the rows of a matrix, aligned at their ends, and statistics of those rows."""

import numpy as np

from jssm.data.dataset import Dataset


def right_aligned(data: Dataset, column: np.ndarray) -> np.ndarray:
    """Return a packed column as `(series, time)`, with NaN before each series' start."""
    table = np.full((len(data), max(data.lengths.max(), 2)), np.nan)
    table[inside(data, table)] = column
    return table


def inside(data: Dataset, table: np.ndarray) -> np.ndarray:
    return np.arange(table.shape[1], 0, -1) <= data.lengths[:, None]


def varies(table: np.ndarray) -> np.ndarray:
    """Tell which rows hold two different values."""
    return np.fmax.reduce(table, 1) > np.fmin.reduce(table, 1)


def median(x: np.ndarray) -> np.ndarray:
    """Return medians along the last axis, without NaN. It is much faster than NumPy's."""
    ordered, count = np.sort(x), (~np.isnan(x)).sum(-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, k // 2, -1) for k in (np.maximum(count - 1, 0), count))
    return np.where(count % 2, low, (low + high) / 2)[..., 0]


def centred(y: np.ndarray, axis: int = 1) -> np.ndarray:
    count = np.maximum((~np.isnan(y)).sum(axis, keepdims=True), 1)
    return y - np.nansum(y, axis, keepdims=True) / count


def moving_average(y: np.ndarray, width: int) -> np.ndarray:
    """Return centred means. Near a series' ends they are those of its first or last full window."""
    seen, steps = ~np.isnan(y), np.arange(y.shape[1])
    first, end = seen.argmax(1)[:, None], y.shape[1] - seen[:, ::-1].argmax(1)[:, None]
    begin = np.maximum(np.minimum(steps - width // 2, end - width), first)
    sums, counts = (
        np.take_along_axis(total, np.minimum(begin + width, end), 1)
        - np.take_along_axis(total, begin, 1)
        for x in (np.nan_to_num(y), seen)
        for total in [np.pad(x.cumsum(1), ((0, 0), (1, 0)))]
    )
    return sums / np.where(counts > 0, counts, np.nan)


def seasonal_strength(y: np.ndarray, period: int) -> np.ndarray:
    """Return the share of each detrended series' variance that a constant season explains."""
    trend = moving_average(y, period)
    if period % 2 == 0:  # An even window is half a step off centre.
        trend = (trend + moving_average(y[:, ::-1], period)[:, ::-1]) / 2
    cycles = np.pad(centred(y - trend), ((0, 0), (0, -y.shape[1] % period)), constant_values=np.nan)
    cycles = cycles.reshape(len(y), -1, period)
    whole = np.nansum(cycles**2, (1, 2))
    left = np.nansum(centred(cycles) ** 2, (1, 2))
    return np.where(whole > 0, 1 - left / np.where(whole > 0, whole, 1), 0)
