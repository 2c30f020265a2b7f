"""Series of any lengths, stored end to end."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jssm.analysis.distributions import BoxCox
from jssm.estimation.problem import Series
from jssm.kalman.timeline import index_tree
from jssm.models.inputs import Inputs
from jssm.models.model import Model

SHORTEST_BUCKET = 128


class Columns(NamedTuple):
    """Arrays with one entry for each step of each series."""

    y: np.ndarray
    exog: dict[str, np.ndarray]
    times: Any
    relative_var: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Panel:
    """Series i is `lengths[i]` rows of `columns` from `first[i]` on, after `skipped[i]` steps."""

    columns: Columns
    first: np.ndarray
    lengths: np.ndarray
    skipped: np.ndarray
    options: dict[str, Any] = dataclasses.field(default_factory=dict)  # the last fields of `Series`

    @classmethod
    def packed(cls, columns: Columns, lengths: np.ndarray, skipped: Any = 0) -> "Panel":
        """Return the panel whose series fill `columns` in order."""
        return cls(columns, np.cumsum(lengths) - lengths, lengths, skipped + np.zeros_like(lengths))

    def __len__(self) -> int:
        return len(self.lengths)

    def subset(self, rows: np.ndarray) -> "Panel":
        """Return some of the series. It shares their columns."""
        first, lengths, skipped, options = index_tree(
            (self.first, self.lengths, self.skipped, self.options), rows
        )
        return Panel(self.columns, first, lengths, skipped, options)

    def repacked(self) -> "Panel":
        """Return the same series, filling columns of their own in order."""
        first = np.cumsum(self.lengths) - self.lengths
        index = np.arange(self.lengths.sum()) + np.repeat(self.first - first, self.lengths)
        return dataclasses.replace(self, columns=index_tree(self.columns, index), first=first)

    def padded(
        self, column: np.ndarray, rows: Any, length: int, fill: float = np.nan
    ) -> np.ndarray:
        """Return a column for some series as `(rows, length, ...)`."""
        step = np.arange(length)
        inside = step < self.lengths[rows, None]
        block = np.full(inside.shape + column.shape[1:], fill)
        block[inside] = column[(self.first[rows, None] + step)[inside]]
        return block

    def _extended(self, column: np.ndarray, rows: np.ndarray, length: int) -> np.ndarray:
        """Pad a regressor with its last value, which is one that the model can take."""
        if len(column) == 0:
            return np.ones((len(rows), length))
        step = np.minimum(np.arange(length), self.lengths[rows, None] - 1)
        return column[self.first[rows, None] + step]

    def times(self, rows: Any, length: int) -> np.ndarray:
        """Return the time of each step: as given, or counted from 1."""
        if self.columns.times is None:
            return self.skipped[rows, None] + np.arange(1.0, length + 1)
        return self.padded(self.columns.times, rows, length)

    def series(self, rows: np.ndarray, length: int, dtype: Any) -> Series:
        """Return some series, padded to `length`, as the kernels take them."""
        y, exog, times, relative_var = self.columns
        time = self.times(rows, length)
        inputs = Inputs(
            time=np.nan_to_num(time) if times is not None else time,
            gap=None if times is None else np.nan_to_num(np.diff(time, append=np.nan)),
            exog={name: self._extended(x, rows, length) for name, x in exog.items()},
            relative_var=None
            if relative_var is None
            else self.padded(relative_var, rows, length, 1.0),
        )
        with np.errstate(over="ignore"):
            y, inputs = jax.tree.map(
                lambda x: x.astype(dtype, copy=False), (self.padded(y, rows, length), inputs)
            )
        options = jax.tree.map(
            lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, index_tree(self.options, rows)
        )
        return Series(y, self.lengths[rows].astype(np.int32), inputs, **options)

    def buckets(
        self, rows: np.ndarray, model: Model, shortest: int = SHORTEST_BUCKET
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Group series by a padded length.

        There are few of those, so that few shapes are compiled. Each depends on the series alone,
        so that one long series does not slow the others.
        """
        needed = np.maximum(self.lengths[rows], model.traits.diffuse_states + 1)
        padded = (
            needed if model.traits.reads_history else padded_length(np.maximum(needed, shortest))
        )
        for length in np.unique(padded):
            yield int(length), rows[padded == length]

    def total(self, values: np.ndarray) -> np.ndarray:
        """Add up a column of values over each series."""
        values = values.sum(tuple(range(1, values.ndim)))
        edges = np.column_stack([self.first, self.first + self.lengths]).ravel()
        return np.where(self.lengths > 0, np.add.reduceat(np.append(values, 0), edges)[::2], 0)

    def trimmed(self) -> tuple["Panel", np.ndarray]:
        """Return scalar series without NaN at either end, and how many each still has."""
        seen = np.flatnonzero(~np.isnan(self.columns.y))
        begin, end = np.searchsorted(seen, [self.first, self.first + self.lengths])
        seen = np.append(seen, 0)
        lengths = np.where(end > begin, seen[end - 1] + 1 - seen[begin], 0)
        skipped = self.skipped + seen[begin] - self.first
        return dataclasses.replace(
            self, first=seen[begin], lengths=lengths, skipped=skipped
        ), lengths - (end - begin)


def padded_length(needed: Any) -> Any:
    """Round up to a power of two, or for long series to an eighth of one."""
    octave = 2 ** np.ceil(np.log2(np.maximum(needed, 1))).astype(int)
    grain = np.where(octave > 1024, octave // 8, octave)
    return -(-np.maximum(needed, 1) // grain) * grain


def joined(pieces: Sequence[Panel]) -> Panel:
    """Return each series of packed panels followed by its continuations."""
    if len(pieces) == 1:
        return pieces[0]
    owners = np.concatenate([np.repeat(np.arange(len(piece)), piece.lengths) for piece in pieces])
    order = np.argsort(owners, kind="stable")
    columns = jax.tree.map(
        lambda *x: np.concatenate(x)[order], *(piece.columns for piece in pieces)
    )
    return Panel.packed(
        columns, np.sum([piece.lengths for piece in pieces], axis=0), pieces[0].skipped
    )


def last_times(data: Panel) -> Any:
    """Return the time at which each series ends, if time is uneven."""
    if data.columns.times is None:
        return None
    return np.where(
        data.lengths > 0, np.append(data.columns.times, 0)[data.first + data.lengths - 1], np.nan
    )


def transformed(data: Panel, transform: BoxCox | None) -> tuple[Panel, np.ndarray, np.ndarray]:
    """Return transformed series, their log Jacobians, and which of them are not positive."""
    if transform is None:
        return data, np.zeros(len(data)), np.zeros(len(data), bool)
    y = data.columns.y
    z = np.where(np.isinf(y), y, transform.apply(y))
    result = dataclasses.replace(data, columns=data.columns._replace(y=z))
    return result, data.total(transform.log_jacobian(z)), data.total((y <= 0) & np.isfinite(y)) > 0
