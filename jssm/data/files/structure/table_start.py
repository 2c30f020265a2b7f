"""Where a table begins in a file or a sheet, and which kind of header it has.

The search begins at the first row that may be data, and tries the kinds in this order.

| module | the header | example |
|---|---|---|
| `default_header` | is that of pandas for unnamed columns | `0,1,2` |
| `times_across` | holds the times | `shop,2020,2021,2022` |
| `stacked_header` | has several rows | `time,sst` over `UTC,degree_C` |
| `plain_header` | is one row, or is absent | `date,sales` |

The last two lie above the data. `times_down` helps to find where those begin.
"""

from __future__ import annotations

from jssm.data.files.structure import (
    default_header,
    plain_header,
    stacked_header,
    times_across,
    times_down,
)
from jssm.data.files.structure.cells import Cells, has_data, is_data
from jssm.data.files.structure.header import Header, ends_in_index_names
from jssm.data.files.structure.opening_rows import LONGEST_HEADER, OpeningRows
from jssm.data.files.structure.times_down import TimeColumn
from jssm.errors import InputError
from jssm.notes import note

MOST_COLUMNS = 100_000


def check_width(width: int) -> None:
    """Refuse more columns than any real table has."""
    if width > MOST_COLUMNS:
        raise InputError(
            f"it has {width:,} columns, over the limit of {MOST_COLUMNS:,}. Give a long table."
        )


def find_header(rows: list[Cells], width: int, spaced: bool = False, typed: bool = False) -> Header:
    """Return the header of a table, given the first rows of its file.

    The table's rows have `width` cells. Those are `spaced` if spaces part them, and `typed` if they
    come from a workbook.
    """
    check_width(max([width, *map(len, rows)]))
    opening = OpeningRows(rows, width, spaced)
    header = _find_among(opening, typed)
    # That search counts only the rows that are not blank.
    start = opening.file_rows[header.start]
    end = opening.file_rows[header.end - 1] + 1 if header.end > 0 else 0
    if header.start > 0:
        note(f"Skipping {start} line(s) above the table.")
    return header._replace(start=start, end=end)


def _find_among(opening: OpeningRows, typed: bool) -> Header:
    first = next((i for i in range(len(opening)) if opening.may_be_data(i)), None)
    if first is None:
        raise InputError("it holds no rows of numbers.")

    data_follow_first_row = first == 0 and len(opening) > 1 and has_data(opening.contents[1])
    if data_follow_first_row and default_header.is_first_of(opening.rows, typed):
        return Header(opening.rows[0], 0, 1)

    header = times_across.find_years_over_periods(opening, first)
    if header is not None:
        return header
    times = times_down.find(opening, first)
    header = _header_of_times(opening, first, times)
    if header is not None:
        return header

    data_start = _start_of_data(opening, first, times)
    time_column = None if times is None else times.column
    header = stacked_header.find(opening, data_start, time_column)
    if header is not None:
        return header
    return plain_header.find(opening, data_start)


def _header_of_times(opening: OpeningRows, first: int, times: TimeColumn | None) -> Header | None:
    """Look for a header that holds the times, as far as a column of `times` leaves that open."""
    if times is not None and times.start == first:
        # The rows from `first` on are data, so the header cannot lie below it.
        return times_across.find(opening, first, last=first)
    if times is not None and times.start > 2:
        above_times = opening.rows[: times.start]
        if ends_in_index_names(above_times, opening.width):
            return None  # pandas wrote these levels, of which one may look like times.
    return times_across.find(opening, first, last=first + LONGEST_HEADER - 1)


def _start_of_data(opening: OpeningRows, first: int, times: TimeColumn | None) -> int:
    """Return the first row of data. It lies below `first` if the header has numbers in it."""
    if times is not None and times_down.begin_the_data(opening, first, times):
        return times.start
    if _is_header_with_numbers(opening, first):
        return first + 1
    return first


def _is_header_with_numbers(opening: OpeningRows, i: int) -> bool:
    """Tell whether a row such as "date,101,102" is a header, whose series have numbers as names."""
    has_header_above = i > 0 and opening.has_table_shape(i - 1)
    if has_header_above or i + 1 == len(opening) or opening.width == 1:
        return False
    return not is_data(opening.cell(i, 0)) and is_data(opening.cell(i + 1, 0))
