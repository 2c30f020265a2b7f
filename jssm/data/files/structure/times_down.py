"""A column of times in a file's first rows. Where it begins, the data usually do too.

That matters where the header has numbers in it, and so looks like data:

    sasdate,A,B
    Transform:,5,2
    1/1/2022,100.5,7.5
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from jssm.data.column_names import YEARS
from jssm.data.files.structure import stacked_header
from jssm.data.files.structure.cells import (
    Cells,
    has_repeats,
    is_data,
    is_time_name,
    is_year_or_date,
    non_empty,
)
from jssm.data.files.structure.header import ends_in_index_names
from jssm.data.files.structure.opening_rows import LONGEST_HEADER, OpeningRows
from jssm.data.text import dates, numerals, publisher_marks

_RUN = 4  # rows of times, which show that a column holds them
_COLUMNS_SEEN = 4
_SIMPLE_NUMBER = re.compile(r"-?\d+([.,]\d+)?")
_NUMBER_WITH_DECIMALS = re.compile(r"-?\d*[.,]\d+")
_BEGINS_WITH_YEAR = re.compile(r"\d{4}")
_BEGINS_WITH_DIGIT = re.compile(r"\W*\d")  # after any punctuation


class TimeColumn(NamedTuple):
    """A column that holds times, and the row from which it does."""

    column: int
    start: int


def find(opening: OpeningRows, first: int) -> TimeColumn | None:
    """Return the highest run of times, from the row `first` on."""
    columns = range(min(opening.width - 1, _COLUMNS_SEEN))  # The last is left for the values.
    for start in opening.positions_from(first, LONGEST_HEADER):
        if not opening.has_table_shape(start):
            continue
        run = opening.positions_from(start, _RUN)
        # A last row such as "Updated:,2024-06-28" is a footer, though it has a date.
        may_be_footer = len(run) == 1 and start > first
        for column in columns[:1] if may_be_footer else columns:
            cells = [publisher_marks.split_time(opening.cell(i, column)).value for i in run]
            if _are_times(cells, is_first_column=column == 0):
                return TimeColumn(column, start)
    return None


def _are_times(cells: Cells, is_first_column: bool) -> bool:
    """Tell whether some cells are dates. In the first column, years and ordered numbers count."""
    if not all(map(is_data, cells)):
        return False
    if all(map(numerals.is_number, cells)):
        return is_first_column and _are_numbers_in_order(cells)
    return all(map(is_year_or_date if is_first_column else dates.is_date, cells))


def _are_numbers_in_order(cells: Cells) -> bool:
    if not all(map(_SIMPLE_NUMBER.fullmatch, cells)):
        return False
    numbers = np.array([cell.replace(",", ".") for cell in cells], float)
    steps = np.diff(numbers)
    if not steps.any():  # A year may stand beside each of its months.
        return bool(YEARS[0] <= numbers[0] <= YEARS[1])
    return bool(steps.min() >= 0 or steps.max() < 0)


def begin_the_data(opening: OpeningRows, first: int, times: TimeColumn) -> bool:
    """Tell whether the data begin with the times, though the rows from `first` on look like data.

    In doubt the rows between are data, so that a bad first row is reported and not skipped.
    """
    if first == times.start or _have_own_header(opening, first, times):
        return True
    between = range(first, times.start)
    # These are the cells that those rows have in place of a time.
    labels = [opening.cell(i, times.column) for i in between]
    if has_repeats(labels) or any(map(_may_be_bad_time, non_empty(labels))):
        return False
    are_captions = all(label.endswith(":") for label in labels)  # such as "Unit:"
    if are_captions or ends_in_index_names(opening.rows[: times.start], opening.width):
        return True
    have_ids = times.column > 0 and any(opening.cell(i, 0) for i in between)
    if have_ids or _is_arbitrary_number(opening.cell(times.start, times.column)):
        return False
    has_header_above = first > 0 and opening.has_table_shape(first - 1)
    return not has_header_above or _continues_header(opening, first, times)


def _have_own_header(opening: OpeningRows, first: int, times: TimeColumn) -> bool:
    """Tell whether a name such as "time" stands just above the times, and is no repeated header.

    The numbers further up are then about the table, as "latitude,52.5" is.
    """
    above = times.start - 1
    is_named = is_time_name(opening.cell(above, times.column))
    return is_named and opening.rows[above] not in opening.rows[:first]


def _may_be_bad_time(label: str) -> bool:
    """Tell whether text in a column of times is a time, a mistyped one or a missing one."""
    return (
        bool(_BEGINS_WITH_DIGIT.match(label)) or is_data(label) or publisher_marks.is_blank(label)
    )


def _is_arbitrary_number(first_time: str) -> bool:
    """Tell whether numbers in order begin neither with a year, nor at 0 or 1 as a count does.

    They may then be values that happen to rise.
    """
    if not numerals.is_number(first_time):
        return False
    return first_time not in ("0", "1") and not _BEGINS_WITH_YEAR.match(first_time)


def _continues_header(opening: OpeningRows, first: int, times: TimeColumn) -> bool:
    """Tell whether the row `first` belongs to the header above it, as "item,10,2" may."""
    header = opening.rows[first - 1]
    if is_time_name(opening.cell(first - 1, times.column)):  # as in "date,y" over "oops,5"
        return False
    names_every_column = all(header[: opening.width])
    if names_every_column and not opening.cell(first, times.column):  # as in "when,y" over ",5"
        return False
    has_measurements = any(map(_NUMBER_WITH_DECIMALS.fullmatch, opening.contents[first]))
    if not has_measurements:
        return True
    # Even such numbers may be a level below repeated names, or part of the series' descriptions.
    return has_repeats(header) or stacked_header.describe_series(opening.rows[: times.start])
