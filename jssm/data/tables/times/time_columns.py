"""Finding the columns that hold a table's times."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from jssm.data.column_names import TIME_NAMES, YEARS, key
from jssm.data.tables import cell_numbers
from jssm.data.tables.source import Source
from jssm.data.tables.times import time_of_day, time_parts, time_values
from jssm.data.tables.times.time_parts import COMPOSITES, PART_OF
from jssm.data.text import dates, numeric_dates, publisher_marks, year_parts
from jssm.data.time.calendar import DAY
from jssm.notes import note

_NAMES_A_PERIOD = re.compile("period|half|halfyear|semester|semestre|halbjahr")
_NAMES_A_DAY = re.compile("date|datum|fecha|yyyymmdd|^(ds|day)$")
_NAMES_THE_TIME_OF_A_ROW = re.compile("date|day|week|month|period")
_FIRST_COLUMNS = 30  # Only these are searched for a time that has no telling header or type.
_FIRST_ROWS = 50  # These show whether dates have a time of day of their own.

ColumnOf = dict[str, str]  # the column of each part of a time, such as {"year": "Jahr"}


def find(source: Source, candidates: Sequence[str], named: str | None = None) -> list[str]:
    """Return the columns that make the time, or none. If one is `named`, it is one of them.

    The first of these rules that finds columns settles it.

    | rule | example |
    |---|---|
    | a fiscal year and its month | 2020-21, Apr |
    | dates, and any time of day | 2020-01-31, 15:30 |
    | the parts of a time | 2020, 1, 31 under year, month, day |
    | a day as a number, and its time of day | 20200131, 1530 |
    | a telling header | t, or yearmonth |
    | numbers that run like years or dates | 1990, 1991, 1992 |
    | fiscal years alone | 2012/13 |
    """
    column_of = _columns_named_as_parts(source, candidates, named)
    return (
        _fiscal_years_and_months(source, candidates, named, column_of)
        or _dates_and_clock(source, candidates, named, column_of)
        or _parts_of_a_time(source, candidates, named, column_of)
        or _numeric_days_and_clock(source, candidates, named, column_of)
        or _with_telling_header(source, candidates, named)
        or _running_numbers(source, candidates)
        or _fiscal_years(source, candidates)
    )


def _columns_named_as_parts(
    source: Source, candidates: Sequence[str], named: str | None
) -> ColumnOf:
    """Return the column of each part that a header names: the `named` one, or else the first."""
    headers = list(source.types)
    # The last column is judged without its neighbour. There, mm after hh is millimetres.
    part_of = time_parts.parts_named(headers) | time_parts.parts_named(headers[-1:])
    column_of: ColumnOf = {}
    for column in [named, *candidates]:
        if column and column in part_of:
            column_of.setdefault(part_of[column], column)
    return column_of


def _fiscal_years_and_months(
    source: Source, candidates: Sequence[str], named: str | None, column_of: ColumnOf
) -> list[str]:
    """Return a column of years such as 2020-21 and that of their months, if no other has dates."""
    if named or "month" not in column_of:
        return []
    month_col = column_of["month"]
    fiscal = [c for c in candidates[:_FIRST_COLUMNS] if time_values.holds_fiscal_years(source, c)]
    if not fiscal or fiscal[0] == month_col or _begins_with_long_number(source, month_col):
        return []
    others = [column for column in candidates if column != fiscal[0]]
    if any(source.kind(c) == "date" or _holds_calendar_years(source, c) for c in others):
        return []
    return [fiscal[0], month_col]


def _holds_calendar_years(source: Source, column: str) -> bool:
    return PART_OF.get(key(column)) == "year" and source.kind(column) == "number"


def _dates_and_clock(
    source: Source, candidates: Sequence[str], named: str | None, column_of: ColumnOf
) -> list[str]:
    """Return the column of dates, and that of the time of day if whole days repeat beside one."""
    date_col = _column_of_dates(source, [named] if named else _likely_first(source, candidates))
    if date_col is None:
        return []
    clocks = [c for c in candidates if source.kind(c) == "clock" or c == column_of.get("hour")]
    clocks = clocks or _clock_that_divides(source, [date_col], candidates)
    dates_repeat = bool(clocks) and source.frame[date_col].n_unique() < len(source)
    if dates_repeat and _holds_whole_days(source, date_col):
        return [date_col, clocks[0]]
    return [date_col]


def _with_usual_names(columns: Sequence[str]) -> list[str]:
    """Return the columns with a name such as "ds" or "date", the most usual first."""
    usual = [column for column in columns if key(column) in TIME_NAMES]
    return sorted(usual, key=lambda column: TIME_NAMES.index(key(column)))


def _likely_first(source: Source, candidates: Sequence[str]) -> list[str]:
    """Return the columns in which to look for dates, those with a usual name first."""
    usual = _with_usual_names(candidates)
    if not usual:
        return list(candidates)
    # Beside a column that is named as the time, a date that never changes is that of the release.
    return usual + [column for column in candidates if not _is_constant_date(source, column)]


def _is_constant_date(source: Source, column: str) -> bool:
    if source.kind(column) != "date" or len(source) < 2:
        return False
    return source.frame[column].n_unique() == 1


def _column_of_dates(source: Source, columns: Sequence[str]) -> str | None:
    """Return the column of dates. Of "loaded_at" and "month_start", that is the latter."""
    dated = [column for column in dict.fromkeys(columns) if source.kind(column) == "date"]
    if not dated:
        return None
    if len(dated) == 1 or key(dated[0]) in TIME_NAMES:
        return dated[0]
    likely = [column for column in dated if _NAMES_THE_TIME_OF_A_ROW.search(key(column))]
    chosen = likely[0] if likely else dated[0]
    note(f"Of the dates in {dated}, {chosen!r} is the time. For another, give time_col or --time.")
    return chosen


def _holds_whole_days(source: Source, date_col: str) -> bool:
    # The last row is left out, since it may be a total.
    first_rows = source.take(np.arange(min(len(source) - 1, _FIRST_ROWS)))
    wall = time_values.read(first_rows, [date_col]).wall
    return not (wall.view(np.int64) % DAY).any()


def _clock_that_divides(
    source: Source, day_cols: Sequence[str], candidates: Sequence[str], hour_col: str | None = None
) -> list[str]:
    """Return the column with the time of day if the rows of one day need it, or none."""
    clocks = time_of_day.candidates(source, [c for c in candidates if c not in day_cols])
    clock = clocks[0] if clocks else hour_col
    if clock is None or not time_parts.subdivides(source, day_cols, clock):
        return []
    return [clock]


def _parts_of_a_time(
    source: Source, candidates: Sequence[str], named: str | None, by_header: ColumnOf
) -> list[str]:
    """Return columns such as year and month, or year and week."""
    # Under the header "month", 202001 is a whole time and not a part.
    column_of = {
        part: column
        for part, column in by_header.items()
        if part == "year" or not _begins_with_long_number(source, column)
    }
    if "year" in column_of and "month" not in column_of:
        month_col = _months_under_other_header(source, candidates, column_of)
        if month_col:
            column_of["month"] = month_col
    column_of.pop("day of year", None)  # Its header is not enough; its values must show it.
    if day_col := _column_of_days_of_year(source, by_header):
        column_of["day of year"] = day_col
    for composite in COMPOSITES:
        if not column_of.keys() >= set(composite):
            continue
        columns = [column_of[part] for part in composite]
        if named is not None and named not in columns:
            continue
        if composite[-1] in ("day", "day of year"):
            return columns + _clock_that_divides(source, columns, candidates)
        return columns
    return []


def _months_under_other_header(
    source: Source, candidates: Sequence[str], column_of: ColumnOf
) -> str | None:
    """Return a column of labels such as M01, S02, Jan or DJF that divides the years.

    One that does not divide them may describe a year's value, as the month of its peak does.
    """
    column = next((c for c in candidates[:_FIRST_COLUMNS] if _holds_month_labels(source, c)), None)
    if not column:
        return None
    coarser = [column_of[part] for part in ("year", "quarter", "week") if part in column_of]
    is_part = key(column) == "period" or time_parts.subdivides(source, coarser, column)
    return column if is_part else None


def _holds_month_labels(source: Source, column: str) -> bool:
    if source.kind(column) != "word":
        return False
    first = str(source.frame[column][0]).strip()
    if not (year_parts.month_number(first) or year_parts.WHOLE_YEAR.fullmatch(first)):
        return False
    labels = [str(label) for label in source.distinct(column).values if label is not None]
    return bool(_NAMES_A_PERIOD.fullmatch(key(column))) or year_parts.are_months(labels)


def _column_of_days_of_year(source: Source, column_of: ColumnOf) -> str | None:
    """Return the column that counts days from the New Year, if it gives the years their steps."""
    if "year" not in column_of or ("month" in column_of and "day" in column_of):
        return None
    column = column_of.get("day of year") or column_of.get("day")
    if column is None or not source.kind(column) == source.kind(column_of["year"]) == "number":
        return None
    years, days = _counts_in(source, column_of["year"]), _counts_in(source, column)
    has_both = ~np.isnan(years + days)  # Totals have neither.
    years, days = years[has_both], days[has_both]
    if not has_both.any() or years.min() < 1000 or days.min() < 1 or days.max() > 366:
        return None
    # Under the plain header "day", they may count from anything unless they begin again each year.
    if "day of year" not in column_of and (days.max() <= 31 or np.ptp(years) == 0):
        return None
    # If the steps are as long as weeks or months, the columns of those are the better parts.
    shorter_than = 7 if "week" in column_of else 28
    return column if _have_regular_step(years, days, shorter_than) else None


def _have_regular_step(years: np.ndarray, days: np.ndarray, shorter_than: int) -> bool:
    """Tell whether most days within a year are one short step apart."""
    gaps = np.diff(np.unique(1000 * years + days))
    gaps = gaps[gaps < 366]  # The others lead into the next year.
    if len(gaps) == 0:
        return False
    step = np.median(gaps)
    return bool(step < shorter_than and (gaps == step).mean() > 0.5)


def _counts_in(source: Source, column: str) -> np.ndarray:
    """Return a column's whole numbers, and NaN for whatever else it holds."""
    values, indices = source.distinct(column)
    texts = [str(value).removesuffix(".0") for value in values]
    return np.array([float(text) if text.isdecimal() else np.nan for text in texts])[indices]


def _numeric_days_and_clock(
    source: Source, candidates: Sequence[str], named: str | None, column_of: ColumnOf
) -> list[str]:
    """Return a column of days such as 20200131 and that of their time of day, if there are both."""
    for column in [named] if named else [c for c in candidates if _NAMES_A_DAY.search(key(c))]:
        if not time_values.holds_numeric_days(source, column):
            continue
        if clock := _clock_that_divides(source, [column], candidates, column_of.get("hour")):
            return [column, *clock]
    return []


def _with_telling_header(source: Source, candidates: Sequence[str], named: str | None) -> list[str]:
    """Return the named column, one with a usual name, or one such as "yearmonth" of 202001."""
    if named:
        return [named]
    if usual := _with_usual_names(candidates):
        return usual[:1]
    for column in candidates:
        name = key(column)
        is_telling = name in PART_OF or time_values.NAMES_A_DATE.search(name)
        if (is_telling or name.startswith("year")) and _begins_with_long_number(source, column):
            return [column]
    return []


def _running_numbers(source: Source, candidates: Sequence[str]) -> list[str]:
    """Return one of the first three columns of numbers, if it runs like years or dates."""
    numbers = [column for column in candidates[:_FIRST_COLUMNS] if source.kind(column) == "number"]
    if len(numbers) < 2:  # The only column of numbers holds the values.
        return []
    for column in numbers[:3]:
        if _runs_like_times(source, column):
            note(f"Column {column!r} is the time. For another, give time_col or --time.")
            return [column]
    return []


def _runs_like_times(source: Source, column: str) -> bool:
    """Tell whether a column holds successive years, or numbers such as 202001, 202002."""
    if not _begins_with_long_number(source, column) or source.absent(column).any():
        return False
    values = np.unique(cell_numbers.as_written(source, column))
    if len(values) < 4 or (values % 1).any() or not values.max() < 1e12:
        return False
    gaps = np.diff(values)
    if YEARS[0] <= values[0] and values[-1] <= YEARS[1] and (gaps == 1).all():
        return True
    return np.median(gaps) in (1, 7) and numeric_dates.form_of(values, None) is not None


def _fiscal_years(source: Source, candidates: Sequence[str]) -> list[str]:
    """Return a column of labels such as 2012/13, unless they may as well be ids."""
    for column in candidates[:_FIRST_COLUMNS]:
        if source.kind(column) != "word":
            continue
        labels = source.distinct(column).values
        is_no_id = len(labels) == len(source) or re.search("year|^fy$", key(column))
        if is_no_id and all(map(_is_fiscal_year, labels)):
            return [column]
    return []


def _is_fiscal_year(cell: object) -> bool:
    return dates.fiscal_year(publisher_marks.split_time(str(cell)).value) is not None


def _begins_with_long_number(source: Source, column: str) -> bool:
    """Tell whether the first value has the digits of a year or a date, as 2020 and 202001 do."""
    first = source.frame[column].drop_nulls().head(1).to_list()
    return bool(first and re.fullmatch(r"\d{4,12}(\.\d*)?", str(first[0])))
