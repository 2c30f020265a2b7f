"""Finding the calendar that some series' stamps lie on.

The series lie end to end in one array, each in order of time, and `starts` has the position at
which each begins. `wall` has the stamps as a local clock shows them, and `instants` has them in
UTC. Without a time zone the two are the same.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from jssm.data.time.calendar import (
    DAY,
    HOUR,
    MINUTE,
    MONDAY,
    WEEK,
    Calendar,
    by_day,
    days_of_month,
    on_day,
    weekday,
)
from jssm.errors import InputError

UNEVEN = Calendar("instant", 0)
_UNEVEN_NUMBERS = Calendar("number", 0)
_MONTHS = Calendar("month", 1)
_BUSINESS_DAYS = Calendar("business", 1)

# Any stamps lie on some grid, if it is fine enough. A grid counts only if this share of the gaps
# are one step long. Half months need more.
_LEAST_ADJACENT = 0.2
_LEAST_ADJACENT_HALF_MONTHS = 0.6
# If this share of the stamps lie on a grid exactly, the others are taken to have been moved.
_LEAST_UNMOVED = 0.8
# If the stamps fill this share of the open times, the other times are taken to be closed.
_LEAST_FILLED = 0.8
_FEWEST_GAPS = 4  # to show moved stamps, or half months
_FURTHEST_MOVE_IN_MONTH = np.timedelta64(4, "D")


def infer(
    wall: np.ndarray, instants: np.ndarray, starts: np.ndarray, periods: Sequence[float] = ()
) -> Calendar:
    """Return the coarsest grid that holds each series' stamps, if many of them are adjacent on it.

    Closed days and hours are no steps, unless one of the model's `periods` counts them. A shop
    that closes on Sundays has six steps a week, but seven for a model with a period of 7.
    """
    if wall.dtype.kind != "M":
        return _grid_of_numbers(_gaps(wall, starts))
    exact = _exact_grid(wall, instants, starts)
    if not exact.even:
        irregular = _half_monthly_grid(wall, starts) or _grid_with_moved_stamps(wall, starts)
        if irregular is not None:
            return irregular
    if exact.kind in ("wall", "instant") and exact.step <= DAY:
        open_times = _grid_of_open_times(wall, starts, int(exact.step))
        if open_times is None:
            return exact
        if not any(_counts_closed_times(period, exact, open_times) for period in periods):
            return open_times
    return exact


def anchors(calendar: Calendar, wall: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return, for each stamp, a point of the grid that most stamps of its series lie on.

    If a weekly series is mostly on Fridays, each of its stamps gets a Friday, for `snapped`.
    """
    lengths = np.diff(starts, append=len(wall))
    series_of_stamp = np.repeat(np.arange(len(starts)), lengths)
    # A stamp's phase is its position within a step: for weeks, its time of the week.
    phases, phase_of_stamp = np.unique(
        wall.view(np.int64) % int(calendar.step), return_inverse=True
    )
    pairs, counts = np.unique(series_of_stamp * len(phases) + phase_of_stamp, return_counts=True)
    series_of_pair, phase_of_pair = np.divmod(pairs, len(phases))
    # In this order, the last pair of each series has its most common phase.
    order = np.lexsort((counts, series_of_pair))
    is_last_of_series = np.diff(series_of_pair[order], append=len(starts)) > 0
    usual_phases = phases[phase_of_pair[order][is_last_of_series]]
    return np.repeat(usual_phases, lengths).astype("M8[us]")


def _gaps(coordinates: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the positive differences between neighbours within each series."""
    differences = np.diff(coordinates)
    differences[starts[1:] - 1] = 0
    return differences[differences > 0]


def _gaps_in_microseconds(stamps: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return _gaps(stamps.view(np.int64), starts)


def _common_divisor(gaps: np.ndarray) -> int:
    others = gaps[gaps != gaps[0]]  # Most gaps are equal, and leaving those out is quicker.
    return int(np.gcd.reduce(others.astype(np.int64), initial=int(gaps[0])))


def _exact_grid(wall: np.ndarray, instants: np.ndarray, starts: np.ndarray) -> Calendar:
    """Return the coarsest grid on which every stamp lies, or `UNEVEN`."""
    gaps = _gaps_by_kind(wall, instants, starts)
    steps = {kind: _common_divisor(gaps[kind]) for kind in gaps}
    kind = max(steps, key=lambda kind: steps[kind])
    share_adjacent = (gaps[kind] == steps[kind]).mean()
    if kind == "month" or share_adjacent >= _LEAST_ADJACENT:
        return Calendar(kind, steps[kind])
    return UNEVEN


def _gaps_by_kind(
    wall: np.ndarray, instants: np.ndarray, starts: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the gaps in the units of each kind of calendar that may suit, the likelier first."""
    wall_gaps = _gaps_in_microseconds(wall, starts)
    instant_gaps = _gaps_in_microseconds(instants, starts)
    if len(instant_gaps) == 0:
        raise InputError("No series has two times, so the frequency cannot be inferred. Give freq.")
    if len(wall_gaps) != len(instant_gaps):  # The clocks were put back between two stamps.
        return {"instant": instant_gaps}
    if (wall_gaps % DAY).any():
        return {"instant": instant_gaps, "wall": wall_gaps}
    shortest, longest = wall_gaps.min(), wall_gaps.max()
    if shortest >= 26 * DAY and _are_months(wall, starts, wall_gaps):
        return {"month": _gaps(_MONTHS.coordinate(wall), starts)}
    if shortest == DAY and longest >= 3 * DAY and weekday(wall).max() < 5:
        return {"business": _gaps(_BUSINESS_DAYS.coordinate(wall), starts)}
    return {"wall": wall_gaps, "instant": instant_gaps}


def _are_months(wall: np.ndarray, starts: np.ndarray, gaps: np.ndarray) -> bool:
    """Tell whether dates that are about a month or more apart keep to a day of the month."""
    if _distance_from_usual_day(wall, starts).any():
        return False
    may_be_weeks = len(gaps) > 1 and (gaps == gaps[0]).all() and gaps[0] % WEEK == 0
    if not may_be_weeks:
        return True
    # Stamps that are four weeks apart may all be first Mondays for a while, and are no months.
    # But 1 January, 1 April and 1 July of a leap year are quarters, though 13 weeks apart.
    days = days_of_month(wall, starts)
    return bool(((days >= 1) & (days <= 31)).all())


def _distance_from_usual_day(wall: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return how far each date is from the day of the month that its series keeps to."""

    def distance(dates: np.ndarray, days: np.ndarray | int) -> np.ndarray:
        return np.abs(dates - on_day(dates.astype("M8[M]"), days))

    days = days_of_month(wall, starts)
    if (days == days[0]).all():  # This is usual, and much quicker.
        return by_day(lambda dates: distance(dates, days[0]), wall)
    lengths = np.diff(starts, append=len(wall))
    return distance(wall.astype("M8[D]"), np.repeat(days, lengths))


def _grid_with_moved_stamps(wall: np.ndarray, starts: np.ndarray) -> Calendar | None:
    """Return a grid of months, weeks or days, if only a few stamps are a little off it.

    For example, weekly prices are dated on Fridays, but on the Thursday before Good Friday.
    """
    gaps = _gaps_in_microseconds(wall, starts)
    if len(gaps) < _FEWEST_GAPS or gaps.min() < DAY - 2 * HOUR:
        return None
    usual_days = round(np.median(gaps) / DAY)
    if usual_days >= 28:
        months = _months_with_moved_stamps(wall, starts, len(gaps))
        if months is not None:
            return months
    step = usual_days * DAY if usual_days % 7 == 0 else DAY
    calendar = Calendar("wall", step)
    snapped = calendar.snapped(wall, anchors(calendar, wall, starts))
    if not _LEAST_UNMOVED <= (snapped == wall).mean() < 1:
        return None
    snapped_gaps = _gaps_in_microseconds(snapped, starts)
    have_merged = len(snapped_gaps) < len(gaps)
    if have_merged or (snapped_gaps % step).any():
        return None
    grid = _exact_grid(snapped, snapped, starts)
    return grid if grid.even else None


def _months_with_moved_stamps(
    wall: np.ndarray, starts: np.ndarray, gap_count: int
) -> Calendar | None:
    distances = _distance_from_usual_day(wall, starts)
    gaps = _gaps(_MONTHS.coordinate(wall), starts)
    have_distinct_months = len(gaps) == gap_count
    if not have_distinct_months or distances.max() > _FURTHEST_MOVE_IN_MONTH:
        return None
    if (distances.astype(int) == 0).mean() < _LEAST_UNMOVED:
        return None
    return Calendar("month", _common_divisor(gaps))


def _half_monthly_grid(wall: np.ndarray, starts: np.ndarray) -> Calendar | None:
    """Return a grid of two days in each month, such as the 15th and the last."""
    gaps = _gaps_in_microseconds(wall, starts)
    if len(gaps) < _FEWEST_GAPS or (gaps % DAY).any():
        return None
    dates = np.unique(wall.astype("M8[D]"))
    months = dates.astype("M8[M]")
    is_month_end = dates == on_day(months, 31)
    days = np.unique(np.where(is_month_end, 31, (dates - months).astype(int) + 1))
    if len(days) != 2:
        return None
    calendar = Calendar("half month", 1, tuple(days))
    share_adjacent = (_gaps(calendar.coordinate(wall), starts) == 1).mean()
    return calendar if share_adjacent > _LEAST_ADJACENT_HALF_MONTHS else None


def _grid_of_open_times(wall: np.ndarray, starts: np.ndarray, step: int) -> Calendar | None:
    """Return the grid of the times of the week that occur, if the stamps nearly fill it.

    For example, a shop has a row for each hour from 9 to 17, from Monday to Saturday. `step` is
    that of the grid with the closed times in it, or 0 if there is no such grid.
    """
    gaps = _gaps_in_microseconds(wall, starts)
    span = int(np.ptp(wall.view(np.int64)))
    if len(gaps) == 0 or gaps.max() == step or span < 2 * DAY or gaps.min() < MINUTE:
        return None
    times_of_week = np.unique((wall - MONDAY).astype(np.int64) % WEEK)
    times_of_day = np.unique(times_of_week % DAY)
    if len(times_of_day) == 1:
        open_days = np.unique(times_of_week // DAY)
        if span < 2 * WEEK or len(open_days) in (1, 7):
            return None
        calendar = Calendar("business", 1, tuple(open_days))
    else:
        slots = _open_slots(times_of_week, int(weekday(wall.min())), span)
        if step > 0 and (DAY % step != 0 or len(slots) * step >= WEEK):
            return None  # The times shift from day to day, or none is closed.
        calendar = Calendar("opening", 1, tuple(slots))
    if len(gaps) < 2 * len(times_of_day):  # The day's pattern must have been seen twice.
        return None
    open_gaps = _gaps(calendar.coordinate(wall), starts)
    is_filled = len(open_gaps) >= _LEAST_FILLED * open_gaps.sum()
    return calendar if len(open_gaps) == len(gaps) and is_filled else None


def _open_slots(times_of_week: np.ndarray, first_weekday: int, span: int) -> list[int]:
    """Return the open times of the week, given those that occur in data of some `span`."""
    times_of_day = np.unique(times_of_week % DAY)
    slots: list[int] = []
    for day in range(7):
        observed = times_of_week[times_of_week // DAY == day] % DAY
        if len(observed) == 0:
            # Data from Monday to Wednesday do not show that Thursday is closed.
            is_after_the_data = span < WEEK and (day - first_weekday) % 7 * DAY > span
            if not is_after_the_data:
                continue
        open_times = times_of_day
        if span >= 2 * WEEK:  # That is long enough for each weekday to show its own hours.
            is_open = (observed.min() <= times_of_day) & (times_of_day <= observed.max())
            open_times = times_of_day[is_open]
        slots += (day * DAY + open_times).tolist()
    return slots


def _counts_closed_times(period: float, all_times: Calendar, open_times: Calendar) -> bool:
    """Tell whether a period makes a day, some weeks or a year only if closed times are steps."""
    if not all_times.even or math.isinf(period):
        return True
    days = period * all_times.step / DAY
    is_natural_cycle = days in (1, 7, 14, 28) or 364 <= days <= 366
    is_open_week = period == len(open_times.slots)
    return is_natural_cycle and not is_open_week


def _grid_of_numbers(gaps: np.ndarray) -> Calendar:
    """Return the calendar of times that are plain numbers, given the gaps between them."""
    if len(gaps) == 0:
        return Calendar("number", 1)
    # Beyond these, a float cannot count the steps, or an int64 cannot hold a gap.
    if gaps.max() > 2**53 * gaps.min() or gaps.max() > 2**62:
        return _UNEVEN_NUMBERS
    if (gaps % 1).any():
        # Rounded times have unequal gaps, such as 0.08 and 0.09. The shortest ones give a rough
        # step. That counts the steps in all gaps, and their sum then gives a precise one.
        rough_step = float(gaps[gaps <= 1.5 * gaps.min()].mean())
        step = float(gaps.sum() / np.rint(gaps / rough_step).sum())
    else:
        step = float(_common_divisor(gaps))
    calendar = Calendar("number", step)
    steps, is_off_grid = calendar.steps_between(np.zeros_like(gaps), gaps)
    if is_off_grid.any() or (steps == 1).mean() < _LEAST_ADJACENT:
        return _UNEVEN_NUMBERS
    return calendar
