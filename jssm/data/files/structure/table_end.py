"""Where a table's data end: at the notes below them, or at another table."""

from __future__ import annotations

import itertools
import re
from typing import TYPE_CHECKING

import numpy as np

from jssm.data.files.structure.cells import (
    CELLS_SEEN,
    Cells,
    cells_of_row,
    is_comment,
    is_data,
    is_word,
    is_year,
    non_empty,
)
from jssm.data.text import dates, numerals, publisher_marks

if TYPE_CHECKING:
    from polars import DataFrame

_LONGEST_FOOTER = 300  # rows
_LONGEST_CAPTION = 10  # rows, from a second table's title to its first time
_MOST_BLANKS_TRIED = 200  # blank rows, after each of which a second table is looked for

_THREE_WORDS = re.compile(r"\S+\s+\S+\s+\S")
_FOOTNOTE_NUMBER = re.compile(r"\d\d?")
_SIGN_OF_NOTE = re.compile(
    r"""
    ^ (?: [*†©]+ | \(?\w\) | \[[\w ]+\] ) [ ]? [^\W\d]     # "* Provisional" or "(a) Rounded"
  | \w : (?: [ ] | $ )                                     # "Source: Office" or "Footnotes:"
  | ^ [-_=`]{3,} $                                         # a drawn line
    """,
    re.VERBOSE,
)


def start_of_footer(frame: DataFrame, rows: np.ndarray) -> int:
    """Return the row on which the notes below a table begin, or `len(frame)` if it has none.

    Only `rows` are looked at, which are those that are not known to be blank or comments.
    """
    return min(_start_of_worded_notes(frame, rows), _start_of_rows_after_times(frame, rows))


def _start_of_worded_notes(frame: DataFrame, rows: np.ndarray) -> int:
    """Go up from the last row until one holds data, and return the highest note on the way.

    A row that is neither, such as a lone word, is dropped only if a note stands above it.
    """
    start = len(frame)
    if len(rows) < 3:
        return start
    first_row = cells_of_row(frame, rows[0])
    last_rows = rows[1:][-_LONGEST_FOOTER:]
    known_rows = rows[-_LONGEST_FOOTER - 1 :]
    for row in reversed(last_rows.tolist()):
        cells = cells_of_row(frame, row)
        texts = non_empty(cells)
        is_footnote = _is_numbered_footnote(cells, first_row)
        if not is_footnote:
            if _may_be_numbered_footnote(cells, first_row):
                continue
            is_caption = texts[0].endswith(":")  # as in "Updated:,2024-06-28"
            if not is_caption and any(map(_is_value, texts)):
                break
        is_withheld_series = len(texts) > 1 and publisher_marks.mark_in(
            texts[-1]
        )  # as in "Atlantis,..,.."
        if is_withheld_series:
            break
        is_short = len(texts) <= 2
        is_sentence = is_short and _THREE_WORDS.search(texts[0])
        is_set_apart = is_short and len(cells) > 2 and row - 1 not in known_rows
        if is_footnote or is_sentence or is_set_apart or _SIGN_OF_NOTE.search(texts[0]):
            start = row
    return start


def _is_numbered_footnote(cells: Cells, first_row: Cells) -> bool:
    """Tell whether a row is like "1,Values are rounded", and the first row of data is not."""
    if not _FOOTNOTE_NUMBER.fullmatch(cells[0]) or _FOOTNOTE_NUMBER.fullmatch(first_row[0]):
        return False
    if len(non_empty(cells)) != 2 or not _THREE_WORDS.search(cells[1]):
        return False
    return is_data(first_row[1]) or publisher_marks.mark_in(first_row[1]) is not None


def _may_be_numbered_footnote(cells: Cells, first_row: Cells) -> bool:
    """Tell whether a row is like "1,Rounded,,", where the first row of data has more cells."""
    if len(cells) < 3 or not _FOOTNOTE_NUMBER.fullmatch(cells[0]) or any(cells[2:]):
        return False
    return is_word(cells[1]) and len(non_empty(first_row)) > 2


def _start_of_rows_after_times(frame: DataFrame, rows: np.ndarray) -> int:
    """Return the row after the last time, if all rows from there on are too short to be data.

    These may hold numbers. NOAA's climate indices end with the code for a missing value, such as
    "-99.99", and then with lines such as "Index 3.4".
    """
    no_footer = len(frame)
    if len(rows) == 0:
        return no_footer
    first_row = cells_of_row(frame, rows[0])
    if not _is_time(first_row[0]):
        return no_footer
    usual_count = _count_values(first_row[1:CELLS_SEEN])
    if usual_count < 3:
        return no_footer
    start = no_footer
    for row in reversed(rows[-_LONGEST_FOOTER:].tolist()):
        label, *cells = cells_of_row(frame, row)[:CELLS_SEEN]
        if _is_time(label):
            return start
        texts = non_empty(cells)
        is_code_above_notes = not texts and start != no_footer
        is_mistyped_time = (
            label[:1].isdigit() and not is_code_above_notes and not any(map(is_word, texts))
        )
        if not label or is_mistyped_time or 2 * _count_values(texts) >= usual_count:
            return no_footer
        start = row
    return no_footer


def start_of_second_table(frame: DataFrame, names: Cells, is_filled: np.ndarray) -> int | None:
    """Return the row on which another table begins, below a first whose first column has times.

    It follows a blank row and has a caption or a header of its own. Its times do not go on from
    those above: they begin again, or they are of another kind, as years below months are.
    """
    if is_filled.all() or not is_filled.any() or len(names) < 2:
        return None
    rows = np.flatnonzero(is_filled)
    first_time = cells_of_row(frame, rows[0])[0]
    if not _is_time(first_time):
        return None
    labels = frame.to_series(0).cast(str).fill_null("")
    after_blank = np.flatnonzero(np.diff(rows) > 1) + 1  # positions in `rows`
    begins_with_digit = labels.gather(rows[after_blank]).str.contains(r"^\d").to_numpy()
    for position in after_blank[~begins_with_digit][:_MOST_BLANKS_TRIED].tolist():
        block = [cells_of_row(frame, row) for row in rows[position : position + _LONGEST_CAPTION]]
        time = _first_time_below_new_header(block, names)
        if time is None:
            continue
        times_above = labels.head(rows[position])
        is_panel = not times_above.filter(times_above != "").is_unique().all()
        if is_panel:  # Its times repeat anyway.
            return None
        if time in times_above or _pattern_of(time) != _pattern_of(first_time):
            return int(rows[position])
    return None


def _first_time_below_new_header(block: list[Cells], names: Cells) -> str | None:
    """Return the first time in some rows, if those above it are more than the old header again."""
    above = list(itertools.takewhile(lambda cells: not _is_time(cells[0]), block))
    if not 0 < len(above) < len(block):
        return None
    header = above[-1]
    if not any(header[1:]) or not all(map(is_word, non_empty(header))):
        return None
    if all(cells[: len(names)] == names or is_comment(cells) for cells in above):
        return None
    first_row = block[len(above)]
    return first_row[0]


def _pattern_of(time: str) -> str:
    """Return what times of one kind share: 202001 and 2020 differ, but 1/9 and 1/10 do not."""
    if time.isdecimal():
        return "0" * len(time)
    without_numbers = re.sub(r"\d+", "0", time)
    return re.sub(r"[^\W\d]+", "a", without_numbers)


def _is_time(cell: str) -> bool:
    """Tell whether a cell holds a date, or a number that begins with a year."""
    label = publisher_marks.split_time(cell).value
    return is_year(label[:4]) if numerals.is_number(label) else dates.is_period(label)


def _is_value(cell: str) -> bool:
    """Tell whether a cell holds a date or a number, which may be marked as in "12.3 p" or "<1"."""
    if is_data(cell):
        return True
    mark = publisher_marks.mark_in(cell)
    return mark is not None and mark.treatment in ("flagged", "censored")


def _count_values(cells: Cells) -> int:
    return sum(map(_is_value, cells))
