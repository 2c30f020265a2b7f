"""Years with a rounded fraction, such as 2020.0417 for the middle of January."""

from typing import NamedTuple

import numpy as np

from jssm.data.time.calendar import Calendar

_FORM = "decimal"
_YEARS, _MOST_DECIMALS = (1000, 3000), 8


class Grid(NamedTuple):
    """The exact times that rounded ones stand for, their calendar, and how they were written."""

    stamps: np.ndarray
    calendar: Calendar
    form: str


def unrounded(stamps: np.ndarray, calendar: Calendar) -> Grid | None:
    """Return the grid of times that round the starts or middles of equal parts of a year."""
    if calendar.kind != "number" or not 0 < calendar.step < 0.6:
        return None
    if not _YEARS[0] <= stamps.min() <= stamps.max() <= _YEARS[1]:
        return None
    parts, distinct = round(1 / calendar.step), np.unique(stamps)
    halves = np.rint(2 * parts * distinct)
    errors = np.abs(distinct - halves / (2 * parts))
    if errors.max() < 1e-10 or np.ptp(halves % 2):
        return None
    for decimals in range(1, _MOST_DECIMALS + 1):
        if np.abs(distinct - distinct.round(decimals)).max() < 1e-10:
            unit = 10.0**-decimals
            # With too few decimals, any time is near some part of the year.
            if errors.max() > unit / 2 + 1e-10 or 4 * parts * unit > 1:
                return None
            exact = np.rint(2 * parts * stamps) / (2 * parts)
            return Grid(exact, Calendar("number", 1 / parts), f"{_FORM}{decimals}")
    return None


def as_written(stamps: np.ndarray, form: str | None) -> np.ndarray:
    """Return times with as many decimals as the table's, if `form` is that of a `Grid`."""
    if form is None or not form.startswith(_FORM):
        return stamps
    # Twice, so that the error of adding up steps cannot decide a tie such as 2020.125.
    return stamps.round(10).round(int(form.removeprefix(_FORM)))
