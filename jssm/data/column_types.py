"""The types of a table's id and time columns, which a result's table gets back.

The result then joins to the user's table without a cast.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import narwhals.stable.v2 as nw
import numpy as np

_INTEGER_TYPES = ("Int8", "Int16", "Int32", "Int64", "UInt8", "UInt16", "UInt32", "UInt64")

Storable = int | float | str


def storable(value: object) -> Storable:
    """Return part of an id as a number or as text, which a saved fit can hold."""
    return value if isinstance(value, int | float) else str(value)


def describe(column: nw.Series) -> dict[str, Any]:
    """Return a column's type as the keyword arguments of `restore`."""
    dtype, native = column.dtype, column.to_native()
    if column.implementation.is_pandas_like() and hasattr(native, "cat"):
        return {
            "name": "Enum",
            "levels": list(map(storable, native.cat.categories.tolist())),
            "ordered": bool(native.cat.ordered),
        }
    if isinstance(dtype, nw.Enum):
        return {"name": "Enum", "levels": list(dtype.categories)}
    if isinstance(dtype, nw.Datetime):
        return {"name": "Datetime", "unit": dtype.time_unit}
    return {"name": type(dtype).__name__}


def restore(
    column: nw.Series,
    name: str,
    levels: Sequence[Storable] = (),
    ordered: bool = False,
    unit: Literal["s", "ms", "us", "ns"] = "us",
) -> nw.Series:
    """Return a result's column in the type that `describe` found, if its values allow that."""
    is_pandas, dtype = column.implementation.is_pandas_like(), column.dtype
    if name == "Enum" and not dtype.is_temporal():
        return _as_categories(column, levels, ordered)
    if name == "Datetime" and dtype.is_temporal() and not is_pandas:
        return column.cast(nw.Datetime(unit, getattr(dtype, "time_zone", None)))
    if name in ("Date", "Datetime") and dtype == nw.String:  # Labels keep such an id as text.
        dates = column.str.to_datetime()
        return dates if is_pandas else dates.cast(nw.Date if name == "Date" else nw.Datetime(unit))
    return column.cast(getattr(nw, name)) if _can_be_cast(column, name) else column


def _as_categories(column: nw.Series, levels: Sequence[Storable], ordered: bool) -> nw.Series:
    """Return a column of the table's categories, followed by any that an update has added."""
    present = column.unique(maintain_order=True).to_list()
    categories = list(dict.fromkeys([*levels, *present]))
    if not column.implementation.is_pandas_like():
        return column.cast(nw.Enum(categories))  # type: ignore[arg-type]
    dtype = nw.get_native_namespace(column).CategoricalDtype(categories, ordered)
    return nw.from_native(column.to_native().astype(dtype), series_only=True)


def _can_be_cast(column: nw.Series, name: str) -> bool:
    """Tell whether the named type is a narrower form of the column's, and holds its values."""
    if name in _INTEGER_TYPES and column.dtype.is_integer() and len(column):
        limits = np.iinfo(name.lower())
        return limits.min <= column.min() and column.max() <= limits.max
    return (name, type(column.dtype)) in (("Categorical", nw.String), ("Float32", nw.Float64))
