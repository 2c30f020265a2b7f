"""Headers that hold the times, as in a report with a row for each series."""

from __future__ import annotations

import itertools

from jssm.data.files.structure import plain_header
from jssm.data.files.structure.cells import (
    Cells,
    has_data,
    has_repeats,
    is_data,
    is_time_name,
    is_year,
    is_year_or_date,
    non_empty,
)
from jssm.data.files.structure.header import Header, ends_in_index_names, note_units
from jssm.data.files.structure.opening_rows import OpeningRows
from jssm.data.tables.reports import time_headers
from jssm.data.text import dates, numerals, publisher_marks
from jssm.notes import note

_TIMES_SEEN = 5  # in a row, which show whether it holds times
_ROWS_TRIED_FOR_YEARS = 4


def find(opening: OpeningRows, first: int, last: int) -> Header | None:
    """Return a header such as "shop,2020,2021,2022", if one of the rows up to `last` is that.

    The row `first` is the first that may be data. From there down to the header, the rows must be
    short, as "Last updated,2024-06-28" is.
    """
    for i in opening.positions_from(0, last + 1):
        fullest_above = max(map(len, opening.contents[first:i]), default=0)
        are_short_above = fullest_above < min(len(opening.contents[i]), 3)
        if are_short_above and _has_times_across(opening, i):
            header = _with_row_below(opening, Header(opening.rows[i], i, i + 1))
            names = plain_header.names_for_columns(opening, header.names, header.end)
            return header if names is None else header._replace(names=names)
    return None


def _has_times_across(opening: OpeningRows, i: int) -> bool:
    """Tell whether a row's cells are times, and those of the next row are other numbers."""
    if i + 1 == len(opening) or not opening.has_table_shape(i):
        return False
    labels = [publisher_marks.split_time(cell).value for cell in opening.contents[i]]
    times = [label for label in labels if is_data(label)][:_TIMES_SEEN]
    if not time_headers.are_times(times):
        return False
    below = [cell for cell in opening.contents[i + 1] if is_data(cell)][:_TIMES_SEEN]
    return not time_headers.are_times(below) and all(map(numerals.is_number, below))


def _with_row_below(opening: OpeningRows, header: Header) -> Header:
    """Extend a header by the next row, if that names the ids ("shop,,") or has units (",kg,kg")."""
    below = opening.rows[header.end]
    extended = header._replace(end=header.end + 1)
    if ends_in_index_names([header.names, below], opening.width):
        id_names = non_empty(below)
        replaced = header.names[: len(id_names)]
        if all(map(is_time_name, non_empty(replaced))):
            return extended._replace(names=id_names + header.names[len(id_names) :])
    may_be_units = not below[0] and not has_data(below)
    if may_be_units and extended.end < len(opening) and opening.cell(extended.end, 0):
        note_units([below])
        return extended
    return header


def find_years_over_periods(opening: OpeningRows, first: int) -> Header | None:
    """Return a header of two rows that make times together, near the row `first`.

    An example is "Line,2020,,2021," over "Line,Q3,Q4,Q1,Q2".
    """
    last_row = len(opening) - 1
    for i in range(first, min(first + _ROWS_TRIED_FOR_YEARS, last_row - 1)):
        names = _join_years_and_periods(opening.rows[i], opening.rows[i + 1])
        if names is None or len(names) < opening.width:
            continue
        if is_year_or_date(opening.cell(i + 2, 0)) or is_year_or_date(opening.cell(last_row, 0)):
            return None  # The times run down, so these are the levels of a wide table.
        note("The header's rows of years and of their parts are read together, as times.")
        return _with_row_below(opening, Header(names, i, i + 2))
    return None


def _join_years_and_periods(upper: Cells, lower: Cells) -> Cells | None:
    """Return names such as "2020 Q1", if a row of years lies above one of quarters or months."""
    id_count = next((i for i, cell in enumerate(upper) if is_year(cell)), None)
    if id_count is None or has_data(upper[:id_count]) or has_data(lower[:id_count]):
        return None
    columns = list(itertools.zip_longest(upper, lower, fillvalue=""))
    times = _times_of_columns(columns[id_count:])
    if times is None or len(non_empty(times)) < 2 or has_repeats(times):
        return None
    labels = [below or above for above, below in columns[:id_count]]
    # A label such as "quarter" names its row of the header, and not the column below it.
    return ["" if is_time_name(label) else label for label in labels] + times


def _times_of_columns(columns: list[tuple[str, str]]) -> Cells | None:
    """Return the time for each pair of a year and a period, or None if some pair is not that."""
    times, year = [], ""
    for above, period in columns:
        if not above and not period:
            times.append("")
            continue
        year = above or year  # A merged cell has its text in its first column.
        month = dates.month_number(period)
        if not is_year(year) or month is None:
            return None
        as_written = f"{year} {period}"
        times.append(as_written if dates.is_date(as_written) else f"{year}-{month:02}")
    return times
