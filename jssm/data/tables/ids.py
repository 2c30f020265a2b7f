"""The ids of a table's series, from its id columns or from its headers."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jssm.data.column_types import Storable, storable
from jssm.data.labels import object_array
from jssm.data.tables.source import Source
from jssm.notes import note

# An id has a part for each id column, as in ("North", 10). A table without ids has the one id ().
Id = tuple[Storable, ...]


class RowIds(NamedTuple):
    """The distinct ids in order of appearance, and the position among them of each row's id."""

    ids: list[Id]
    series: np.ndarray


class HeaderIds(NamedTuple):
    """The id that each of some columns has by its header, and any names of the ids' parts."""

    ids: list[Id]
    names: list[str | None]


def of_rows(source: Source, id_cols: Sequence[str]) -> RowIds:
    """Return the ids that some columns hold."""
    columns = [source.distinct_without_gaps(column) for column in id_cols]
    series = number_combinations([column.indices for column in columns], len(source))
    a_row_of_each = np.empty(series.max() + 1, int)
    a_row_of_each[series] = np.arange(len(series))
    if not columns:
        return RowIds([()], series)
    parts = []
    for values, indices in columns:
        stored = object_array([storable(value) for value in values])
        parts.append(stored[indices[a_row_of_each]])
    return RowIds(list(zip(*parts, strict=True)), series)


def number_combinations(indices: Sequence[np.ndarray], row_count: int) -> np.ndarray:
    """Number the distinct combinations of some columns' indices, in order of appearance.

    The columns [0, 0, 1, 0] and [0, 1, 0, 0] give [0, 1, 2, 0].
    """
    if not indices:
        return np.zeros(row_count, int)
    if len(indices) == 1:
        return indices[0]
    combined = indices[0]
    for column in indices[1:]:
        pairs = combined * (column.max() + 1) + column
        _, first_rows, combined = np.unique(pairs, return_index=True, return_inverse=True)
    rank_by_appearance = np.argsort(np.argsort(first_rows))
    return rank_by_appearance[combined]


def of_headers(source: Source, columns: Sequence[str]) -> HeaderIds:
    """Return the ids of a wide table's series: ("North", 10) for the header "North" over "10"."""
    levels = source.header_levels
    headers = [tuple(map(storable, source.header_parts.get(name, (name,)))) for name in columns]
    if len(levels) < 2:
        return HeaderIds(headers, [None])
    headers = [header + ("",) * (len(levels) - len(header)) for header in headers]

    def is_part_of_id(level: int) -> bool:
        # The "y" that pivot() leaves above all the columns has no name and one value.
        return bool(levels[level]) or len({header[level] for header in headers}) > 1

    kept = [level for level in range(len(levels)) if is_part_of_id(level)] or [0]
    ids = [tuple(header[level] for level in kept) for header in headers]
    return HeaderIds(ids, [levels[level] for level in kept])


def for_labels(ids: Sequence[Id]) -> np.ndarray | None:
    """Return ids as `Labels` holds them: an id of one part is that part, and no id is None."""
    if not ids[0]:
        return None
    return object_array([parts if len(parts) > 1 else parts[0] for parts in ids])


def note_lookalikes(ids: Sequence[Id], noun: str = "ids") -> None:
    """Point out two ids that may be one typed in two ways, such as "Cafe" and "CAFE."."""
    for column in zip(*ids, strict=True):
        first_spelling: dict[str, str] = {}
        for text in (part for part in dict.fromkeys(column) if isinstance(part, str)):
            folded = unicodedata.normalize("NFKC", text).casefold().rstrip(".")
            other = first_spelling.setdefault(folded, text)
            if other != text:
                note(f"The {noun} {other!a} and {text!a} look alike, but are read as two.")
                break
