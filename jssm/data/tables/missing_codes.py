"""Pointing out numbers that probably stand for a missing value, such as -99999."""

from collections.abc import Mapping

import numpy as np

from jssm.data.notes import note
from jssm.data.tables.rows import Rows
from jssm.data.tables.source import Source

_NINES = [
    float("9" * whole + "." + "9" * decimals)
    for whole in range(2, 10)
    for decimals in range(max(8 - whole, 1))
]
# Besides nines: those of weather services and of well logs, the ends of 16-bit integers, and the
# fill values of gridded data.
_OTHERS = [-9.9, -9.99, -9.999, -7777, -8888, -999.25, -32768, -32767, 32767, 1e20, 1e30, -1e30]
_CODES = np.array([*_NINES, *np.negative(_NINES), *_OTHERS, 9.96921e36])
# Each code by its value, which a file may hold in single precision.
_SPELLINGS = {code: f"{code:.9g}" for code in _CODES.tolist()}
_SPELLINGS |= {
    float(np.float32(x)): text for x, text in _SPELLINGS.items() if not 2**24 < abs(x) < 1e9
}
_MOST_EXAMINED = 1000  # series
_MOST_TOLD = 3


def point_out(source: Source, columns: Mapping[str, np.ndarray], ordered: Rows) -> None:
    """Make a note of each usual code that lies far outside the other values of its series.

    `columns` holds each row's number, in the table's order.
    """
    if not columns or len(ordered.order) == 0:
        return
    table = np.take(np.array(list(columns.values())), ordered.order, axis=1)
    # Such a code is the least or the greatest of its series, which is quick to check.
    least, greatest = (end.reduceat(table, ordered.starts, axis=1) for end in (np.fmin, np.fmax))
    suspects = np.argwhere(_is_code(least) | _is_code(greatest))[:_MOST_EXAMINED]
    names, counts, told = list(columns), ordered.counts, set[str]()
    for column, series in suspects:
        start = ordered.starts[series]
        values = table[column, start : start + counts[series]]
        are_codes = _is_code(values)
        others = values[~are_codes & np.isfinite(values)]
        for code in np.unique(values[are_codes]):
            shown, rows = _SPELLINGS[code], start + np.flatnonzero(values == code)
            if shown in told or len(told) == _MOST_TOLD or not _stands_out(code, len(rows), others):
                continue
            told.add(shown)
            remedy = f"give --missing {shown}" if source.style.has_flags else "replace it by NaN"
            note(
                f"{shown} in column {names[column]!r}, {source.name_row(ordered.order[rows[0]])}, looks "
                f"like a code for a missing value, but is read as a number. If it is one, {remedy}."
            )


def _is_code(values: np.ndarray) -> np.ndarray:
    return np.isin(values, list(_SPELLINGS))


def _stands_out(code: float, count: int, others: np.ndarray) -> bool:
    """Tell whether a number that occurs `count` times is unlikely to be one of the `others`."""
    if len(others) == 0:
        return code <= -99 or code >= 9999
    if code < 0:
        gap = others.min() - code
        return others.min() >= 0 or gap > max(np.ptp(others), -code / 3)
    if code < 100:  # 99 may well be a peak in sales, and 99.99 a price.
        largest = np.abs(others).max()
        return (2 < count < len(others) and code > 3 * largest) or code > 20 * largest > 0
    return code > 2 * np.abs(others).max()
