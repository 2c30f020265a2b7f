"""Dates that are written as numbers: 20200131, 202001, 202053, 20201, 2020.01, 2020.1 or 43861."""

import numpy as np

from jssm.data.notes import note
from jssm.data.text import date_columns, dates, numerals
from jssm.data.text.numerals import Place
from jssm.data.time.calendar import Calendar
from jssm.errors import InputError

# A spreadsheet counts days from here. These counts are taken for them: the years 1954 to 2091.
_SERIAL_ZERO, _SERIALS = np.datetime64("1899-12-30", "us"), (20_000, 70_000)


def _split(numbers: np.ndarray, factor: int) -> tuple[np.ndarray, np.ndarray]:
    return np.divmod(np.rint(numbers).astype(np.int64), factor)


def form_of(numbers: np.ndarray, part: str | None) -> str | None:
    """Return how distinct numbers pack a date, if they do. A header may name its last `part`."""
    if not 1600 <= numbers.min() <= numbers.max() < 2.2e11:
        return None
    if (numbers % 1).any():
        years, months = _split(100 * numbers, 100)
        fits = np.allclose(100 * years + months, 100 * numbers, 0, 1e-6) and years.max() < 2200
        fractions = set(months.tolist()) if fits else set()
        # Within one year, these could be tenths.
        if fractions == {10, 20, 30, 40} and (part == "quarter" or np.ptp(years) > 0):
            return "yyyy.q"
        return "yyyy.mm" if fractions == set(range(1, 13)) else None
    digits = {len(f"{x:.0f}") for x in (numbers.min(), numbers.max())}
    years, rest = _split(numbers, 10 ** (min(digits) - 4))
    if len(digits) > 1 or years.min() < 1600 or years.max() > 2199 or rest.min() < 1:
        return None
    quarterly = rest.max() <= 4 and (part == "quarter" or (len(numbers) > 5 and rest.max() == 4))
    if digits == {5} or (digits == {6} and quarterly):
        return "yyyy" + "q" * (min(digits) - 4) if quarterly else None
    if digits == {6} and (part == "week" or (part != "month" and 12 < rest.max() <= 53)):
        return "yyyyww"
    form = {6: "yyyymm", 8: "yyyymmdd", 10: "yyyymmddhh", 12: "yyyymmddhhmm"}.get(min(digits))
    return form if form and all(map(dates.is_date, _texts(numbers))) else None


def has_years_of_thirteen(numbers: np.ndarray) -> bool:
    """Tell whether numbers such as 202013 span several years, and none goes past 13."""
    years, rest = _split(numbers, 100)
    return bool(rest.max() == 13 and np.ptp(years) > 0)


def _texts(numbers: np.ndarray) -> list[str]:
    texts = [f"{x:.0f}" for x in numbers]
    return [x if len(x) <= 8 else f"{x[:8]} {x[8:10]}:{x[10:] or '00'}" for x in texts]


def read(numbers: np.ndarray, form: str, place: Place) -> np.ndarray:
    """Return the dates that numbers of some form stand for."""
    if form == "yyyyww":
        return of_weeks(*_split(numbers, 100), place)
    texts = [f"{x:.2f}" for x in numbers] if form == "yyyy.mm" else _texts(numbers)
    if form == "yyyy.q":
        texts = [f"{x:.6g}".replace(".", "q") for x in numbers]
    elif "q" in form:
        texts = [f"{text[:4]}q{int(text[4:] or 0)}" for text in texts]
    return date_columns.read(texts, numerals.Style(), place)[0]


def serial_days(numbers: np.ndarray, column: str, dated: bool) -> np.ndarray | None:
    """Return a spreadsheet's days as dates, if they are known to be `dated` or a month apart."""
    if not _SERIALS[0] <= numbers.min() <= numbers.max() <= _SERIALS[1]:
        return None
    wall = _SERIAL_ZERO + np.rint(numbers * 86_400).astype("m8[s]")
    months, gaps = Calendar("month", 1).coordinate(np.sort(wall)), np.diff(np.sort(numbers))
    if not (dated or (len(gaps) > 2 and (np.diff(months) == 1).all() and 0 < np.ptp(gaps) <= 3)):
        return None
    note(
        f"Column {column!r} is read as a spreadsheet's days, from {wall.min().astype('M8[D]')}. "
        "If it holds plain numbers, give their step as freq."
    )
    return wall


def of_weeks(years: np.ndarray, weeks: np.ndarray, place: Place) -> np.ndarray:
    """Read weeks as ISO's, or else as those that begin on Sunday."""
    pairs, first, codes = np.unique(np.c_[years, weeks], True, True, axis=0)
    faults = []
    for from_sunday in (False, True):
        found = []
        try:
            for year, week in pairs.tolist():
                found.append(dates.of_week(year, week, from_sunday))
        except ValueError as error:
            faults.append(f"The week in {place(first[len(found)])} is not an ISO week: {error}.")
        else:
            return np.array(found, "M8[us]")[codes.ravel()]
    raise InputError(f"{faults[0]} Give each week's first date instead.")


def years_of_weeks(years: np.ndarray, weeks: np.ndarray, place: Place) -> np.ndarray:
    """Return each week's own year, where a table has the calendar's around the New Year."""
    order = slice(None, None, -1 if years[0] > years[-1] else 1)
    y, w, shifts = years[order], weeks[order], np.zeros(len(years), int)
    turn = np.flatnonzero((w[:-1] >= 52) & (w[1:] == 1) & (y[:-1] == y[1:]))
    before, after = y[np.maximum(turn - 1, 0)], y[np.minimum(turn + 2, len(y) - 1)]
    shifts[order][turn[(before == y[turn] - 1) | ((turn == 0) & (after == y[turn]))]] = -1
    shifts[order][turn[(before == y[turn]) & (after == y[turn] + 1)] + 1] = 1
    for row in np.flatnonzero(shifts)[:1]:
        note(f"The week in {place(row)} and any like it belongs to {years[row] + shifts[row]}.")
    return years + shifts
