"""Series of any lengths, stored end to end."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jssm.data.labels import Labels

Rows = np.ndarray | slice  # numbers of series
ALL = slice(None)
Levels = Mapping[str, Sequence[str]]  # of each categorical regressor

# Series may be padded to one length if that takes few cells in all, or few for each of their steps.
_FEW_CELLS, _CELLS_PER_STEP = 2**16, 4


class Columns(NamedTuple):
    """Arrays with one entry for each step of each series. `y` may have a last axis of outputs."""

    y: np.ndarray
    exog: dict[str, np.ndarray]
    times: np.ndarray | None
    relative_var: np.ndarray | None

    def map(self, function: Callable[..., np.ndarray], *others: "Columns") -> "Columns":
        """Apply a function to each column, and to the same column of `others`."""
        y, exog, times, relative_var = zip(self, *others, strict=True)
        return Columns(
            function(*y),
            {name: function(*(one[name] for one in exog)) for name in self.exog},
            None if self.times is None else function(*times),
            None if self.relative_var is None else function(*relative_var),
        )


class Repeating(NamedTuple):
    """A regressor's values after the data, which repeat with a period."""

    period: float
    by_phase: np.ndarray  # (series, round(period))
    origin: np.ndarray  # each series' step of phase 0
    factor: str | None = None  # another regressor, by which the values are multiplied

    def subset(self, rows: np.ndarray) -> "Repeating":
        """Return those of some series."""
        return self._replace(by_phase=self.by_phase[rows], origin=self.origin[rows])

    def at(self, data: "Dataset") -> np.ndarray:
        """Return the values at the steps of a packed dataset."""
        series, steps = data.positions()
        values = self.by_phase[series, phases(steps - self.origin[series], self.period)]
        return values if self.factor is None else values * data.columns.exog[self.factor]


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """Series i is `lengths[i]` rows of `columns` from `first[i]` on, after `skipped[i]` steps."""

    columns: Columns
    first: np.ndarray
    lengths: np.ndarray
    skipped: np.ndarray
    single: bool = False  # whether one series was given alone, so results have no series axis
    labels: Labels | None = None  # if the series came in a table
    levels: Levels = dataclasses.field(default_factory=dict)
    profiles: Mapping[str, Repeating] = dataclasses.field(default_factory=dict)  # by regressor

    @classmethod
    def packed(cls, columns: Columns, lengths: np.ndarray) -> "Dataset":
        """Return the dataset whose series fill `columns` in order."""
        return cls(columns, np.cumsum(lengths) - lengths, lengths, np.zeros_like(lengths))

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def outputs(self) -> int:
        """The number of values in a step."""
        return self.columns.y.shape[1] if self.columns.y.ndim == 2 else 1

    def with_y(self, y: np.ndarray) -> "Dataset":
        """Return the same steps with other values."""
        return dataclasses.replace(self, columns=self.columns._replace(y=y))

    def subset(self, rows: np.ndarray, single: bool = False) -> "Dataset":
        """Return some of the series. It shares their columns."""
        places = self.first[rows], self.lengths[rows], self.skipped[rows]
        labels = self.labels and self.labels.subset(rows)
        profiles = {name: x.subset(rows) for name, x in self.profiles.items()}
        return Dataset(self.columns, *places, single, labels, self.levels, profiles)

    def window(self, start: np.ndarray | int, lengths: np.ndarray) -> "Dataset":
        """Return `lengths` steps of each series from step `start`, counted from 0."""
        return dataclasses.replace(
            self, first=self.first + start, lengths=lengths, skipped=self.skipped + start
        )

    def tail(self, lengths: np.ndarray) -> "Dataset":
        """Return each series' last steps as a series of its own, packed."""
        start = self.lengths - lengths
        labels = self.labels and dataclasses.replace(self.labels, steps=self.labels.steps - start)
        part = self.window(start, lengths).repacked()
        return dataclasses.replace(part, skipped=0 * start, labels=labels)

    def with_exog(self, exog: Mapping[str, np.ndarray]) -> "Dataset":
        """Return the same steps with other regressors."""
        return dataclasses.replace(self, columns=self.columns._replace(exog=dict(exog)))

    def with_times(self, times: np.ndarray) -> "Dataset":
        """Return the same steps at uneven times."""
        return dataclasses.replace(self, columns=self.columns._replace(times=times))

    def repacked(self) -> "Dataset":
        """Return the same series, filling columns of their own in order."""
        first, index = np.cumsum(self.lengths) - self.lengths, self.places()
        return dataclasses.replace(self, columns=self.columns.map(lambda x: x[index]), first=first)

    def places(self) -> np.ndarray:
        """Return the row of `columns` that holds each step, series by series."""
        before = np.cumsum(self.lengths) - self.lengths
        return np.arange(self.lengths.sum()) + np.repeat(self.first - before, self.lengths)

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the series of each row of a packed dataset, and its step counted from 0."""
        series = np.repeat(np.arange(len(self)), self.lengths)
        return series, np.arange(len(series)) + (self.skipped - self.first)[series]

    def lacks_regressors(self) -> np.ndarray:
        """Tell at which rows some regressor is missing."""
        return np.isnan(sum(self.columns.exog.values(), np.zeros(len(self.columns.y))))

    def grown(self, labels: Labels) -> "Dataset":
        """Return the dataset with an empty series for each further one of `labels`."""
        more = 0, len(labels.stamps) - len(self)
        first, lengths = (
            np.pad(self.first, more, constant_values=len(self.columns.y)),
            np.pad(self.lengths, more),
        )
        return Dataset(
            self.columns, first, lengths, np.pad(self.skipped, more), False, labels, self.levels
        )

    def padded(
        self, column: np.ndarray, rows: Rows, length: int, fill: float | None = np.nan
    ) -> np.ndarray:
        """Return a column as `(rows, length, ...)`. A `fill` of None repeats the last value."""
        step, lengths = np.arange(length), self.lengths[rows, None]
        if len(column) == 0:
            return np.full((len(lengths), length, *column.shape[1:]), 1.0 if fill is None else fill)
        block = column.take(self.first[rows, None] + np.minimum(step, lengths - 1), 0, mode="clip")
        if fill is not None:
            block[step >= lengths] = fill
        return block

    def values(self) -> np.ndarray:
        """Return y as `(series, time, ...)`, with NaN after each series' end."""
        return self.padded(self.columns.y, ALL, int(self.lengths.max()))

    def values_by_length(self) -> Iterator[np.ndarray]:
        """Yield `values` for each group of series of similar lengths."""
        for rows in similar_lengths(self.lengths):
            yield self.subset(rows).values()

    def times(self, rows: Rows = ALL, length: int | None = None) -> np.ndarray:
        """Return the time of each step, as `(rows, length)`: as given, or counted from 1."""
        length = int(self.lengths.max()) if length is None else length
        if self.columns.times is None:
            return self.skipped[rows, None] + np.arange(1.0, length + 1)
        return self.padded(self.columns.times, rows, length)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Add up a column of values over each series."""
        values = values.sum(tuple(range(1, values.ndim)))
        return self._reduced(np.add, values, 0)

    def extremes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each series' least and greatest entry of a column; NaN if it has none."""
        return self._reduced(np.fmin, values, np.nan), self._reduced(np.fmax, values, np.nan)

    def varies(self, values: np.ndarray) -> np.ndarray:
        """Tell in which series a column holds two different values."""
        least, greatest = self.extremes(values)
        return greatest > least

    def _reduced(self, operation: np.ufunc, values: np.ndarray, empty: float) -> np.ndarray:
        edges = np.column_stack([self.first, self.first + self.lengths]).ravel()
        found = operation.reduceat(np.append(values, empty), edges)[::2]
        return np.where(self.lengths > 0, found, empty)

    def observed(self) -> np.ndarray:
        """Count each series' values that are not missing."""
        return self.total(~np.isnan(self.columns.y))

    def trimmed(self) -> "Dataset":
        """Return scalar series without NaN at either end."""
        seen = np.flatnonzero(~np.isnan(self.columns.y))
        begin, end = np.searchsorted(seen, [self.first, self.first + self.lengths])
        seen = np.append(seen, 0)
        lengths = np.where(end > begin, seen[end - 1] + 1 - seen[begin], 0)
        return self.window(seen[begin] - self.first, lengths)


def similar_lengths(lengths: np.ndarray) -> list[np.ndarray]:
    """Split series into groups that can each be padded to one length with little waste.

    Most batches are one group. The group of the longest series comes first.
    """
    groups: list[np.ndarray] = []
    left = np.arange(len(lengths))
    while len(left):
        own = lengths[left]
        if len(own) * own.max() <= max(_FEW_CELLS, _CELLS_PER_STEP * own.sum()):
            return [*groups, left]
        long = _CELLS_PER_STEP * own >= own.max()
        groups.append(left[long])
        left = left[~long]
    return groups


def joined(pieces: Sequence[Dataset]) -> Dataset:
    """Return each series of packed datasets followed by its continuations."""
    head, *rest = pieces
    if not rest:
        return head
    owners = np.concatenate([np.repeat(np.arange(len(piece)), piece.lengths) for piece in pieces])
    order, lengths = np.argsort(owners, kind="stable"), np.sum([x.lengths for x in pieces], axis=0)
    columns = head.columns.map(lambda *x: np.concatenate(x)[order], *(x.columns for x in rest))
    return dataclasses.replace(
        head, columns=columns, first=np.cumsum(lengths) - lengths, lengths=lengths
    )


def phases(steps: np.ndarray, period: float) -> np.ndarray:
    """Return which of a cycle's `round(period)` equal parts each step lies in."""
    return np.rint(steps % period * (round(period) / period)).astype(int) % round(period)
