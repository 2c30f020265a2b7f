"""Regular grids of dates or numbers, in NumPy's date arithmetic."""

import dataclasses
import datetime
from collections.abc import Callable

import numpy as np

DAY = 86_400_000_000  # in microseconds
HOUR, WEEK = DAY // 24, 7 * DAY
_YEAR = 365.25 * DAY
WEEKDAYS = (0, 1, 2, 3, 4)
MONDAY = np.datetime64("1970-01-05", "us")
_ONE_DAY = np.timedelta64(1, "D")
# The days of the month, past 1 to 31, on which a monthly series can fall. Then come the first
# Monday to Sunday, the second, the third, the fourth and the last.
FIRST_BUSINESS_DAY, LAST_BUSINESS_DAY, FIRST_MONDAY = 0, 32, 33
_DAYS_BY_PREFERENCE = np.r_[31:0:-1, LAST_BUSINESS_DAY, FIRST_BUSINESS_DAY, 67:32:-1]
# How far from a whole number of steps a gap between rounded decimal years may be.
_ROUNDING = 0.15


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
    """

    kind: str
    step: float
    slots: tuple[int, ...] = WEEKDAYS
    holidays: tuple[str, ...] = ()  # the dates that are not "business" days either

    def __post_init__(self) -> None:
        self.__dict__.update(slots=tuple(map(int, self.slots)), holidays=tuple(self.holidays))

    @property
    def even(self) -> bool:
        """Whether there is a grid."""
        return self.step > 0

    @property
    def period(self) -> int:
        """The usual season in steps, or 1."""
        if not self.even:
            return 1
        if self.kind == "number":
            return next((n for n in (4, 12) if abs(n * self.step - 1) < 0.01), 1)
        units = {"month": 12, "half month": 24}.get(self.kind, len(self.slots))
        if self.kind in ("wall", "instant"):
            units = DAY if self.step < DAY else WEEK if self.step < WEEK else 52 * WEEK
        elif self.kind == "opening":
            daily = set(np.unique(np.array(self.slots) // DAY, return_counts=True)[1].tolist())
            units = daily.pop() if len(daily) == 1 else units
        return int(units // self.step) if units % self.step == 0 else 1

    @property
    def seasons(self) -> tuple[float, ...]:
        """The lengths in steps of the calendar's one or two shortest cycles."""
        lengths: tuple[float, ...] = (self.period,)
        if self.kind in ("wall", "instant") and self.even:
            lengths = tuple(span / self.step for span in (DAY, WEEK, _YEAR))
        elif self.kind in ("business", "opening"):
            week = len(self.slots) / self.step
            lengths = self.period, week, *[week * _YEAR / WEEK] * (self.kind == "business")
        return tuple(sorted({round(float(n), 2) for n in lengths if n >= 2})[:2])

    @property
    def slack(self) -> int:
        """How far, in microseconds, a holiday or a clock change may move a stamp."""
        if self.kind != "wall" or self.step % DAY:
            return 0
        return 2 * HOUR + 3 * DAY * (self.step % WEEK == 0)

    def __str__(self) -> str:
        if not self.even:
            return "uneven" + " (in days)" * (self.kind != "number")
        if self.kind in ("wall", "instant"):
            return f"every {datetime.timedelta(microseconds=self.step)}".removesuffix(", 0:00:00")
        if self.kind == "opening":
            return f"{len(self.slots)} open times a week"
        if self.kind == "business" and self.slots != WEEKDAYS:
            return f"{len(self.slots)} open days a week"
        units = {"number": "", "business": " business day(s)"}
        return f"every {self.step:.6g}" + units.get(self.kind, f" {self.kind}(s)")

    @property
    def _open_days(self) -> np.busdaycalendar:
        return np.busdaycalendar(
            np.isin(range(7), self.slots).tolist(), np.array(self.holidays, "M8[D]")
        )

    def coordinate(self, stamps: np.ndarray) -> np.ndarray:
        """Return stamps in units; for uneven dates, in days since 1970.

        A stamp at a closed time lies halfway between two units.
        """
        if self.kind == "number":
            return stamps
        if self.kind == "month":
            return by_day(lambda x: x.astype("M8[M]").astype(np.int64), stamps)
        if self.kind == "half month":
            return by_day(self._half_months, stamps)
        if self.kind == "business":
            return by_day(self._business_days, stamps)
        if self.kind == "opening":
            weeks, within = np.divmod((stamps - MONDAY).astype(np.int64), WEEK)
            between = 0.5 * ~np.isin(within, self.slots)
            return weeks * len(self.slots) + np.searchsorted(self.slots, within) - between
        return stamps.astype(np.int64) if self.even else stamps.astype(np.int64) / DAY

    def _half_months(self, days: np.ndarray) -> np.ndarray:
        months = days.astype("M8[M]")
        signs = sum(np.sign((days - on_day(months, day)).astype(int)) for day in self.slots)
        return 2 * months.astype(np.int64) + (signs + 1) / 2

    def _business_days(self, days: np.ndarray) -> np.ndarray:
        own = self._open_days
        # Counted from long ago, since a count backwards leaves out the other end.
        count = np.busday_count("-9999-01-01", days, busdaycal=own)
        return count - 0.5 * ~np.is_busday(days, busdaycal=own)

    def steps_between(self, early: np.ndarray, late: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the steps between coordinates, and where that is no whole number."""
        exact = np.clip((late - early) / self.step, -(2.0**61), 2.0**61)
        steps, tolerance = np.rint(exact), _ROUNDING if self.kind == "number" else 1e-9
        return steps.astype(np.int64), np.abs(exact - steps) > tolerance

    def snapped(self, stamps: np.ndarray, anchors: np.ndarray) -> np.ndarray:
        """Return stamps moved onto the grids through their anchors, where within `slack`."""
        if not self.slack:
            return stamps
        step = int(self.step)
        off = ((stamps - anchors).astype(np.int64) + step // 2) % step - step // 2
        return stamps - np.where(np.abs(off) <= self.slack, off, 0).astype("m8[us]")

    def shifted(self, stamps: np.ndarray, days: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the stamps that lie `steps` from others. `days` is from `days_of_month`."""
        if self.kind == "number":
            return stamps + steps * self.step
        count, date = steps * int(self.step), stamps.astype("M8[D]")
        if self.kind == "month":
            return on_day(stamps.astype("M8[M]") + count.astype("m8[M]"), days) + (stamps - date)
        if self.kind == "business":
            return np.busday_offset(date, count, "forward", busdaycal=self._open_days) + (
                stamps - date
            )
        if self.kind in ("wall", "instant"):
            return stamps + count.astype("m8[us]")
        units = np.ceil(self.coordinate(stamps.ravel())).astype(int).reshape(stamps.shape) + count
        rounds, slots = units // len(self.slots), np.array(self.slots)[units % len(self.slots)]
        if self.kind == "opening":
            return MONDAY + (rounds * WEEK + slots).astype("m8[us]")
        return on_day(rounds.astype("M8[M]"), slots) + (stamps - date)

    def from_coordinate(self, times: np.ndarray) -> np.ndarray:
        """Invert `coordinate` for uneven time."""
        if self.kind == "number":
            return times
        return np.rint(times * DAY / 1e3).astype("M8[ms]").astype("M8[us]")


def by_day(function: Callable[[np.ndarray], np.ndarray], stamps: np.ndarray) -> np.ndarray:
    """Apply slow calendar arithmetic once for each day in the span, if those are the fewer."""
    days = stamps.view(np.int64) // DAY
    if len(days) == 0 or np.ptp(days) > len(days):
        return function(days.astype("M8[D]"))
    return function(np.arange(days.min(), days.max() + 1).astype("M8[D]"))[days - days.min()]


def weekday(stamps: np.ndarray) -> np.ndarray:
    """Return the day of the week, from Monday as 0."""
    return (stamps - MONDAY).astype(np.int64) // DAY % 7


def on_day(months: np.ndarray, days: np.ndarray | int) -> np.ndarray:
    """Return the dates of these days of the month."""
    first = months.astype("M8[D]")
    last = (months + np.timedelta64(1, "M")).astype("M8[D]") - _ONE_DAY
    dates = np.minimum(first + (np.maximum(days, 1) - 1) * _ONE_DAY, last)
    if np.any(days == FIRST_BUSINESS_DAY):
        dates = np.where(days == FIRST_BUSINESS_DAY, np.busday_offset(first, 0, "forward"), dates)
    if np.any(days == LAST_BUSINESS_DAY):
        dates = np.where(days == LAST_BUSINESS_DAY, np.busday_offset(last, 0, "backward"), dates)
    if np.any(days >= FIRST_MONDAY):
        week, day = np.divmod(days - FIRST_MONDAY, 7)
        nth = first + ((day - weekday(first)) % 7 + 7 * week) * _ONE_DAY
        dates = np.where(week >= 0, nth - 7 * (nth > last) * _ONE_DAY, dates)
    return dates


def days_of_month(stamps: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the day of the month that most stamps of each series keep to."""
    days = stamps.view(np.int64) // DAY
    seen = np.zeros(np.ptp(days) + 1, bool)
    seen[days - days.min()] = True
    distinct = (np.flatnonzero(seen) + days.min()).astype("M8[D]")
    each = np.unique((distinct - distinct.astype("M8[M]")).astype(int)) + 1
    if len(each) == 1 and each[0] < 28:  # as is usual
        return np.full(len(starts), each[0])
    codes = (np.cumsum(seen) - 1)[days - days.min()]
    best, most = np.zeros((2, len(starts)), int)
    for day in _DAYS_BY_PREFERENCE:
        if (keeps := on_day(distinct.astype("M8[M]"), day) == distinct).any():
            count = np.add.reduceat(keeps[codes], starts, dtype=int)
            best, most = np.where(count > most, day, best), np.maximum(count, most)
            if most.sum() == len(stamps):
                break
    return best
