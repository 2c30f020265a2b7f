"""Reading the times that one or more of a table's columns hold."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jssm.data.column_names import key
from jssm.data.tables.source import Source
from jssm.data.tables.times import time_of_day, time_parts
from jssm.data.text import date_columns, dates, numerals, numeric_dates, publisher_marks
from jssm.data.text.numerals import Place
from jssm.data.time import zones
from jssm.errors import InputError
from jssm.notes import note

NAMES_A_DATE = re.compile("date|datum|fecha|^(ds|day|week|month|period|timestamp)$")
_DURATION = re.compile(r"\d{1,6} days( \d\d:\d\d:\d\d(\.\d+)?)?")  # as pandas writes one
_FISCAL = "fiscal"


class Times(NamedTuple):
    """Each row's time, on the wall clock and in UTC. For times that are numbers, both are those.

    `spelling` says how the times were written. A fit keeps it, since a few later rows may not show
    it: 01/02/2020 alone could be in January or in February.

    | spelling | times such as |
    |---|---|
    | "dmy", "mdy" | 31/01/2020, 01/31/2020 |
    | "quarters" | 1/2020 |
    | "yyyymm", or another form of `numeric_dates` | 202001 |
    | "fiscal4" | 2020-21 beside Apr, where the years begin in month 4 |
    | "decimal4" | 2020.0833, with 4 decimals |
    | "dmy hhmm" | 31/01/2020 beside 1530; the form of the time of day follows a space |
    """

    wall: np.ndarray
    instants: np.ndarray
    zone: str | None = None
    spelling: str | None = None

    @classmethod
    def without_zone(cls, times: np.ndarray, spelling: str | None = None) -> Times:
        """Return times that have no zone."""
        return cls(times, times, None, spelling)

    @property
    def dated(self) -> bool:
        """Whether they are dates."""
        return self.wall.dtype.kind == "M"

    def take(self, rows: np.ndarray) -> Times:
        """Return the times of some rows."""
        return self._replace(wall=self.wall[rows], instants=self.instants[rows])


def holds_fiscal_years(source: Source, column: str) -> bool:
    """Tell whether all of a column's labels with digits are years such as 2020-21."""
    if not source.is_text(column) or len(source) == 0:
        return False
    if not dates.fiscal_year(str(source.frame[column][0]).strip()):
        return False
    labels = [str(label) for label in source.distinct(column).values]
    return all(dates.fiscal_year(label) for label in labels if re.search(r"\d", label))


def holds_numeric_days(source: Source, column: str) -> bool:
    """Tell whether a column begins with a day such as 20240102."""
    if source.kind(column) != "number" or len(source) == 0:
        return False
    first = str(source.frame[column][0]).strip().removesuffix(".0")
    return bool(re.fullmatch(r"\d{8}", first)) and dates.is_date(first)


def read(
    source: Source, columns: Sequence[str], dated: bool | None = None, spelling: str | None = None
) -> Times:
    """Return the times in some columns. With no columns, the rows are counted from 1.

    `dated` says whether the times are dates or numbers, if that is known. For later rows, it and
    `spelling` are those of the fitted table.
    """
    if len(source) == 0:
        raise InputError("The table has no rows.")
    if not columns:
        return Times.without_zone(np.arange(1.0, len(source) + 1))
    day_spelling, _, clock_form = (spelling or "").partition(" ")
    if len(columns) == 1:
        return _of_one_column(source, columns[0], dated, day_spelling or None)
    first, second = columns[:2]
    if len(columns) == 2 and holds_fiscal_years(source, first):
        return _of_fiscal_months(source, first, second, day_spelling)
    if source.kind(first) == "date" or holds_numeric_days(source, first):
        days = _of_one_column(source, first, True, day_spelling or None)
        return _with_time_of_day(days, source, second, None, clock_form)
    column_of = time_parts.columns_by_part(columns)
    days = Times.without_zone(time_parts.days_of_parts(source, column_of))
    if "hour" not in column_of:
        return days
    return _with_time_of_day(days, source, column_of["hour"], column_of.get("minute"), clock_form)


def _of_fiscal_months(source: Source, year_col: str, month_col: str, spelling: str) -> Times:
    known_start = int(spelling.removeprefix(_FISCAL)) if spelling.startswith(_FISCAL) else None
    months, start = time_parts.fiscal_months(source, year_col, month_col, known_start)
    return Times.without_zone(months, f"{_FISCAL}{start}")


def _with_time_of_day(
    days: Times, source: Source, hour_col: str, minute_col: str | None, clock_form: str
) -> Times:
    """Add a column such as "15:30", 1530 or 15 to some days, and any column of minutes."""
    spelling = days.spelling
    if source.kind(hour_col) == "clock":
        wall = days.wall + time_parts.clock_times(source, hour_col)
    else:
        clock_form = clock_form or time_of_day.form_of(source, hour_col)
        wall = days.wall + time_parts.clock_numbers(source, hour_col, clock_form)
        if clock_form != "hh":
            spelling = f"{spelling or ''} {clock_form}"
    if minute_col is not None:
        wall += time_parts.whole_numbers(source, minute_col, 0, 59).astype("m8[m]")
    instants = zones.to_instants(wall, days.zone) if days.zone else wall
    return Times(wall, instants, days.zone, spelling)


def _of_one_column(source: Source, column: str, dated: bool | None, spelling: str | None) -> Times:
    """Read a column of dates, of text or of numbers. Each distinct value is read once."""
    is_text = source.is_text(column)
    if not is_text and source.kind(column) == "date":
        return _of_typed_dates(source, column)
    values, indices = source.distinct_without_gaps(column)
    texts, name_cell = list(map(str, values)), source.cell_namer(column, indices)
    if is_text and all(map(_DURATION.fullmatch, texts)):
        return Times.without_zone(np.array(list(map(_seconds_in, texts)))[indices])
    texts = _without_flags(texts, name_cell)
    if spelling is None and _are_fiscal_years(texts, dated):
        texts = _as_first_years(texts, column)
    if is_text and source.kind(column) != "number" and not _are_years(texts):
        wall, offsets, spelling = date_columns.read(texts, source.style, name_cell, spelling)
        if offsets is None:
            return Times(wall, wall, None, spelling).take(indices)
        return Times(wall, wall - offsets, "UTC", spelling).take(indices)
    if is_text:
        numbers = numerals.read_numbers(texts, source.style, name_cell)
    else:
        numbers = np.array(values, float)
    is_finite = np.abs(numbers) < 1e300  # Larger ones would overflow in the gaps between them.
    if not is_finite.all():
        index = int(is_finite.argmin())
        raise InputError(f"{texts[index]!r} in {name_cell(index)} is not a time.")
    if dated is False:
        return Times.without_zone(numbers[indices])
    times = _of_numbers(numbers, column, name_cell, dated, spelling)
    return Times.without_zone(times.wall[indices], times.spelling)


def _of_numbers(
    numbers: np.ndarray, column: str, name_cell: Place, dated: bool | None, spelling: str | None
) -> Times:
    """Read distinct numbers as dates if they are like 202001, or a spreadsheet's 43831."""
    part = time_parts.last_part_named(column)
    form = numeric_dates.form_of(numbers, part)
    if spelling and spelling.startswith("yyyy") and numbers.min() >= 1600:
        form = spelling
    elif form == "yyyyww" and part != "week" and numeric_dates.has_years_of_thirteen(numbers):
        raise InputError(
            f"Each year in column {column!r} ends at 13, so it may hold weeks, periods of four "
            "weeks, or months and a total. Name the column 'week' or 'month', or give dates."
        )
    if form is not None:
        return Times.without_zone(numeric_dates.read(numbers, form, name_cell), form)
    expects_dates = bool(dated or NAMES_A_DATE.search(key(column)))
    days = numeric_dates.serial_days(numbers, column, expects_dates)
    return Times.without_zone(numbers if days is None else days)


def _of_typed_dates(source: Source, column: str) -> Times:
    is_empty = source.absent(column)
    if is_empty.any():
        raise InputError(f"Column {column!r} is empty in {source.name_row(is_empty.argmax())}.")
    values = source.frame[column]
    zone = getattr(values.dtype, "time_zone", None)
    if not zone:
        return Times.without_zone(_in_microseconds(values))
    wall = _in_microseconds(values.dt.replace_time_zone(None))
    instants = _in_microseconds(values.dt.convert_time_zone("UTC").dt.replace_time_zone(None))
    # pandas keeps a zone as an object, whose text may be no zone's name.
    native_type = getattr(values.to_native(), "dtype", None)
    if zone_object := getattr(native_type, "tz", None):
        zone = zones.name_of(zone_object, wall, instants)
    return Times(wall, instants, zone)


def _in_microseconds(naive_dates: nw.Series) -> np.ndarray:
    return naive_dates.to_numpy().astype("M8[us]", copy=False)


def _are_years(texts: Sequence[str]) -> bool:
    return all(len(text) == 4 and text.isdecimal() for text in texts)


def _are_fiscal_years(texts: Sequence[str], dated: bool | None) -> bool:
    """Tell whether all labels span two years. A lone 2001-02 is a month, unless years are due."""
    is_month = len(texts) == 1 and dated is not False and dates.is_date(texts[0])
    return not is_month and all(map(dates.fiscal_year, texts))


def _as_first_years(fiscal_years: list[str], column: str) -> list[str]:
    """Return 2020 for 2020-21, with a note."""
    years = [str(dates.fiscal_year(text)) for text in fiscal_years]
    note(f"Column {column!r} holds years that span two: {fiscal_years[0]} is read as {years[0]}.")
    return years


def _seconds_in(duration: str) -> float:
    days, _, clock = duration.partition(" days")
    return 86_400 * int(days) + dates.split_clock(clock).since_midnight.total_seconds()


def _without_flags(texts: list[str], name_cell: Place) -> list[str]:
    """Return times such as 2024 [p] as plain ones, with a note."""
    labels_and_flags = list(map(publisher_marks.split_time, texts))
    for index, (label, flag) in enumerate(labels_and_flags):
        if flag and label not in flag:  # The World Bank writes 1990 [YR1990], which is no flag.
            note(
                f"The time {label} in {name_cell(index)} has the flag "
                f"{publisher_marks.explained(flag)}. Its values, and those of any like it, "
                "are used as they stand."
            )
            break
    return [label for label, _ in labels_and_flags]
