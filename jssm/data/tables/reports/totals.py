"""A report's rows of totals and its footnotes, which are no steps of a series."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from jssm.data.tables import cell_numbers
from jssm.data.tables.source import Source
from jssm.data.text import dates, numerals, publisher_marks
from jssm.notes import note

_TOTAL_WORD = r"\b((sub|grand)?totals?|sum|summe|gesamt\w*|totale|all|average|mean)\b"
_MENTIONS_TOTAL = re.compile(_TOTAL_WORD, re.IGNORECASE)
# "Grand total" and "Total for 2020" match this, but a product called "Total Care" does not.
_SAYS_ONLY_TOTAL = re.compile(
    rf"\W*(grand |sub-?)?{_TOTAL_WORD}( (all|for|of)\b.*)?\W*", re.IGNORECASE
)
# More rows than this without a time are a fault, not a report's totals.
_MOST_TOTALS = 100_000


def mentions_total(text: str) -> bool:
    """Tell whether a cell or a header has a word such as "total" or "average"."""
    return bool(_MENTIONS_TOTAL.search(text))


def without_totals(source: Source, time_col: str | None) -> Source:
    """Drop the rows that have no time and are blank, totals, or notes below the table.

    Without a `time_col`, only the rows whose first cell mentions a total are in question.
    """
    if not source.types or len(source) == 0:
        return source
    is_suspect = _lacks_time(source, time_col) if time_col else _is_labelled_total(source)
    suspects = np.flatnonzero(is_suspect)
    if not 0 < len(suspects) <= min(_MOST_TOTALS, len(source) - 1):
        return source
    last_of_data = np.flatnonzero(~is_suspect)[-1]
    dropped: dict[int, list[str]] = {}
    for row, cells in zip(suspects.tolist(), source.frame[suspects].rows(), strict=True):
        texts = [text for text in map(str, cells) if not publisher_marks.is_blank(text)]
        if (
            not texts
            or _is_total(source, row, texts, lacks_time=bool(time_col))
            or (row > last_of_data and _is_footer(source, row, texts))
        ):
            dropped[row] = texts
    if not dropped:
        return source
    _note_dropped(source, dropped)
    return source.take(np.delete(np.arange(len(source)), list(dropped)))


def _lacks_time(source: Source, time_col: str) -> np.ndarray:
    """Tell in which rows the time is empty, or is a word."""
    is_empty = source.absent(time_col)
    if not source.is_text(time_col):
        return is_empty
    words = [label for label in _labels(source, time_col) if not _may_be_time(label)]
    return is_empty | _has_label(source, time_col, words)


def _is_labelled_total(source: Source) -> np.ndarray:
    """Tell in which rows the first column, if it is one of words, mentions a total."""
    column = next(iter(source.types))
    if source.kind(column) != "word":
        return np.zeros(len(source), bool)
    labels = [label for label in _labels(source, column) if mentions_total(str(label))]
    return _has_label(source, column, [label for label in labels if not _may_be_time(label)])


def _labels(source: Source, column: str) -> list[object]:
    return source.frame[column].unique().drop_nulls().to_list()


def _may_be_time(label: object) -> bool:
    return str(label)[:1].isdigit() or dates.is_period(str(label))


def _has_label(source: Source, column: str, labels: list[object]) -> np.ndarray:
    if not labels:
        return np.zeros(len(source), bool)
    return source.frame[column].is_in(labels).fill_null(False).to_numpy().astype(bool)


def _is_total(source: Source, row: int, texts: Sequence[str], lacks_time: bool) -> bool:
    """Tell whether a row with these filled cells is a total.

    If it lacks the time that the other rows have, a mention is enough. Otherwise it may be a series
    called "Total Care", so its label must say no more, or its numbers must add up.
    """
    words = [text for text in texts if not numerals.is_number(text)]
    if lacks_time:
        return any(map(mentions_total, words))
    return any(map(_SAYS_ONLY_TOTAL.fullmatch, words)) or _adds_up(source, row)


def _is_footer(source: Source, row: int, texts: Sequence[str]) -> bool:
    """Tell whether a row below the data is a note such as "Source: the tills", or bare sums."""
    if all(map(numerals.is_number, texts)):
        return _adds_up(source, row)
    return len(texts) == 1 and len(source.types) > 1


def _adds_up(source: Source, row: int) -> bool:
    """Tell whether a row's numbers are the sums of those above, to a thousandth."""
    columns = [column for column in source.types if source.kind(column) == "number"]
    values = cell_numbers.measurements(source, columns, quiet=True)
    is_filled = ~np.isnan(values[row])
    sums = np.nansum(values[:row], axis=0)
    return bool(is_filled.any() and np.allclose(sums[is_filled], values[row, is_filled], rtol=1e-3))


def _note_dropped(source: Source, dropped: dict[int, list[str]]) -> None:
    """Say which rows are left out. Blank ones need no note."""
    rows = [row for row, texts in dropped.items() if texts]
    if rows:
        example = " ".join(dropped[rows[0]])[:60]
        note(
            f"Leaving out {len(rows):,} row(s) of totals or notes, such as "
            f"{source.name_row(rows[0])}: {example!r}."
        )
