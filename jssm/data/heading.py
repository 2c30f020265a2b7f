"""Where a table begins in a file or a sheet, and what its columns are named."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from jssm.data import dates, numerals, reports
from jssm.data.notes import note

MOST_COLUMNS = 100_000
ROWS_SEEN = 60
_CELLS_SEEN = 50  # of each row

Cells = list[str]


class Heading(NamedTuple):
    """The names of the columns, and the first row after them."""

    names: Cells
    first: int
    # With several rows of headers: each column's parts, and the name of each row.
    parts: dict[str, tuple[str, ...]] = {}  # noqa: RUF012 (never changed)
    levels: Sequence[str | None] = ()


def is_data(cell: str) -> bool:
    """Tell whether a cell holds a number or a date."""
    return any(map(str.isdigit, cell)) and (numerals.is_number(cell) or dates.is_date(cell))


def check_width(width: int) -> None:
    """Refuse more columns than any real table has."""
    if width > MOST_COLUMNS:
        raise ValueError(
            f"it has {width:,} columns, over the limit of {MOST_COLUMNS:,}. Give a long table."
        )


def find(rows: list[Cells], width: int, spaced: bool = False) -> Heading:
    """Return the heading of a table whose rows have `width` cells; `spaced` if blanks part them."""
    check_width(max([width, *map(len, rows)]))
    # pandas writes the name of the index alone, under headers of several rows.
    alone = any(row[:1] != [""] and len(row) >= width and not any(row[1:]) for row in rows[2:4])
    if alone and (several := _several(rows, 0, width)) and several.levels[0]:
        return several
    header, first = _top(rows, width)
    if header is not None and (several := _several(rows, header, width)):
        return several
    names = [] if header is None else [" ".join(cell.split()) for cell in rows[header]]
    if names and names[0].startswith("#"):
        names = [names[0].lstrip("# "), *names[1:]][spaced and not names[0].lstrip("# ") :]
    named = sum(map(bool, names))
    if len(names) == width - 1 > 0 and named >= min(2, width - 1) and (width > 2 or spaced):
        # A first column of row names, or a last one that is empty.
        names = ["", *names] if rows[first][-1:] != [""] else [*names, ""]
    elif len(names) < width or named < min(2, width) - (width == 2):
        note("The file has no header: the first of several columns is taken as the time.")
        header, names = first, {1: ["y"], 2: ["time", "y"]}.get(width, [""] * width)
    if any(map(any, rows[:header])):
        note(f"Skipping {header} line(s) above the table.")
    return Heading(names, first)


def _top(rows: list[Cells], width: int) -> tuple[int | None, int]:
    """Return the row that may be the header, and the row after which all are data.

    Every row that has the table's shape is kept, so that a bad first row is reported, not skipped.
    """
    filled = [[cell for cell in row if cell][:_CELLS_SEEN] for row in rows]
    # A title may have a date or a number beside it, where the rows below have many more cells.
    usual = sorted(map(len, filled))[len(filled) // 2] if rows else 0

    def shaped(i: int) -> bool:
        full = len(filled[i]) >= min(2, max(map(len, filled))) or any(map(is_data, filled[i]))
        return len(rows[i]) >= width and full and not rows[i][0].startswith("#")

    def is_row(i: int) -> bool:
        words = [cell for cell in filled[i] if cell.lower() not in numerals.MISSING]
        if not words or not shaped(i):
            return bool(filled[i]) and not words
        titled = (
            len(words) < usual
            and not is_data(words[0])
            and any(map(is_header, range(i + 1, min(i + 8, len(rows)))))
        )
        return any(map(is_data, words)) and not titled

    def is_header(i: int) -> bool:
        return len(filled[i]) >= max(usual, 2) and not any(map(is_data, filled[i]))

    first = next((i for i in range(len(rows)) if is_row(i)), None)
    if first is None:
        raise ValueError("it holds no rows of numbers.")
    if first + 1 < len(rows) and reports.is_time_header(
        [x for x in filled[first] if is_data(x)][:5]
    ):
        below = [x for x in filled[first + 1] if is_data(x)][:5]
        if not reports.is_time_header(below) and not any(
            x for x in below if not numerals.is_number(x)
        ):
            return first, first + 1
    header = next((i for i in range(first - 1, -1, -1) if filled[i]), None)
    if (
        header is not None
        and len(filled[header]) == 1 < usual
        and header > 1
        and shaped(header - 1)
    ):
        header -= 1  # pandas writes the name of the index under headers of several rows.
    if header is None or not shaped(header):
        # Series may be named by numbers, and then only the first column tells the header.
        named = not is_data(rows[first][0]) and len(rows[first]) >= width > 1
        if named and len(rows) > first + 1 and rows[first + 1] and is_data(rows[first + 1][0]):
            return first, first + 1
        return header, first
    while (
        header > 0
        and shaped(header - 1)
        and (len(filled[header - 1]) >= len(filled[header]) or _repeats(rows[header]))
    ):
        header, first = header - 1, header
    return header, first


def _repeats(row: Cells) -> bool:
    names = [cell for cell in row if cell]
    return len(set(names)) < len(names)


def _several(rows: list[Cells], header: int, width: int) -> Heading | None:
    """Return a heading of several rows. An empty cell in an upper one continues the one before."""
    words = itertools.takewhile(
        lambda row: len(row) >= width > 0 and not is_data(row[0]), rows[header:]
    )
    own = [row[:width] for row in words][:4]
    index = own.pop()[0] if len(own) > 2 and not any(own[-1][1:]) else None
    if not 2 <= len(own) <= 3 or width < 3 or not all(own[-1][1:]) or not own[0][1]:
        return None
    if not _repeats(own[0][1:]) and all(own[0][1:]):
        return None
    spread = [row[1:] for row in own]
    for row, i in itertools.product(spread, range(1, width - 1)):
        row[i] = row[i] or row[i - 1]
    parts = {" ".join(one): one for one in zip(*spread, strict=True)}
    if len(parts) < width - 1:
        return None
    levels = [row[0] or None if index is not None else None for row in own]
    first = header + len(own) + (index is not None)
    return Heading([index or own[-1][0] or own[0][0], *parts], first, parts, levels)
