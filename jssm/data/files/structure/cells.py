"""What a cell or a row of a file holds."""

import re

from jssm.data.column_names import TIME_NAMES, YEARS, key
from jssm.data.tables.times.time_parts import PART_OF
from jssm.data.text import dates, numerals

Cells = list[str]


def is_data(cell: str) -> bool:
    """Tell whether a cell holds a number or a date."""
    return any(map(str.isdigit, cell)) and (numerals.is_number(cell) or dates.is_date(cell))


def is_year(cell: str) -> bool:
    """Tell whether a cell holds a year alone."""
    return bool(re.fullmatch(r"[0-9]{4}", cell)) and YEARS[0] <= int(cell) <= YEARS[1]


def is_comment(row: Cells) -> bool:
    """Tell whether a row begins with a sign for comments, and not with an id such as #12."""
    return bool(row and re.match(r"#(?!\d)|%( |$)", row[0]))


def names_time(cell: str) -> bool:
    """Tell whether a header is a usual one for a column of times."""
    name = key(cell)
    return name in (*TIME_NAMES, "datum", "zeit", "fecha") or PART_OF.get(name) == "year"


def repeats(row: Cells) -> bool:
    """Tell whether a name stands twice in a row."""
    names = [cell for cell in row if cell]
    return len(set(names)) < len(names)
