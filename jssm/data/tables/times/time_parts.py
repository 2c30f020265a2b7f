"""Columns that each hold one part of a time, such as its year, its month or its hour."""

from __future__ import annotations

import datetime
import itertools
import re
from collections.abc import Sequence

import numpy as np

from jssm.data.column_names import key
from jssm.data.tables import cell_numbers
from jssm.data.tables.source import Source
from jssm.data.tables.times import time_of_day
from jssm.data.text import dates, numeric_dates, year_parts
from jssm.errors import InputError
from jssm.notes import note

_NAMES_OF_PARTS = {
    "year": "year yr yyyy isoyear jahr annee année ano año anno",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month mon mo mm monthnumber monat mois mes mese",
    "week": "week wk weeknumber weekno weekofyear isoweek kw woche semaine semana",
    "day": "day dd dy dayofmonth tag jour dia día",
    "hour": "hour hr hh stunde heure hora",
    "minute": "minute min",
}
# The part that a header names, by the header's key.
PART_OF = {name: part for part, names in _NAMES_OF_PARTS.items() for name in names.split()}
# These are not in PART_OF, since they may be values, such as the day of each year's first blossom.
DAY_OF_YEAR_NAMES = ("doy", "dayofyear", "yday", "yearday", "jday", "julianday", "ordinalday")
_BY_MONTH = ("year", "month", "day", "hour", "minute")
_BY_DAY_OF_YEAR = ("year", "day of year", "hour", "minute")
# The sets of parts that make a time. If a table has several, the first here is its time.
COMPOSITES = [
    _BY_MONTH,
    ("year", "month", "day", "hour"),
    ("year", "month", "day"),
    _BY_DAY_OF_YEAR,
    ("year", "day of year", "hour"),
    ("year", "day of year"),
    ("year", "week"),
    ("year", "month"),
    ("year", "quarter"),
]


def parts_named(names: Sequence[str]) -> dict[str, str]:
    """Return the part of a time that each header names. In YY MM DD hh mm, neighbours tell."""
    parts = {name: PART_OF[key(name)] for name in names if key(name) in PART_OF}
    parts |= {name: "day of year" for name in names if key(name) in DAY_OF_YEAR_NAMES}
    for left, right in itertools.pairwise(names):
        if (key(left), key(right)) in (("hh", "mm"), ("hr", "mn")):
            parts[right] = "minute"
        if key(left).lstrip("#") == "yy" and parts.get(right) == "month":
            parts[left] = "year"
    return parts


def last_part_named(header: object) -> str | None:
    """Return the part of a time in which a header such as "week" or "yearweek" ends."""
    return PART_OF.get(re.sub("^(iso)?year", "", key(header)))


def subdivides(source: Source, time_cols: Sequence[str], column: str) -> bool:
    """Tell whether `column` is a finer part of the time than `time_cols`, as an hour is of a day.

    It is, if it tells apart rows of one time, and no column of names such as "shop" does that.
    """
    if source.frame[column].n_unique() < 2:
        return False

    def distinct_rows(*further: str) -> int:
        return len(source.frame.select(*time_cols, *further).unique())

    if distinct_rows(column) == distinct_rows():
        return False
    words = [c for c in source.types if c not in (*time_cols, column) and source.kind(c) == "word"]
    may_be_ids = [c for c in words if source.frame[c].n_unique() <= len(source) / 2]
    return all(distinct_rows(other) < len(source) for other in may_be_ids)


def clock_numbers(source: Source, column: str, form: str) -> np.ndarray:
    """Return the time since midnight, from numbers such as 15 or 1530."""
    if form == "hh":
        return whole_numbers(source, column, 0, 24).astype("m8[h]")
    numbers = cell_numbers.as_written(source, column)
    seconds = time_of_day.seconds(numbers, form)
    if np.isnan(seconds).any():
        row = np.isnan(seconds).argmax()
        raise InputError(
            f"Column {column!r} needs a time of day as {form} in {source.name_row(row)}, but has "
            f"{numbers[row]:g}."
        )
    return seconds.astype(np.int64).astype("m8[s]")


def clock_times(source: Source, column: str) -> np.ndarray:
    """Return the time since midnight, from text such as 15:30."""
    values, indices = source.distinct_without_gaps(column)
    times = []
    for index, value in enumerate(values):
        clock = dates.split_clock(str(value))
        if clock.rest:
            cell = source.cell_namer(column, indices)(index)
            raise InputError(f"{value!r} in {cell} is not a time of day.")
        times.append(clock.since_midnight)
    return np.array(times, "m8[us]")[indices]


def whole_numbers(source: Source, column: str, least: int, most: int) -> np.ndarray:
    """Return a column of whole numbers, each of which must lie in a range."""
    values = cell_numbers.as_written(source, column)
    is_valid = (least <= values) & (values <= most) & (np.floor(values) == values)
    if not is_valid.all():
        row = is_valid.argmin()
        raise InputError(
            f"Column {column!r} needs a whole number from {least} to {most} in "
            f"{source.name_row(row)}, but has {values[row]:g}."
        )
    return values.astype(np.int64)


def columns_by_part(columns: Sequence[str]) -> dict[str, str]:
    """Return the column of each part of the time.

    A column whose header names no part goes by its position: year, month, day, hour, minute.
    """
    part_of, by_position = parts_named(columns), list(_BY_MONTH)
    day_follows_year = part_of.get(columns[1]) == "day" and "month" not in part_of.values()
    if day_follows_year or "day of year" in part_of.values():
        part_of |= {column: "day of year" for column, part in part_of.items() if part == "day"}
        by_position = list(_BY_DAY_OF_YEAR)
    column_of = {
        part_of.get(column, default): column
        for column, default in zip(columns, by_position, strict=False)
    }
    makes_a_time = any(column_of.keys() == set(composite) for composite in COMPOSITES)
    if not makes_a_time or len(column_of) < len(columns):
        raise InputError(
            "Several time columns must be a date and a time of day, or a year and its quarter, "
            f"week, day of the year, or month, day, hour and minute; got {list(columns)}."
        )
    return column_of


def days_of_parts(source: Source, column_of: dict[str, str]) -> np.ndarray:
    """Return the days that columns of years, months and the like make."""
    years = whole_numbers(source, column_of["year"], 1000, datetime.MAXYEAR - 1)
    if column := column_of.get("day of year"):
        return _days_within((years - 1970).astype("M8[Y]"), source, column, most=366)
    if column := column_of.get("week"):
        weeks = whole_numbers(source, column, 0, 54)
        name_cell = source.cell_namer(column, np.arange(len(source)))
        iso_years = numeric_dates.years_of_weeks(years, weeks, name_cell)
        return numeric_dates.week_starts(iso_years, weeks, name_cell)
    month_col = column_of.get("month") or column_of["quarter"]
    months = _as_months(years, _month_numbers(source, month_col))
    if column := column_of.get("day"):
        return _days_within(months, source, column, most=31)
    return months.astype("M8[us]")


def fiscal_months(
    source: Source, year_col: str, month_col: str, first_month: int | None
) -> tuple[np.ndarray, int]:
    """Return the months that "2020-21" and "Apr" make, and the month in which such a year begins.

    For later rows that `first_month` is known. Otherwise the order of the rows must show it.
    """
    labels, indices = source.distinct_without_gaps(year_col)
    years = [dates.fiscal_year(str(label)) for label in labels]
    if None in years:
        index = years.index(None)
        cell = source.cell_namer(year_col, indices)(index)
        raise InputError(f"{labels[index]!r} in {cell} is not a year such as 2020-21.")
    first_years, months = np.array(years)[indices], _month_numbers(source, month_col)
    if first_month is None:
        first_month = year_parts.start_of_fiscal_year(first_years, months)
        if not first_month:
            raise InputError(
                f"Column {year_col!r} holds years that span two, and the order of {month_col!r} "
                "does not show in which month they begin. Name the months and list them in order "
                "of time, or give a column of dates."
            )
        note(
            f"By the order of the rows, the year {labels[0]} in column {year_col!r} begins in "
            f"{years[0]}-{first_month:02}."
        )
    calendar_years = year_parts.calendar_years(first_years, months, first_month)
    return _as_months(calendar_years, months).astype("M8[us]"), first_month


def _month_numbers(source: Source, column: str) -> np.ndarray:
    """Return the numbers of the months in a column, or of the quarters' first months."""
    if source.kind(column) != "word":
        if PART_OF.get(key(column)) == "quarter":
            return 3 * whole_numbers(source, column, 1, 4) - 2
        return whole_numbers(source, column, 1, 12)
    values, indices = source.distinct_without_gaps(column)
    labels = list(map(str, values))
    numbers = list(map(year_parts.month_number, labels))
    if None in numbers:
        index = numbers.index(None)
        cell = source.cell_namer(column, indices)(index)
        raise InputError(f"{labels[index]!r} in {cell} is not a month.")
    year_parts.note_seasons(labels)
    return np.array(numbers)[indices]


def _as_months(years: np.ndarray, month_numbers: np.ndarray) -> np.ndarray:
    return (12 * (years - 1970) + month_numbers - 1).astype("M8[M]")


def _days_within(periods: np.ndarray, source: Source, day_col: str, most: int) -> np.ndarray:
    """Return the days of some months or years that a column counts from 1."""
    days_in = (whole_numbers(source, day_col, 1, most) - 1).astype("m8[D]")
    days = periods.astype("M8[us]") + days_in
    is_outside = days.astype(periods.dtype) != periods
    if is_outside.any():
        row = is_outside.argmax()
        raise InputError(f"The day in {source.name_row(row)} lies past the end of {periods[row]}.")
    return days
