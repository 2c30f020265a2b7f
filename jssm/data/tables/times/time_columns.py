"""Finding the columns that hold a table's times."""

import re
from collections.abc import Sequence

import numpy as np

from jssm.data.column_names import TIME_NAMES, key
from jssm.data.notes import note
from jssm.data.tables import cell_numbers
from jssm.data.tables.source import Source
from jssm.data.tables.times import time_of_day
from jssm.data.tables.times.time_parts import COMPOSITES, PART_OF, parts_named
from jssm.data.tables.times.time_values import (
    DATE_NAMES,
    holds_fiscal_years,
    holds_packed_days,
    read,
)
from jssm.data.text import dates, marks, numeric_dates, year_parts
from jssm.data.time.calendar import DAY

_PERIOD_NAMES = "period|half|halfyear|semester|semestre|halbjahr"
_DAY_NAMES = "date|datum|fecha|yyyymmdd|^(ds|day)$"


def find(source: Source, among: Sequence[str], named: str | None = None) -> list[str]:
    """Return the columns that make the time, or none. If one is `named`, it is one of them."""
    usual = [column for column in among if key(column) in TIME_NAMES]
    usual.sort(key=lambda column: TIME_NAMES.index(key(column)))
    # As the last column, mm holds the values: millimetres.
    part_of = parts_named(list(source.types)) | parts_named(list(source.types)[-1:])
    parts = {part_of[c]: c for c in [*among[::-1], named] if c and c in part_of}
    # Beside a column that is named as the time, a date that never changes is that of the release.
    others = [c for c in among if not (usual and _is_one_date(source, c))]
    if not named and "month" in parts and (found := _fiscal_months(source, among, parts["month"])):
        return found
    dated = _column_of_dates(source, [named] if named else [*usual, *others])
    if dated is not None:
        hours = [c for c in among if source.kind(c) == "clock" or c == parts.get("hour")]
        hours = hours or _dividing_days(source, [dated], among)
        if hours and source.frame[dated].n_unique() < len(source):
            wall = read(source.take(np.arange(min(len(source) - 1, 50))), [dated]).wall
            if not (wall.view(np.int64) % DAY).any():
                return [dated, hours[0]]
        return [dated]
    # A part that is too large is a whole time, as 202001 is for a month.
    small = {p: c for p, c in parts.items() if p == "year" or not _is_large(source, c)}
    if "year" in small and "month" not in small and (column := _column_of_months(source, among)):
        # Under another header, it may tell of a year's value, as the month of its peak does.
        others = [small[part] for part in ("year", "quarter", "week") if part in small]
        if key(column) == "period" or time_of_day.subdivides(source, others, column):
            small["month"] = column
    small.pop("day of year", None)
    if column := _column_of_days_of_year(source, parts):
        small["day of year"] = column
    for composite in COMPOSITES:
        if small.keys() >= set(composite) and named in (None, *map(small.get, composite)):
            found = [small[part] for part in composite]
            daily = composite[-1] in ("day", "day of year")
            return found + _dividing_days(source, found, among) if daily else found
    days = [named] if named else [c for c in among if re.search(_DAY_NAMES, key(c))]
    for column in (c for c in days if holds_packed_days(source, c)):
        if hours := _dividing_days(source, [column], among, parts.get("hour")):
            return [column, *hours]
    like = [c for c in among if key(c) in PART_OF or re.search(DATE_NAMES + "|^year", key(c))]
    found = [named] if named else (usual + [c for c in like if _is_large(source, c)])[:1]
    return found or _by_content(source, among) or _column_of_fiscal_years(source, among)


def _column_of_months(source: Source, among: Sequence[str]) -> str | None:
    """Return a column of labels such as M01, S02, Jan or DJF, under a header other than month."""
    for column in (c for c in among[:30] if source.kind(c) == "word"):
        first = str(source.frame[column][0]).strip()
        if not (year_parts.month(first) or year_parts.WHOLE_YEAR.fullmatch(first)):
            continue
        labels = [str(label) for label in source.distinct(column)[0] if label is not None]
        if re.fullmatch(_PERIOD_NAMES, key(column)) or year_parts.are_months(labels):
            return column
    return None


def _fiscal_months(source: Source, among: Sequence[str], month_col: str) -> list[str]:
    """Return a column of years such as 2020-21 and that of their months, if no other has dates."""
    fiscal = [column for column in among[:30] if holds_fiscal_years(source, column)][:1]
    if not fiscal or fiscal == [month_col] or _is_large(source, month_col):
        return []
    others = [column for column in among if column not in fiscal]
    if any(source.kind(c) == "date" or _holds_calendar_years(source, c) for c in others):
        return []
    return [*fiscal, month_col]


def _holds_calendar_years(source: Source, column: str) -> bool:
    return PART_OF.get(key(column)) == "year" and source.kind(column) == "number"


def _dividing_days(
    source: Source, day_cols: Sequence[str], among: Sequence[str], hour_col: str | None = None
) -> list[str]:
    """Return the column with the time of day, if the rows of one day need it."""
    others = [column for column in among if column not in day_cols]
    clocks = time_of_day.candidates(source, others) + ([hour_col] if hour_col else [])
    return [c for c in clocks[:1] if time_of_day.subdivides(source, day_cols, c)]


def _column_of_days_of_year(source: Source, parts: dict[str, str]) -> str | None:
    """Return the column that counts days from the New Year, if it gives the years their steps."""
    column = parts.get("day of year") or (None if "month" in parts else parts.get("day"))
    if column is None or "year" not in parts or parts.keys() >= {"month", "day"}:
        return None
    if not source.kind(column) == source.kind(parts["year"]) == "number":
        return None
    years, days = _counts_in(source, parts["year"]), _counts_in(source, column)
    known = ~np.isnan(years + days)  # Totals have neither.
    years, days = years[known], days[known]
    if not known.any() or years.min() < 1000 or days.min() < 1 or days.max() > 366:
        return None
    # Under the plain header "day", they may count from anything unless they begin again each year.
    if "day of year" not in parts and (days.max() <= 31 or np.ptp(years) == 0):
        return None
    gaps = np.diff(np.unique(1000 * years + days))
    gaps = gaps[gaps < 366]
    if len(gaps) == 0:
        return None
    step = np.median(gaps)
    return column if step < (7 if "week" in parts else 28) and (gaps == step).mean() > 0.5 else None


def _counts_in(source: Source, column: str) -> np.ndarray:
    """Return a column's whole numbers, and NaN for whatever else it holds."""
    distinct, codes = source.distinct(column)
    texts = [str(value).removesuffix(".0") for value in distinct]
    return np.array([float(text) if text.isdecimal() else np.nan for text in texts])[codes]


def _column_of_fiscal_years(source: Source, among: Sequence[str]) -> list[str]:
    """Return a column of labels such as 2012/13, unless they may as well be ids."""
    for column in (c for c in among[:30] if source.kind(c) == "word"):
        labels = source.distinct(column)[0]
        is_time = len(labels) == len(source) or re.search("year|^fy$", key(column))
        if is_time and all(dates.fiscal_year(marks.split_time(str(x))[0]) for x in labels):
            return [column]
    return []


def _is_one_date(source: Source, column: str) -> bool:
    return source.kind(column) == "date" and len(source) > 1 == source.frame[column].n_unique()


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
        values = np.unique(cell_numbers.as_written(source, column))
        if len(values) < 4 or (values % 1).any() or not values.max() < 1e12:
            continue
        years = values[0] >= 1700 and values[-1] <= 2100 and (np.diff(values) == 1).all()
        if years or (np.median(np.diff(values)) in (1, 7) and numeric_dates.form_of(values, None)):
            note(f"Column {column!r} is the time. For another, give time_col or --time.")
            return [column]
    return []


def _is_large(source: Source, column: str) -> bool:
    first = source.frame[column].drop_nulls().head(1).to_list()
    return bool(first and re.fullmatch(r"\d{4,12}(\.\d*)?", str(first[0])))
