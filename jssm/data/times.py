"""Reading the times that one or more of a table's columns hold."""

import datetime
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jssm.data import dates, marks, numerals, packed, time_of_day, year_parts, zones
from jssm.data.frames import key
from jssm.data.notes import note
from jssm.data.numerals import Place
from jssm.data.source import Source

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
    labels = [str(label) for label in source.coded(column)[0]]
    return all(dates.fiscal_year(label) for label in labels if re.search(r"\d", label))


def holds_packed_days(source: Source, column: str) -> bool:
    """Tell whether a column begins with a day such as 20240102."""
    if source.kind(column) != "number" or len(source) == 0:
        return False
    first = str(source.frame[column][0]).strip().removesuffix(".0")
    return bool(re.fullmatch(r"\d{8}", first)) and dates.is_date(first)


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


def read(
    source: Source, names: Sequence[str], dated: bool | None = None, order: str | None = None
) -> Times:
    """Return the times in some columns; in none, the rows' numbers.

    For later rows, `dated` and `order` are those of the fitted table.
    """
    if len(source) == 0:
        raise ValueError("The table has no rows.")
    if not names:
        return Times.plain(np.arange(1.0, len(source) + 1))
    order, _, clock_form = (order or "").partition(" ")
    if len(names) == 1:
        return _of_column(source, names[0], dated, order or None)
    if len(names) == 2 and holds_fiscal_years(source, names[0]):
        return _of_fiscal_months(source, names[0], names[1], order)
    if source.kind(names[0]) == "date" or holds_packed_days(source, names[0]):
        days, parts = _of_column(source, names[0], True, order or None), {"hour": names[1]}
    else:
        parts = _parts_of(names)
        days = Times.plain(_days_of_parts(source, parts))
    if "hour" not in parts:
        return days
    if source.kind(parts["hour"]) == "clock":
        time = _of_clock_times(source, parts["hour"])
    else:
        clock_form = clock_form or time_of_day.form_of(source, parts["hour"])
        time = _of_clock_numbers(source, parts["hour"], clock_form)
        if clock_form != "hh":
            days = days._replace(order=f"{days.order or ''} {clock_form}")
    wall = days.wall + time
    if "minute" in parts:
        wall += _whole(source, parts["minute"], 0, 59).astype("m8[m]")
    return days._replace(
        wall=wall, instants=zones.to_instants(wall, days.zone) if days.zone else wall
    )


def _placer(source: Source, column: str, codes: np.ndarray) -> Place:
    return lambda code: f"column {column!r}, {source.row((codes == code).argmax())},"


def _of_column(source: Source, column: str, dated: bool | None, order: str | None) -> Times:
    if not source.is_text(column) and source.kind(column) == "date":
        return _of_dates(source, column)
    distinct, codes = source.distinct(column)
    texts, place = list(map(str, distinct)), _placer(source, column, codes)
    if source.is_text(column) and all(map(_DURATION.fullmatch, texts)):
        return Times.plain(np.array(list(map(_seconds, texts)))[codes])
    texts = _without_flags(texts, place)
    if order is None and _are_fiscal_years(texts, dated):
        label, texts = texts[0], [str(dates.fiscal_year(text)) for text in texts]
        note(f"Column {column!r} holds years that span two: {label} is read as {texts[0]}.")
    if source.is_text(column) and source.kind(column) != "number" and not _are_years(texts):
        wall, offsets, order = dates.read(texts, source.style, place, order)
        instants = wall if offsets is None else wall - offsets
        return Times(wall[codes], instants[codes], None if offsets is None else "UTC", order)
    own = source.is_text(column)
    numbers = numerals.numbers(texts, source.style, place) if own else np.array(distinct, float)
    for code in np.flatnonzero(~(np.abs(numbers) < 1e300))[:1]:
        raise ValueError(f"{texts[code]!r} in {place(code)} is not a time.")
    if dated is False:
        return Times.plain(numbers[codes])
    part = last_part_named(column)
    form = packed.form_of(numbers, part)
    if order and order.startswith("yyyy") and numbers.min() >= 1600:
        form = order
    elif form == "yyyyww" and part != "week" and packed.has_years_of_thirteen(numbers):
        raise ValueError(
            f"Each year in column {column!r} ends at 13, so it may hold weeks, periods of four "
            "weeks, or months and a total. Name the column 'week' or 'month', or give dates."
        )
    if form is not None:
        return Times.plain(packed.read(numbers, form, place)[codes])._replace(order=form)
    found = packed.serial_days(numbers, column, bool(dated or re.search(DATE_NAMES, key(column))))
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
        raise ValueError(f"Column {column!r} is empty in {source.row(row)}.")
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


def _of_clock_numbers(source: Source, column: str, form: str) -> np.ndarray:
    if form == "hh":
        return _whole(source, column, 0, 24).astype("m8[h]")
    numbers = source.numbers([column])[:, 0]
    seconds = time_of_day.seconds(numbers, form)
    if np.isnan(seconds).any():
        row = np.isnan(seconds).argmax()
        raise ValueError(
            f"Column {column!r} needs a time of day as {form} in {source.row(row)}, but has "
            f"{numbers[row]:g}."
        )
    return seconds.astype(np.int64).astype("m8[s]")


def _of_clock_times(source: Source, column: str) -> np.ndarray:
    distinct, codes = source.distinct(column)
    clocks = [dates.clock(str(x)) for x in distinct]
    for code in (code for code, (rest, *_) in enumerate(clocks) if rest):
        raise ValueError(
            f"{distinct[code]!r} in {_placer(source, column, codes)(code)} is not a time of day."
        )
    return np.array([time for _, time, _ in clocks], "m8[us]")[codes]


def _whole(source: Source, column: str, least: int, most: int) -> np.ndarray:
    values = source.numbers([column])[:, 0]
    for row in np.flatnonzero(
        ~((least <= values) & (values <= most) & (np.floor(values) == values))
    )[:1]:
        raise ValueError(
            f"Column {column!r} needs a whole number from {least} to {most} in {source.row(row)}, "
            f"but has {values[row]:g}."
        )
    return values.astype(np.int64)


def _parts_of(names: Sequence[str]) -> dict[str, str]:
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
        raise ValueError(
            "Several time columns must be a date and a time of day, or a year and its quarter, "
            f"week, day of the year, or month, day, hour and minute; got {list(names)}."
        )
    return parts


def _days_of_parts(source: Source, parts: dict[str, str]) -> np.ndarray:
    """Return the days that columns of years, months and the like make."""
    years = _whole(source, parts["year"], 1000, datetime.MAXYEAR - 1)
    if column := parts.get("day of year"):
        first = (years - 1970).astype("M8[Y]")
        days = first + (_whole(source, column, 1, 366) - 1).astype("m8[D]")
        return _within(source, days.astype("M8[us]"), first)
    if column := parts.get("week"):
        weeks, place = (
            _whole(source, column, 0, 54),
            _placer(source, column, np.arange(len(source))),
        )
        return packed.of_weeks(packed.years_of_weeks(years, weeks, place), weeks, place)
    months = _months(source, parts.get("month") or parts["quarter"])
    first = (12 * (years - 1970) + months - 1).astype("M8[M]")
    wall = first.astype("M8[us]")
    if column := parts.get("day"):
        wall += (_whole(source, column, 1, 31) - 1).astype("m8[D]")
        return _within(source, wall, first)
    return wall


def _months(source: Source, column: str) -> np.ndarray:
    """Return the numbers of the months in a column, or of the quarters' first months."""
    if source.kind(column) != "word":
        if PART_OF.get(key(column)) == "quarter":
            return 3 * _whole(source, column, 1, 4) - 2
        return _whole(source, column, 1, 12)
    distinct, codes = source.distinct(column)
    labels = list(map(str, distinct))
    numbers = list(map(year_parts.month, labels))
    if None in numbers:
        code = numbers.index(None)
        place = _placer(source, column, codes)(code)
        raise ValueError(f"{labels[code]!r} in {place} is not a month.")
    year_parts.note_seasons(labels)
    return np.array(numbers)[codes]


def _of_fiscal_months(source: Source, year_col: str, month_col: str, order: str) -> Times:
    """Return the months of years such as 2020-21, whose first month `order` may know already."""
    labels, codes = source.distinct(year_col)
    years = [dates.fiscal_year(str(label)) for label in labels]
    if None in years:
        code = years.index(None)
        place = _placer(source, year_col, codes)(code)
        raise ValueError(f"{labels[code]!r} in {place} is not a year such as 2020-21.")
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
        raise ValueError(
            f"Column {year_col!r} holds years that span two, and the order of {month_col!r} does "
            "not show in which month they begin. Name the months and list them in order of time, "
            "or give a column of dates."
        )
    counts = 12 * (year_parts.calendar_years(first_years, months, start) - 1970) + months - 1
    return Times.plain(counts.astype("M8[M]").astype("M8[us]"))._replace(order=f"fiscal{start}")


def _within(source: Source, days: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Return days, each of which must lie in its month or year."""
    outside = days.astype(periods.dtype) != periods
    if outside.any():
        row = outside.argmax()
        raise ValueError(f"The day in {source.row(row)} lies past the end of {periods[row]}.")
    return days
