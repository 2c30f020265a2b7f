"""Parquet files, with the indexes and periods that pandas describes beside the columns."""

from __future__ import annotations

import ast
import io
import json
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jssm.data.column_names import YEARS
from jssm.data.files.structure import table_start
from jssm.data.tables.source import Source
from jssm.data.text.numerals import Style
from jssm.data.time import zones
from jssm.errors import InputError
from jssm.extras import need

if TYPE_CHECKING:
    from polars import DataFrame, Expr, LazyFrame

SIGNATURE = b"PAR1"  # the first bytes of a Parquet file

# pandas stores each level of an index that has no name under such a name.
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")
_FIRST_UNNAMED_INDEX = "__index_level_0__"
_PERIOD_TYPE = re.compile(r"period\[\d*(?P<unit>\w+)(?:-(?P<end>[A-Z]{3}))?\]")  # period[Q-MAR]
_OFFSET_WITH_MINUTES = re.compile(r"[-+]\d\d:(?!00)\d\d")  # as in +05:30
_MONTHS_IN = {"M": 1, "Q": 3, "Y": 12, "A": 12}
_SECONDS_IN = {"D": 86_400, "h": 3600, "H": 3600, "min": 60, "T": 60, "s": 1, "S": 1}
_YEAR_ENDS = "JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"
_WEEK_ENDS = "SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"
_LONGEST_TUPLE = 2000  # characters, in the name of a column that has levels
_ROWS_SEEN = 1000  # which show whether an index holds years


class Scan(NamedTuple):
    """A file that has not been read yet, and the levels of its header as `Source` has them."""

    table: LazyFrame
    headers: dict[str, tuple[str, ...]]
    levels: list[str | None]

    def source(self, rows: DataFrame, style: Style, numbers: np.ndarray | None = None) -> Source:
        """Return some collected rows as a source. `numbers` has their positions in the file."""
        return Source(nw.from_native(rows), style, numbers, "row", self.headers, self.levels)


class _Period(NamedTuple):
    """The type of a column of pandas' periods."""

    unit: str  # such as "Q" or "W"
    end: str | None  # the month with which a year ends, or the day with which a week does


class _PandasMetadata(NamedTuple):
    """What pandas says of a table, beyond the types of Parquet. The keys are columns' names."""

    periods: dict[str, _Period]
    offsets: dict[str, str]  # from UTC, of the columns whose zone polars does not know
    range_indexes: dict[str, range]  # These are described, and not stored.
    stored_indexes: list[str]
    level_names: list[str | None]  # of the header


def scan(file: Path | bytes) -> Scan:
    """Open a file, and undo what pandas did to store it. Nested columns are dropped."""
    pl = need("polars", "cli")

    def opened() -> Path | io.BytesIO:
        return io.BytesIO(file) if isinstance(file, bytes) else file

    metadata = _parse_metadata(pl.read_parquet_metadata(opened()).get("pandas", ""))
    if metadata.offsets:  # polars has no other way to open such a file.
        os.environ.setdefault("POLARS_IGNORE_TIMEZONE_PARSE_ERROR", "1")
    table = pl.scan_parquet(opened(), glob=False)
    schema = table.collect_schema()
    table_start.check_width(len(schema))
    table = table.drop(name for name, dtype in schema.items() if dtype.is_nested())

    periods = {name: period for name, period in metadata.periods.items() if name in schema}
    offsets = {name: offset for name, offset in metadata.offsets.items() if name in schema}
    durations = [name for name in metadata.stored_indexes if schema.get(name) == pl.Duration]
    table = table.with_columns(
        *(_period_starts(name, period) for name, period in periods.items()),
        *(_as_text_with_offset(name, offset) for name, offset in offsets.items()),
        *(pl.col(name).dt.total_microseconds() / 1e6 for name in durations),
    )
    for name, index in metadata.range_indexes.items():
        if name not in schema:
            table = _with_range_index(table, name, index)
    table = _without_unnamed_index(table, known_times=[*durations, *offsets])
    table = _with_index_first(table, metadata.stored_indexes)
    return _with_levels_joined(table, metadata.level_names)


def count_rows(table: LazyFrame) -> int:
    """Return a table's number of rows, without reading them."""
    return table.select(need("polars", "cli").len()).collect().item()


def _parse_metadata(text: str) -> _PandasMetadata:
    """Read pandas' description of a table. One that is absent or malformed says nothing."""
    try:
        described = json.loads(text)
        periods, offsets = {}, {}
        for column in described["columns"]:
            if match := _PERIOD_TYPE.fullmatch(column["numpy_type"]):
                periods[column["field_name"]] = _Period(match["unit"], match["end"])
            zone = dict(column.get("metadata") or {}).get("timezone") or ""
            if _OFFSET_WITH_MINUTES.fullmatch(zone):
                offsets[column["field_name"]] = zone
        range_indexes, stored_indexes = {}, []
        for index in described["index_columns"]:
            if isinstance(index, str):
                stored_indexes.append(index)
            elif isinstance(index, dict):
                name = str(index["name"] or _FIRST_UNNAMED_INDEX)
                range_indexes[name] = range(index["start"], index["stop"], index["step"])
        names = [level["name"] for level in described.get("column_indexes", [])]
    except (ValueError, LookupError, TypeError, AttributeError):
        return _PandasMetadata({}, {}, {}, [], [])
    level_names = [None if name is None else str(name) for name in names]
    return _PandasMetadata(periods, offsets, range_indexes, stored_indexes, level_names)


def _period_starts(name: str, period: _Period) -> Expr:
    """Return the start of each period in a column. pandas stores them as counts from 1970."""
    pl = need("polars", "cli")
    count = pl.col(name).to_physical()
    if period.unit in _MONTHS_IN:
        # If years end in March, period 0 begins nine months before January 1970.
        months_early = _YEAR_ENDS.index("DEC") - _YEAR_ENDS.index(period.end or "DEC")
        months = count * _MONTHS_IN[period.unit] - months_early
        return pl.date(1970 + months // 12, months % 12 + 1, 1).alias(name)
    if period.unit == "W":
        # If weeks end on Sunday, week 0 begins ten days before 1970, on Monday 22 December.
        start_of_week_zero = -10 + _WEEK_ENDS.index(period.end or "SUN")
        return (7 * count + start_of_week_zero).cast(pl.Date)
    if period.unit not in _SECONDS_IN:
        raise InputError(f"column {name!r} holds periods of {period.unit}. Save them as dates.")
    return (count * _SECONDS_IN[period.unit] * 10**6).cast(pl.Datetime("us"))


def _as_text_with_offset(name: str, offset: str) -> Expr:
    """Return a column of times as a CSV file has them, such as "2020-01-31T09:00:00+05:30"."""
    pl = need("polars", "cli")
    in_utc = pl.col(name).dt.epoch("us").cast(pl.Datetime("us"))
    local = in_utc + zones.named(offset).utcoffset(None)
    return local.dt.to_string("%Y-%m-%dT%H:%M:%S%.f" + offset)


def _with_range_index(table: LazyFrame, name: str, index: range) -> LazyFrame:
    """Add a first column for an index such as `RangeIndex(1980, 2020)`."""
    pl = need("polars", "cli")
    if len(index) != count_rows(table):  # Another program changed the rows, and kept the metadata.
        return table
    values = index.start + index.step * pl.col(name).cast(pl.Int64)
    return table.with_row_index(name).with_columns(values.alias(name))


def _without_unnamed_index(table: LazyFrame, known_times: list[str]) -> LazyFrame:
    """Give an unnamed index of times the name "ds", and drop one that only numbers the rows.

    The columns `known_times` hold times, though their type does not say so.
    """
    schema = table.collect_schema()
    unnamed = [name for name in schema if _UNNAMED_INDEX.fullmatch(name)]
    for name in unnamed:
        dtype = schema[name]
        if dtype.is_integer():
            is_time = _holds_years(table, name)
        else:
            is_time = dtype.is_temporal() or name in known_times
        if is_time and "ds" not in table.collect_schema():
            table = table.rename({name: "ds"})
        elif dtype.is_integer() and len(unnamed) == 1:
            table = table.drop(name)
    return table


def _holds_years(table: LazyFrame, name: str) -> bool:
    are_years = need("polars", "cli").col(name).is_between(*YEARS).all()
    return table.head(_ROWS_SEEN).select(are_years).collect().item()


def _with_index_first(table: LazyFrame, indexes: list[str]) -> LazyFrame:
    """Move the index to the front. pandas stores it last, which is where values are looked for."""
    by_name = need("polars", "cli").selectors.by_name
    present = [name for name in indexes if name in table.collect_schema()]
    return table.select(*map(by_name, present), ~by_name(present))


def _with_levels_joined(table: LazyFrame, level_names: list[str | None]) -> Scan:
    """Rename a column such as "('Close', 'ABC')" to "Close ABC", and keep the parts of its name."""
    new_names, headers = {}, {}
    if len(level_names) > 1:
        for name in table.collect_schema():
            parts = _parse_tuple(name)
            if len(parts) == len(level_names):
                joined = " ".join(part for part in parts if part)
                new_names[name] = joined
                headers[joined] = parts
    return Scan(table.rename(new_names), headers, level_names if headers else [])


def _parse_tuple(name: str) -> tuple[str, ...]:
    """Return the items of a name that is the text of a tuple. Any other name has none."""
    if not name.startswith("(") or len(name) >= _LONGEST_TUPLE:
        return ()
    try:
        parts = ast.literal_eval(name)
    except (ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
        return ()
    return tuple(map(str, parts)) if isinstance(parts, tuple) else ()
