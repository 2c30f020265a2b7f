"""The header 0, 1, 2 that pandas writes for columns with no names, and which looks like data."""

from __future__ import annotations

import re

from jssm.data.files.structure.cells import CELLS_SEEN, Cells
from jssm.data.text import numerals, publisher_marks
from jssm.notes import note

_FEWEST_ROWS = 3  # below the first, to show what that is
_MOST_SHOWN = 4  # cells in a note
_WHOLE_NUMBER = re.compile(r"[-+]?\d{1,18}")
_UNSIGNED_NUMBER = re.compile(r"\d{1,18}(\.\d+)?")


def is_first_of(rows: list[Cells], typed: bool) -> bool:
    """Tell whether the first of a table's rows is such a header, and say how it is read.

    Cells that are `typed`, as in a workbook, do not show whether 0 was written as 0.0.
    """
    first, below = rows[0], rows[1:]
    has_index = len(first) > 1 and not first[0]  # as in ",0,1,2", which cannot be data
    names = first[1:] if has_index else first
    if names != [str(i) for i in range(len(names))] or not below:
        return False
    if not has_index:
        columns = [_values_in_column(below, i) for i in range(min(len(names), CELLS_SEEN))]
        if len(below) < _FEWEST_ROWS or _continues_from_zero(columns[0]):
            return False
        if not _are_unlike_their_numbers(columns, typed):
            note(
                f"The first row, {_quoted(names)}, is read as data. If it is the header that "
                "pandas writes for columns with no names, name the columns."
            )
            return False
    note(
        f"The first row, {_quoted(names)}, is read as the header that pandas writes for columns "
        "with no names. If it is data, put a header above it."
    )
    return True


def _quoted(names: Cells) -> str:
    shown = names[:_MOST_SHOWN]
    if len(names) > _MOST_SHOWN:
        shown.append("...")
    return repr(", ".join(shown))


def _values_in_column(rows: list[Cells], column: int) -> Cells:
    return [
        row[column]
        for row in rows
        if column < len(row) and not publisher_marks.is_blank(row[column])
    ]


def _continues_from_zero(cells: Cells) -> bool:
    """Tell whether a column goes on from 0 in equal steps, as the times 0.1, 0.2, 0.3 do."""
    if not cells or not all(map(_UNSIGNED_NUMBER.fullmatch, cells)):
        return False
    if any(cell.endswith(".0") for cell in cells):
        return False  # Its 0 would be written as 0.0.
    step = float(cells[0])
    errors = [abs(float(cell) - count * step) for count, cell in enumerate(cells, 1)]
    return step > 0 and max(errors) < step / 100


def _are_unlike_their_numbers(columns: list[Cells], typed: bool) -> bool:
    """Tell whether the numbers 0, 1, 2 cannot be values of the columns below them."""
    if typed and len(columns) == 1:
        return _has_no_whole_number(columns[0]) and _is_far_from(0, columns[0])
    if any(map(_has_no_whole_number, columns)):
        return True
    # One count may well be 0 and far from the rest, but hardly a whole row of them.
    return len(columns) > 1 and all(_is_far_from(i, cells) for i, cells in enumerate(columns))


def _has_no_whole_number(cells: Cells) -> bool:
    """Tell whether a column holds dates, words, or numbers that are all written with decimals."""
    return len(cells) >= _FEWEST_ROWS and not any(map(_WHOLE_NUMBER.fullmatch, cells))


def _is_far_from(number: int, cells: Cells) -> bool:
    """Tell whether a number lies further outside a column's range than that range is wide."""
    values = [float(cell) for cell in cells if numerals.is_plain(cell)]
    if len(values) < _FEWEST_ROWS:
        return False
    least, greatest = min(values), max(values)
    return max(least - number, number - greatest) > greatest - least
