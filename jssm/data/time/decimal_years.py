"""Years with a rounded fraction, such as 2020.0417 for the middle of January."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jssm.data.time.calendar import Calendar

_FORM_PREFIX = "decimal"  # Times that are written with four decimals have the form "decimal4".
_EARLIEST_YEAR, _LATEST_YEAR = 1000, 3000
_LONGEST_STEP = 0.6  # years, which admits half-years
_MOST_DECIMALS = 8
_FLOAT_ERROR = 1e-10  # Years that differ by less are equal.


class Grid(NamedTuple):
    """The exact times that rounded ones stand for, their calendar, and how they were written."""

    stamps: np.ndarray
    calendar: Calendar
    form: str


def unrounded(stamps: np.ndarray, calendar: Calendar) -> Grid | None:
    """Return the exact grid, if the times round the starts or the middles of parts of a year.

    For example, 2020.04, 2020.12 and 2020.21 are 2020 plus 1/24, 3/24 and 5/24.
    """
    if calendar.kind != "number" or not 0 < calendar.step < _LONGEST_STEP:
        return None
    if not _EARLIEST_YEAR <= stamps.min() <= stamps.max() <= _LATEST_YEAR:
        return None
    parts = round(1 / calendar.step)
    distinct = np.unique(stamps)
    # Counted in halves of a part, the start of a part is even and its middle is odd.
    halves = np.rint(2 * parts * distinct)
    mixes_starts_and_middles = np.ptp(halves % 2) > 0
    largest_error = np.abs(distinct - halves / (2 * parts)).max()
    if largest_error < _FLOAT_ERROR or mixes_starts_and_middles:
        return None
    decimals = _count_decimals(distinct)
    if decimals is None:
        return None
    last_digit = 10.0**-decimals
    is_rounding_error = largest_error <= last_digit / 2 + _FLOAT_ERROR
    # With too few decimals, any time is near some part of the year.
    has_enough_decimals = 4 * parts * last_digit <= 1
    if not (is_rounding_error and has_enough_decimals):
        return None
    exact = np.rint(2 * parts * stamps) / (2 * parts)
    return Grid(exact, Calendar("number", 1 / parts), f"{_FORM_PREFIX}{decimals}")


def _count_decimals(years: np.ndarray) -> int | None:
    """Return the fewest decimals with which all of some years can be written."""
    for decimals in range(1, _MOST_DECIMALS + 1):
        if np.abs(years - years.round(decimals)).max() < _FLOAT_ERROR:
            return decimals
    return None


def as_written(stamps: np.ndarray, form: str | None) -> np.ndarray:
    """Return times with as many decimals as the table's, if `form` is that of a `Grid`."""
    if form is None or not form.startswith(_FORM_PREFIX):
        return stamps
    decimals = int(form.removeprefix(_FORM_PREFIX))
    # The first rounding removes the error of adding up steps, which would otherwise decide
    # whether a tie such as 2020.125 goes up or down.
    return stamps.round(10).round(decimals)
