"""Reading the times that one or more of a table's columns hold."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jssm.data.column_names import key
from jssm.data.notes import note
from jssm.data.tables.source import Source
from jssm.data.tables.times import time_of_day, time_parts
from jssm.data.text import date_columns, dates, marks, numerals, numeric_dates
from jssm.data.text.numerals import Place
from jssm.data.time import zones
from jssm.errors import InputError

_DURATION = re.compile(r"\d{1,6} days( \d\d:\d\d:\d\d(\.\d+)?)?")  # as pandas writes one
DATE_NAMES = "date|datum|fecha|^(ds|day|week|month|period|timestamp)$"


class Times(NamedTuple):
    """Each row's time: on the wall clock and in UTC, or a number twice."""

    wall: np.ndarray
    instants: np.ndarray
    zone: str | None = None
    # How they were written, which a few later rows may not show. First comes the order of day,
    # month and year in text, "quarters" for 1/2020, or the form of `packed` numbers. After a space
    # may follow the form of a time of day, as in "dmy hhmm". Fiscal years give their first month,
    # as in "fiscal4", and decimal years their number of decimals, as in "decimal4".
    order: str | None = None

    @classmethod
    def plain(cls, times: np.ndarray) -> "Times":
        """Return times that have no zone."""
        return cls(times, times)

    @property
    def dated(self) -> bool:
        """Whether they are dates."""
        return self.wall.dtype.kind == "M"


def holds_fiscal_years(source: Source, column: str) -> bool:
    """Tell whether all of a column's labels with digits are years such as 2020-21."""
    if not source.is_text(column) or len(source) == 0:
        return False
    if not dates.fiscal_year(str(source.frame[column][0]).strip()):
        return False
    labels = [str(label) for label in source.distinct(column)[0]]
    return all(dates.fiscal_year(label) for label in labels if re.search(r"\d", label))


def holds_packed_days(source: Source, column: str) -> bool:
    """Tell whether a column begins with a day such as 20240102."""
    if source.kind(column) != "number" or len(source) == 0:
        return False
    first = str(source.frame[column][0]).strip().removesuffix(".0")
    return bool(re.fullmatch(r"\d{8}", first)) and dates.is_date(first)


def read(
    source: Source, names: Sequence[str], dated: bool | None = None, order: str | None = None
) -> Times:
    """Return the times in some columns; in none, the rows' numbers.

    For later rows, `dated` and `order` are those of the fitted table.
    """
    if len(source) == 0:
        raise InputError("The table has no rows.")
    if not names:
        return Times.plain(np.arange(1.0, len(source) + 1))
    order, _, clock_form = (order or "").partition(" ")
    if len(names) == 1:
        return _of_column(source, names[0], dated, order or None)
    if len(names) == 2 and holds_fiscal_years(source, names[0]):
        months, order = time_parts.fiscal_months(source, names[0], names[1], order)
        return Times.plain(months)._replace(order=order)
    if source.kind(names[0]) == "date" or holds_packed_days(source, names[0]):
        days, parts = _of_column(source, names[0], True, order or None), {"hour": names[1]}
    else:
        parts = time_parts.columns_by_part(names)
        days = Times.plain(time_parts.days_of_parts(source, parts))
    if "hour" not in parts:
        return days
    if source.kind(parts["hour"]) == "clock":
        time = time_parts.clock_times(source, parts["hour"])
    else:
        clock_form = clock_form or time_of_day.form_of(source, parts["hour"])
        time = time_parts.clock_numbers(source, parts["hour"], clock_form)
        if clock_form != "hh":
            days = days._replace(order=f"{days.order or ''} {clock_form}")
    wall = days.wall + time
    if "minute" in parts:
        wall += time_parts.whole_numbers(source, parts["minute"], 0, 59).astype("m8[m]")
    return days._replace(
        wall=wall, instants=zones.to_instants(wall, days.zone) if days.zone else wall
    )


def _of_column(source: Source, column: str, dated: bool | None, order: str | None) -> Times:
    if not source.is_text(column) and source.kind(column) == "date":
        return _of_dates(source, column)
    distinct, codes = source.distinct_without_gaps(column)
    texts, place = list(map(str, distinct)), source.cell_namer(column, codes)
    if source.is_text(column) and all(map(_DURATION.fullmatch, texts)):
        return Times.plain(np.array(list(map(_seconds, texts)))[codes])
    texts = _without_flags(texts, place)
    if order is None and _are_fiscal_years(texts, dated):
        label, texts = texts[0], [str(dates.fiscal_year(text)) for text in texts]
        note(f"Column {column!r} holds years that span two: {label} is read as {texts[0]}.")
    if source.is_text(column) and source.kind(column) != "number" and not _are_years(texts):
        wall, offsets, order = date_columns.read(texts, source.style, place, order)
        instants = wall if offsets is None else wall - offsets
        return Times(wall[codes], instants[codes], None if offsets is None else "UTC", order)
    own = source.is_text(column)
    numbers = numerals.numbers(texts, source.style, place) if own else np.array(distinct, float)
    for code in np.flatnonzero(~(np.abs(numbers) < 1e300))[:1]:
        raise InputError(f"{texts[code]!r} in {place(code)} is not a time.")
    if dated is False:
        return Times.plain(numbers[codes])
    part = time_parts.last_part_named(column)
    form = numeric_dates.form_of(numbers, part)
    if order and order.startswith("yyyy") and numbers.min() >= 1600:
        form = order
    elif form == "yyyyww" and part != "week" and numeric_dates.has_years_of_thirteen(numbers):
        raise InputError(
            f"Each year in column {column!r} ends at 13, so it may hold weeks, periods of four "
            "weeks, or months and a total. Name the column 'week' or 'month', or give dates."
        )
    if form is not None:
        return Times.plain(numeric_dates.read(numbers, form, place)[codes])._replace(order=form)
    found = numeric_dates.serial_days(
        numbers, column, bool(dated or re.search(DATE_NAMES, key(column)))
    )
    return Times.plain((numbers if found is None else found)[codes])


def _are_years(texts: Sequence[str]) -> bool:
    return all(len(text) == 4 and text.isdecimal() for text in texts)


def _are_fiscal_years(texts: Sequence[str], dated: bool | None) -> bool:
    """Tell whether all labels span two years. A lone 2001-02 is a month, unless years are due."""
    is_month = len(texts) == 1 and dated is not False and dates.is_date(texts[0])
    return not is_month and all(map(dates.fiscal_year, texts))


def _seconds(duration: str) -> float:
    days, _, clock = duration.partition(" days")
    return 86_400 * int(days) + dates.clock(clock)[1].total_seconds()


def _without_flags(texts: list[str], place: Place) -> list[str]:
    """Return times such as 2024 [p] as plain ones, with a note."""
    split = list(map(marks.split_time, texts))
    for code, (label, flag) in enumerate(split):
        if flag and label not in flag:  # The World Bank writes 1990 [YR1990].
            note(
                f"The time {label} in {place(code)} has the flag {marks.explained(flag)}. Its "
                "values, and those of any like it, are used as they stand."
            )
            break
    return [label for label, _ in split]


def _of_dates(source: Source, column: str) -> Times:
    values = source.frame[column]
    for row in np.flatnonzero(source.absent(column))[:1]:
        raise InputError(f"Column {column!r} is empty in {source.name_row(row)}.")
    zone = getattr(values.dtype, "time_zone", None)
    both = (
        [
            values.dt.replace_time_zone(None),
            values.dt.convert_time_zone("UTC").dt.replace_time_zone(None),
        ]
        if zone
        else [values]
    )
    wall, instants = (both[i].to_numpy().astype("M8[us]", copy=False) for i in (0, -1))
    if zone and (own := getattr(getattr(values.to_native(), "dtype", None), "tz", None)):
        zone = zones.name_of(own, wall, instants)
    return Times(wall, instants, zone)
