"""A table's columns as floats, whether its cells hold numbers or text."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Sequence

import narwhals.stable.v2 as nw
import numpy as np

from jssm.data.tables import thousands
from jssm.data.tables.column_kinds import BOOLEANS
from jssm.data.tables.source import Source
from jssm.data.text import publisher_marks
from jssm.data.text.numerals import Style
from jssm.errors import InputError
from jssm.notes import note


def measurements(source: Source, columns: Sequence[str], quiet: bool = False) -> np.ndarray:
    """Return columns of values as `(rows, columns)`.

    The user's codes for a missing value become NaN. Unless `quiet`, a note says what became of
    those, and of marks such as the p in "12.3 p". All the columns share one decimal mark.
    """
    return _read(source, columns, source.style, quiet)


def as_written(source: Source, column: str) -> np.ndarray:
    """Return a column that measures nothing, such as one of years. No number in it is a code."""
    return _read(source, [column], source.style._replace(missing=()), quiet=True)[:, 0]


def _read(source: Source, columns: Sequence[str], style: Style, quiet: bool) -> np.ndarray:
    text_columns = [column for column in dict.fromkeys(columns) if source.is_text(column)]
    typed_columns = [column for column in dict.fromkeys(columns) if not source.is_text(column)]
    _refuse_other_kinds(source, typed_columns)
    numbers = _cast(source, typed_columns) | _cast_if_plain(source, text_columns)
    if style.missing:
        numbers = _without_missing_codes(numbers, style, quiet)
    if any(column not in numbers for column in text_columns):
        numbers |= _parse(source, text_columns, style, quiet)
    table = np.array([numbers[column] for column in columns], float)
    table = table.reshape(len(columns), len(source))
    if text_columns and style.decimal is None:
        in_range = set(itertools.compress(columns, thousands.is_in_range(table)))
        suspects = [column for column in text_columns if column in in_range]
        thousands.refuse_doubtful(source, suspects, text_columns)
    return table.T


def _refuse_other_kinds(source: Source, columns: Sequence[str]) -> None:
    for column in columns:
        if source.kind(column) not in ("number", "boolean", "empty"):
            content = "dates" if source.kind(column) == "date" else source.types[column]
            raise InputError(
                f"Column {column!r} holds {content}, not numbers. Name the target column."
            )


def _cast(source: Source, columns: list[str]) -> dict[str, np.ndarray]:
    """Return columns as floats, by one call of the table's library, since they may be many."""
    if not columns:
        return {}
    table = source.frame.select(columns)
    if table.implementation.is_pandas_like():
        values = table.to_native().astype(float).to_numpy()
    elif table.implementation.is_polars():
        # Cast directly, categories would give their positions and not their text.
        categorical = [c for c in columns if isinstance(source.types[c], nw.Categorical | nw.Enum)]
        values = table.to_native().cast(dict.fromkeys(categorical, str)).cast(float).to_numpy()
    else:
        values = table.select(nw.all().cast(nw.Float64).fill_null(np.nan)).to_numpy()
    return dict(zip(columns, values.T, strict=True))


def _cast_if_plain(source: Source, text_columns: list[str]) -> dict[str, np.ndarray]:
    """Return columns of text as floats if all their cells are like "12.5", and else none."""
    may_have_decimal_comma = source.style.decimal == "," or source.style.delimiter == ";"
    if not may_have_decimal_comma:
        with contextlib.suppress(Exception):  # Each library has its own error for a failed cast.
            return _cast(source, text_columns)
    return {}


def _without_missing_codes(
    numbers: dict[str, np.ndarray], style: Style, quiet: bool
) -> dict[str, np.ndarray]:
    """Return columns with NaN for each code that the user named, as in `--missing -999`."""
    table = np.array(list(numbers.values()), float)
    is_code = style.is_missing(table)
    if not quiet and is_code.any():
        codes = ", ".join(f"{code:.7g}" for code in np.unique(table[is_code]))
        note(f"{is_code.sum():,} cell(s) of {codes} are read as missing values.")
    return dict(zip(numbers, np.where(is_code, np.nan, table), strict=True))


def _parse(source: Source, columns: list[str], style: Style, quiet: bool) -> dict[str, np.ndarray]:
    """Read text such as "1.234,5" or "12 p". Each distinct spelling is read once."""
    index_of: dict[str, int] = {}
    by_column = []
    for column in columns:
        values, indices = source.distinct(column)
        texts = ["" if value is None else str(value) for value in values]
        if not quiet:
            publisher_marks.note_mixed_percent(column, texts)
        is_mark = len(columns) > 1 and _is_lone_f_or_t(texts)
        if source.kind(column) == "boolean" and not is_mark:
            texts = [str(BOOLEANS.get(text.lower(), text)) for text in texts]
        shared_indices = np.array([index_of.setdefault(text, len(index_of)) for text in texts], int)
        by_column.append(shared_indices[indices])
    spellings = np.array(by_column)  # (columns, rows), of positions in `index_of`

    def name_cell(index: int) -> str:
        row, position = np.argwhere(index == spellings.T)[0]
        return f"column {columns[position]!r}, {source.name_row(row)},"

    counts = None if quiet else np.bincount(spellings.ravel())
    numbers = publisher_marks.read_numbers(list(index_of), style, name_cell, counts)
    return dict(zip(columns, numbers[spellings], strict=True))


def _is_lone_f_or_t(texts: Sequence[str]) -> bool:
    """Tell whether a column holds only F, or only T.

    Among other columns of values, that letter is a mark, such as T for a trace of rain.
    """
    filled = (text for text in texts if not publisher_marks.is_blank(text))
    first = next(filled, None)
    return first in ("F", "T") and all(text == first for text in filled)
