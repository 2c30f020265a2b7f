"""The data that was fitted and each update of it, and the steps that may follow them."""

import dataclasses
import functools

import numpy as np

from jssm import checks, memory
from jssm.data import arrays, layout, reading
from jssm.data.dataset import ALL, Dataset, joined
from jssm.data.labels import Labels
from jssm.data.reading import Extras
from jssm.data.source import Source
from jssm.typing import ArrayLike, Table


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """Packed datasets in order of time. They are joined only if the whole past is asked for."""

    pieces: tuple[Dataset, ...]
    lengths: np.ndarray
    last_times: np.ndarray | None  # None if time is even

    @classmethod
    def of(cls, first: Dataset, *later: Dataset) -> "History":
        """Return the history that these pieces make."""
        never = None if first.columns.times is None else np.full(len(first), np.nan)
        return functools.reduce(cls.extended, (first, *later), cls((), 0 * first.lengths, never))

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
        if len(rows := np.flatnonzero(self.ids == series)) != 1:
            raise ValueError(
                f"series must be one of fit.ids, such as {self.ids[0]!r}; got {series!r}."
            )
        return rows

    def stamps(self, steps: Dataset) -> np.ndarray:
        """Return the date or time of these steps, as `(series, steps)`."""
        times = np.nan_to_num(steps.times())
        series, step = np.mgrid[: len(times), : times.shape[1]]
        return self.labels.times(series, step + steps.skipped[:, None], times)

    def new_rows(self, y: ArrayLike | Table, extras: Extras) -> Dataset:
        """Return the observations that follow: a table, series, or one value for each series."""
        if isinstance(y, Dataset):
            return y
        if (table := self._table(y, observed=True)) is not None:
            return self._following(table)
        outputs = self.pieces[0].outputs
        one_step = self.single and arrays.depth(y) == (outputs > 1)
        values, lengths, single = arrays.series("y", [y] if one_step else y, outputs)
        if single and not self.single:
            lengths = np.ones(lengths[0], int)
        if len(lengths) != len(self):
            raise ValueError(
                f"y has new values for {len(lengths)} series, but the fit has {len(self)}."
            )
        return self._from_arrays(values, lengths, extras)

    def future(self, steps: int | None, extras: Extras) -> Dataset:
        """Return as many unobserved steps after each series. `extras.exog` may be a table."""
        first, times, table = self.pieces[0], extras.times, self._table(extras.exog, observed=False)
        if first.labels and getattr(getattr(times, "dtype", None), "kind", "") == "M":
            times = first.labels.calendar.coordinate(np.asarray(times, "M8[us]"))
        if steps is None and table is not None:
            steps = int(table.lengths.max())
        elif steps is None and times is not None:
            steps = int(arrays.series("times", times)[1][0])
        steps, remedy = checks.horizon(steps), "Ask for fewer steps, or fewer series at a time."
        memory.require("The forecast", remedy, len(self), steps, first.outputs, 4)
        lengths = np.full(len(self), steps)
        unseen = np.full((lengths.sum(), *first.columns.y.shape[1:]), np.nan)
        if table is None:
            return self._from_arrays(unseen, lengths, extras._replace(times=times))
        for i in np.flatnonzero(table.lengths < steps)[:1]:
            which = "" if self.labels.ids is None else f" for the series {self.ids[i]!r}"
            raise ValueError(
                f"The future's table has {table.lengths[i]} rows{which}, but {steps} are needed."
            )
        return self._following(table.window(0, lengths).repacked().with_y(unseen))

    def bridged(self, later: Dataset) -> Dataset:
        """On uneven times, lead with an unobserved step at the data's end, for the first gap."""
        if self.last_times is None:
            return later
        firsts = later.times(ALL, 1)[:, 0]
        for i in np.flatnonzero(firsts < self.last_times)[:1]:
            raise ValueError(
                f"times must not lie before the data's end, but series {i} ends at "
                f"{self.last_times[i]} and times begin at {firsts[i]}."
            )
        lead = later.columns.map(lambda x: np.ones((len(later), *x.shape[1:])))
        lead = lead._replace(y=lead.y * np.nan, times=self.last_times)
        return joined([Dataset.packed(lead, np.ones_like(later.lengths)), later])

    def _table(self, table: Table, observed: bool) -> Dataset | None:
        """Return the later rows in a table, if it is one and the first piece was one."""
        first = self.pieces[0]
        if first.labels is None or (source := Source.of(table)) is None:
            return None
        regressors = list(first.columns.exog)
        return layout.arrange_later(source, first.labels, self.lengths, regressors, observed)

    def _from_arrays(self, values: np.ndarray, lengths: np.ndarray, extras: Extras) -> Dataset:
        columns = self.pieces[0].columns
        if (extras.times is None) != (columns.times is None):
            even = columns.times is None
            had = "no times, so its steps are even" if even else "times: give the later ones"
            raise ValueError(f"times must be given exactly if the fit had them. It had {had}.")
        if extras.relative_var is not None and columns.relative_var is None:
            raise ValueError("relative_var is given, but the fit had none. Fit with ones for it.")
        return self._following(reading.from_arrays(values, lengths, list(columns.exog), extras))

    def _following(self, later: Dataset) -> Dataset:
        columns = later.columns
        if self.pieces[0].columns.relative_var is not None and columns.relative_var is None:
            columns = columns._replace(relative_var=np.ones(len(columns.y)))
        return dataclasses.replace(later, columns=columns, skipped=self.lengths)
