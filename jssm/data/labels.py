"""Results, labelled with the ids and times of the table that they came from."""

import dataclasses
import importlib.util
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jssm.data.calendar import Calendar
from jssm.extras import need
from jssm.typing import Table


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """What turns a series' number and step back into its id and time."""

    ids: Any  # None if the table held one series without an id
    id_col: str | None  # None if the series were columns
    time_col: str | None
    targets: list[str]
    variance_col: str | None
    calendar: Calendar
    zone: str | None
    whole_days: bool
    backend: str
    # For each series: one stamp, its step counted from 0, and its day of the month.
    stamps: np.ndarray
    steps: np.ndarray
    days: np.ndarray

    @classmethod
    def counting(cls, count: int, single: bool, uneven: bool, outputs: int) -> "Labels":
        """Return labels for arrays: series are numbered from 0, and steps from 1."""
        zeros, calendar = np.zeros(count, int), Calendar("number", 0 if uneven else 1)
        ids, targets = None if single else np.arange(count), [f"y{i}" for i in range(outputs)]
        return cls(
            ids,
            None,
            None,
            targets,
            None,
            calendar,
            None,
            False,
            "",
            zeros + 1.0,
            zeros,
            zeros,
        )

    @property
    def key_columns(self) -> list[str]:
        """The columns of ids and times that the table had."""
        return [name for name in (self.id_col, self.time_col) if name]

    def subset(self, rows: np.ndarray) -> "Labels":
        """Return the labels of some series."""
        ids = None if self.ids is None else self.ids[rows]
        return dataclasses.replace(
            self, ids=ids, stamps=self.stamps[rows], steps=self.steps[rows], days=self.days[rows]
        )

    def times(
        self, series: np.ndarray, steps: np.ndarray, uneven: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the stamps of steps counted from 0, or of uneven times."""
        if not self.calendar.even:
            return self.calendar.from_coordinate(np.asarray(uneven))
        stamps = self.calendar.shifted(
            self.stamps[series], self.days[series], steps - self.steps[series]
        )
        whole = (
            self.calendar.kind == "number"
            and self.calendar.step % 1 == 0
            and not (self.stamps % 1).any()
        )
        return stamps.astype(np.int64) if whole else stamps

    def frame(
        self,
        series: np.ndarray,
        times: np.ndarray | None,
        columns: dict[str, np.ndarray],
        backend: str | None = None,
    ) -> Table:
        """Return a dataframe of ids, any times, and `columns`."""
        backend = backend or self.backend or _any_backend()
        time_col, labels = self.time_col or "ds", {}
        if self.ids is not None:
            labels[self.id_col or "unique_id"] = self.ids[series]
        if times is not None:
            labels[time_col] = times
        for name in labels.keys() & columns.keys():
            raise ValueError(f"The id or time column {name!r} has the name of a result. Rename it.")
        data = {
            name: x.tolist() if x.dtype == object else x for name, x in (labels | columns).items()
        }
        frame = nw.from_dict(data, backend=backend)  # type: ignore[arg-type]
        if times is not None and times.dtype.kind == "M":
            column = nw.col(time_col)
            if self.zone and self.calendar.kind == "instant":
                column = column.dt.replace_time_zone("UTC").dt.convert_time_zone(self.zone)
            elif self.zone:
                column = column.dt.replace_time_zone(self.zone)
            elif self.whole_days and backend != "pandas":
                column = column.cast(nw.Date)
            frame = frame.with_columns(column)
        return frame.to_native()


def _any_backend() -> str:
    """Return a dataframe library that is installed."""
    installed = filter(importlib.util.find_spec, ("pandas", "polars", "pyarrow"))
    return next(installed, None) or need("polars", "cli").__name__
