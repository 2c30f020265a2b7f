"""A table's columns that describe whole series, as a shop's region does. Totals group by them."""

from __future__ import annotations

from collections.abc import Collection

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


def latest(known: Attributes, count: int, source: Source, ordered: SortedRows) -> Attributes:
    """Return the attributes of so many series, old and new, as a later table's last rows have them.

    A series keeps its value if the table has none for it. If none changes, the result is `known`.
    """
    last = ordered.starts + ordered.counts - 1
    series, found = ordered.series[last], {}
    for name, values in known.items():
        found[name] = np.r_[values, np.full(count - len(values), None)]
        if (column := source.lookup(name)) is not None:
            later = at_rows(source, column, ordered.order[last])
            is_given = np.array([value is not None for value in later])
            found[name][series[is_given]] = later[is_given]
    return known if all(np.array_equal(found[name], known[name]) for name in known) else found


def plain(value: object) -> object:
    """Return a label as a number or as text, or None if it is empty."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    is_empty = value is None or (isinstance(value, float) and not np.isfinite(value))
    return None if is_empty else storable(value)
