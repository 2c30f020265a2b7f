"""A table's columns that describe whole series, as a shop's region does. Totals group by them."""

from __future__ import annotations

from collections.abc import Collection, Iterable

import numpy as np

from jssm.data.column_types import storable
from jssm.data.labels import object_array
from jssm.data.tables.rows import SortedRows
from jssm.data.tables.source import Source

Attributes = dict[str, np.ndarray]  # each series' value by the column's name; None if it is empty

# Only so many of a table's spare columns are looked at.
_MOST_COLUMNS = 32


def find(source: Source, used: Collection[str], ordered: SortedRows) -> Attributes:
    """Return the columns that are not `used`, and that keep one value in each series."""
    spare = [column for column in source.types if column not in used][:_MOST_COLUMNS]
    spare = [column for column in spare if source.kind(column) in ("word", "boolean", "number")]
    if not spare:
        return {}
    # Most columns that vary show it at a series' two ends, which spares reading them whole.
    first_rows = ordered.order[ordered.starts]
    last_rows = ordered.order[ordered.starts + ordered.counts - 1]
    ends, found = source.take(np.r_[first_rows, last_rows], spare), {}
    for column in spare:
        at_first, at_last = ends.distinct(column).indices.reshape(2, -1)
        if (at_first != at_last).any():
            continue
        changes = np.diff(source.distinct(column).indices[ordered.order]) != 0
        if not (changes & ordered.continues).any():
            found[column] = at_rows(source, column, first_rows)
    return found


def at_rows(source: Source, column: str, rows: np.ndarray) -> np.ndarray:
    """Return some cells of a column, in a form that a saved fit can hold."""
    values, indices = source.distinct(column)
    return object_array([plain(value) for value in values])[indices[rows]]


def of_new_series(source: Source, names: Iterable[str], rows: np.ndarray) -> Attributes:
    """Return the named attributes at some rows of a later table, which may lack them."""
    columns = {name: source.lookup(name) for name in names}
    return {
        name: np.full(len(rows), None) if column is None else at_rows(source, column, rows)
        for name, column in columns.items()
    }


def plain(value: object) -> object:
    """Return a label as a number or as text, or None if it is empty."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    is_empty = value is None or (isinstance(value, float) and not np.isfinite(value))
    return None if is_empty else storable(value)
