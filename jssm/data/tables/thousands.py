"""Points that may part thousands, as in 999, 1.000, 1.001, although they read as decimal points."""

from __future__ import annotations

import re
from collections.abc import Sequence

import narwhals.stable.v2 as nw
import numpy as np

from jssm.data.tables.source import Source
from jssm.data.text import numerals, publisher_marks
from jssm.data.text.numerals import Style
from jssm.errors import InputError
from jssm.extras import need

_THREE_DECIMALS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")  # such as 1.250
_WHOLE_BELOW_1000 = re.compile(r"-?[1-9]\d{0,2}")
_NINES = (9, 99, 999)  # usual codes for a missing value, which are written without decimals
# Past this ratio, two numbers are closer if the smaller is taken as thousands.
_FAR = 1000**0.5
# So many rows mostly show a true decimal point, which spares a pass over the whole table.
_FIRST_ROWS = 40


def is_in_range(values: np.ndarray) -> np.ndarray:
    """Tell which of `(columns, rows)` of numbers peak in the hundreds, as 999 and 1.000 do.

    Only the text of those is worth a look.
    """
    least = np.fmin.reduce(values, axis=1, initial=np.inf)
    greatest = np.fmax.reduce(values, axis=1, initial=-np.inf)
    size = np.maximum(-least, greatest)
    return (size >= 100) & (size < 1000)


def refuse_doubtful(source: Source, suspects: list[str], text_columns: list[str]) -> None:
    """Refuse 1.001 beside 999 in a suspect column, unless some column shows a decimal point."""
    if not suspects:
        return
    first_rows = source.frame.head(_FIRST_ROWS).select(text_columns).iter_rows()
    if any(_shows_decimal_point(str(cell)) for row in first_rows for cell in row):
        return
    for column in _with_short_and_long_cells(source, suspects):
        values, indices = source.distinct(column)
        doubtful = _first_doubtful(list(map(str, values)), source.style)
        if doubtful is None:
            continue
        cells = (str(cell) for name in text_columns for cell in source.distinct(name).values)
        if any(map(_shows_decimal_point, cells)):
            return
        row = source.name_row((indices == doubtful).argmax())
        raise InputError(
            f"The point of {values[doubtful]!r} in column {column!r}, {row}, could mark decimals "
            "or part thousands, since the column also holds whole numbers in the hundreds. "
            + source.style.remedy("--decimal . or --decimal ,")
        )


def _with_short_and_long_cells(source: Source, columns: list[str]) -> list[str]:
    """Return the columns that may hold both 999 and 1.000, by the lengths of their text.

    Only polars has those lengths at hand. For another library, all columns are returned.
    """
    if not source.frame.implementation.is_polars():
        return columns
    table = source.frame.select(nw.col(columns).cast(nw.String))
    pl = need("polars", "cli")
    lengths = table.to_native().select(pl.all().str.len_bytes())
    ranges = zip(columns, lengths.min().row(0), lengths.max().row(0), strict=True)
    return [
        column
        for column, shortest, longest in ranges
        if shortest < longest and longest >= len("1.000")
    ]


def _shows_decimal_point(text: str) -> bool:
    """Tell whether a cell is a number whose point cannot part thousands, such as 2.5 or 0.125."""
    number = _without_mark(text)
    return "." in number and numerals.is_plain(number) and not _THREE_DECIMALS.fullmatch(number)


def _first_doubtful(texts: Sequence[str], style: Style) -> int | None:
    """Return the index of the first spelling whose point seems to part thousands, if one does.

    The sign of that is whole numbers in the hundreds, beside far smaller ones with three decimals.
    """
    numbers = [_without_mark(text) for text in texts]
    with_point = [i for i, number in enumerate(numbers) if _THREE_DECIMALS.fullmatch(number)]
    whole = np.array([float(number) for number in numbers if _WHOLE_BELOW_1000.fullmatch(number)])
    whole = np.abs(whole[~style.is_missing(whole)])
    if not with_point or np.isin(whole, _NINES).all() or whole.max() < 100:
        return None
    sizes = [abs(float(numbers[i])) for i in with_point]
    # Whoever pads a decimal to 1.250 would also write 750.000, so then one far pair is enough.
    is_padded = any(numbers[i].endswith("0") for i in with_point)
    ratio = whole.max() / min(sizes) if is_padded else np.median(whole) / np.median(sizes)
    return with_point[0] if ratio > _FAR else None


def _without_mark(text: str) -> str:
    mark = publisher_marks.mark_in(text)
    return text if mark is None else mark.number
