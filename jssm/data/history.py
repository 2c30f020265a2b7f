"""The data that was fitted and each update of it, and the steps that may follow them."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jssm import checks, memory
from jssm.data import arrays, reading
from jssm.data.dataset import ALL, Columns, Dataset, joined
from jssm.data.labels import Labels
from jssm.data.notes import note
from jssm.data.reading import Extras
from jssm.data.tables import constant_regressors, date_regressors, regressors, rows
from jssm.data.tables.regressors import Wanted
from jssm.data.tables.source import Source
from jssm.data.updates import new_rows, revision
from jssm.data.updates.new_rows import NewRows
from jssm.data.updates.regressor_table import RegressorTable
from jssm.errors import InputError
from jssm.typing import ArrayLike, Table


class Changes(NamedTuple):
    """What an update did with each row: its series, its stamp, and a code of `revision.ACTIONS`."""

    series: np.ndarray
    stamps: np.ndarray
    actions: np.ndarray

    def __str__(self) -> str:
        counts = zip(np.bincount(self.actions), revision.ACTIONS, strict=False)
        return (
            "Rows: " + (", ".join(f"{n:,} {action}" for n, action in counts if n) or "none") + "."
        )


class Update(NamedTuple):
    """A history with any revisions and new series, and the steps that follow it."""

    history: "History"
    appended: Dataset
    revised: np.ndarray  # which series
    changes: Changes


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """Packed datasets in order of time. They are joined only if the whole past is asked for."""

    pieces: tuple[Dataset, ...]
    lengths: np.ndarray
    last_times: np.ndarray | None  # None if time is even

    @classmethod
    def of(cls, first: Dataset, *rest: Dataset) -> "History":
        """Return the history that these pieces make."""
        never = None if first.columns.times is None else np.full(len(first), np.nan)
        return functools.reduce(cls.extended, (first, *rest), cls((), 0 * first.lengths, never))

    def extended(self, new: Dataset) -> "History":
        """Return the history with one more piece."""
        ends, lengths = self.last_times, self.lengths + new.lengths
        if ends is not None:
            latest = new.window(new.lengths - 1, new.lengths).times(ALL, 1)[:, 0]
            ends = np.where(new.lengths > 0, latest, ends)
        lengths.flags.writeable = False
        return History((*self.pieces, new), lengths, ends)

    def subset(self, rows: np.ndarray, single: bool = False) -> "History":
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
        series = tuple(series) if isinstance(series, list) else series
        rows = np.flatnonzero([x == series for x in self.ids.tolist()])
        if len(rows) == 0 and self.pieces[0].labels:
            rows = np.flatnonzero([str(x) == series for x in self.ids.tolist()])
        if len(rows) != 1:
            raise InputError(
                f"series must be one of fit.ids, such as {self.ids[0]!r}; got {series!r}."
            )
        return rows

    def stamps(self, steps: Dataset) -> np.ndarray:
        """Return the date or time of these steps, as `(series, steps)`."""
        times = np.nan_to_num(steps.times())
        series, step = np.mgrid[: len(times), : times.shape[1]]
        return self.labels.times(series, step + steps.skipped[:, None], times)

    def new_rows(self, y: ArrayLike | Table, extras: Extras, maybe_whole: bool = False) -> NewRows:
        """Return further observations: a table, series, or one value for each series.

        With `maybe_whole`, series that are as long as the past begin where that does.
        """
        first, wanted = self.pieces[0], Wanted.of(self.pieces[0])
        if isinstance(y, NewRows):
            return y
        if first.labels is not None and (source := Source.of(y)) is not None:
            _refuse_beside_table(extras, first.labels)
            source, dated = reading.joined(source, extras.exog, wanted)
            new = new_rows.read(source, first, self.lengths, list(dated))
            data = reading.with_matched(new.data, new.data.labels, dated, wanted)
            return new._replace(data=self._completed(data, data.labels))
        one_step = self.single and arrays.depth(y) == (first.outputs > 1)
        values, lengths, single = arrays.series("y", [y] if one_step else y, first.outputs)
        if single and not self.single:
            lengths = np.ones(lengths[0], int)
        if len(lengths) != len(self):
            raise InputError(
                f"y has new values for {len(lengths)} series, but the fit has {len(self)}."
            )
        whole = maybe_whole and (lengths >= self.lengths).all()
        start = dataclasses.replace(self, lengths=0 * lengths) if whole else self
        data = History._from_arrays(start, values, lengths, extras)
        series, steps = data.positions()
        return NewRows(
            data,
            series,
            self.labels.times(series, steps, data.columns.times),
            np.arange(len(steps)),
        )

    def updated(self, new: NewRows, quiet: bool = False) -> Update:
        """Return what new rows, on the scale of this history, make of it."""
        history, data, labels = self, new.data, new.data.labels
        if labels is not None and len(data) > len(self):
            history = History.of(*(piece.grown(labels) for piece in self.pieces))
        elif labels is not None and labels.local_zone != self.labels.local_zone:
            history = History.of(*(dataclasses.replace(x, labels=labels) for x in self.pieces))
        counts = revision.count_overlap(
            data, history.lengths, history.last_times, lambda: history.whole
        )
        actions = np.full(data.lengths.sum() + 1, revision.APPENDED)
        if counts.any():
            past, data, actions[:-1] = revision.revise(history.whole, data, counts)
            if (actions == revision.REVISED).any():
                cut = history.pieces[0].lengths + past.lengths - history.lengths
                history = History.split(regressors.mask_incomplete_steps(past), cut)
        actions[-1] = revision.BEFORE_START
        revised = new.data.total(actions[:-1] == revision.REVISED) > 0
        actions = np.where(new.series < len(self), actions[new.places], revision.NEW_SERIES)
        changes = Changes(new.series, new.stamps, actions)
        notable = revision.NEW_SERIES, revision.REVISED, revision.BEFORE_START
        if np.isin(actions, notable).any() and not quiet:
            note(f"{changes} update_table() has each.")
        return Update(history, regressors.mask_incomplete_steps(data), revised, changes)

    @classmethod
    def split(cls, whole: Dataset, lengths: np.ndarray) -> "History":
        """Return the history of these steps, whose first piece has these lengths."""
        rest = whole.window(lengths, whole.lengths - lengths)
        return cls.of(whole.window(0, lengths).repacked(), rest.repacked())

    def future(self, steps: int | None, extras: Extras) -> Dataset:
        """Return as many unobserved steps after each series. `extras.exog` may be a table."""
        if isinstance(extras.exog, Dataset):
            return extras.exog
        first, times = self.pieces[0], extras.times
        if first.labels and getattr(getattr(times, "dtype", None), "kind", "") == "M":
            times = first.labels.calendar.coordinate(np.asarray(times, "M8[us]"))
        source = Source.of(extras.exog) if first.labels else None
        if (
            source is not None
            and first.labels
            and first.labels.time_cols
            and (source.has_times or source.lookup(first.labels.time_cols[0]))
        ):
            _refuse_beside_table(extras, first.labels)
            lookup = RegressorTable(source, first.labels, self.lengths, Wanted.of(first))
            return self._from_table(steps, lookup)
        if steps is None and times is not None:
            steps = int(arrays.series("times", times)[1][0])
        elif steps is None and source is not None:
            steps = len(source)
        elif steps is None and first.labels and self.last_times is not None:
            raise InputError(
                "The table's times were read as uneven, so give the future ones: times=, or a "
                "table as exog. If they lie on a grid, fit again with freq."
            )
        exog = (
            extras.exog if source is None else {c: source.frame[c].to_list() for c in source.types}
        )
        return self._from_arrays(*self._unseen(steps), Extras(exog, times, extras.relative_var))

    def missing_steps(self, steps: int) -> Dataset:
        """Return as many missing values after each series, with no other column."""
        y, lengths = self._unseen(steps)
        data = Dataset.packed(Columns(y, {}, None, None), lengths)
        return dataclasses.replace(data, skipped=self.lengths)

    def _unseen(self, steps: int | None) -> tuple[np.ndarray, np.ndarray]:
        """Return so many missing values for each series, and those lengths."""
        first, steps = self.pieces[0], checks.horizon(steps)
        remedy = "Ask for fewer steps, or fewer series at a time."
        memory.require("The forecast", remedy, len(self), steps, first.outputs, 4)
        unseen = np.full((len(self) * steps, *first.columns.y.shape[1:]), np.nan)
        return unseen, np.full(len(self), steps)

    def _from_table(self, steps: int | None, table: RegressorTable) -> Dataset:
        """Return the future whose regressors, and any uneven times, a table holds."""
        labels, every = table.labels, np.arange(len(self))
        if self.last_times is None:
            begins = labels.calendar.coordinate(labels.times(every, self.lengths)) - table.slack
        else:  # A table that holds the past too does not mean its last row again.
            again = (
                table.rows_from(every, self.last_times)[1]
                < table.rows_from(every, np.full(len(self), -np.inf))[1]
            )
            begins = np.where(again, np.nextafter(self.last_times, np.inf), self.last_times)
        first, counts = table.rows_from(every, begins)
        unseen, lengths = self._unseen(max(counts.max(), 1) if steps is None else steps)
        series, ahead = np.divmod(np.arange(len(unseen)), lengths[0])
        if self.last_times is None:
            stamps = labels.times(series, self.lengths[series] + ahead)
            columns, found = table.at(series, labels.calendar.coordinate(stamps))
            columns, lacking = (
                columns._replace(times=None),
                ~np.isin(ahead, ahead[found]),
            )
        else:
            lacking = ahead >= counts[series]
            columns = table.take(np.where(lacking, 0, first[series] + ahead))
        for i in np.flatnonzero(lacking)[:1]:
            which = "" if labels.ids is None else f" for the series {self.ids[series[i]]!r}"
            when = "" if self.last_times is not None else f", at {rows.time_as_text(stamps[i])}"
            raise InputError(
                f"The future's table has no row{which} at step {ahead[i] + 1} of "
                f"{lengths[0]}{when}."
            )
        data = Dataset.packed(columns._replace(y=unseen), lengths)
        return self._completed(dataclasses.replace(data, skipped=self.lengths), labels)

    def lacking_regressors(self, future: Dataset, steps: int) -> np.ndarray:
        """Tell which of a future's last steps lack a regressor. Not all series may lack one."""
        unknown = future.lacks_regressors().reshape(len(future), -1)[:, -steps:]
        if not unknown.any():
            return unknown
        series, step = np.unravel_index(unknown.argmax(), unknown.shape)
        row = future.first[series] + future.lengths[series] + step - steps
        name = next(name for name, x in future.columns.exog.items() if np.isnan(x[row]))
        if unknown.all(0).any():
            raise InputError(
                f"exog[{name!r}] must be finite, but is missing at step "
                f"{unknown.all(0).argmax() + 1} ahead."
            )
        note(
            f"{unknown.sum():,} forecast(s) are missing because a regressor is, such as {name!r} "
            f"at step {step + 1} of the series {self.ids[series]}."
        )
        return unknown

    def with_leading_step(self, new: Dataset) -> Dataset:
        """On uneven times, lead with an unobserved step at the data's end, for the first gap."""
        if self.last_times is None:
            return new
        firsts = new.times(ALL, 1)[:, 0]
        for i in np.flatnonzero(firsts < self.last_times)[:1]:
            raise InputError(
                f"times must not lie before the data's end, but series {i} ends at "
                f"{self.last_times[i]} and times begin at {firsts[i]}."
            )
        lead = new.columns.map(lambda x: np.ones((len(new), *x.shape[1:])))
        lead = lead._replace(y=lead.y * np.nan, times=self.last_times)
        return joined([Dataset.packed(lead, np.ones_like(new.lengths)), new])

    def _from_arrays(self, values: np.ndarray, lengths: np.ndarray, extras: Extras) -> Dataset:
        columns = self.pieces[0].columns
        if (extras.times is None) != (columns.times is None):
            even = columns.times is None
            had = "no times, so its steps are even" if even else "times: give the later ones"
            raise InputError(f"times must be given exactly if the fit had them. It had {had}.")
        if extras.relative_var is not None and columns.relative_var is None:
            raise InputError("relative_var is given, but the fit had none. Fit with ones for it.")
        wanted, labels = Wanted.of(self.pieces[0]), self.pieces[0].labels
        timed = labels is not None and labels.time_cols and isinstance(extras.exog, Mapping)
        dated = reading.by_date(extras.exog, wanted.given) if timed else {}
        if dated and len(dated) == len(wanted.given):
            extras = extras._replace(exog=None)
        data = reading.from_arrays(values, lengths, wanted.without(dated), extras)
        data = reading.with_matched(
            dataclasses.replace(data, skipped=self.lengths), labels, dated, wanted
        )
        return self._completed(data, labels)

    def _completed(self, new: Dataset, labels: Labels | None) -> Dataset:
        """Return further steps with all the columns that the first piece has."""
        first, columns = self.pieces[0].columns, new.columns
        if first.relative_var is not None and columns.relative_var is None:
            columns = columns._replace(relative_var=np.ones(len(columns.y)))
        new = constant_regressors.steadied(
            dataclasses.replace(new, columns=columns), self.pieces[0]
        )
        return self.with_profiles(date_regressors.added(new, list(first.exog), labels))

    def with_profiles(self, new: Dataset) -> Dataset:
        """Return further steps with the regressors that repeat."""
        if not (profiles := self.pieces[0].profiles):
            return new
        return new.with_exog(new.columns.exog | {k: x.at(new) for k, x in profiles.items()})


def _refuse_beside_table(extras: Extras, labels: Labels) -> None:
    """Refuse times and variances that come with a table, whose columns take their place."""
    if extras.times is not None:
        raise InputError("times is given beside a table. Give the times as its column alone.")
    names_column = (
        isinstance(extras.relative_var, str) and extras.relative_var == labels.variance_col
    )
    if extras.relative_var is not None and not names_column:
        column = labels.variance_col
        remedy = f"Give it as the column {column!r}." if column else "The fit had none."
        raise InputError(f"relative_var is given beside a table. {remedy}")
