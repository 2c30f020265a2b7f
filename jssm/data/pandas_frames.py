"""pandas' indexes, levels of columns and columns of objects, as plain columns."""

import sys
from typing import Any

import narwhals.stable.v2 as nw

from jssm.data.column_names import TIME_NAMES, YEARS, key
from jssm.data.text import dates
from jssm.data.time import zones
from jssm.errors import InputError
from jssm.typing import Table


def holds_times(index: Table) -> bool:
    """Tell whether a pandas index, or a level of it, is one of times and not of rows."""
    if index.nlevels > 1:
        return any(holds_times(index.get_level_values(i)) for i in range(index.nlevels))
    if index.dtype.kind in "Mm" or hasattr(index, "to_timestamp") or key(index.name) in TIME_NAMES:
        return True
    if len(index) == 0:
        return False
    if index.dtype.kind in "iuf":
        ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
        return ordered and YEARS[0] <= index.min() and index.max() <= YEARS[1]
    first = str(index[0])
    return dates.is_date(first) or (first.isdecimal() and YEARS[0] <= int(first) <= YEARS[1])


def is_timed(value: object) -> bool:
    """Tell whether something is a pandas Series whose index holds times."""
    return nw.dependencies.is_pandas_series(value) and holds_times(value.index)


def flattened(table: Table) -> tuple[Table, dict[str, tuple[Any, ...]], list[str | None]]:
    """Return a frame with one level of text for names, and its index among the columns.

    Also returned: the parts of each name that is not plain text, and the names of those parts.
    """
    columns, index = table.columns, table.index
    if hasattr(columns, "to_timestamp"):
        columns = columns.to_timestamp()
    parts = [x if columns.nlevels > 1 else (x,) for x in columns.tolist()]
    names = [" ".join(filter(None, map(str, one))) for one in parts]
    levels = [None if name is None else str(name) for name in columns.names]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two columns are named {twice!r}.")
    table, keys = (
        table.set_axis(names, axis=1).reset_index(drop=True),
        dict(zip(names, parts, strict=True)),
    )
    index = _with_years_and_months(index)
    for i in reversed(range(index.nlevels)):
        level = index.get_level_values(i)
        if level.dtype.kind == "m":
            level = level.total_seconds().rename(level.name or "ds")
        counts_rows = index.nlevels == 1 and level.dtype.kind in "iu"
        name = level.name if level.name is not None else "ds" if holds_times(level) else None
        if name is None and not counts_rows and level.dtype.kind != "f":
            name = "unique_id" if index.nlevels <= 2 and "unique_id" not in table else f"level_{i}"
        if name is not None and str(name) not in table:
            column = level.to_frame(index=False, name=str(name))
            table = sys.modules["pandas"].concat([column, table], axis=1)
    for name in [name for name, dtype in table.dtypes.items() if dtype.kind == "O"]:
        if (plain := _plain(table[name])) is not None:
            table[name] = plain
    for name in [name for name, dtype in table.dtypes.items() if getattr(dtype, "tz", None)]:
        table[name] = _in_named_zone(table[name])
    return table, keys, levels


def _with_years_and_months(index: Table) -> Table:
    """Name the two last levels of an index, if they are the years and months of a groupby."""
    if index.nlevels < 2 or len(set(index.names[-2:])) > 1:
        return index
    years, months = (index.get_level_values(i).rename(None) for i in (-2, -1))
    if years.dtype.kind not in "iu" or set(months) != set(range(1, 13)):
        return index
    known = YEARS[0] <= years.min() and years.max() <= YEARS[1]
    return index.set_names([*index.names[:-2], "year", "month"]) if known else index


def _plain(column: Table) -> Table:
    """Return a column of periods or objects in a type of its own, or None if it has one."""
    pandas = sys.modules["pandas"]
    if isinstance(column.dtype, pandas.CategoricalDtype):
        dated = column.cat.categories.inferred_type in ("date", "datetime64", "period")
        return _plain(column.astype(object)) if dated else None
    kind = pandas.api.types.infer_dtype(column)
    if kind == "period":
        return pandas.Series(pandas.PeriodIndex(column).to_timestamp())
    if kind == "boolean":
        return column.astype("boolean")
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return pandas.to_numeric(column, errors="coerce")
    if kind == "string" or column.dtype != object:
        return None
    if (
        kind in ("date", "datetime", "datetime64")
        and len({str(getattr(x, "tzinfo", None)) for x in column.dropna()}) == 1
    ):
        return pandas.to_datetime(column)
    return column.map(str, na_action="ignore").astype("string")


def _in_named_zone(column: Table) -> Table:
    """Return dates in the standard library's form of their zone, which may be dateutil's."""
    if not type(column.dt.tz).__module__.startswith(("dateutil", "pytz")):
        return column
    known = column.dropna().dt
    wall, instants = (
        x.to_numpy("M8[us]") for x in (known.tz_localize(None), known.tz_convert(None))
    )
    return column.dt.tz_convert(zones.named(zones.name_of(column.dt.tz, wall, instants)))
