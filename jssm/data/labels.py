"""Results, labelled with the ids and times of the table that they came from."""

import dataclasses
import importlib.util
from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jssm import checks
from jssm.data.time import decimal_years, zones
from jssm.data.time.calendar import Calendar
from jssm.errors import InputError
from jssm.extras import need
from jssm.typing import Table

_PLAIN_TYPES = "Int8 Int16 Int32 Int64 UInt8 UInt16 UInt32 UInt64 Float32 Categorical Date"


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """What turns a series' number and step back into its id and time."""

    ids: Any  # None if the table held one series without an id; tuples if an id has several parts
    id_cols: list[str]
    header_names: list[str]  # of the further parts of the ids, if the series were columns
    time_cols: list[str]
    targets: list[str]
    calendar: Calendar
    # For each series: one stamp, its step counted from 0, and its day of the month.
    stamps: np.ndarray
    steps: np.ndarray
    days: np.ndarray
    variance_col: str | None = None
    zone: str | None = None  # that the table's times named
    # The zone that they were found to follow without naming it: local hours on an "instant"
    # calendar, and on the others local days that are stored in UTC.
    local_zone: str | None = None
    date_order: str | None = None  # how the times were written; see `Times.order`
    whole_days: bool = False
    library: str = ""  # of the table, such as "pandas"; empty for arrays
    types: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)  # see `type_of`
    # The columns that might have been ids, had they held a second value.
    constants: dict[str, str] = dataclasses.field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(with_library_field(state))

    @classmethod
    def counting(cls, count: int, single: bool, uneven: bool, outputs: int) -> "Labels":
        """Return labels for arrays: series are numbered from 0, and steps from 1."""
        zeros, calendar = np.zeros(count, int), Calendar("number", 0 if uneven else 1)
        ids, targets = None if single else np.arange(count), [f"y{i}" for i in range(outputs)]
        return cls(ids, [], [], [], targets, calendar, zeros + 1.0, zeros, zeros)

    @property
    def dated(self) -> bool:
        """Whether the times are dates."""
        return self.calendar.kind != "number"

    def output_number(self, argument: str, output: int | str) -> int:
        """Return the number of the output that an argument gives by its name or its number."""
        if isinstance(output, str):
            return self.targets.index(checks.choice(argument, output, self.targets))
        count = len(self.targets)
        if checks.whole_number(argument, output, -count) >= count:
            raise InputError(f"{argument} counts the {count} output(s) from 0, but is {output}.")
        return output % count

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
        stamps = decimal_years.as_written(stamps, self.date_order)
        whole = not self.dated and self.calendar.step % 1 == 0 and not (self.stamps % 1).any()
        return (
            stamps.astype(np.int64) if whole and np.abs(stamps).max(initial=0) < 2**62 else stamps
        )

    def wall_clock(self, stamps: np.ndarray) -> np.ndarray:
        """Return what the local clock shows at some stamps."""
        zone = self.calendar.kind == "instant" and (self.local_zone or self.zone)
        return zones.to_wall(stamps.ravel(), zone).reshape(stamps.shape) if zone else stamps

    def frame(
        self,
        series: np.ndarray,
        times: np.ndarray | None,
        columns: dict[str, np.ndarray],
        library: str | None = None,
    ) -> Table:
        """Return a dataframe of ids, any times, and `columns`."""
        library, labels = library or self.library or _any_library(), {}
        if self.ids is not None:
            names = self.id_cols + self.header_names or ["unique_id"]
            parts = (
                [self.ids] if len(names) == 1 else map(object_array, zip(*self.ids, strict=True))
            )
            labels = {name: _of_one_type(x)[series] for name, x in zip(names, parts, strict=True)}
        time_col = self.time_cols[0] if len(self.time_cols) == 1 else "ds"
        if times is not None:
            labels[time_col] = self._as_given(times) if self.dated else times
        for name in labels.keys() & columns.keys():
            raise InputError(f"The id or time column {name!r} has the name of a result. Rename it.")
        data = {
            name: x.tolist() if x.dtype == object else x for name, x in (labels | columns).items()
        }
        frame = nw.from_dict(data, backend=library)  # type: ignore[arg-type]
        if times is not None and self.zone:
            frame = frame.with_columns(
                nw.col(time_col).dt.replace_time_zone("UTC").dt.convert_time_zone(self.zone)
            )
        elif times is not None and self.whole_days and library != "pandas":
            frame = frame.with_columns(nw.col(time_col).cast(nw.Date))
        if library == self.library:
            for name in labels.keys() & self.types.keys():
                frame = frame.with_columns(_retyped(frame[name], **self.types[name]))
        return frame.to_native()

    def _as_given(self, stamps: np.ndarray) -> np.ndarray:
        """Return stamps in UTC if the table's were zoned or in UTC, and else on the wall clock."""
        zone = self.local_zone or self.zone
        if self.calendar.kind == "instant":
            return self.wall_clock(stamps) if self.local_zone else stamps
        return zones.to_instants(stamps, zone) if zone and len(stamps) else stamps


def chosen_library(library: str | None, backend: str | None) -> str | None:
    """Return the dataframe library that a table method is asked for.

    Every table method takes `library`, and `backend` as another name for it.
    """
    if library is not None and backend is not None and library != backend:
        raise InputError(
            f"backend is another name for library, but they are {backend!r} and {library!r}. "
            "Give library alone."
        )
    return backend if library is None else library


def with_library_field(fields: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of `Labels` from a saved file or a pickle, where `library` is "backend"."""
    return {"library" if name == "backend" else name: value for name, value in fields.items()}


def object_array(values: Sequence[Any]) -> np.ndarray:
    """Return an array of objects, in which a tuple is one entry."""
    return np.fromiter(values, object, len(values))


def plain(value: object) -> Any:
    """Return part of an id as a number or as text, which a file can hold."""
    return value if isinstance(value, int | float) else str(value)


def _of_one_type(ids: np.ndarray) -> np.ndarray:
    kinds = set(map(type, ids.tolist()))
    return object_array(list(map(str, ids))) if str in kinds and len(kinds) > 1 else ids


def type_of(column: nw.Series) -> dict[str, Any]:
    """Describe a column's type, so that a result's column of the same name joins to it."""
    dtype, native = column.dtype, column.to_native()
    if column.implementation.is_pandas_like() and hasattr(native, "cat"):
        return {
            "name": "Enum",
            "levels": list(map(plain, native.cat.categories.tolist())),
            "ordered": bool(native.cat.ordered),
        }
    if isinstance(dtype, nw.Enum):
        return {"name": "Enum", "levels": list(dtype.categories)}
    if isinstance(dtype, nw.Datetime):
        return {"name": "Datetime", "unit": dtype.time_unit}
    return {"name": type(dtype).__name__}


def _retyped(
    column: nw.Series,
    name: str,
    levels: Sequence[Any] = (),
    ordered: bool = False,
    unit: Any = None,
) -> nw.Series:
    """Return a result's column in the type that `type_of` described, if its values allow."""
    pandas, dtype = column.implementation.is_pandas_like(), column.dtype
    if name == "Enum" and not dtype.is_temporal():
        levels = list(dict.fromkeys([*levels, *column.unique(maintain_order=True).to_list()]))
        if not pandas:
            return column.cast(nw.Enum(levels))
        own = nw.get_native_namespace(column).CategoricalDtype(levels, ordered)
        return nw.from_native(column.to_native().astype(own), series_only=True)
    if dtype.is_temporal() and name == "Datetime" and not pandas:
        return column.cast(nw.Datetime(unit, getattr(dtype, "time_zone", None)))
    if dtype == nw.String and name in ("Date", "Datetime"):
        column = column.str.to_datetime()
        return column if pandas else column.cast(nw.Date if name == "Date" else nw.Datetime(unit))
    if "Int" in name and dtype.is_integer() and len(column):
        limits = np.iinfo(name.lower())
        fits = limits.min <= column.min() and column.max() <= limits.max
    else:
        fits = (name, type(dtype)) in (("Categorical", nw.String), ("Float32", nw.Float64))
    return column.cast(getattr(nw, name)) if fits and name in _PLAIN_TYPES.split() else column


def _any_library() -> str:
    """Return a dataframe library that is installed."""
    installed = filter(importlib.util.find_spec, ("pandas", "polars", "pyarrow"))
    return next(installed, None) or need("polars", "cli").__name__
