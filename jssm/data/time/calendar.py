"""Regular grids of dates or numbers, in NumPy's date arithmetic.

A stamp is one time of a series: a `datetime64` in microseconds, or a plain number.
"""

from __future__ import annotations

import dataclasses
import datetime
from collections.abc import Callable

import numpy as np

# Spans of time, in microseconds.
MINUTE = 60_000_000
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
_YEAR = 365.25 * DAY

WEEKDAYS = (0, 1, 2, 3, 4)  # Monday to Friday
MONDAY = np.datetime64("1970-01-05", "us")  # Weeks are counted from here.
_ONE_DAY = np.timedelta64(1, "D")

# A monthly series keeps to one day of the month, which is stored as a code.
#
#     0           the first business day
#     1 to 31     that day, or the last day of a shorter month
#     32          the last business day
#     33 to 39    the first Monday to the first Sunday
#     40 to 60    the second, third and fourth of each weekday
#     61 to 67    the last Monday to the last Sunday
FIRST_BUSINESS_DAY = 0
LAST_BUSINESS_DAY = 32
FIRST_MONDAY = 33
_LAST_SUNDAY = 67
# If several codes suit a series equally well, the first of these is taken.
_DAYS_BY_PREFERENCE = np.array(
    [
        *range(31, 0, -1),
        LAST_BUSINESS_DAY,
        FIRST_BUSINESS_DAY,
        *range(_LAST_SUNDAY, FIRST_MONDAY - 1, -1),
    ]
)

# How far from a whole number of steps the gap between two stamps may be. Numbers get more room,
# because decimal years are rounded: 2020.08 and 2020.17 are one month apart.
_NUMBER_TOLERANCE = 0.15
_DATE_TOLERANCE = 1e-9
_MOST_STEPS = 2.0**61  # so that a count of steps fits an int64


@dataclasses.dataclass(frozen=True)
class Calendar:
    """Steps of `step` units. A `step` of 0 means uneven time, in days or in numbers.

    | kind | unit | slots |
    |---|---|---|
    | "number" | 1 | |
    | "instant" | a microsecond of UTC, so that steps are equal across a clock change | |
    | "wall" | a microsecond of the wall clock, as are all below | |
    | "month" | a month | |
    | "half month" | one of two days of each month | those days |
    | "business" | an open day | the open weekdays, from Monday as 0 |
    | "opening" | an open time of the week | those times, in microseconds from Monday |

    So quarters are `Calendar("month", 3)`, and weeks are `Calendar("wall", WEEK)`.
    """

    kind: str
    step: float
    slots: tuple[int, ...] = WEEKDAYS
    holidays: tuple[str, ...] = ()  # the dates that are not "business" days either

    def __post_init__(self) -> None:
        # Plain tuples keep a calendar hashable, whether it was given lists or NumPy's integers.
        object.__setattr__(self, "slots", tuple(map(int, self.slots)))
        object.__setattr__(self, "holidays", tuple(self.holidays))

    @property
    def even(self) -> bool:
        """Whether there is a grid."""
        return self.step > 0

    @property
    def period(self) -> int:
        """The usual season in steps, such as 12 for months or 24 for hours; or 1 if none fits."""
        if not self.even:
            return 1
        if self.kind == "number":
            return self._period_of_decimal_years()
        units = self._units_in_season()
        return int(units // self.step) if units % self.step == 0 else 1

    def _period_of_decimal_years(self) -> int:
        """Return 4 for a step of about 0.25, 12 for one of about 0.083, and else 1."""
        for parts in (4, 12):
            if abs(parts * self.step - 1) < 0.01:
                return parts
        return 1

    def _units_in_season(self) -> int:
        """Return the length of the usual season, which is a day, a week or a year."""
        if self.kind == "month":
            return 12
        if self.kind == "half month":
            return 24
        if self.kind in ("wall", "instant"):
            if self.step < DAY:
                return DAY
            return WEEK if self.step < WEEK else 52 * WEEK
        if self.kind == "opening":
            _, slots_by_day = np.unique(np.array(self.slots) // DAY, return_counts=True)
            if len(np.unique(slots_by_day)) == 1:  # All open days are equally long.
                return int(slots_by_day[0])
        return len(self.slots)

    @property
    def seasons(self) -> tuple[float, ...]:
        """The lengths in steps of the one or two shortest cycles, such as 24 and 168 for hours."""
        lengths: list[float]
        if self.kind in ("wall", "instant") and self.even:
            lengths = [span / self.step for span in (DAY, WEEK, _YEAR)]
        elif self.kind in ("business", "opening"):
            week = len(self.slots) / self.step
            lengths = [self.period, week]
            if self.kind == "business":
                lengths.append(week * _YEAR / WEEK)
        else:
            lengths = [self.period]
        cycles = {round(float(length), 2) for length in lengths if length >= 2}
        return tuple(sorted(cycles)[:2])

    @property
    def slack(self) -> int:
        """How far, in microseconds, a stamp may lie off a grid of days or weeks.

        A clock change moves a stamp by up to two hours. A holiday moves a weekly one by up to
        three days more.
        """
        if self.kind != "wall" or self.step % DAY != 0:
            return 0
        if self.step % WEEK == 0:
            return 3 * DAY + 2 * HOUR
        return 2 * HOUR

    def __str__(self) -> str:
        if not self.even:
            return "uneven" if self.kind == "number" else "uneven (in days)"
        if self.kind == "number":
            return f"every {self.step:.6g}"
        if self.kind in ("wall", "instant"):
            return f"every {datetime.timedelta(microseconds=self.step)}".removesuffix(", 0:00:00")
        if self.kind == "opening":
            return f"{len(self.slots)} open times a week"
        if self.kind == "business" and self.slots != WEEKDAYS:
            return f"{len(self.slots)} open days a week"
        unit = "business day" if self.kind == "business" else self.kind
        return f"every {self.step:.6g} {unit}(s)"

    @property
    def _open_days(self) -> np.busdaycalendar:
        is_open = [day in self.slots for day in range(7)]
        return np.busdaycalendar(is_open, np.array(self.holidays, "M8[D]"))

    def coordinate(self, stamps: np.ndarray) -> np.ndarray:
        """Return stamps as counts of the calendar's unit; for uneven dates, as days since 1970.

        A stamp at a closed time, such as a Saturday among business days, lies halfway between two
        units.
        """
        if self.kind == "number":
            return stamps
        if self.kind == "month":
            return by_day(_count_months, stamps)
        if self.kind == "half month":
            return by_day(self._count_half_months, stamps)
        if self.kind == "business":
            return by_day(self._count_business_days, stamps)
        if self.kind == "opening":
            return self._count_open_times(stamps)
        microseconds = stamps.astype(np.int64)
        return microseconds if self.even else microseconds / DAY

    def _count_half_months(self, dates: np.ndarray) -> np.ndarray:
        months = dates.astype("M8[M]")
        # This sum is -1 on the month's first slot, 0 between the two slots, and 1 on the second.
        side = sum(np.sign((dates - on_day(months, day)).astype(int)) for day in self.slots)
        return 2 * months.astype(np.int64) + (side + 1) / 2

    def _count_business_days(self, dates: np.ndarray) -> np.ndarray:
        open_days = self._open_days
        # NumPy counts the first of two dates and not the second, even if the first is the later.
        # An origin before all dates treats them all alike.
        count = np.busday_count("-9999-01-01", dates, busdaycal=open_days)
        return np.where(np.is_busday(dates, busdaycal=open_days), count, count - 0.5)

    def _count_open_times(self, stamps: np.ndarray) -> np.ndarray:
        weeks, time_of_week = np.divmod((stamps - MONDAY).astype(np.int64), WEEK)
        count = weeks * len(self.slots) + np.searchsorted(self.slots, time_of_week)
        return np.where(np.isin(time_of_week, self.slots), count, count - 0.5)

    def steps_between(self, early: np.ndarray, late: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the steps between coordinates, and a mask of where they are no whole number."""
        exact = np.clip((late - early) / self.step, -_MOST_STEPS, _MOST_STEPS)
        steps = np.rint(exact)
        tolerance = _NUMBER_TOLERANCE if self.kind == "number" else _DATE_TOLERANCE
        return steps.astype(np.int64), np.abs(exact - steps) > tolerance

    def snapped(self, stamps: np.ndarray, anchors: np.ndarray) -> np.ndarray:
        """Move each stamp onto the grid through its anchor, if that is within `slack` of it."""
        if not self.slack:
            return stamps
        step = int(self.step)
        since_anchor = (stamps - anchors).astype(np.int64)
        from_nearest_step = (since_anchor + step // 2) % step - step // 2
        is_near = np.abs(from_nearest_step) <= self.slack
        return stamps - np.where(is_near, from_nearest_step, 0).astype("m8[us]")

    def shifted(self, stamps: np.ndarray, days: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the stamps that lie `steps` after others.

        Monthly stamps fall on their `days`, which are codes from `days_of_month`.
        """
        if self.kind == "number":
            return stamps + steps * self.step
        units = steps * int(self.step)
        if self.kind in ("wall", "instant"):
            return stamps + units.astype("m8[us]")
        if self.kind == "opening":
            weeks, time_of_week = self._slots_after(stamps, units)
            return MONDAY + (weeks * WEEK + time_of_week).astype("m8[us]")
        dates = stamps.astype("M8[D]")
        time_of_day = stamps - dates
        if self.kind == "month":
            new_dates = on_day(stamps.astype("M8[M]") + units.astype("m8[M]"), days)
        elif self.kind == "business":
            new_dates = np.busday_offset(dates, units, "forward", busdaycal=self._open_days)
        else:
            months, day_of_month = self._slots_after(stamps, units)
            new_dates = on_day(months.astype("M8[M]"), day_of_month)
        return new_dates + time_of_day

    def _slots_after(self, stamps: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the week or month that lies `units` slots after each stamp, and the slot in it."""
        coordinates = self.coordinate(stamps.ravel()).reshape(stamps.shape)
        cycles, positions = np.divmod(np.ceil(coordinates).astype(int) + units, len(self.slots))
        return cycles, np.array(self.slots)[positions]

    def from_coordinate(self, times: np.ndarray) -> np.ndarray:
        """Invert `coordinate` for uneven time. Dates are rounded to milliseconds."""
        if self.kind == "number":
            return times
        return np.rint(times * DAY / 1e3).astype("M8[ms]").astype("M8[us]")


def _count_months(dates: np.ndarray) -> np.ndarray:
    return dates.astype("M8[M]").astype(np.int64)


def by_day(function: Callable[[np.ndarray], np.ndarray], stamps: np.ndarray) -> np.ndarray:
    """Apply a function of dates to the date of each stamp.

    Calendar arithmetic is slow, and a panel repeats its dates. So if there are more stamps than
    days in their span, the function is applied once to each of those days.
    """
    days = stamps.view(np.int64) // DAY
    if len(days) == 0 or np.ptp(days) > len(days):
        return function(days.astype("M8[D]"))
    span = np.arange(days.min(), days.max() + 1).astype("M8[D]")
    return function(span)[days - days.min()]


def weekday(stamps: np.ndarray) -> np.ndarray:
    """Return the day of the week, from Monday as 0."""
    return (stamps - MONDAY).astype(np.int64) // DAY % 7


def on_day(months: np.ndarray, days: np.ndarray | int) -> np.ndarray:
    """Return the date in each month that a code for a day stands for. 31 gives the month's end."""
    first = months.astype("M8[D]")
    last = (months + np.timedelta64(1, "M")).astype("M8[D]") - _ONE_DAY
    dates = np.minimum(first + (np.maximum(days, 1) - 1) * _ONE_DAY, last)
    if np.any(days == FIRST_BUSINESS_DAY):
        dates = np.where(days == FIRST_BUSINESS_DAY, np.busday_offset(first, 0, "forward"), dates)
    if np.any(days == LAST_BUSINESS_DAY):
        dates = np.where(days == LAST_BUSINESS_DAY, np.busday_offset(last, 0, "backward"), dates)
    if np.any(days >= FIRST_MONDAY):
        week, day_of_week = np.divmod(days - FIRST_MONDAY, 7)
        nth = first + ((day_of_week - weekday(first)) % 7 + 7 * week) * _ONE_DAY
        # In a month that has no fifth Monday, the last Monday is the fourth.
        nth = np.where(nth > last, nth - 7 * _ONE_DAY, nth)
        dates = np.where(days >= FIRST_MONDAY, nth, dates)
    return dates


def days_of_month(stamps: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return, for each series, the code of the day of the month on which most of its stamps fall.

    The series lie end to end in `stamps`, and `starts` has the position at which each begins.
    """
    # A mask over the span finds the distinct dates faster than sorting would.
    days = stamps.view(np.int64) // DAY
    earliest = days.min()
    occurs = np.zeros(np.ptp(days) + 1, bool)
    occurs[days - earliest] = True
    dates = (np.flatnonzero(occurs) + earliest).astype("M8[D]")
    months = dates.astype("M8[M]")

    day_numbers = np.unique((dates - months).astype(int)) + 1
    if len(day_numbers) == 1 and day_numbers[0] < 28:  # From the 28th, it may be a month's end.
        return np.full(len(starts), day_numbers[0])

    date_of_stamp = (np.cumsum(occurs) - 1)[days - earliest]  # positions in `dates`
    best_day = np.zeros(len(starts), int)
    best_count = np.zeros(len(starts), int)
    for day in _DAYS_BY_PREFERENCE:
        is_on_day = on_day(months, day) == dates
        if not is_on_day.any():
            continue
        count = np.add.reduceat(is_on_day[date_of_stamp], starts, dtype=int)
        best_day = np.where(count > best_count, day, best_day)
        best_count = np.maximum(count, best_count)
        if best_count.sum() == len(stamps):
            break
    return best_day
