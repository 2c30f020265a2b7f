"""Points that may part thousands, as in 999, 1.000, 1.001, although they read as decimal points."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import narwhals.stable.v2 as nw
import numpy as np

from jssm.data.text import marks, numerals
from jssm.data.text.numerals import Style
from jssm.errors import InputError
from jssm.extras import need

if TYPE_CHECKING:
    from jssm.data.tables.source import Source

_GROUPED = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_BARE = re.compile(r"-?[1-9]\d{0,2}")
_NINES = (9, 99, 999)  # usual codes for a missing value, which are written without decimals
# Past this ratio, two numbers are closer if the smaller is taken as thousands.
_FAR = 1000**0.5
_FIRST_ROWS = 40  # which mostly settle it, and spare a pass over the whole table


def may_be_among(values: np.ndarray) -> np.ndarray:
    """Tell from `(columns, rows)` of numbers alone which columns are worth a look at their text."""
    least = np.fmin.reduce(values, axis=1, initial=np.inf)
    greatest = np.fmax.reduce(values, axis=1, initial=-np.inf)
    size = np.maximum(-least, greatest)
    return (size >= 100) & (size < 1000)


def refuse_doubtful(source: "Source", suspects: list[str], texts: list[str]) -> None:
    """Refuse 1.001 beside 999, unless one of the columns `texts` shows a decimal point."""
    if not suspects:
        return
    top = source.frame.head(_FIRST_ROWS).select(texts).iter_rows()
    if any(_shows_decimal_point(str(cell)) for row in top for cell in row):
        return
    for column in _with_short_and_long_cells(source, suspects):
        distinct, codes = source.coded(column)
        i = _doubtful(list(map(str, distinct)), source.style)
        if i is None:
            continue
        cells = (str(cell) for name in texts for cell in source.coded(name)[0])
        if any(map(_shows_decimal_point, cells)):
            return
        raise InputError(
            f"The point of {distinct[i]!r} in column {column!r}, "
            f"{source.row((codes == i).argmax())}, could mark decimals or part thousands, since "
            "the column also holds whole numbers in the hundreds. "
            + source.style.remedy("--decimal . or --decimal ,")
        )


def _with_short_and_long_cells(source: "Source", columns: list[str]) -> list[str]:
    """Return the columns that may hold both 999 and 1.000, by the lengths of their text."""
    if not source.frame.implementation.is_polars():
        return columns
    table = source.frame.select(nw.col(columns).cast(nw.String))
    pl = need("polars", "cli")
    lengths = table.to_native().select(pl.all().str.len_bytes())  # which it has at hand
    ends = zip(columns, lengths.min().row(0), lengths.max().row(0), strict=True)
    return [column for column, least, most in ends if least < most >= len("1.000")]


def _shows_decimal_point(text: str) -> bool:
    """Tell whether a cell is a number whose point cannot part thousands."""
    number = _unflagged(text)
    return "." in number and numerals.is_plain(number) and not _GROUPED.fullmatch(number)


def _doubtful(texts: Sequence[str], style: Style) -> int | None:
    """Return the first of a column's spellings whose point seems to part thousands, if one does.

    The sign of that is whole numbers in the hundreds, beside far smaller ones with three decimals.
    """
    numbers = [_unflagged(text) for text in texts]
    grouped = {i: abs(float(x)) for i, x in enumerate(numbers) if _GROUPED.fullmatch(x)}
    whole = np.array([float(x) for x in numbers if _BARE.fullmatch(x)])
    whole = np.abs(whole[~style.is_missing(whole)])
    if not grouped or np.isin(whole, _NINES).all() or whole.max() < 100:
        return None
    sizes = list(grouped.values())
    # Who writes 1.250 as a decimal would also write 750.000.
    is_padded = any(numbers[i].endswith("0") for i in grouped)
    ratio = whole.max() / min(sizes) if is_padded else np.median(whole) / np.median(sizes)
    return min(grouped) if ratio > _FAR else None


def _unflagged(text: str) -> str:
    mark = marks.of(text)
    return text if mark is None else mark.number
