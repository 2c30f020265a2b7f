"""Rows of a file that lie among or below its data, and are no part of them."""

import itertools
import re

import numpy as np

from jssm.data.files.structure.cells import Cells, is_comment, is_data, is_year
from jssm.data.notes import note
from jssm.data.text import dates, marks, numerals
from jssm.extras import need
from jssm.typing import Table

_LONGEST_FOOTER = 300  # rows
_LONGEST_CAPTION = 10  # rows above a second table, with its header
_MOST_BREAKS = 200  # blank rows, after which another table is looked for
_CELLS_SEEN = 50  # of a row
_PROSE = re.compile(r"\S+\s+\S+\s+\S")
# A footnote's sign, a label with its colon, or a line that is drawn.
_NOTE = re.compile(r"^([*†©]+|\(?\w\)|\[[\w ]+\]) ?[^\W\d]|\w:( |$)|^[-_=`]{3,}$")


def removed(frame: Table, names: Cells, lines: np.ndarray, unit: str) -> tuple[Table, np.ndarray]:
    """Return the rows of a polars frame that hold data, and their lines."""
    kept = _rows_of_data(frame, names, lines, unit)
    return frame if kept.all() else frame.filter(kept), lines[kept]


def _rows_of_data(frame: Table, names: Cells, lines: np.ndarray, unit: str) -> np.ndarray:
    """Tell which rows of a polars frame are not blank, a repeated header, a comment or a footer."""
    pl = need("polars", "cli")
    kept = ~frame.select(pl.all_horizontal(pl.all().is_null())).to_series().to_numpy()
    if len(names) == 1 and not kept[: np.flatnonzero(kept).max(initial=0)].all():
        note("Blank lines are left out. If one stands for a missing value, write NA in it.")
    if (end := _second_table(frame, names, kept)) is not None:
        note(
            f"Another table begins in {unit} {lines[end]}, and only the first is read. To read "
            "another, save it as a file of its own."
        )
        kept[end:] = False
    aside, first = np.zeros(len(frame), bool), frame.to_series()
    if first.dtype == pl.String:
        suspect = (first == names[0]) | first.str.contains(r"^(#( |$)|[,;|]+$)")
        if len(names) > 1 and not names[0] and frame.dtypes[1] == pl.String:
            suspect |= first.is_null() & (frame.to_series(1) == names[1])
        for row in suspect.arg_true():
            cells = _cells(frame, row)
            is_header = cells[: len(names)] == names and names != ["0"]  # which may be a value
            aside[row] = is_header or (cells[0] != names[0] and not any(map(is_data, cells)))
    rows = np.flatnonzero(kept & ~aside)
    aside[min(_footer(frame, rows), _trailer(frame, rows)) :] = True
    if (aside := aside & kept).any():
        row = int(aside.argmax())
        note(
            f"Leaving out {aside.sum():,} row(s) of notes or repeated headers, such as {unit} "
            f"{lines[row]}: {' '.join(filter(None, _cells(frame, row)))[:60]!r}."
        )
    return kept & ~aside


def _cells(frame: Table, row: int) -> Cells:
    return ["" if cell is None else str(cell) for cell in frame.row(row)]


def _footer(frame: Table, rows: np.ndarray) -> int:
    """Return where the notes below a table begin, given its `rows` that are not blank."""
    begin = len(frame)
    if len(rows) < 3:
        return begin
    top = _cells(frame, rows[0])
    for row in rows[:0:-1][:_LONGEST_FOOTER].tolist():
        cells = _cells(frame, row)
        texts = list(filter(None, cells))
        # A footnote's number stands beside prose, in a column that otherwise has values.
        numbered = bool(
            re.fullmatch(r"\d\d?", cells[0])
            and not re.fullmatch(r"\d\d?", top[0])
            and len(texts) == 2
            and _PROSE.search(cells[1])
            and (is_data(top[1]) or marks.of(top[1]))
        )
        if not numbered and _may_be_footnote(cells, top):
            continue  # It is one if a caption or another note stands above it.
        if not numbered and not texts[0].endswith(":") and any(map(_is_value, texts)):
            break
        if len(texts) > 1 and marks.of(texts[-1]):  # a series whose values are all withheld
            break
        few = len(texts) <= 2
        if numbered or _NOTE.search(texts[0]) or (few and _PROSE.search(texts[0])):
            begin = row
        elif few and len(cells) > 2 and row - 1 not in rows[-_LONGEST_FOOTER - 1 :]:
            begin = row  # It follows a blank row.
    return begin


def _may_be_footnote(cells: Cells, top: Cells) -> bool:
    """Tell whether a row is a small number and words, where the `top` row has several values."""
    if len(cells) < 3 or not re.fullmatch(r"\d\d?", cells[0]) or any(cells[2:]):
        return False
    return _is_word(cells[1]) and sum(map(bool, top)) > 2


def _trailer(frame: Table, rows: np.ndarray) -> int:
    """Return where the lines begin that follow the last time, if they are too short to be data.

    They may hold numbers, such as the code for a missing value.
    """
    top = _cells(frame, rows[0]) if len(rows) else [""]
    if not _is_time(top[0]):
        return len(frame)
    usual, begin = sum(map(_is_value, top[1:_CELLS_SEEN])), len(frame)
    for row in rows[::-1][:_LONGEST_FOOTER].tolist():
        label, *cells = _cells(frame, row)[:_CELLS_SEEN]
        if _is_time(label):
            return begin
        texts = list(filter(None, cells))
        is_code = not texts and begin < len(frame)  # a lone number, above other notes
        is_mistyped = label[:1].isdigit() and not is_code and not any(map(_is_word, texts))
        if not label or is_mistyped or 2 * sum(map(_is_value, texts)) >= usual or usual < 3:
            break
        begin = row
    return len(frame)


def _second_table(frame: Table, names: Cells, filled: np.ndarray) -> int | None:
    """Return the row on which another table begins, below a first whose first column has times.

    It follows a blank row and has a caption or a header of its own, and its times do not go on
    from those above: they begin again, or they are of another kind.
    """
    if filled.all() or len(names) < 2 or not filled.any():
        return None
    rows = np.flatnonzero(filled)
    top = _cells(frame, rows[0])[0]
    if not _is_time(top):
        return None
    labels = frame.to_series().cast(str).fill_null("")
    after_blank = np.flatnonzero(np.diff(rows) > 1) + 1
    is_numbered = labels.gather(rows[after_blank]).str.contains(r"^\d").to_numpy()
    for place in after_blank[~is_numbered][:_MOST_BREAKS].tolist():
        block = [_cells(frame, row) for row in rows[place : place + _LONGEST_CAPTION]]
        heading = list(itertools.takewhile(lambda cells: not _is_time(cells[0]), block))
        if not 0 < len(heading) < len(block):
            continue
        time, header = block[len(heading)][0], heading[-1]
        is_header = any(header[1:]) and all(map(_is_word, filter(None, header)))
        is_own = any(cells[: len(names)] != names and not is_comment(cells) for cells in heading)
        if not is_header or not is_own:
            continue
        above = labels.head(rows[place])
        if not above.filter(above != "").is_unique().all():  # a panel, whose times repeat anyway
            return None
        if time in above or _form(time) != _form(top):
            return int(rows[place])
    return None


def _is_time(cell: str) -> bool:
    """Tell whether a cell holds a date, or a number that begins with a year."""
    label = marks.split_time(cell)[0]
    return is_year(label[:4]) if numerals.is_number(label) else dates.is_period(label)


def _form(time: str) -> str:
    """Return what times of one kind share: 202001 and 2020 differ, but not 1/9 and 1/10."""
    if time.isdecimal():
        return "0" * len(time)
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", time))


def _is_word(cell: str) -> bool:
    return any(map(str.isalpha, cell)) and not is_data(cell) and marks.of(cell) is None


def _is_value(cell: str) -> bool:
    mark = marks.of(cell)
    return is_data(cell) or (mark is not None and mark.treatment in ("flagged", "censored"))
