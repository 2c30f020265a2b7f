"""Columns that each hold one part of a time, such as its year, its month or its hour."""

import datetime
import itertools
import re
from collections.abc import Sequence

import numpy as np

from jssm.data.column_names import key
from jssm.data.notes import note
from jssm.data.tables import cell_numbers
from jssm.data.tables.source import Source
from jssm.data.tables.times import time_of_day
from jssm.data.text import dates, numeric_dates, year_parts
from jssm.errors import InputError

_PARTS = {
    "year": "year yr yyyy isoyear jahr annee année ano año anno",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month mon mo mm monthnumber monat mois mes mese",
    "week": "week wk weeknumber weekno weekofyear isoweek kw woche semaine semana",
    "day": "day dd dy dayofmonth tag jour dia día",
    "hour": "hour hr hh stunde heure hora",
    "minute": "minute min",
}
PART_OF = {name: part for part, names in _PARTS.items() for name in names.split()}
# These are not in PART_OF, since they may be values, such as the day of each year's first blossom.
DAY_OF_YEAR_NAMES = ("doy", "dayofyear", "yday", "yearday", "jday", "julianday", "ordinalday")
# The parts that make a time, the finest first.
COMPOSITES = [
    ("year", "month", "day", "hour", "minute"),
    ("year", "month", "day", "hour"),
    ("year", "month", "day"),
    ("year", "day of year", "hour", "minute"),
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
    distinct, codes = source.distinct_without_gaps(column)
    clocks = [dates.clock(str(x)) for x in distinct]
    for code in (code for code, (rest, *_) in enumerate(clocks) if rest):
        raise InputError(
            f"{distinct[code]!r} in {source.cell_namer(column, codes)(code)} is not a time of day."
        )
    return np.array([time for _, time, _ in clocks], "m8[us]")[codes]


def whole_numbers(source: Source, column: str, least: int, most: int) -> np.ndarray:
    """Return a column of whole numbers, each of which must lie in a range."""
    values = cell_numbers.as_written(source, column)
    for row in np.flatnonzero(
        ~((least <= values) & (values <= most) & (np.floor(values) == values))
    )[:1]:
        raise InputError(
            f"Column {column!r} needs a whole number from {least} to {most} in {source.name_row(row)}, "
            f"but has {values[row]:g}."
        )
    return values.astype(np.int64)


def columns_by_part(names: Sequence[str]) -> dict[str, str]:
    """Return the column of each part of the time."""
    # Columns of other names are taken in the order year, month, day, hour, minute.
    part_of = parts_named(names)
    usual = COMPOSITES[0]
    second = part_of.get(names[1])
    if "day of year" in part_of.values() or (second == "day" and "month" not in part_of.values()):
        part_of = {c: "day of year" if part == "day" else part for c, part in part_of.items()}
        usual = ("year", "day of year", "hour", "minute")
    parts = {part_of.get(c, part): c for c, part in zip(names, usual, strict=False)}
    if tuple(sorted(parts)) not in (tuple(sorted(x)) for x in COMPOSITES) or len(parts) < len(
        names
    ):
        raise InputError(
            "Several time columns must be a date and a time of day, or a year and its quarter, "
            f"week, day of the year, or month, day, hour and minute; got {list(names)}."
        )
    return parts


def days_of_parts(source: Source, parts: dict[str, str]) -> np.ndarray:
    """Return the days that columns of years, months and the like make."""
    years = whole_numbers(source, parts["year"], 1000, datetime.MAXYEAR - 1)
    if column := parts.get("day of year"):
        first = (years - 1970).astype("M8[Y]")
        days = first + (whole_numbers(source, column, 1, 366) - 1).astype("m8[D]")
        return _within(source, days.astype("M8[us]"), first)
    if column := parts.get("week"):
        weeks, place = (
            whole_numbers(source, column, 0, 54),
            source.cell_namer(column, np.arange(len(source))),
        )
        return numeric_dates.of_weeks(
            numeric_dates.years_of_weeks(years, weeks, place), weeks, place
        )
    months = _months(source, parts.get("month") or parts["quarter"])
    first = (12 * (years - 1970) + months - 1).astype("M8[M]")
    wall = first.astype("M8[us]")
    if column := parts.get("day"):
        wall += (whole_numbers(source, column, 1, 31) - 1).astype("m8[D]")
        return _within(source, wall, first)
    return wall


def _months(source: Source, column: str) -> np.ndarray:
    """Return the numbers of the months in a column, or of the quarters' first months."""
    if source.kind(column) != "word":
        if PART_OF.get(key(column)) == "quarter":
            return 3 * whole_numbers(source, column, 1, 4) - 2
        return whole_numbers(source, column, 1, 12)
    distinct, codes = source.distinct_without_gaps(column)
    labels = list(map(str, distinct))
    numbers = list(map(year_parts.month, labels))
    if None in numbers:
        code = numbers.index(None)
        place = source.cell_namer(column, codes)(code)
        raise InputError(f"{labels[code]!r} in {place} is not a month.")
    year_parts.note_seasons(labels)
    return np.array(numbers)[codes]


def fiscal_months(
    source: Source, year_col: str, month_col: str, order: str
) -> tuple[np.ndarray, str]:
    """Return the months of years such as 2020-21, and the `order` that tells their first month.

    For later rows, that is known already.
    """
    labels, codes = source.distinct_without_gaps(year_col)
    years = [dates.fiscal_year(str(label)) for label in labels]
    if None in years:
        code = years.index(None)
        place = source.cell_namer(year_col, codes)(code)
        raise InputError(f"{labels[code]!r} in {place} is not a year such as 2020-21.")
    first_years, months = np.array(years)[codes], _months(source, month_col)
    if order.startswith("fiscal"):
        start = int(order.removeprefix("fiscal"))
    elif found := year_parts.start_of_fiscal_year(first_years, months):
        start = found
        note(
            f"By the order of the rows, the year {labels[0]} in column {year_col!r} begins in "
            f"{years[0]}-{start:02}."
        )
    else:
        raise InputError(
            f"Column {year_col!r} holds years that span two, and the order of {month_col!r} does "
            "not show in which month they begin. Name the months and list them in order of time, "
            "or give a column of dates."
        )
    counts = 12 * (year_parts.calendar_years(first_years, months, start) - 1970) + months - 1
    return counts.astype("M8[M]").astype("M8[us]"), f"fiscal{start}"


def _within(source: Source, days: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Return days, each of which must lie in its month or year."""
    outside = days.astype(periods.dtype) != periods
    if outside.any():
        row = outside.argmax()
        raise InputError(f"The day in {source.name_row(row)} lies past the end of {periods[row]}.")
    return days
