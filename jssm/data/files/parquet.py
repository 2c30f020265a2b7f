"""Parquet files, with the indexes and periods that pandas describes beside the columns."""

import ast
import io
import json
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jssm.data.column_names import YEARS
from jssm.data.files.structure import table_start
from jssm.data.tables.source import Source
from jssm.data.text.numerals import Style
from jssm.data.time import zones
from jssm.errors import InputError
from jssm.extras import need
from jssm.typing import Table

_UNNAMED_INDEX = "__index_level_0__"
_PERIOD = re.compile(r"period\[\d*(\w+)(?:-([A-Z]{3}))?\]")
_MONTHS_IN = {"M": 1, "Q": 3, "Y": 12, "A": 12}
_SECONDS_IN = {"D": 86_400, "h": 3600, "H": 3600, "min": 60, "T": 60, "s": 1, "S": 1}
_YEAR_ENDS = "JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"
_WEEK_ENDS = "SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"


class Scan(NamedTuple):
    """A file that has not been read yet, and the levels of its headers as `Source` has them."""

    table: Table  # a LazyFrame of polars
    headers: dict[str, tuple[str, ...]]
    levels: list[str | None]

    def source(self, rows: Table, style: Style, numbers: np.ndarray | None = None) -> Source:
        """Return some of its rows, once collected."""
        return Source(nw.from_native(rows), style, numbers, "row", self.headers, self.levels)


class _Description(NamedTuple):
    """What pandas says of a table, beyond the types of Parquet."""

    periods: dict[str, tuple[Any, ...]]  # each such column's unit and end
    offsets: dict[str, str]  # from UTC, of the columns whose zone polars does not know
    ranges: dict[str, range]  # any index that is not stored
    indexes: list[str]
    levels: list[str | None]  # the names of the headers' levels


def scan(file: Path | bytes) -> Scan:
    """Return a table without the columns that can have no role."""
    pl = need("polars", "cli")

    def opened() -> Path | io.BytesIO:
        return io.BytesIO(file) if isinstance(file, bytes) else file

    about = _described(pl.read_parquet_metadata(opened()).get("pandas", ""))
    if about.offsets:  # polars has no other way to open such a file.
        os.environ.setdefault("POLARS_IGNORE_TIMEZONE_PARSE_ERROR", "1")
    table = pl.scan_parquet(opened(), glob=False)
    schema = table.collect_schema()
    table_start.check_width(len(schema))
    table = table.drop(x for x, kind in schema.items() if kind.is_nested())
    durations = [x for x in about.indexes if schema.get(x) == pl.Duration]
    table = table.with_columns(
        *(_period_starts(x, *unit) for x, unit in about.periods.items() if x in schema),
        *(_with_offset(x, offset) for x, offset in about.offsets.items() if x in schema),
        *(pl.col(x).dt.total_microseconds() / 1e6 for x in durations),
    )
    for name, index in about.ranges.items():
        # Another program may have changed the rows, and kept the description.
        if name not in schema and len(index) == table.select(pl.len()).collect().item():
            numbers = index.start + index.step * pl.col(name).cast(pl.Int64)
            table = table.with_row_index(name).with_columns(numbers.alias(name))
    table = _with_named_index(table, [*durations, *about.offsets])
    # pandas puts the index last, where the values are looked for.
    order = [x for x in about.indexes if x in table.collect_schema()]
    table = table.select(*map(pl.selectors.by_name, order), ~pl.selectors.by_name(order))
    parts = {name: _parts(name) for name in table.collect_schema()} if len(about.levels) > 1 else {}
    parts = {name: own for name, own in parts.items() if len(own) == len(about.levels)}
    names = {name: " ".join(filter(None, own)) for name, own in parts.items()}
    headers = {names[name]: own for name, own in parts.items()}
    return Scan(table.rename(names), headers, about.levels if headers else [])


def _described(text: str) -> _Description:
    try:
        about = json.loads(text)
        periods, offsets = {}, {}
        for column in about["columns"]:
            if match := _PERIOD.fullmatch(column["numpy_type"]):
                periods[column["field_name"]] = match.groups()
            zone = dict(column.get("metadata") or {}).get("timezone") or ""
            if re.fullmatch(r"[-+]\d\d:(?!00)\d\d", zone):
                offsets[column["field_name"]] = zone
        ranges = {
            str(x["name"] or _UNNAMED_INDEX): range(x["start"], x["stop"], x["step"])
            for x in about["index_columns"]
            if isinstance(x, dict)
        }
        indexes = [x for x in about["index_columns"] if isinstance(x, str)]
        names = [level["name"] for level in about.get("column_indexes", [])]
    except (ValueError, LookupError, TypeError, AttributeError):
        return _Description({}, {}, {}, [], [])
    levels = [None if name is None else str(name) for name in names]
    return _Description(periods, offsets, ranges, indexes, levels)


def _parts(name: str) -> tuple[str, ...]:
    """Return the parts of a header, which pandas stores as the text of a tuple."""
    try:
        parts = ast.literal_eval(name) if name.startswith("(") and len(name) < 2000 else ()
    except (ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
        return ()
    return tuple(map(str, parts)) if isinstance(parts, tuple) else ()


def _with_offset(name: str, offset: str) -> Table:
    """Return an expression for times as text with their offset, as a CSV file has them."""
    pl = need("polars", "cli")
    local = pl.col(name).dt.epoch("us").cast(pl.Datetime("us")) + zones.named(offset).utcoffset(
        None
    )
    return local.dt.to_string("%Y-%m-%dT%H:%M:%S%.f" + offset)


def _period_starts(name: str, unit: str, end: str | None) -> Table:
    """Return an expression for a column of periods, which pandas counts from 1970."""
    pl = need("polars", "cli")
    count = pl.col(name).to_physical()
    if unit in _MONTHS_IN:
        month = count * _MONTHS_IN[unit] + _YEAR_ENDS.index(end or "DEC") - 11
        return pl.date(1970 + month // 12, month % 12 + 1, 1).alias(name)
    if unit == "W":
        return (7 * count - 10 + _WEEK_ENDS.index(end or "SUN")).cast(pl.Date)
    if unit not in _SECONDS_IN:
        raise InputError(f"column {name!r} holds periods of {unit}. Save them as dates.")
    return (count * _SECONDS_IN[unit] * 10**6).cast(pl.Datetime("us"))


def _with_named_index(table: Table, times: list[str]) -> Table:
    """Call an unnamed level of times "ds", and drop an index that only counts the rows.

    The columns `times` hold times, though their type does not say so.
    """
    pl, schema = need("polars", "cli"), table.collect_schema()
    unnamed = [name for name in schema if re.fullmatch(r"__index_level_\d+__", name)]
    for name in unnamed:
        kind, column = schema[name], pl.col(name)
        is_time = kind.is_temporal() or name in times
        if kind.is_integer():
            is_time = table.head(1000).select(column.is_between(*YEARS).all()).collect().item()
        if is_time and "ds" not in table.collect_schema():
            table = table.rename({name: "ds"})
        elif kind.is_integer() and len(unnamed) == 1:
            table = table.drop(name)
    return table
