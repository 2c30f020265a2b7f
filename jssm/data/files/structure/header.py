"""The header that is found for a table, and the rules that several kinds of header share."""

from __future__ import annotations

import itertools
import types
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jssm.data.files.structure.cells import Cells, has_data, non_empty
from jssm.notes import note


class Header(NamedTuple):
    """The names of a table's columns, and the rows that they come from."""

    names: Cells  # An empty one leaves its column to `unnamed_columns`.
    start: int  # the header's first row
    end: int  # the row after its last, from which the data are read
    # A header with several levels also has the parts of each name, and a name for each level.
    parts: Mapping[str, tuple[str, ...]] = types.MappingProxyType({})
    levels: Sequence[str | None] = ()


def ends_in_index_names(rows: Sequence[Cells], width: int) -> bool:
    """Tell whether the last of some rows names only the first columns.

    pandas writes the names of its index in such a row, below a header with levels:

        Price,Close,Open
        Ticker,ABC,ABC
        Date,,
    """
    last = rows[-1]
    above = rows[-2] if len(rows) > 1 else []
    names = list(itertools.takewhile(bool, last))
    is_rest_empty = not any(last[len(names) :])
    if not (0 < len(names) < width <= len(last) and is_rest_empty):
        return False
    # Over the index, the row above is empty but for the name of its own level.
    return not has_data(names) and not any(above[1 : len(names)])


def note_units(rows: list[Cells]) -> None:
    """Say that some rows below the names are left out."""
    shown = " ".join(non_empty(rows[0]))
    note(f"Skipping {len(rows)} line(s) of units or the like below the header: {shown[:60]!r}.")
