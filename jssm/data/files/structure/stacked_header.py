"""Headers of several rows: names over units, descriptions of each series, or levels.

time,sst            Title,Goods,Services        Price,Close,Open
UTC,degree_C        Units,Index,Index           Ticker,ABC,ABC
                    Series ID,G01,G02           Date,,
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from jssm.data.column_names import key
from jssm.data.files.structure import header_levels
from jssm.data.files.structure.cells import (
    Cells,
    has_data,
    has_repeats,
    is_comment,
    is_time_name,
    non_empty,
    tidied,
)
from jssm.data.files.structure.header import Header, ends_in_index_names, note_units
from jssm.data.files.structure.opening_rows import OpeningRows
from jssm.notes import note

_MOST_ROWS = 7  # of levels or units, which is six levels and the names of an index
# What labels the rows in which a statistics office or a central bank describes each series.
_DESCRIPTION_LABEL = re.compile(
    r"""
    \b (?: title | cdid | (?:pre)?units? | source | release | notes? | frequency | description
         | updated? | multiplier | decimals | series[ ](?:id|type) ) \b
    """,
    re.IGNORECASE | re.VERBOSE,
)


def find(opening: OpeningRows, data_start: int, time_column: int | None) -> Header | None:
    """Return the header, if several wide rows stand above the data and show what they are."""
    start = _start_of_wide_rows(opening, data_start)
    rows = opening.rows[start:data_start]
    if len(rows) < 2 or opening.width == 1:
        return None
    set_apart = _count_set_apart(opening, start, data_start)
    header = _read(rows, set_apart, opening.width, time_column)
    if header is None:
        return None
    return header._replace(start=start + header.start, end=data_start)


def describe_series(rows: Sequence[Cells]) -> bool:
    """Tell whether some rows give each series' title, unit, source and the like."""
    labelled = [row for row in rows if _DESCRIPTION_LABEL.search(row[0])]
    return len(labelled) > 1


def _start_of_wide_rows(opening: OpeningRows, data_start: int) -> int:
    """Return where the rows begin that lie just above the data, and are as wide."""
    for i in reversed(range(data_start)):
        row = opening.rows[i]
        # Where spaces part the cells, a row of units is short if some columns have none.
        may_be_units = opening.spaced and i == data_start - 1
        if is_comment(row) or (len(row) < opening.width and not may_be_units):
            return i + 1
    return 0


def _count_set_apart(opening: OpeningRows, start: int, data_start: int) -> int:
    """Return how many of the rows from `start` a blank row parts from the rest of the header."""
    is_double_spaced = all(map(opening.follows_blank, range(start + 1, data_start + 1)))
    after_blank = [i for i in range(start + 1, data_start) if opening.follows_blank(i)]
    if is_double_spaced or not after_blank:
        return 0
    return after_blank[-1] - start


def _read(rows: list[Cells], set_apart: int, width: int, time_column: int | None) -> Header | None:
    """Return the header among `rows`, which end just above the data. It counts within `rows`."""
    end = len(rows)
    has_index_names = ends_in_index_names(rows, width)
    if not has_index_names and _is_last_row_the_header(rows, time_column):
        return Header(tidied(rows[-1]), end - 1, end)
    if time_column == 0 and describe_series(rows):
        header = _named_by_description(rows, width)
        if header is not None:
            return header

    for start in range(max(end - _MOST_ROWS, 0), end - 1):
        has_sign_of_levels = has_index_names or has_repeats(rows[start]) or has_repeats(rows[-1])
        if start < set_apart and not has_sign_of_levels:
            continue  # It is a title.
        header = _read_from_top(rows[start:], width, time_column)
        if header is not None:
            return header._replace(start=start, end=end)
    return None


def _is_last_row_the_header(rows: list[Cells], time_column: int | None) -> bool:
    """Tell whether the last row names the time, as "Time Period,R01,R12" does.

    The rows above it are then no part of the header.
    """
    above, last = rows[-2:]
    begins_with_time = is_time_name(last[0])
    # Past the first column, a "t" may stand for tonnes.
    if not begins_with_time and not any(is_time_name(cell) for cell in last if len(cell) > 1):
        return False
    # In "date,age" over ",day", the last row has units.
    is_over_times = begins_with_time and time_column is not None
    may_be_units = is_time_name(above[0]) and not is_over_times
    return not may_be_units and not has_repeats(last)


def _named_by_description(rows: list[Cells], width: int) -> Header | None:
    """Name the series by the first row of descriptions that has different words for each."""
    for i, row in enumerate(rows):
        names = tidied(row[1:width])
        if all(names) and not has_repeats(names) and not has_data(names):
            note(f"The {len(rows)} rows above the times describe the series, and are no data.")
            return Header(["", *names], i, len(rows))
    return None


def _read_from_top(rows: list[Cells], width: int, time_column: int | None) -> Header | None:
    """Read all of `rows` as one header: as names over units, or as levels."""
    names, below = rows[0], rows[1:]
    if time_column is None or not _names_every_column(names, width):
        return header_levels.read(rows, width, time_column)
    time_name = names[time_column]
    if not is_time_name(time_name) and not key(time_name).endswith("date"):
        levels = header_levels.read(rows, width, time_column)
        if levels is not None:
            return levels
        # With no usual name over the times, units are assumed only after a column of ids.
        if time_column == 0 or any(map(has_data, below)):
            return None
    note_units(below)
    return Header(tidied(names), 0, len(rows))


def _names_every_column(row: Cells, width: int) -> bool:
    """Tell whether a row has a different name for each column, except perhaps the first."""
    needed = width if row[0] else width - 1
    return len(set(non_empty(row[:width]))) >= needed
