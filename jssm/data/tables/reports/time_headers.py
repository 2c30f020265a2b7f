"""Tables whose headers are times, turned into long ones.

There are two forms:

| headers | a row holds |
|---|---|
| `product, 2020-01, 2020-02, ...` | a series |
| `year, Jan, Feb, ..., Dec` | a year of a series |
"""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jssm.data.column_names import TIME_NAMES, key
from jssm.data.tables import cell_numbers
from jssm.data.tables.reports import totals
from jssm.data.tables.reports.mixed_frequencies import YEAR
from jssm.data.tables.source import Source
from jssm.data.tables.times.time_parts import PART_OF
from jssm.data.text import dates, numerals, publisher_marks, year_parts
from jssm.errors import InputError
from jssm.notes import note

_YEAR_AS_HEADER = re.compile(r"1[7-9]\d\d|20\d\d")
_NAMES_A_YEAR = re.compile(r"year|season|saison|winter|jahr|^[fwc]y$")
_NAMES_A_WATER_YEAR = re.compile(r"wateryear|wateryr|^wy$")
_TOO_WIDE_FOR_MONTHS = 30  # columns


class _TimeHeaders(NamedTuple):
    """The columns whose headers are times."""

    columns: list[str]
    # If the headers are months: the column that holds each row's year, and each header's month.
    year_col: str | None = None
    months: Sequence[int] = ()
    first_month: int = 1  # in which a row's year begins


def to_long(source: Source, monthly: bool = False, allows_one_date: bool = False) -> Source:
    """Return a table whose headers are times as a long one, and any other table as it is.

    If the series are known to be `monthly`, the headers 1 to 12 are months. An update may bring
    a single date, so it `allows_one_date`.
    """
    if len(source.header_levels) > 1 and not source.has_times:
        source = _named_by_lowest_dates(source)
    time_named = [name for name in source.types if key(name) in TIME_NAMES or key(name) in PART_OF]
    headers = _month_headers(source, time_named, monthly)
    if headers is None and not time_named:
        headers = _date_headers(source, allows_one_date)
    if headers is None:
        return source
    across = set(headers.columns)
    others = [name for name in source.types if name not in across]
    if any(source.kind(name) == "date" for name in others if name != headers.year_col):
        return source
    kept = [name for name in others if name == headers.year_col or not totals.mentions_total(name)]
    return _unpivoted(totals.without_totals(source, headers.year_col), headers, kept)


def are_times(headers: Sequence[str]) -> bool:
    """Tell whether some headers are dates, or evenly spaced years."""
    if all(map(_YEAR_AS_HEADER.fullmatch, headers)):
        gaps = set(np.diff([int(header) for header in headers]))
        return len(headers) > 2 and len(gaps) == 1 and 0 not in gaps
    # A number such as 1185.5 reads as a month. It counts only if all are numbers of likely years.
    if any(map(numerals.is_number, headers)) and not all(map(_is_number_of_a_year, headers)):
        return False
    return len(set(headers)) > 1 and all(map(dates.is_period, headers))


def _is_number_of_a_year(header: str) -> bool:
    return numerals.is_number(header) and bool(_YEAR_AS_HEADER.match(header))


def _named_by_lowest_dates(source: Source) -> Source:
    """Name columns by their dates alone, if all lie under one header, as in ("sales", date)."""
    headers = {
        name: parts
        for name, parts in source.header_parts.items()
        if len(parts) > 1 and parts[-1] != ""
    }
    upper_levels = {parts[:-1] for parts in headers.values()}
    if len(upper_levels) != 1 or not headers.keys() <= source.types.keys():
        return source
    lowest = {name: str(parts[-1]) for name, parts in headers.items()}
    if any(numerals.is_number(text) or not dates.is_date(text) for text in lowest.values()):
        return source
    return _with_plain_headers(source, source.frame.rename(lowest))


def _with_plain_headers(source: Source, frame: nw.DataFrame) -> Source:
    return dataclasses.replace(source, frame=frame, header_parts={}, header_levels=())


def _date_headers(source: Source, allows_one_date: bool) -> _TimeHeaders | None:
    """Find headers such as 2020-01, 2020-02, or 2019, 2020, "2021 [p]"."""
    label_of = {name: _without_flag(name) for name in source.types if re.search(r"\d\d", name)}
    labels = list(label_of.values())
    if not labels:
        return None
    is_one_date = allows_one_date and len(labels) == 1 and dates.is_date(labels[0])
    if not is_one_date and not are_times(labels[:3]):
        return None
    return _TimeHeaders([name for name, label in label_of.items() if _is_period_or_year(label)])


def _is_period_or_year(label: str) -> bool:
    return dates.is_period(label) or bool(re.fullmatch(r"\d{4}", label))


def _without_flag(time: object) -> str:
    return publisher_marks.split_time(str(time)).value


def _month_headers(source: Source, time_named: list[str], monthly: bool) -> _TimeHeaders | None:
    """Find the twelve months or the four quarters as headers, beside a column of years."""
    if len(source.types) >= _TOO_WIDE_FOR_MONTHS:
        return None
    month_of = _months_of_headers(source, monthly)
    if len(month_of) not in (4, 12):
        return None
    year_col = _column_of_years(source, month_of, time_named)
    if not year_col:
        return None
    columns, first_month = list(month_of), _first_month(month_of)
    if first_month == 1:  # pivot() leaves them in the alphabet's order.
        columns.sort(key=lambda name: month_of[name])
    return _TimeHeaders(columns, year_col, [month_of[name] for name in columns], first_month)


def _months_of_headers(source: Source, monthly: bool) -> dict[str, int]:
    """Return the month of each header that names one: Jan or Q1; else 1 to 12; else DJF."""
    if by_name := {name: month for name in source.types if (month := dates.month_number(name))}:
        return by_name
    # Numbers are months only under that name, or if the series are known to be monthly.
    if monthly or [PART_OF.get(key(level)) for level in source.header_levels] == ["month"]:
        numbers = [name for name in source.types if re.fullmatch("0?[1-9]|1[012]", name)]
        if numbers:
            return {name: int(name) for name in numbers}
    by_season = {name: month for name in source.types if (month := year_parts.month_number(name))}
    return by_season if len(set(by_season.values())) == 12 else {}


def _first_month(month_of: dict[str, int]) -> int:
    """Return the month in which a row's year begins: 4 for Apr to Mar, and 1 if out of order."""
    months = list(month_of.values())
    are_in_order = (np.diff(months) % 12 == 12 // len(months)).all()
    return months[0] if are_in_order else 1


def _column_of_years(source: Source, month_of: dict[str, int], time_named: list[str]) -> str | None:
    """Return the column that gives the year of a row of months."""
    if len(time_named) > 1:
        return None
    if time_named and source.kind(time_named[0]) == "number":
        return time_named[0]
    for name in time_named or [name for name in source.types if name not in month_of]:
        if source.kind(name) not in ("number", "date", "word"):
            continue
        cells = map(_without_flag, source.distinct(name).values)
        labels = [cell for cell in cells if re.search(r"\d", cell)]  # This leaves out "Total".
        if not labels:
            continue
        if all(map(dates.fiscal_year, labels)):
            # Headers that begin with January or Q1 do not show where 2020-21 passes into 2021.
            return name if _first_month(month_of) > 1 else None
        if _NAMES_A_YEAR.search(key(name)) and all(map(YEAR.fullmatch, labels)):
            return name
    return None


def _unpivoted(source: Source, headers: _TimeHeaders, kept: list[str]) -> Source:
    """Return a row for each cell under the headers: the `kept` columns, its time, and "y"."""
    values = cell_numbers.measurements(source, headers.columns)
    rows, positions = np.nonzero(_is_within_series(values))
    added = {}
    if not kept and len(source) > 1:
        added["unique_id"] = rows
    added["month" if headers.year_col else "ds"] = np.array(headers.columns)[positions]
    added["y"] = values[rows, positions]
    if headers.year_col and headers.first_month > 1:
        years = _calendar_years(source, headers.year_col, headers)
        added[headers.year_col] = years[rows, positions]

    # A frame needs a column to have a length, so one stands in until the new ones are added.
    stand_in = [] if kept else headers.columns[:1]
    long = source.take(rows, kept + stand_in)
    library = source.frame.implementation
    columns = [nw.new_series(name, cells, backend=library) for name, cells in added.items()]
    frame = long.frame.with_columns(*columns).drop(stand_in)
    if headers.year_col and PART_OF.get(key(headers.year_col)) != "year":
        frame = frame.rename({headers.year_col: "year"})
    return _with_plain_headers(long, frame)


def _is_within_series(values: np.ndarray) -> np.ndarray:
    """Tell which cells lie from their row's first value to its last. An empty row keeps all."""
    is_filled = ~np.isnan(values)
    has_begun = np.logical_or.accumulate(is_filled, axis=1)
    has_more = np.logical_or.accumulate(is_filled[:, ::-1], axis=1)[:, ::-1]
    return (has_begun & has_more) | ~is_filled.any(axis=1, keepdims=True)


def _calendar_years(source: Source, year_col: str, headers: _TimeHeaders) -> np.ndarray:
    """Return the calendar's year of each cell, where a row's year begins after January."""
    cells, indices = source.distinct_without_gaps(year_col)
    labels, first_header = list(map(_without_flag, cells)), headers.columns[0]
    fiscal_years = [dates.fiscal_year(label) for label in labels]
    if all(fiscal_years):
        first_years = np.array(fiscal_years)[indices]
    elif _NAMES_A_WATER_YEAR.search(key(year_col)) and all(map(YEAR.fullmatch, labels)):
        first_years = np.array(labels, int)[indices] - 1
        note(
            f"A water year has the number of the year in which it ends, so {labels[0]} begins in "
            f"{first_header} {first_years[0]}. If yours do not, write them as 2020-21."
        )
    else:
        raise InputError(
            f"Each row begins in {first_header}, so its year could be that of its first months or "
            "of its last. Write the years as 2020-21, or give a long table with a column of dates."
        )
    months = np.array(headers.months)
    return year_parts.calendar_years(first_years[:, None], months, headers.first_month)
