"""What a column holds: numbers, dates, times of day, true and false, or words."""

from __future__ import annotations

import collections
import re
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import narwhals.stable.v2 as nw
from narwhals.dtypes import DType

from jssm.data.text import dates, numerals, publisher_marks
from jssm.data.text.numerals import Style

Kind = Literal["number", "date", "clock", "boolean", "word", "empty", "other"]

BOOLEANS = {"true": 1, "yes": 1, "y": 1, "t": 1, "false": 0, "no": 0, "n": 0, "f": 0}
_KIND_OF_TYPE: dict[type, Kind] = {
    nw.Boolean: "boolean",
    nw.Date: "date",
    nw.Datetime: "date",
    nw.Time: "clock",
}
_SAMPLE_SIZE = 40  # So many cells tell what a column of text holds.
_ENOUGH_NUMBERS = 3  # A column that begins with so many numbers holds numbers.
_DECIMAL = re.compile(r"-?[0-9]{1,30}([.,][0-9]+)?")


class _Tally(NamedTuple):
    """What the cells of a sample are. Blank ones are left out."""

    votes: collections.Counter[Kind]
    marked: list[str]  # cells such as "12.3 p", "<1" or "x", which may be values or words


def of_type(dtype: DType) -> Kind:
    """Return the kind of a column that is not text."""
    return "number" if dtype.is_numeric() else _KIND_OF_TYPE.get(type(dtype), "other")


def evident_numbers(frame: nw.DataFrame, text_columns: list[str]) -> list[str]:
    """Return the columns of text that begin with plain decimals.

    This one look at the first rows settles most columns of a wide table.
    """
    if not text_columns or len(frame) < _ENOUGH_NUMBERS:
        return []
    first_rows = frame.head(_ENOUGH_NUMBERS).select(text_columns).rows()
    first_cells = zip(*first_rows, strict=True)
    return [
        column
        for column, cells in zip(text_columns, first_cells, strict=True)
        if all(_DECIMAL.fullmatch(str(cell)) for cell in cells)
    ]


def of_text(values: nw.Series, style: Style, has_few_levels: Callable[[], bool]) -> Kind:
    """Return the kind of most of a column's first cells.

    `has_few_levels` reads the whole column, so it is called only if its answer matters.
    """
    votes, marked = _tally(values.head(_SAMPLE_SIZE).to_list(), style)
    if not votes:  # The first cells are all blank or marked, so the sample must reach further.
        distinct = values.drop_nulls().unique(maintain_order=True)
        votes, marked = _tally(distinct.head(_SAMPLE_SIZE).to_list(), style)
        if marked and not votes and _are_marked_values(marked, len(distinct), len(values)):
            return "number"
    # Ids such as "1e" look marked, so marks are believed only beside plain numbers. Even there, a
    # letter is a word in a column of few levels, such as the sizes 1, 2 and M.
    has_letters = any(text.isalpha() for text in marked)
    if not votes["number"] or (has_letters and has_few_levels()):
        votes.update(_of_cell(text) for text in marked)
    if votes["boolean"] < votes.total():  # Beside "S" and "W", "N" is a word and does not say no.
        votes["word"] += votes.pop("boolean", 0)
    if not votes.total():
        return "empty"
    [(kind, _)] = votes.most_common(1)
    return kind


def _tally(sample: Sequence[object], style: Style) -> _Tally:
    tally, missing_texts = _Tally(collections.Counter(), []), style.missing_texts
    for text in (str(cell).strip() for cell in sample if cell is not None):
        is_missing_word = text.casefold() in missing_texts and not numerals.is_number(text)
        if is_missing_word or publisher_marks.is_blank(text):
            continue
        kind = _of_cell(text)
        if kind in ("word", "boolean") and publisher_marks.mark_in(text):
            tally.marked.append(text)
            continue
        tally.votes[kind] += 1
        if tally.votes.total() == tally.votes["number"] == _ENOUGH_NUMBERS:
            break
    return tally


def _are_marked_values(texts: Sequence[str], distinct_count: int, row_count: int) -> bool:
    """Tell values that all have a mark, such as "12.3 p", from ids such as "1e" or "<18"."""
    if set(texts) == {"<1"}:  # Google Trends writes this for a term that is hardly searched for.
        return True
    with_digits = [text for text in texts if re.search(r"\d", text)]
    look_like_ids = all(re.fullmatch(r"\d+[A-Za-z]+", text) for text in with_digits)
    seldom_repeat = 3 * distinct_count > row_count or distinct_count > _SAMPLE_SIZE
    return seldom_repeat and not look_like_ids


def _of_cell(text: str) -> Kind:
    text = text.lower()
    if numerals.is_number(text):
        return "number"
    if text in BOOLEANS:
        return "boolean"
    if not dates.split_clock(text).rest:
        return "clock"
    return "date" if dates.is_date(text) else "word"
