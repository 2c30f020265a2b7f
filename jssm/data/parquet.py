"""Parquet files, with the indexes and periods that pandas describes beside the columns."""

import io
import json
import re
from pathlib import Path
from typing import Any

from jssm.data import frames, heading
from jssm.extras import need
from jssm.typing import Table

_UNNAMED_INDEX = "__index_level_0__"
_PERIOD = re.compile(r"period\[\d*(\w+)(?:-([A-Z]{3}))?\]")
_MONTHS_IN = {"M": 1, "Q": 3, "Y": 12, "A": 12}
_SECONDS_IN = {"D": 86_400, "h": 3600, "H": 3600, "min": 60, "T": 60, "s": 1, "S": 1}
_YEAR_ENDS = "JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"
_WEEK_ENDS = "SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"


def scan(file: Path | bytes) -> Table:
    """Return a LazyFrame of polars, without the columns that can have no role."""
    pl = need("polars", "cli")

    def opened() -> Path | io.BytesIO:
        return io.BytesIO(file) if isinstance(file, bytes) else file

    table = pl.scan_parquet(opened(), glob=False)
    schema = table.collect_schema()
    heading.check_width(len(schema))
    table = table.drop(x for x, kind in schema.items() if kind.is_nested())
    periods, ranges = _described(pl.read_parquet_metadata(opened()).get("pandas", ""))
    table = table.with_columns(
        _period_starts(x, *unit) for x, unit in periods.items() if x in schema
    )
    for name, index in ranges.items():
        # Another program may have changed the rows, and kept the description.
        if name not in schema and len(index) == table.select(pl.len()).collect().item():
            numbers = index.start + index.step * pl.col(name).cast(pl.Int64)
            table = table.with_row_index(name).with_columns(numbers.alias(name))
    return _with_named_index(table)


def _described(text: str) -> tuple[dict[str, tuple[Any, ...]], dict[str, range]]:
    """Return the unit and the end of each column of periods, and any index that is not stored."""
    try:
        about = json.loads(text)
        types = {x["field_name"]: _PERIOD.fullmatch(x["numpy_type"]) for x in about["columns"]}
        ranges = {
            str(x["name"] or _UNNAMED_INDEX): range(x["start"], x["stop"], x["step"])
            for x in about["index_columns"]
            if isinstance(x, dict)
        }
    except (ValueError, LookupError, TypeError):
        return {}, {}
    return {name: match.groups() for name, match in types.items() if match}, ranges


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
        raise ValueError(f"column {name!r} holds periods of {unit}. Save them as dates.")
    return (count * _SECONDS_IN[unit] * 10**6).cast(pl.Datetime("us"))


def _with_named_index(table: Table) -> Table:
    """Call an unnamed index of times "ds", and drop one that only counts the rows."""
    pl, schema = need("polars", "cli"), table.collect_schema()
    if (kind := schema.get(_UNNAMED_INDEX)) is None or not (
        kind.is_integer() or kind.is_temporal()
    ):
        return table
    if kind.is_integer():
        are_years = pl.col(_UNNAMED_INDEX).is_between(*frames.YEARS).all()
        if "ds" in schema or not table.head(1000).select(are_years).collect().item():
            return table.drop(_UNNAMED_INDEX)
    return table if "ds" in schema else table.rename({_UNNAMED_INDEX: "ds"})
