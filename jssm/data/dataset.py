"""Series of any lengths, stored end to end."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jssm.data.labels import Labels

Rows = np.ndarray | slice  # selects some series by their numbers
ALL = slice(None)
Levels = Mapping[str, Sequence[str]]  # the levels of each categorical regressor, by its name

# Series are padded to one length if that takes at most so many cells in all, or at most so many
# cells for each step that they really have.
_FEW_CELLS = 2**16
_CELLS_PER_STEP = 4


class Columns(NamedTuple):
    """Arrays with one entry for each step of each series. `y` may have a last axis of outputs."""

    y: np.ndarray
    exog: dict[str, np.ndarray]
    times: np.ndarray | None
    relative_var: np.ndarray | None

    def map(self, function: Callable[..., np.ndarray], *others: Columns) -> Columns:
        """Apply a function to each column, and to the same column of `others`."""
        every = (self, *others)
        y = function(*(one.y for one in every))
        exog = {name: function(*(one.exog[name] for one in every)) for name in self.exog}
        times = relative_var = None
        if self.times is not None:
            times = function(*(one.times for one in every))
        if self.relative_var is not None:
            relative_var = function(*(one.relative_var for one in every))
        return Columns(y, exog, times, relative_var)


class Repeating(NamedTuple):
    """A regressor's values after the data, which repeat with a period."""

    period: float
    by_phase: np.ndarray  # (series, round(period))
    origin: np.ndarray  # each series' step of phase 0
    # A regressor by which the values are multiplied. It may be the very one that they replace.
    factor: str | None = None
    on_clock: bool = False  # whether the phases and `origin` count `Dataset.clock_steps`

    @classmethod
    def from_last_step(
        cls, data: Dataset, period: float, by_phase: np.ndarray, factor: str | None = None
    ) -> Repeating:
        """Return values that follow the local clock, with phase 0 at each series' last step."""
        last = data.lengths - 1
        origin = last + _clock_lead(data.labels, np.arange(len(data)), last)
        return cls(period, by_phase, origin, factor, on_clock=True)

    def subset(self, rows: np.ndarray) -> Repeating:
        """Return those of some series."""
        return self._replace(by_phase=self.by_phase[rows], origin=self.origin[rows])

    def at(self, data: Dataset, labels: Labels | None) -> np.ndarray:
        """Return the values at the steps of a packed dataset, whose times `labels` gives."""
        series, steps = data.positions()
        if self.on_clock:
            steps = data.clock_steps(labels)
        values = self.by_phase[series, phases(steps - self.origin[series], self.period)]
        return values if self.factor is None else values * data.columns.exog[self.factor]


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """A batch of series that share one set of columns.

    Series `i` is the `lengths[i]` rows of `columns` from row `first[i]` on. If it continues an
    earlier part of itself, `skipped[i]` counts the steps of that part.

    A dataset is "packed" if its series fill the columns in order, with no row left over. `subset`
    and `window` copy nothing, so their results are not packed until `repacked` is called.
    """

    columns: Columns
    first: np.ndarray
    lengths: np.ndarray
    skipped: np.ndarray
    single: bool = False  # whether one series was given alone, so results have no series axis
    labels: Labels | None = None  # if the series came in a table
    levels: Levels = dataclasses.field(default_factory=dict)
    # The regressors whose future repeats a cycle, so that nobody has to give it.
    profiles: Mapping[str, Repeating] = dataclasses.field(default_factory=dict)

    @classmethod
    def packed(cls, columns: Columns, lengths: np.ndarray) -> Dataset:
        """Return the dataset whose series fill `columns` in order."""
        return cls(columns, packed_starts(lengths), lengths, np.zeros_like(lengths))

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def outputs(self) -> int:
        """The number of values in a step."""
        return self.columns.y.shape[1] if self.columns.y.ndim == 2 else 1

    def with_y(self, y: np.ndarray) -> Dataset:
        """Return the same steps with other values."""
        return dataclasses.replace(self, columns=self.columns._replace(y=y))

    def subset(self, rows: np.ndarray, single: bool = False) -> Dataset:
        """Return some of the series. It shares their columns."""
        return dataclasses.replace(
            self,
            first=self.first[rows],
            lengths=self.lengths[rows],
            skipped=self.skipped[rows],
            single=single,
            labels=None if self.labels is None else self.labels.subset(rows),
            profiles={name: profile.subset(rows) for name, profile in self.profiles.items()},
        )

    def window(self, start: np.ndarray | int, lengths: np.ndarray) -> Dataset:
        """Return `lengths` steps of each series from step `start`, counted from 0."""
        return dataclasses.replace(
            self, first=self.first + start, lengths=lengths, skipped=self.skipped + start
        )

    def tail(self, lengths: np.ndarray) -> Dataset:
        """Return each series' last steps as a series of its own, packed."""
        start = self.lengths - lengths
        labels = self.labels
        if labels is not None:
            labels = dataclasses.replace(labels, steps=labels.steps - start)
        part = self.window(start, lengths).repacked()
        return dataclasses.replace(part, skipped=np.zeros_like(start), labels=labels)

    def with_exog(self, exog: Mapping[str, np.ndarray]) -> Dataset:
        """Return the same steps with other regressors."""
        return dataclasses.replace(self, columns=self.columns._replace(exog=dict(exog)))

    def with_times(self, times: np.ndarray) -> Dataset:
        """Return the same steps at uneven times."""
        return dataclasses.replace(self, columns=self.columns._replace(times=times))

    def repacked(self) -> Dataset:
        """Return the same series, filling columns of their own in order."""
        places = self.places()
        columns = self.columns.map(lambda column: column[places])
        return dataclasses.replace(self, columns=columns, first=packed_starts(self.lengths))

    def places(self) -> np.ndarray:
        """Return the row of `columns` that holds each step, series by series."""
        shifts = self.first - packed_starts(self.lengths)
        return np.arange(self.lengths.sum()) + np.repeat(shifts, self.lengths)

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the series of each row of a packed dataset, and its step counted from 0."""
        series = np.repeat(np.arange(len(self)), self.lengths)
        return series, np.arange(len(series)) + (self.skipped - self.first)[series]

    def clock_steps(self, labels: Labels | None) -> np.ndarray:
        """Return the steps of `positions`, each plus the lead of the local clock over UTC.

        The same time of day then has the same phase, before and after a clock change.
        """
        series, steps = self.positions()
        return steps + _clock_lead(labels, series, steps)

    def lacks_regressors(self) -> np.ndarray:
        """Tell at which rows some regressor is missing."""
        # A sum is NaN wherever one of its terms is.
        total = sum(self.columns.exog.values(), np.zeros(len(self.columns.y)))
        return np.isnan(total)

    def grown(self, labels: Labels) -> Dataset:
        """Return the dataset with an empty series for each further series that `labels` has."""
        padding = (0, len(labels.stamps) - len(self))
        return Dataset(
            columns=self.columns,
            first=np.pad(self.first, padding, constant_values=len(self.columns.y)),
            lengths=np.pad(self.lengths, padding),
            skipped=np.pad(self.skipped, padding),
            labels=labels,
            levels=self.levels,
        )

    def padded(
        self, column: np.ndarray, rows: Rows, length: int, fill: float | None = np.nan
    ) -> np.ndarray:
        """Return a column as `(rows, length, ...)`. A `fill` of None repeats the last value."""
        step, lengths = np.arange(length), self.lengths[rows, None]
        if len(column) == 0:
            return np.full((len(lengths), length, *column.shape[1:]), 1.0 if fill is None else fill)
        places = self.first[rows, None] + np.minimum(step, lengths - 1)
        block = column.take(places, axis=0, mode="clip")
        if fill is not None:
            block[step >= lengths] = fill
        return block

    def values(self) -> np.ndarray:
        """Return y as `(series, time, ...)`, with NaN after each series' end."""
        return self.padded(self.columns.y, ALL, int(self.lengths.max()))

    def steps_without_regressors(self, names: Iterable[str] | None = None) -> np.ndarray:
        """Tell at which steps one of these regressors, or of all, is missing: `(series, time)`."""
        exog, steps = self.columns.exog, int(self.lengths.max())
        lacking = np.zeros((len(self), steps), bool)
        for name in exog if names is None else names:
            if np.isnan(exog[name]).any():
                lacking |= np.isnan(self.padded(exog[name], ALL, steps, fill=0.0))
        return lacking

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
        by_step = values.sum(axis=tuple(range(1, values.ndim)))
        return self._reduced(np.add, by_step, 0)

    def extremes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each series' least and greatest entry of a column; NaN if it has none."""
        return self._reduced(np.fmin, values, np.nan), self._reduced(np.fmax, values, np.nan)

    def varies(self, values: np.ndarray) -> np.ndarray:
        """Tell in which series a column holds two different values."""
        least, greatest = self.extremes(values)
        return greatest > least

    def _reduced(self, operation: np.ufunc, values: np.ndarray, empty: float) -> np.ndarray:
        """Reduce each series' entries of a column. A series with no steps gets `empty`."""
        # reduceat reduces from each edge to the next, so every second result lies between two
        # series. The appended entry makes the end of the column a valid edge.
        edges = np.column_stack([self.first, self.first + self.lengths]).ravel()
        results = operation.reduceat(np.append(values, empty), edges)[::2]
        return np.where(self.lengths > 0, results, empty)

    def observed(self) -> np.ndarray:
        """Count each series' values that are not missing."""
        return self.total(~np.isnan(self.columns.y))

    def trimmed(self) -> Dataset:
        """Return scalar series without NaN at either end."""
        observed_rows = np.flatnonzero(~np.isnan(self.columns.y))
        # The observed rows of series i are `observed_rows[begin[i] : end[i]]`.
        begin, end = np.searchsorted(observed_rows, [self.first, self.first + self.lengths])
        observed_rows = np.append(observed_rows, 0)  # A series that has none may point here.
        first, last = observed_rows[begin], observed_rows[end - 1]
        return self.window(first - self.first, np.where(end > begin, last + 1 - first, 0))


def _clock_lead(labels: Labels | None, series: np.ndarray, steps: np.ndarray) -> np.ndarray | int:
    """Return by how many steps the local clock leads UTC, at some series' steps."""
    if labels is None or not labels.has_local_clock or len(steps) == 0:
        return 0
    stamps = labels.times(series, steps)
    return (labels.wall_clock(stamps) - stamps).astype(np.int64) / labels.calendar.step


def packed_starts(lengths: np.ndarray) -> np.ndarray:
    """Return the row at which each series begins, if series of these lengths lie end to end."""
    return np.cumsum(lengths) - lengths


def similar_lengths(lengths: np.ndarray) -> list[np.ndarray]:
    """Split series into groups that can each be padded to one length with little waste.

    Most batches are one group. The group of the longest series comes first.
    """
    groups: list[np.ndarray] = []
    remaining = np.arange(len(lengths))
    while len(remaining):
        sizes = lengths[remaining]
        padded_cells = len(sizes) * sizes.max()
        if padded_cells <= max(_FEW_CELLS, _CELLS_PER_STEP * sizes.sum()):
            return [*groups, remaining]
        is_long = _CELLS_PER_STEP * sizes >= sizes.max()
        groups.append(remaining[is_long])
        remaining = remaining[~is_long]
    return groups


def joined(pieces: Sequence[Dataset]) -> Dataset:
    """Join packed datasets of the same series in time: each piece continues the one before."""
    head, *rest = pieces
    if not rest:
        return head
    series = np.concatenate([np.repeat(np.arange(len(piece)), piece.lengths) for piece in pieces])
    by_series = np.argsort(series, kind="stable")
    columns = head.columns.map(
        lambda *parts: np.concatenate(parts)[by_series], *(piece.columns for piece in rest)
    )
    lengths = np.sum([piece.lengths for piece in pieces], axis=0)
    return dataclasses.replace(head, columns=columns, first=packed_starts(lengths), lengths=lengths)


def phases(steps: np.ndarray, period: float) -> np.ndarray:
    """Return which of a cycle's `round(period)` equal parts each step lies in."""
    parts = round(period)
    return np.rint(steps % period * (parts / period)).astype(int) % parts
