"""What a cell or a row of a file holds."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

from jssm.data.column_names import TIME_NAMES, YEARS, key
from jssm.data.tables.times.time_parts import PART_OF
from jssm.data.text import dates, numerals, publisher_marks

if TYPE_CHECKING:
    from polars import DataFrame

Cells = list[str]  # a row, in which an empty cell is ""

CELLS_SEEN = 50  # of a wide row, which are enough to show what kind of row it is

_FOREIGN_TIME_NAMES = ("datum", "zeit", "fecha")
_YEAR = re.compile(r"[0-9]{4}")
_COMMENT_SIGN = re.compile(r"#(?!\d)|%( |$)")


def is_data(cell: str) -> bool:
    """Tell whether a cell holds a number or a date."""
    return any(map(str.isdigit, cell)) and (numerals.is_number(cell) or dates.is_date(cell))


def is_word(cell: str) -> bool:
    """Tell whether a cell has letters, and is neither data nor a mark such as "ND"."""
    return (
        any(map(str.isalpha, cell)) and not is_data(cell) and publisher_marks.mark_in(cell) is None
    )


def is_year(cell: str) -> bool:
    """Tell whether a cell holds a year alone."""
    return bool(_YEAR.fullmatch(cell)) and YEARS[0] <= int(cell) <= YEARS[1]


def is_year_or_date(cell: str) -> bool:
    """Tell whether a cell holds a time such as 2020, 2020-01 or 31/01/2020."""
    return is_year(cell) or dates.is_date(cell)


def is_time_name(cell: str) -> bool:
    """Tell whether a cell holds a usual name for a column of times, such as "Date" or "yyyy"."""
    name = key(cell)
    return name in TIME_NAMES or name in _FOREIGN_TIME_NAMES or PART_OF.get(name) == "year"


def is_comment(row: Cells) -> bool:
    """Tell whether a row begins with a sign for comments, and not with an id such as #12."""
    return bool(row and _COMMENT_SIGN.match(row[0]))


def has_data(cells: Iterable[str]) -> bool:
    """Tell whether any cell holds a number or a date."""
    return any(map(is_data, cells))


def has_repeats(cells: Cells) -> bool:
    """Tell whether the same text stands in two cells."""
    texts = non_empty(cells)
    return len(set(texts)) < len(texts)


def non_empty(cells: Iterable[str]) -> Cells:
    """Return the cells that hold anything."""
    return list(filter(None, cells))


def tidied(row: Cells) -> Cells:
    """Return cells without line breaks and double spaces."""
    return [" ".join(cell.split()) for cell in row]


def cells_of_row(frame: DataFrame, row: int) -> Cells:
    """Return one row of a frame as text."""
    return ["" if cell is None else str(cell) for cell in frame.row(row)]
