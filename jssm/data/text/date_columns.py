"""A column of dates, which together settle what one alone leaves open.

That is the order of day and month in 01/02/2020, the century of 01/02/65, and whether 2020-1 is a
month or a quarter. Each function takes the column's distinct spellings.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jssm.data.text import dates
from jssm.data.text.dates import Moment
from jssm.data.text.numerals import Place, Style
from jssm.data.time.calendar import DAY, Calendar
from jssm.errors import InputError
from jssm.notes import note

# A year and a number up to 4, as in 2020-1, 2020T1, 1/2020 or 1T 2020. T stands for trimestre.
_YEAR_THEN_NUMBER = re.compile(r"(?P<year>\d{4})(?:[-/ ]|[-/ ]?t)(?P<number>[1-4])")
_NUMBER_THEN_YEAR = re.compile(r"t?(?P<number>[1-4])(?:[-/ ]|t[-/ ]?)(?P<year>\d{4})")
# These need no order: a date that begins with its year, and a month such as 1/2020.
_SHOWS_ITS_ORDER = re.compile(r"\s*(?:\d{4}|t?\d\d?[-/ ]\d{4}$)", re.IGNORECASE)
# This stands in place of an order, to tell later rows that labels such as 2020-1 are no months.
_QUARTERS = "quarters"

# An order is chosen for its grid only if there are this many dates, and they fill this share of the
# grid, and that is twice what they fill under the other order.
_FEWEST_FOR_GRID = 4
_LEAST_FILLED = 0.5


class Dates(NamedTuple):
    """What a column's spellings stand for."""

    wall: np.ndarray  # the times as a wall clock shows them
    utc_offsets: np.ndarray | None  # if the spellings give them
    order: str | None  # for reading later rows alike. It is None if either order gives these dates.


def read(texts: Sequence[str], style: Style, place: Place, usual: str | None = None) -> Dates:
    """Read dates under the one order of day, month and year that suits them all.

    If two orders do, the `usual` one is taken, which is that of earlier rows. Failing that, it is
    the one under which the dates are evenly spaced.
    """
    quarters = _read_numbered_quarters(texts, usual)
    if quarters is not None:
        return Dates(quarters, None, _QUARTERS)

    readings = _complete_readings(texts, _possible_orders(texts, style), place)
    walls = {
        order: np.array([moment.wall for moment in reading], "M8[us]")
        for order, reading in readings.items()
    }
    has_full_year = any(re.search(r"\d{4}", dates.split_clock(text).rest) for text in texts)
    if not has_full_year:
        walls = {order: _in_one_century(wall) for order, wall in walls.items()}

    order: str | None
    if usual in walls:
        order = usual
    elif len(walls) == 1:
        (order,) = walls
    else:
        order = _order_with_grid(walls["dmy"], walls["mdy"], texts, style, place)
    applied = order or "dmy"
    return Dates(walls[applied], _utc_offsets(readings[applied], texts, place), order)


def _possible_orders(texts: Sequence[str], style: Style) -> list[str]:
    """Return the orders to try. A year of two digits comes first only if the user says so."""
    # Months such as 1/2020 get an order too, so that later rows do not pass for quarters.
    if all(_SHOWS_ITS_ORDER.match(text) for text in texts):
        return ["ymd"]
    if style.date_order:
        return [style.date_order]
    if "." in texts[0][:3]:  # Where 01.02.2020 is written, the day comes first.
        return ["dmy"]
    return ["dmy", "mdy"]


def _complete_readings(
    texts: Sequence[str], orders: list[str], place: Place
) -> dict[str, list[Moment]]:
    """Return the dates under each order that reads them all. There must be such an order."""
    readings = {order: [dates.moment(text, order) for text in texts] for order in orders}
    complete = {
        order: list(filter(None, reading))
        for order, reading in readings.items()
        if None not in reading
    }
    if complete:
        return complete
    best = min(readings.values(), key=lambda reading: reading.count(None))
    i = best.index(None)
    if dates.is_date(texts[i]):
        problem = "has another order than the other dates"
    else:
        problem = "is not a date"
    raise InputError(f"{texts[i][:80]!r} in {place(i)} {problem}. Write dates as 2020-01-31.")


def _utc_offsets(moments: list[Moment], texts: Sequence[str], place: Place) -> np.ndarray | None:
    """Return the offsets from UTC, which must be given for all times or for none."""
    offsets = [moment.utc_offset for moment in moments]
    if None not in offsets:
        return np.array(offsets, "m8[m]")
    if any(offset is not None for offset in offsets):
        i = offsets.index(None)
        raise InputError(f"{texts[i]!r} in {place(i)} has no UTC offset, but other times have one.")
    return None


def _read_numbered_quarters(texts: Sequence[str], usual: str | None) -> np.ndarray | None:
    """Return the quarters that labels such as 2020-T1 or 1/2020 name, unless they are months."""
    if usual not in (None, _QUARTERS):
        return None
    years, numbers = [], []
    for text in texts:
        label = text.strip().lower()
        match = _YEAR_THEN_NUMBER.fullmatch(label) or _NUMBER_THEN_YEAR.fullmatch(label)
        if match is None:
            return None
        years.append(int(match["year"]))
        numbers.append(int(match["number"]))
    are_known_quarters = usual == _QUARTERS or "t" in texts[0].lower()
    if not are_known_quarters:
        if max(numbers) < 4 or len(set(years)) < 2:
            return None
        note(
            f"{texts[0]!r} is read as a quarter, since no year goes past 4. If it is a month, "
            f"write it as {years[0]}-{numbers[0]:02}."
        )
    months = 12 * (np.array(years) - 1970) + 3 * (np.array(numbers) - 1)
    return months.astype("M8[M]").astype("M8[us]")


def _in_one_century(wall: np.ndarray) -> np.ndarray:
    """Move dates whose years had two digits into the shortest span that ends before 2050.

    So the years 65 to 99 and 00 to 20 are 1965 to 2020.
    """
    months = wall.astype("M8[M]")
    years = months.astype(int) // 12 + 1970
    # On a circle of a hundred years, the series ends where the widest gap begins.
    short_years = np.unique(years % 100)
    gaps = np.diff(short_years, append=short_years[0] + 100)
    last = short_years[gaps.argmax()]
    last_year = 2000 + last if last < 50 else 1900 + last
    right_years = last_year - (last_year - years) % 100
    right_months = months + (12 * (right_years - years)).astype("m8[M]")
    return right_months + (wall - months)


def _order_with_grid(
    day_first: np.ndarray, month_first: np.ndarray, texts: Sequence[str], style: Style, place: Place
) -> str | None:
    """Return the order under which the dates fill a grid far better; or None if both agree.

    For example, 01/01/2020 to 12/01/2020 and then 01/01/2021 are months, and not days in January.
    """
    differs = day_first != month_first
    if not differs.any():
        return None
    i = int(differs.argmax())
    example = {"dmy": f"{day_first[i].item():%d %B}", "mdy": f"{month_first[i].item():%d %B}"}
    filled = {"dmy": _share_of_grid_filled(day_first), "mdy": _share_of_grid_filled(month_first)}
    worse, better = sorted(filled, key=lambda order: filled[order])
    is_clear = filled[better] >= max(_LEAST_FILLED, 2 * filled[worse])
    if not is_clear or len(texts) < _FEWEST_FOR_GRID:
        raise InputError(
            f"{texts[i]!r} in {place(i)} could be {example['dmy']} or {example['mdy']}, and no "
            "other date tells which. " + style.remedy("--date-order dmy or --date-order mdy.")
        )
    note(f"{texts[i]!r} is read as {example[better]}: only that order gives a grid.")
    return better


def _share_of_grid_filled(wall: np.ndarray) -> float:
    """Return the share of the steps that some dates fill, on their own grid of months or days."""
    days = np.unique(wall.astype("M8[D]")).astype(wall.dtype)
    months = Calendar("month", 1).coordinate(days)
    have_distinct_months = np.diff(months).all()
    coordinates = months if have_distinct_months else days.view(np.int64) // DAY
    step = max(np.gcd.reduce(np.diff(coordinates)), 1)
    return len(coordinates) / (1 + np.ptp(coordinates) / step)
