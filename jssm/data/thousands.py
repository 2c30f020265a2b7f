"""Points that may part thousands, as in 999, 1.000, 1.001, although they read as decimal points."""

import re
from collections.abc import Sequence

import numpy as np

from jssm.data import marks, numerals
from jssm.data.numerals import Style

_GROUPED = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_BARE = re.compile(r"-?[1-9]\d{0,2}")
_NINES = (9, 99, 999)  # usual codes for a missing value, which are written without decimals
# Past this ratio, two numbers are closer if the smaller is taken as thousands.
_FAR = 1000**0.5


def may_be_among(values: np.ndarray) -> np.ndarray:
    """Tell from `(columns, rows)` of numbers alone which columns are worth a look at their text."""
    least = np.fmin.reduce(values, axis=1, initial=np.inf)
    greatest = np.fmax.reduce(values, axis=1, initial=-np.inf)
    size = np.maximum(-least, greatest)
    return (size >= 100) & (size < 1000)


def shows_decimal_point(text: str) -> bool:
    """Tell whether a cell is a number whose point cannot part thousands."""
    number = _unflagged(text)
    return "." in number and numerals.is_plain(number) and not _GROUPED.fullmatch(number)


def doubtful(texts: Sequence[str], style: Style) -> int | None:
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
