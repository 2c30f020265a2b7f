"""The user's series, checked and stored end to end."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jssm.kalman import checks

_SHORTEST_BUCKET = 128


@dataclasses.dataclass(frozen=True, eq=False)
class Panel:
    """Series of any lengths. Series i is `values[first[i] : first[i] + lengths[i]]`."""

    values: np.ndarray
    first: np.ndarray
    lengths: np.ndarray

    def __len__(self) -> int:
        return len(self.lengths)

    def padded(self, rows: np.ndarray, length: int) -> np.ndarray:
        """Return some series as `(rows, length)`, with NaN after each one's end."""
        time = np.arange(length)
        inside = time < self.lengths[rows, None]
        block = np.full(inside.shape, np.nan)
        block[inside] = self.values[(self.first[rows, None] + time)[inside]]
        return block

    def buckets(self, rows: np.ndarray, shortest: int = 0) -> Iterator[tuple[int, np.ndarray]]:
        """Group series by a padded length.

        There are few of those, so that few shapes are compiled. Each depends on the series alone,
        so that one long series does not slow the others.
        """
        needed = np.maximum(self.lengths[rows], max(shortest, _SHORTEST_BUCKET))
        octave = 2 ** np.ceil(np.log2(needed)).astype(int)
        grain = np.where(octave > 1024, octave // 8, octave)
        padded = -(-needed // grain) * grain
        for length in np.unique(padded):
            yield int(length), rows[padded == length]

    def trimmed(self) -> tuple["Panel", np.ndarray]:
        """Return the series without NaN at either end, and which of those have no gap."""
        seen = np.flatnonzero(~np.isnan(self.values))
        begin, end = np.searchsorted(seen, [self.first, self.first + self.lengths])
        seen = np.append(seen, 0)
        lengths = np.where(end > begin, seen[end - 1] + 1 - seen[begin], 0)
        return Panel(self.values, seen[begin], lengths), lengths == end - begin


def read(y: Any) -> tuple[Panel, bool]:
    """Return a copy of the series in `y`, and whether it is a single one."""
    if isinstance(y, str | bytes | dict | set) or hasattr(y, "columns") or not _has_length(y):
        raise TypeError(
            "y must be an array of shape (time,) or (series, time), or a list of series, "
            f"got a {type(y).__name__}."
        )
    boxed = isinstance(y, list | tuple) or (np.ndim(y) == 1 and y.dtype == object)
    if boxed and any(map(_has_length, y)):
        series = [np.asarray(checks.real_array(f"y[{i}]", one)) for i, one in enumerate(y)]
        for i, one in enumerate(series):
            if one.ndim != 1:
                raise ValueError(f"y[{i}] must be a series of shape (time,), got {one.shape}.")
        values, lengths = np.concatenate(series, dtype=float), np.array(list(map(len, series)))
        return Panel(values, np.cumsum(lengths) - lengths, lengths), False
    array = np.array(checks.real_array("y", y), float, order="C")
    if array.ndim > 2:
        raise ValueError(f"y must have shape (time,) or (series, time), got {array.shape}.")
    count, length = np.atleast_2d(array).shape
    if count == 0:
        raise ValueError(f"y holds no series: its shape is {array.shape}.")
    return Panel(array.ravel(), np.arange(count) * length, np.full(count, length)), array.ndim == 1


def _has_length(value: Any) -> bool:
    sized = hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0
    return sized and not isinstance(value, str | bytes)
