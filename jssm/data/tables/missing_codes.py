"""Pointing out numbers that probably stand for a missing value, such as -99999."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from jssm.data.tables.rows import SortedRows
from jssm.data.tables.source import Source
from jssm.notes import note

# 99, 99.9, 999, 999.9 and so on: up to nine digits before the point, and seven in all with one.
_NINES = [
    float("9" * whole + "." + "9" * decimals)
    for whole in range(2, 10)
    for decimals in range(max(8 - whole, 1))
]
_OF_WEATHER_AND_WELL_LOGS = [-9.9, -9.99, -9.999, -7777, -8888, -999.25]
_ENDS_OF_16_BITS = [-32768, -32767, 32767]
_FILLS_OF_GRIDDED_DATA = [1e20, 1e30, -1e30, 9.96921e36]
_MOST_SERIES_EXAMINED = 1000
_MOST_NOTES = 3


def _spellings_of_codes() -> dict[float, str]:
    """Return how each usual code is written, by its value in double and in single precision."""
    codes = [*_NINES, *(-code for code in _NINES)]
    codes += [*_OF_WEATHER_AND_WELL_LOGS, *_ENDS_OF_16_BITS, *_FILLS_OF_GRIDDED_DATA]
    spellings = {float(code): f"{code:.9g}" for code in codes}
    for code, text in list(spellings.items()):
        # In single precision 99999999 is 100000000, which may well be a true value.
        becomes_round = 2**24 < abs(code) < 1e9
        if not becomes_round:
            spellings[float(np.float32(code))] = text
    return spellings


_SPELLINGS = _spellings_of_codes()


def point_out(source: Source, columns: Mapping[str, np.ndarray], ordered: SortedRows) -> None:
    """Make a note of each usual code that lies far outside the other values of its series.

    `columns` holds each row's number, in the table's order.
    """
    remedy = "give --missing {}" if source.style.from_command else "replace it by NaN"
    noted: set[str] = set()
    for code, column, row in _suspect_cells(columns, ordered):
        if code in noted:
            continue
        note(
            f"{code} in column {column!r}, {source.name_row(row)}, looks like a code for a missing "
            f"value, but is read as a number. If it is one, {remedy.format(code)}."
        )
        noted.add(code)
        if len(noted) == _MOST_NOTES:
            return


def _suspect_cells(
    columns: Mapping[str, np.ndarray], ordered: SortedRows
) -> Iterator[tuple[str, str, int]]:
    """Yield the spelling, the column and the first row of each code that stands out in a series."""
    if not columns or len(ordered.order) == 0:
        return
    table = np.take(np.array(list(columns.values())), ordered.order, axis=1)
    # Such a code is the least or the greatest of its series, which is quick to check.
    least = np.fmin.reduceat(table, ordered.starts, axis=1)
    greatest = np.fmax.reduceat(table, ordered.starts, axis=1)
    suspects = np.argwhere(_is_code(least) | _is_code(greatest))[:_MOST_SERIES_EXAMINED]
    names, counts = list(columns), ordered.counts
    for column, series in suspects:
        start = ordered.starts[series]
        values = table[column, start : start + counts[series]]
        is_code = _is_code(values)
        others = values[~is_code & np.isfinite(values)]
        for code in np.unique(values[is_code]):
            rows = start + np.flatnonzero(values == code)
            if _stands_out(code, len(rows), others):
                yield _SPELLINGS[code], names[column], ordered.order[rows[0]]


def _is_code(values: np.ndarray) -> np.ndarray:
    return np.isin(values, list(_SPELLINGS))


def _stands_out(code: float, count: int, others: np.ndarray) -> bool:
    """Tell whether a number that occurs `count` times is unlikely to be one of the `others`."""
    if len(others) == 0:
        return code <= -99 or code >= 9999
    if code < 0:  # It is the only negative value, or lies far below the rest.
        gap = others.min() - code
        return others.min() >= 0 or gap > max(np.ptp(others), -code / 3)
    largest = np.abs(others).max()
    if code >= 100:
        return code > 2 * largest
    # 99 may well be a peak in sales, and 99.99 a price, so these must lie further out.
    recurs = 2 < count < len(others)
    return (recurs and code > 3 * largest) or (largest > 0 and code > 20 * largest)
