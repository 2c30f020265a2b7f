"""The data that was fitted and each update of it."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jssm.data import arrays
from jssm.data.continuation import Continuation
from jssm.data.dataset import ALL, Dataset, joined
from jssm.data.labels import Labels
from jssm.data.reading import Extras
from jssm.data.tables import regressors
from jssm.data.tables.rows import time_as_text
from jssm.data.tables.source import Source
from jssm.data.updates import revision
from jssm.data.updates.new_rows import NewRows
from jssm.errors import InputError
from jssm.notes import note
from jssm.typing import ArrayLike, Table

# An update that only appends rows, or repeats them, needs no note.
_NOTABLE_ACTIONS = revision.NEW_SERIES, revision.REVISED, revision.BEFORE_START


class Changes(NamedTuple):
    """What an update did with each row: its series, its stamp, and one of `revision.ACTIONS`."""

    series: np.ndarray
    stamps: np.ndarray
    actions: np.ndarray
    # Older pickles lack these two.
    steps: np.ndarray | None = None  # in its series, counted from 0; -1 if it was left out
    values: np.ndarray | None = None  # in the data's own units

    def __str__(self) -> str:
        counts = zip(np.bincount(self.actions), revision.ACTIONS, strict=False)
        listing = ", ".join(f"{count:,} {action}" for count, action in counts if count)
        return f"Rows: {listing or 'none'}."


class Update(NamedTuple):
    """A history with any revisions and new series, and the steps that follow it."""

    history: History
    appended: Dataset
    revised: np.ndarray  # for each series, whether its past has changed
    changes: Changes


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """The past of some series, as packed datasets in order of time.

    The first piece is what was fitted, and each update adds one. They are joined only if the whole
    past is asked for, so that an update need not copy it.
    """

    pieces: tuple[Dataset, ...]
    lengths: np.ndarray
    last_times: np.ndarray | None  # None if time is even

    @classmethod
    def of(cls, first: Dataset, *rest: Dataset) -> History:
        """Return the history that these pieces make."""
        last_times = None if first.columns.times is None else np.full(len(first), np.nan)
        history: History = cls((), np.zeros_like(first.lengths), last_times)
        for piece in (first, *rest):
            history = history.extended(piece)
        return history

    @classmethod
    def split(cls, whole: Dataset, lengths: np.ndarray) -> History:
        """Return the history of these steps, whose first piece has these lengths."""
        first, rest = whole.window(0, lengths), whole.window(lengths, whole.lengths - lengths)
        return cls.of(first.repacked(), rest.repacked())

    def extended(self, new: Dataset) -> History:
        """Return the history with one more piece."""
        last_times, lengths = self.last_times, self.lengths + new.lengths
        if last_times is not None:
            latest = new.window(new.lengths - 1, new.lengths).times(ALL, 1)[:, 0]
            last_times = np.where(new.lengths > 0, latest, last_times)
        lengths.flags.writeable = False  # Users get this very array as `fit.lengths`.
        return History((*self.pieces, new), lengths, last_times)

    def subset(self, rows: np.ndarray, single: bool = False) -> History:
        """Return the history of some series."""
        return History.of(*(piece.subset(rows, single).repacked() for piece in self.pieces))

    def __len__(self) -> int:
        return len(self.lengths)

    @functools.cached_property
    def whole(self) -> Dataset:
        """All steps of each series."""
        return joined(self.pieces)

    @property
    def single(self) -> bool:
        """Whether results have no series axis."""
        return self.pieces[0].single

    @property
    def labels(self) -> Labels:
        """The table's labels; for arrays, series numbered from 0 and steps from 1."""
        first, uneven = self.pieces[0], self.last_times is not None
        return first.labels or Labels.counting(len(self), self.single, uneven, first.outputs)

    @property
    def ids(self) -> np.ndarray:
        """Each series' id, or its number from 0."""
        ids = self.labels.ids
        return np.arange(len(self)) if ids is None else ids

    def find(self, series: object) -> np.ndarray:
        """Return the number of the series with this id, in an array."""
        if isinstance(series, list):
            series = tuple(series)
        rows = np.flatnonzero([id_ == series for id_ in self.ids.tolist()])
        if len(rows) == 0 and self.pieces[0].labels:  # The command gives the id 7 as "7".
            rows = np.flatnonzero([str(id_) == series for id_ in self.ids.tolist()])
        if len(rows) != 1:
            raise InputError(
                f"series must be one of fit.ids, such as {self.ids.item(0)!r}; got {series!r}."
            )
        return rows

    def stamps(self, steps: Dataset) -> np.ndarray:
        """Return the date or time of these steps, as `(series, steps)`."""
        times = np.nan_to_num(steps.times())
        series, step = np.indices(times.shape)
        return self.labels.times(series, step + steps.skipped[:, None], times)

    def new_rows(self, y: ArrayLike | Table, extras: Extras, maybe_whole: bool = False) -> NewRows:
        """Return further observations: a table, series, or one value for each series.

        With `maybe_whole`, arrays that are as long as the past hold that past again.
        """
        if isinstance(y, NewRows):
            return y
        continuation = self._continuation
        if self.pieces[0].labels is not None and (source := Source.of(y)) is not None:
            return continuation.from_table(source, extras)
        values, lengths = self._values_by_series(y)
        if maybe_whole and (lengths >= self.lengths).all():
            continuation = dataclasses.replace(continuation, lengths=np.zeros_like(lengths))
        data = continuation.from_arrays(values, lengths, extras)
        series, steps = data.positions()
        stamps = self.labels.times(series, steps, data.columns.times)
        return NewRows(data, series, stamps, places=np.arange(len(steps)))

    def _values_by_series(self, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return new values end to end, and how many each series gets."""
        outputs = self.pieces[0].outputs
        axes_of_one_step = 1 if outputs > 1 else 0
        is_one_step = self.single and arrays.depth(y) == axes_of_one_step
        values, lengths, single = arrays.series("y", [y] if is_one_step else y, outputs)
        if single and not self.single:  # For a batch, a vector holds one value for each series.
            lengths = np.ones(lengths[0], int)
        if len(lengths) != len(self):
            raise InputError(
                f"y has new values for {len(lengths)} series, but the fit has {len(self)}."
            )
        return values, lengths

    def updated(self, new: NewRows, quiet: bool = False) -> Update:
        """Return what new rows make of this history. Their values must be on its scale."""
        history, appended, step_actions, steps = _revised(_with_labels_of(self, new.data), new.data)
        revised = new.data.total(step_actions == revision.REVISED) > 0
        # The place -1, of a row before its series' start, picks the appended last entry.
        row_actions = np.append(step_actions, revision.BEFORE_START)[new.places]
        row_actions[new.series >= len(self)] = revision.NEW_SERIES
        changes = Changes(
            new.series, new.stamps, row_actions, np.append(steps, -1)[new.places], new.values
        )
        if not quiet and np.isin(row_actions, _NOTABLE_ACTIONS).any():
            note(f"{changes} update_table() has each.")
        return Update(history, regressors.mask_incomplete_steps(appended), revised, changes)

    def future(self, steps: int | None, extras: Extras) -> Dataset:
        """Return so many unobserved steps after each series. `extras.exog` may be a table."""
        if isinstance(extras.exog, Dataset):  # The future has been read already.
            return extras.exog
        return self._continuation.future(steps, extras)

    def missing_steps(self, steps: int) -> Dataset:
        """Return so many missing values after each series, with no other column."""
        return self._continuation.missing_steps(steps)

    def steps_behind(self) -> np.ndarray:
        """Count the steps by which each series of a table ends before the latest one.

        Arrays tell nothing of that, and uneven times have no steps to count. Both give zeros.
        """
        labels, series = self.pieces[0].labels, np.arange(len(self))
        if labels is None or not labels.time_cols or self.last_times is not None:
            return np.zeros(len(self), int)
        following = labels.times(series, self.lengths)
        coordinates = labels.calendar.coordinate(following)
        steps, is_fraction = labels.calendar.steps_between(coordinates, coordinates.max())
        if is_fraction.any():
            pair = is_fraction.argmax(), coordinates.argmax()
            first, second = (f"{self.ids.item(i)!r} at {time_as_text(following[i])}" for i in pair)
            raise InputError(
                f"The series do not share their times: the next step is for {first}, and for "
                f"{second}. Put them on one grid, and fit again."
            )
        return steps

    def missing_rows(self, counts: np.ndarray) -> NewRows:
        """Return so many steps after each series, whose values and regressors are all missing."""
        first, no_rows = self.pieces[0], np.zeros(0, int)
        columns = first.columns.map(lambda x: np.full((counts.sum(), *x.shape[1:]), np.nan))
        if columns.relative_var is not None:
            columns = columns._replace(relative_var=np.ones(counts.sum()))
        data = dataclasses.replace(Dataset.packed(columns, counts), skipped=self.lengths)
        return NewRows(data, no_rows, no_rows, no_rows)

    def with_profiles(self, new: Dataset) -> Dataset:
        """Return further steps with the regressors that repeat."""
        return self._continuation.with_profiles(new)

    @property
    def _continuation(self) -> Continuation:
        return Continuation(self.pieces[0], self.lengths, self.last_times)

    def lacking_regressors(self, future: Dataset, steps: int) -> np.ndarray:
        """Tell which of a future's last steps lack a regressor, as `(series, steps)`.

        That gets a note. If all the series lack one at some step, it is an error.
        """
        is_lacking = future.lacks_regressors().reshape(len(future), -1)[:, -steps:]
        if not is_lacking.any():
            return is_lacking
        series, step = np.unravel_index(is_lacking.argmax(), is_lacking.shape)
        row = future.first[series] + future.lengths[series] - steps + step
        name = next(name for name, column in future.columns.exog.items() if np.isnan(column[row]))
        all_lack = is_lacking.all(axis=0)
        if all_lack.any():
            raise InputError(
                f"exog[{name!r}] must be finite, but is missing at step {all_lack.argmax() + 1} "
                "ahead."
            )
        note(
            f"{is_lacking.sum():,} forecast(s) are missing because a regressor is, such as "
            f"{name!r} at step {step + 1} of the series {self.ids[series]}."
        )
        return is_lacking

    def with_leading_step(self, new: Dataset) -> Dataset:
        """Return further steps at uneven times, led by an unobserved step at the last time.

        The filter needs that step to know the gap to the first new one. Even steps need none.
        """
        if self.last_times is None:
            return new
        first_times = new.times(ALL, 1)[:, 0]
        is_early = first_times < self.last_times
        if is_early.any():
            i = is_early.argmax()
            raise InputError(
                f"times must not lie before the data's end, but series {i} ends at "
                f"{self.last_times[i]} and times begin at {first_times[i]}."
            )
        ones = new.columns.map(lambda x: np.ones((len(new), *x.shape[1:])))
        leading = ones._replace(y=np.full_like(ones.y, np.nan), times=self.last_times)
        return joined([Dataset.packed(leading, np.ones_like(new.lengths)), new])


def _with_labels_of(history: History, new: Dataset) -> History:
    """Return a history with any further series, zone or attributes that new rows have brought."""
    labels = new.labels
    if labels is None:
        return history
    if len(new) > len(history):
        return History.of(*(piece.grown(labels) for piece in history.pieces))
    known = history.labels
    if labels.local_zone != known.local_zone or labels.attributes is not known.attributes:
        return History.of(*(dataclasses.replace(piece, labels=labels) for piece in history.pieces))
    return history


def _revised(history: History, new: Dataset) -> tuple[History, Dataset, np.ndarray, np.ndarray]:
    """Return a history with the new steps that overlap it, and the rest of their `Revision`."""
    counts = revision.count_overlap(new, history.lengths, history.last_times, lambda: history.whole)
    if not counts.any():
        return history, new, np.full(new.lengths.sum(), revision.APPENDED), new.positions()[1]
    past, appended, actions, steps = revision.revise(history.whole, new, counts)
    if (actions == revision.REVISED).any():
        # On uneven times, a revision may insert steps. They count toward the first piece.
        inserted = past.lengths - history.lengths
        past = regressors.mask_incomplete_steps(past)
        history = History.split(past, history.pieces[0].lengths + inserted)
    return history, appended, actions, steps
