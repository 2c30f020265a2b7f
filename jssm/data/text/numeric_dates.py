"""Dates that are written as numbers.

A column's form says how its digits make dates. It is kept with a fit, to read later rows alike.

| form | example | form | example |
|---|---|---|---|
| "yyyyq" | 20201 | "yyyyww" | 202053 |
| "yyyyqq" | 202001 | "yyyymmdd" | 20200131 |
| "yyyy.q" | 2020.1 | "yyyymmddhh" | 2020013123 |
| "yyyymm" | 202001 | "yyyymmddhhmm" | 202001312359 |
| "yyyy.mm" | 2020.01 | | |

A spreadsheet's count of days, such as 43861, has no form. `serial_days` reads it.
"""

from __future__ import annotations

import numpy as np

from jssm.data.text import date_columns, dates, numerals
from jssm.data.text.numerals import Place
from jssm.data.time.calendar import Calendar
from jssm.errors import InputError
from jssm.notes import note

_EARLIEST_YEAR, _LATEST_YEAR = 1600, 2199
_LARGEST = 2.2e11  # The last minute of the latest year, 219912312359, is just below this.
_FORM_BY_LENGTH = {6: "yyyymm", 8: "yyyymmdd", 10: "yyyymmddhh", 12: "yyyymmddhhmm"}

# A spreadsheet counts days from here. Only counts for the years 1954 to 2091 are taken for dates.
_SERIAL_ZERO = np.datetime64("1899-12-30", "us")
_LEAST_SERIAL, _GREATEST_SERIAL = 20_000, 70_000


def form_of(numbers: np.ndarray, part: str | None) -> str | None:
    """Return the form of a column's distinct numbers, if they are dates.

    `part` is "quarter", "month" or "week" if the column's name says what follows the year.
    """
    if not _EARLIEST_YEAR <= numbers.min() <= numbers.max() < _LARGEST:
        return None
    if (numbers % 1).any():
        return _form_with_point(numbers, part)
    return _form_of_whole_numbers(numbers, part)


def _form_with_point(numbers: np.ndarray, part: str | None) -> str | None:
    """Return "yyyy.q" or "yyyy.mm", if all quarters or all months occur, and nothing else."""
    hundredths = 100 * numbers
    years, decimals = _split_year(hundredths, digits_after=2)
    has_two_decimals = np.allclose(100 * years + decimals, hundredths, rtol=0, atol=1e-6)
    if not has_two_decimals or years.max() > _LATEST_YEAR:
        return None
    endings = set(decimals.tolist())
    # Within one year, 2020.1 to 2020.4 could as well be tenths.
    if endings == {10, 20, 30, 40} and (part == "quarter" or np.ptp(years) > 0):
        return "yyyy.q"
    return "yyyy.mm" if endings == set(range(1, 13)) else None


def _form_of_whole_numbers(numbers: np.ndarray, part: str | None) -> str | None:
    length = len(f"{numbers.min():.0f}")
    if len(f"{numbers.max():.0f}") != length:
        return None
    years, endings = _split_year(numbers, digits_after=length - 4)
    if years.min() < _EARLIEST_YEAR or years.max() > _LATEST_YEAR or endings.min() < 1:
        return None
    highest = endings.max()
    # Unless the name says so, it takes more than a year of rows to tell quarters from months.
    are_quarters = highest <= 4 if part == "quarter" else highest == 4 and len(numbers) > 5
    if length == 5 and are_quarters:
        return "yyyyq"
    if length == 6 and are_quarters:
        return "yyyyqq"
    are_weeks = part == "week" or (part != "month" and 12 < highest <= 53)
    if length == 6 and are_weeks:
        return "yyyyww"
    if length in _FORM_BY_LENGTH and all(dates.is_date(_as_text(number)) for number in numbers):
        return _FORM_BY_LENGTH[length]
    return None


def _split_year(numbers: np.ndarray, digits_after: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the years that numbers begin with, and the numbers that follow the years."""
    return np.divmod(np.rint(numbers).astype(np.int64), 10**digits_after)


def has_years_of_thirteen(numbers: np.ndarray) -> bool:
    """Tell whether numbers such as 202013 span several years, and none goes past 13."""
    years, endings = _split_year(numbers, digits_after=2)
    return bool(endings.max() == 13 and np.ptp(years) > 0)


def read(numbers: np.ndarray, form: str, place: Place) -> np.ndarray:
    """Return the dates that numbers of some form stand for."""
    if form == "yyyyww":
        years, weeks = _split_year(numbers, digits_after=2)
        return week_starts(years, weeks, place)
    if form == "yyyy.mm":
        texts = [f"{number:.2f}" for number in numbers]
    elif form == "yyyy.q":
        texts = [f"{number:.6g}".replace(".", "q") for number in numbers]
    else:
        texts = [_as_text(number) for number in numbers]
        if "q" in form:
            texts = [f"{text[:4]}q{int(text[4:] or 0)}" for text in texts]
    return date_columns.read(texts, numerals.Style(), place).wall


def _as_text(number: float) -> str:
    """Write a number as `dates` reads it: 2020013123 as "20200131 23:00"."""
    digits = f"{number:.0f}"
    day, hour, minute = digits[:8], digits[8:10], digits[10:]
    return f"{day} {hour}:{minute or '00'}" if hour else day


def serial_days(numbers: np.ndarray, column: str, dated: bool) -> np.ndarray | None:
    """Return the dates of a spreadsheet's counts of days, such as 43831, 43862 and 43891.

    Numbers are taken for such counts if they are known to be `dated`, or are a month apart.
    """
    if not _LEAST_SERIAL <= numbers.min() <= numbers.max() <= _GREATEST_SERIAL:
        return None
    wall = _SERIAL_ZERO + np.rint(numbers * 86_400).astype("m8[s]")
    if not dated and not _are_a_month_apart(numbers, wall):
        return None
    note(
        f"Column {column!r} is read as a spreadsheet's days, from {wall.min().astype('M8[D]')}. "
        "If it holds plain numbers, give their step as freq."
    )
    return wall


def _are_a_month_apart(days: np.ndarray, wall: np.ndarray) -> bool:
    """Tell whether counts of days fall in successive months, and vary in step as months do."""
    gaps = np.diff(np.sort(days))
    months = Calendar("month", 1).coordinate(np.sort(wall))
    return bool(len(gaps) > 2 and (np.diff(months) == 1).all() and 0 < np.ptp(gaps) <= 3)


def week_starts(years: np.ndarray, weeks: np.ndarray, place: Place) -> np.ndarray:
    """Return the first day of each numbered week.

    The weeks are ISO's. If one of them does not exist there, they are America's, which begin on
    Sunday and have a week 53 in other years.
    """
    pairs, first_rows, pair_of_row = np.unique(
        np.column_stack([years, weeks]), return_index=True, return_inverse=True, axis=0
    )
    problems = []
    for from_sunday in (False, True):
        first_days = []
        for (year, week), row in zip(pairs.tolist(), first_rows, strict=True):
            try:
                first_days.append(dates.week_start(year, week, from_sunday))
            except ValueError as error:
                problems.append(f"The week in {place(row)} is not an ISO week: {error}.")
                break
        if len(first_days) == len(pairs):
            return np.array(first_days, "M8[us]")[pair_of_row.ravel()]
    raise InputError(f"{problems[0]} Give each week's first date instead.")


def years_of_weeks(years: np.ndarray, weeks: np.ndarray, place: Place) -> np.ndarray:
    """Return the year to which each week belongs, where a table gives the year of its date.

    The two differ around New Year. The week of 30 December 2019 is week 1 of 2020, but a table
    may list it under 2019.
    """
    if years[0] > years[-1]:
        corrections = _corrections_of_years(years[::-1], weeks[::-1])[::-1]
    else:
        corrections = _corrections_of_years(years, weeks)
    corrected = years + corrections
    if corrections.any():
        row = np.flatnonzero(corrections)[0]
        note(f"The week in {place(row)} and any like it belongs to {corrected[row]}.")
    return corrected


def _corrections_of_years(years: np.ndarray, weeks: np.ndarray) -> np.ndarray:
    """Return -1, 0 or 1 to add to each year, for rows that run forwards in time."""
    # A last week and a first week that follow each other cannot both belong to one year. The rows
    # on either side of the pair show which of the two is wrong.
    last_weeks = np.flatnonzero((weeks[:-1] >= 52) & (weeks[1:] == 1) & (years[:-1] == years[1:]))
    first_weeks = last_weeks + 1
    year = years[last_weeks]
    year_before = years[np.maximum(last_weeks - 1, 0)]
    year_after = years[np.minimum(first_weeks + 1, len(years) - 1)]
    begins_table = last_weeks == 0
    is_in_january = (year_before == year - 1) | (begins_table & (year_after == year))
    is_in_december = (year_before == year) & (year_after == year + 1)
    corrections = np.zeros(len(years), int)
    corrections[last_weeks[is_in_january]] = -1
    corrections[first_weeks[is_in_december]] = 1
    return corrections
