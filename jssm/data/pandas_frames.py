"""pandas' indexes, levels of headers and columns of objects, as plain columns.

pandas is never imported here. Whoever passes one of its frames has imported it already.
"""

from __future__ import annotations

import sys
from collections.abc import Hashable
from typing import NamedTuple

import narwhals.stable.v2 as nw

from jssm.data.column_names import TIME_NAMES, YEARS, key
from jssm.data.text import dates
from jssm.data.time import zones
from jssm.errors import InputError
from jssm.typing import Table


class FlatFrame(NamedTuple):
    """A frame whose names are plain text, and what its headers were before."""

    table: Table
    header_parts: dict[str, tuple[Hashable, ...]]  # such as {"North 10": ("North", 10)}
    header_levels: list[str | None]  # the name of each part, such as ["shop", "item"]


def holds_times(index: Table) -> bool:
    """Tell whether a pandas index, or a level of it, is one of times and not of row numbers."""
    if index.nlevels > 1:
        return any(holds_times(index.get_level_values(i)) for i in range(index.nlevels))
    is_of_periods = hasattr(index, "to_timestamp")
    if index.dtype.kind in "Mm" or is_of_periods or key(index.name) in TIME_NAMES:
        return True
    if len(index) == 0:
        return False
    if index.dtype.kind in "iuf":
        is_sorted = index.is_monotonic_increasing or index.is_monotonic_decreasing
        return is_sorted and _may_be_years(index)
    first = str(index[0])
    return dates.is_date(first) or (first.isdecimal() and YEARS[0] <= int(first) <= YEARS[1])


def _may_be_years(numbers: Table) -> bool:
    return YEARS[0] <= numbers.min() and numbers.max() <= YEARS[1]


def is_timed(value: object) -> bool:
    """Tell whether something is a pandas Series whose index holds times."""
    return nw.dependencies.is_pandas_series(value) and holds_times(value.index)


def flattened(table: Table) -> FlatFrame:
    """Return a frame with text for names, its index among the columns, and no column of objects."""
    headers, index = table.columns, table.index
    if hasattr(headers, "to_timestamp"):
        headers = headers.to_timestamp()
    parts = [header if headers.nlevels > 1 else (header,) for header in headers.tolist()]
    names = [_joined_name(header) for header in parts]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two columns are named {twice!r}.")
    table = table.set_axis(names, axis=1).reset_index(drop=True)
    table = _with_index_as_columns(table, _with_years_and_months_named(index))
    for name in [name for name, dtype in table.dtypes.items() if dtype.kind == "O"]:
        if (typed := _typed(table[name])) is not None:
            table[name] = typed
    for name in [name for name, dtype in table.dtypes.items() if getattr(dtype, "tz", None)]:
        table[name] = _in_standard_zone(table[name])
    levels = [None if name is None else str(name) for name in headers.names]
    return FlatFrame(table, dict(zip(names, parts, strict=True)), levels)


def _joined_name(parts: tuple[Hashable, ...]) -> str:
    """Return a header of several levels as one name: ("North", 10, "") gives "North 10"."""
    texts = map(str, parts)
    return " ".join(text for text in texts if text)


def _with_index_as_columns(table: Table, index: Table) -> Table:
    """Return a frame whose first columns are the levels of an index that hold ids or times."""
    for position in reversed(range(index.nlevels)):
        level = index.get_level_values(position)
        if level.dtype.kind == "m":  # Durations become seconds.
            level = level.total_seconds().rename(level.name or "ds")
        name = _name_of_level(level, position, index.nlevels, table)
        if name is not None and name not in table:
            column = level.to_frame(index=False, name=name)
            table = sys.modules["pandas"].concat([column, table], axis=1)
    return table


def _name_of_level(level: Table, position: int, level_count: int, table: Table) -> str | None:
    """Return the name of the column that a level of an index becomes, or None to drop it."""
    if level.name is not None:
        return str(level.name)
    if holds_times(level):
        return "ds"
    numbers_the_rows = level_count == 1 and level.dtype.kind in "iu"
    if numbers_the_rows or level.dtype.kind == "f":
        return None
    return "unique_id" if level_count <= 2 and "unique_id" not in table else f"level_{position}"


def _with_years_and_months_named(index: Table) -> Table:
    """Name the two last levels of an index, if `groupby([ds.year, ds.month])` made them.

    Both levels then have the same name, or none.
    """
    if index.nlevels < 2 or len(set(index.names[-2:])) > 1:
        return index
    years = index.get_level_values(-2).rename(None)
    months = index.get_level_values(-1).rename(None)
    if years.dtype.kind in "iu" and set(months) == set(range(1, 13)) and _may_be_years(years):
        return index.set_names([*index.names[:-2], "year", "month"])
    return index


def _typed(column: Table) -> Table | None:
    """Return periods or Python objects as dates, numbers or text; None if no change is needed."""
    pandas = sys.modules["pandas"]
    if isinstance(column.dtype, pandas.CategoricalDtype):
        is_dated = column.cat.categories.inferred_type in ("date", "datetime64", "period")
        return _typed(column.astype(object)) if is_dated else None
    content = pandas.api.types.infer_dtype(column)
    if content == "period":
        return pandas.Series(pandas.PeriodIndex(column).to_timestamp())
    if content == "boolean":
        return column.astype("boolean")
    if content in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return pandas.to_numeric(column, errors="coerce")
    if content == "string" or column.dtype != object:
        return None
    if content in ("date", "datetime", "datetime64") and _has_one_zone(column):
        return pandas.to_datetime(column)
    return column.map(str, na_action="ignore").astype("string")


def _has_one_zone(column: Table) -> bool:
    """Tell whether some date objects are all of one zone, or all of none."""
    return len({str(getattr(date, "tzinfo", None)) for date in column.dropna()}) == 1


def _in_standard_zone(column: Table) -> Table:
    """Return dates whose zone is dateutil's or pytz's in the standard library's form of it."""
    if not type(column.dt.tz).__module__.startswith(("dateutil", "pytz")):
        return column
    times = column.dropna().dt
    wall = times.tz_localize(None).to_numpy("M8[us]")
    instants = times.tz_convert(None).to_numpy("M8[us]")
    return column.dt.tz_convert(zones.named(zones.name_of(column.dt.tz, wall, instants)))
