"""A table's times: which columns hold them, and what they are."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jssm.data import dates, numerals, packed, zones
from jssm.data.calendar import DAY, HOUR
from jssm.data.frames import TIME_NAMES, key
from jssm.data.notes import note
from jssm.data.numerals import Place
from jssm.data.source import Source

_PARTS = {
    "year": "year yr yyyy isoyear jahr annee année ano año anno",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month mon mo mm monthnumber monat mois mes mese",
    "week": "week wk weeknumber weekno weekofyear isoweek kw woche semaine semana",
    "day": "day dd dayofmonth tag jour dia día",
    "hour": "hour hr hh stunde heure hora",
    "minute": "minute min",
}
PART_OF = {name: part for part, names in _PARTS.items() for name in names.split()}
# The parts that make a time, the finest first.
_COMPOSITES = [
    ("year", "month", "day", "hour", "minute"),
    ("year", "month", "day", "hour"),
    ("year", "month", "day"),
    ("year", "week"),
    ("year", "month"),
    ("year", "quarter"),
]
_DATE_NAMES = "date|datum|fecha|^(ds|day|week|month|period|timestamp)$"


class Times(NamedTuple):
    """Each row's time: on the wall clock and in UTC, or a number twice."""

    wall: np.ndarray
    instants: np.ndarray
    zone: str | None = None
    order: str | None = None  # of day, month and year in text; or the form of `packed` numbers

    @classmethod
    def plain(cls, times: np.ndarray) -> "Times":
        """Return times that have no zone."""
        return cls(times, times)

    @property
    def dated(self) -> bool:
        """Whether they are dates."""
        return self.wall.dtype.kind == "M"


def columns(source: Source, among: Sequence[str], named: str | None = None) -> list[str]:
    """Return the columns that make the time, or none. If one is `named`, it is one of them."""
    usual = [column for name in TIME_NAMES for column in among if key(column) == name]
    parts = {PART_OF[key(c)]: c for c in [*among[::-1], named] if c and key(c) in PART_OF}
    dated = _column_of_dates(source, [named] if named else [*usual, *among])
    if dated is not None:
        hours = [c for c in among if source.kind(c) == "clock" or c == parts.get("hour")]
        if hours and source.frame[dated].n_unique() < len(source):
            wall = read(source.take(np.arange(min(len(source) - 1, 50))), [dated]).wall
            if not (wall.view(np.int64) % DAY).any():
                return [dated, hours[0]]
        return [dated]
    # A part that is too large is a whole time, as 202001 is for a month.
    small = {p: c for p, c in parts.items() if p == "year" or not _is_large(source, c)}
    for composite in _COMPOSITES:
        if small.keys() >= set(composite) and named in (None, *map(small.get, composite)):
            return [small[part] for part in composite]
    like = [c for c in among if key(c) in PART_OF or re.search(_DATE_NAMES + "|^year", key(c))]
    found = [named] if named else (usual + [c for c in like if _is_large(source, c)])[:1]
    return found or _by_content(source, among)


def _column_of_dates(source: Source, among: Sequence[str]) -> str | None:
    """Return the column of dates. Of several without a usual name, one with a likely name."""
    dated = [column for column in dict.fromkeys(among) if source.kind(column) == "date"]
    if len(dated) < 2 or key(dated[0]) in TIME_NAMES:
        return next(iter(dated), None)
    chosen = min(dated, key=lambda c: not re.search("date|day|week|month|period", key(c)))
    note(f"Of the dates in {dated}, {chosen!r} is the time. For another, give time_col or --time.")
    return chosen


def _by_content(source: Source, among: Sequence[str]) -> list[str]:
    """Return one of the first columns of numbers, if it holds successive years or packed dates."""
    numbers = [column for column in among[:30] if source.kind(column) == "number"]
    for column in numbers[: 3 * (len(numbers) > 1)]:
        if not _is_large(source, column) or source.absent(column).any():
            continue
        values = np.unique(source.numbers([column]))
        if len(values) < 4 or (values % 1).any() or not values.max() < 1e12:
            continue
        years = values[0] >= 1700 and values[-1] <= 2100 and (np.diff(values) == 1).all()
        if years or (np.median(np.diff(values)) in (1, 7) and packed.form_of(values, None)):
            note(f"Column {column!r} is the time. For another, give time_col or --time.")
            return [column]
    return []


def _is_large(source: Source, column: str) -> bool:
    first = source.frame[column].drop_nulls().head(1).to_list()
    return bool(first and re.fullmatch(r"\d{4,12}(\.\d*)?", str(first[0])))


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
    if len(names) == 1:
        return _of_column(source, names[0], dated, order)
    if source.kind(names[0]) != "date":
        return Times.plain(_of_parts(source, names))
    days, time = _of_column(source, names[0], True, order), _time_of_day(source, names[1])
    wall = days.wall + time
    return days._replace(wall=wall, instants=zones.to_instants(wall, days.zone or "UTC"))


def _placer(source: Source, column: str, codes: np.ndarray) -> Place:
    return lambda code: f"column {column!r}, {source.row((codes == code).argmax())},"


def _of_column(source: Source, column: str, dated: bool | None, order: str | None) -> Times:
    if not source.is_text(column) and source.kind(column) == "date":
        return _of_dates(source, column)
    distinct, codes = source.distinct(column)
    texts, place = list(map(str, distinct)), _placer(source, column, codes)
    if source.is_text(column) and source.kind(column) != "number":
        wall, offsets, order = dates.read(texts, source.style, place, order)
        instants = wall if offsets is None else wall - offsets
        return Times(wall[codes], instants[codes], None if offsets is None else "UTC", order)
    own = source.is_text(column)
    numbers = numerals.numbers(texts, source.style, place) if own else np.array(distinct, float)
    for code in np.flatnonzero(~(np.abs(numbers) < 1e300))[:1]:
        raise ValueError(f"{texts[code]!r} in {place(code)} is not a time.")
    if dated is False:
        return Times.plain(numbers[codes])
    form = packed.form_of(numbers, PART_OF.get(packed.part_named(key(column))))
    if order and order.startswith("yyyy") and numbers.min() >= 1600:
        form = order
    if form is not None:
        return Times.plain(packed.read(numbers, form, place)[codes])._replace(order=form)
    found = packed.serial_days(numbers, column, bool(dated or re.search(_DATE_NAMES, key(column))))
    return Times.plain((numbers if found is None else found)[codes])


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


def _time_of_day(source: Source, column: str) -> np.ndarray:
    if source.kind(column) != "clock":
        return (_whole(source, column, 0, 24) * HOUR).astype("m8[us]")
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


def _of_parts(source: Source, names: Sequence[str]) -> np.ndarray:
    """Return the times that columns of years, months and the like make."""
    # Columns of other names are taken in the order year, month, day, hour, minute.
    parts = {PART_OF.get(key(c), usual): c for c, usual in zip(names, _COMPOSITES[0], strict=False)}
    if tuple(sorted(parts)) not in (tuple(sorted(x)) for x in _COMPOSITES) or len(parts) < len(
        names
    ):
        raise ValueError(
            "Several time columns must be a date and a time of day, or a year and its quarter, "
            f"week, or month, day, hour and minute; got {list(names)}."
        )
    years = _whole(source, parts["year"], 1000, datetime.MAXYEAR - 1)
    if column := parts.get("week"):
        weeks, place = (
            _whole(source, column, 0, 54),
            _placer(source, column, np.arange(len(source))),
        )
        return packed.of_weeks(packed.years_of_weeks(years, weeks, place), weeks, place)
    column = parts.get("month") or parts["quarter"]
    if source.kind(column) == "word":
        distinct, codes = source.distinct(column)
        numbers = [dates.month(str(x)) for x in distinct]
        for code in (code for code, number in enumerate(numbers) if number is None):
            raise ValueError(
                f"{distinct[code]!r} in {_placer(source, column, codes)(code)} is not a month."
            )
        months = np.array(numbers)[codes]
    else:
        months = (
            _whole(source, column, 1, 12)
            if "month" in parts
            else 3 * _whole(source, column, 1, 4) - 2
        )
    first = (12 * (years - 1970) + months - 1).astype("M8[M]")
    wall = first.astype("M8[us]")
    if column := parts.get("day"):
        wall += (_whole(source, column, 1, 31) - 1).astype("m8[D]")
        for row in np.flatnonzero(wall.astype("M8[M]") != first)[:1]:
            raise ValueError(f"The day in {source.row(row)} lies past the end of {first[row]}.")
    if column := parts.get("hour"):
        wall += _time_of_day(source, column)
    return (
        wall + _whole(source, parts["minute"], 0, 59).astype("m8[m]") if "minute" in parts else wall
    )
