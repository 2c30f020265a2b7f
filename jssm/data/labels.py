"""Results, labelled with the ids and times of the table that they came from."""

from __future__ import annotations

import dataclasses
import importlib.util
from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jssm import checks
from jssm.data import column_types
from jssm.data.time import decimal_years, zones
from jssm.data.time.calendar import Calendar
from jssm.errors import InputError
from jssm.extras import need
from jssm.typing import Table

# The dataframe libraries that narwhals can make a table of.
_LIBRARIES = ("pandas", "polars", "pyarrow", "modin", "cudf")


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """What turns a series' number and step back into its id and time.

    A "stamp" is a time as the calendar takes it: a date in microseconds, or a number.
    """

    # An array of each series' id, which is a tuple if it has several parts. It is None if the table
    # held one series without an id.
    ids: Any
    id_cols: list[str]
    # If the series were columns, their headers are the last parts of the ids. These name them.
    header_names: list[str]
    time_cols: list[str]
    targets: list[str]
    calendar: Calendar
    # One known point of each series, from which the calendar gives all its other times: a stamp,
    # its step counted from 0, and on a monthly calendar the day of the month that the series keeps.
    stamps: np.ndarray
    steps: np.ndarray
    days: np.ndarray
    variance_col: str | None = None
    zone: str | None = None  # the time zone that the table's times named
    # The zone that the times were found to follow without naming it. On an "instant" calendar they
    # are its local hours. On the others they are its local days, stored in UTC.
    local_zone: str | None = None
    date_order: str | None = None  # how the times were written; see `Times.spelling`
    whole_days: bool = False  # whether every time was a midnight
    library: str = ""  # of the table, such as "pandas"; empty for arrays
    # The types of the id and time columns, from `column_types.describe`.
    types: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    # The one value of each column that might have been an id, had it held a second value.
    constants: dict[str, str] = dataclasses.field(default_factory=dict)
    # The further columns that keep one value in each series, such as a region, with those values.
    attributes: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"attributes": {}} | with_library_field(state))

    @classmethod
    def counting(cls, count: int, single: bool, uneven: bool, outputs: int) -> Labels:
        """Return labels for arrays: series are numbered from 0, and steps from 1."""
        return cls(
            ids=None if single else np.arange(count),
            id_cols=[],
            header_names=[],
            time_cols=[],
            targets=[f"y{i}" for i in range(outputs)],
            calendar=Calendar("number", 0 if uneven else 1),
            stamps=np.ones(count),
            steps=np.zeros(count, int),
            days=np.zeros(count, int),
        )

    @property
    def dated(self) -> bool:
        """Whether the times are dates."""
        return self.calendar.kind != "number"

    @property
    def time_col(self) -> str:
        """The name of the column of times in results."""
        return self.time_cols[0] if len(self.time_cols) == 1 else "ds"

    @property
    def value_col(self) -> str:
        """The name of the column of values in results: that of a long table's own, or "y"."""
        is_long = self.library and len(self.targets) == 1 and not self.header_names
        return self.targets[0] if is_long else "y"

    @property
    def has_local_clock(self) -> bool:
        """Whether the steps are even in UTC, while the times belong to some zone."""
        is_even_in_utc = self.calendar.kind == "instant" and self.calendar.even
        return is_even_in_utc and (self.local_zone or self.zone or "UTC") != "UTC"

    def output_number(self, argument: str, output: int | str) -> int:
        """Return the number of the output that an argument gives by its name or its number."""
        if isinstance(output, str):
            return self.targets.index(checks.choice(argument, output, self.targets))
        count = len(self.targets)
        if checks.whole_number(argument, output, -count) >= count:
            raise InputError(f"{argument} counts the {count} output(s) from 0, but is {output}.")
        return output % count

    def subset(self, rows: np.ndarray) -> Labels:
        """Return the labels of some series."""
        return dataclasses.replace(
            self,
            ids=None if self.ids is None else self.ids[rows],
            stamps=self.stamps[rows],
            steps=self.steps[rows],
            days=self.days[rows],
            attributes={name: values[rows] for name, values in self.attributes.items()},
        )

    def times(
        self, series: np.ndarray, steps: np.ndarray, uneven: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the stamps of some series' steps, which are counted from 0.

        Without a grid, a step says nothing of its time. `uneven` then holds the coordinates.
        """
        if not self.calendar.even:
            return self.calendar.from_coordinate(np.asarray(uneven))
        stamps = self.calendar.shifted(
            self.stamps[series], self.days[series], steps - self.steps[series]
        )
        stamps = decimal_years.as_written(stamps, self.date_order)
        if self._has_whole_times() and np.abs(stamps).max(initial=0) < 2**62:
            return stamps.astype(np.int64)
        return stamps

    def _has_whole_times(self) -> bool:
        """Tell whether all times on the grid are whole numbers, as years are."""
        return not self.dated and self.calendar.step % 1 == 0 and not (self.stamps % 1).any()

    def wall_clock(self, stamps: np.ndarray) -> np.ndarray:
        """Return what the local clock shows at some stamps."""
        zone = self.local_zone or self.zone
        if self.calendar.kind != "instant" or not zone:
            return stamps
        return zones.to_wall(stamps.ravel(), zone).reshape(stamps.shape)

    def frame(
        self,
        series: np.ndarray,
        times: np.ndarray | None,
        columns: dict[str, np.ndarray],
        library: str | None = None,
    ) -> Table:
        """Return a dataframe of ids, any times, and `columns`.

        It is of the library that is named, or else of the one whose table was read.
        """
        library = library or self.library or _installed_library()
        if len(series) == 0:  # Without a row, a column of objects would have no type.
            one_time = None if times is None else np.zeros(1, times.dtype)
            one_row = {
                name: object_array([""]) if x.dtype == object else np.zeros(1, x.dtype)
                for name, x in columns.items()
            }
            table = self.frame(np.zeros(1, int), one_time, one_row, library)
            return nw.from_native(table).head(0).to_native()
        time_col, keys = self.time_col, self.id_columns(series)
        if times is not None:
            keys[time_col] = self._on_clock_of_table(times) if self.dated else times
        if clashes := [name for name in keys if name in columns]:
            raise InputError(
                f"The id or time column {clashes[0]!r} has the name of a result. Rename it."
            )
        frame = _new_frame(keys | columns, library)
        if times is not None:
            frame = self._with_zone_or_days(frame, time_col, library)
        if library == self.library:
            for name in keys.keys() & self.types.keys():
                frame = frame.with_columns(column_types.restore(frame[name], **self.types[name]))
        return frame.to_native()

    def id_columns(self, series: np.ndarray) -> dict[str, np.ndarray]:
        """Return a column for each part of the ids, with a row for each entry of `series`."""
        if self.ids is None:
            return {}
        names = (self.id_cols + self.header_names) or ["unique_id"]
        if len(names) == 1:
            parts = [self.ids]
        else:
            parts = [object_array(part) for part in zip(*self.ids, strict=True)]
        return {name: _of_one_type(part)[series] for name, part in zip(names, parts, strict=True)}

    def _on_clock_of_table(self, stamps: np.ndarray) -> np.ndarray:
        """Return stamps in UTC if the table's were zoned or in UTC, and else on the wall clock."""
        if self.calendar.kind == "instant":
            return self.wall_clock(stamps) if self.local_zone else stamps
        zone = self.local_zone or self.zone
        return zones.to_instants(stamps, zone) if zone and len(stamps) else stamps

    def _with_zone_or_days(self, frame: nw.DataFrame, time_col: str, library: str) -> nw.DataFrame:
        """Put a frame's times in the table's zone, or make them dates if they are whole days."""
        times = nw.col(time_col)
        if self.zone:
            in_utc = times.dt.replace_time_zone("UTC")
            return frame.with_columns(in_utc.dt.convert_time_zone(self.zone))
        if self.whole_days and library != "pandas":  # pandas has no type of its own for dates.
            return frame.with_columns(times.cast(nw.Date))
        return frame


def chosen_library(library: str | None, backend: str | None) -> str | None:
    """Return the dataframe library that a table method is asked for.

    Every table method takes `library`, and `backend` as another name for it.
    """
    if library is not None and backend is not None and library != backend:
        raise InputError(
            f"backend is another name for library, but they are {backend!r} and {library!r}. "
            "Give library alone."
        )
    chosen = backend if library is None else library
    if isinstance(chosen, str) and chosen and chosen not in _LIBRARIES:
        raise InputError(
            f'library must be such as "pandas", "polars" or "pyarrow"; got {chosen!r}.'
        )
    return chosen


def with_library_field(fields: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of `Labels` from a saved file or a pickle, where `library` is "backend"."""
    return {"library" if name == "backend" else name: value for name, value in fields.items()}


def object_array(values: Sequence[Any]) -> np.ndarray:
    """Return an array of objects, in which a tuple is one entry."""
    return np.fromiter(values, object, len(values))


def _of_one_type(ids: np.ndarray) -> np.ndarray:
    """Return ids that mix text and numbers as text, since a column has one type."""
    types = set(map(type, ids.tolist()))
    return object_array(list(map(str, ids))) if str in types and len(types) > 1 else ids


def _new_frame(columns: dict[str, np.ndarray], library: str) -> nw.DataFrame:
    # Given a list, each library finds the type of the objects in it.
    data = {name: x.tolist() if x.dtype == object else x for name, x in columns.items()}
    return nw.from_dict(data, backend=library)  # type: ignore[arg-type]


def _installed_library() -> str:
    """Return a dataframe library that is installed. If none is, the error asks for polars."""
    for library in ("pandas", "polars", "pyarrow"):
        if importlib.util.find_spec(library):
            return library
    return need("polars", "cli").__name__
