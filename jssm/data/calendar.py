"""Regular grids of dates or numbers, in NumPy's date arithmetic."""

import dataclasses
import datetime
from collections.abc import Callable

import numpy as np

DAY = 86_400_000_000  # in microseconds
_ONE_DAY = np.timedelta64(1, "D")
# The day of the month, past 1 to 31, on which a monthly series can fall.
_FIRST_BUSINESS_DAY, _LAST_BUSINESS_DAY = 0, 32
# How far from a whole number of steps a gap between rounded decimal years may be.
_ROUNDING = 0.15


@dataclasses.dataclass(frozen=True)
class Calendar:
    """Steps of `step` months, business days, microseconds ("wall" or "instant") or numbers.

    An "instant" calendar holds times in UTC, so that its steps are equal across a clock change.
    The others hold the wall clock's. A `step` of 0 means uneven time, in days or in numbers.
    """

    kind: str
    step: float

    @property
    def even(self) -> bool:
        """Whether there is a grid."""
        return self.step > 0

    @property
    def period(self) -> int:
        """The usual season in steps, or 1."""
        clock = {DAY // 48: 48, DAY // 24: 24, DAY: 7, 7 * DAY: 52}
        if not self.even:
            return 1
        if self.kind == "month":
            return int(12 // self.step) if 12 % self.step == 0 else 1
        if self.kind == "number":
            return next((n for n in (4, 12) if abs(n * self.step - 1) < 0.01), 1)
        return 5 if (self.kind, self.step) == ("business", 1) else clock.get(int(self.step), 1)

    def __str__(self) -> str:
        if not self.even:
            return "uneven" + " (in days)" * (self.kind != "number")
        if self.kind in ("wall", "instant"):
            return f"every {datetime.timedelta(microseconds=self.step)}".removesuffix(", 0:00:00")
        return f"every {self.step:.6g}" + {
            "month": " month(s)",
            "business": " business day(s)",
        }.get(self.kind, "")

    def coordinate(self, stamps: np.ndarray) -> np.ndarray:
        """Return stamps in the units of `step`; for uneven dates, in days since 1970."""
        if self.kind == "number":
            return stamps
        if self.kind == "month":
            return _distinct_map(lambda x: x.astype("M8[M]").astype(np.int64), stamps)
        if self.kind == "business":
            days = stamps.astype("M8[D]")
            # A day of the weekend lies between two steps.
            return np.busday_count("1970-01-01", days) - 0.5 * ~np.is_busday(days)
        return stamps.astype(np.int64) if self.even else stamps.astype(np.int64) / DAY

    def steps_between(self, early: np.ndarray, late: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the steps between coordinates, and where that is no whole number."""
        exact = (late - early) / self.step
        steps = np.rint(exact)
        return steps.astype(np.int64), np.abs(exact - steps) > (
            _ROUNDING if self.kind == "number" else 1e-9
        )

    def shifted(self, stamps: np.ndarray, days: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the stamps that lie `steps` from others. `days` is from `days_of_month`."""
        if self.kind == "number":
            return stamps + steps * self.step
        count, date = steps * int(self.step), stamps.astype("M8[D]")
        if self.kind == "month":
            return _on_day(stamps.astype("M8[M]") + count.astype("m8[M]"), days) + (stamps - date)
        if self.kind == "business":
            return np.busday_offset(date, count, roll="forward") + (stamps - date)
        return stamps + count.astype("m8[us]")

    def from_coordinate(self, times: np.ndarray) -> np.ndarray:
        """Invert `coordinate` for uneven time."""
        return (
            times
            if self.kind == "number"
            else np.rint(times * DAY / 1e3).astype("M8[ms]").astype("M8[us]")
        )


def _distinct_map(function: Callable[[np.ndarray], np.ndarray], stamps: np.ndarray) -> np.ndarray:
    """Apply slow calendar arithmetic once for each day in the span, if those are the fewer."""
    days = stamps.view(np.int64) // DAY
    if len(days) == 0 or np.ptp(days) > len(days):
        return function(days.astype("M8[D]"))
    return function(np.arange(days.min(), days.max() + 1).astype("M8[D]"))[days - days.min()]


def _on_day(months: np.ndarray, days: np.ndarray | int) -> np.ndarray:
    first, last = (
        months.astype("M8[D]"),
        (months + np.timedelta64(1, "M")).astype("M8[D]") - _ONE_DAY,
    )
    dates = np.minimum(first + (np.maximum(days, 1) - 1) * _ONE_DAY, last)
    dates = np.where(days == _FIRST_BUSINESS_DAY, np.busday_offset(first, 0, roll="forward"), dates)
    return np.where(days == _LAST_BUSINESS_DAY, np.busday_offset(last, 0, roll="backward"), dates)


def days_of_month(stamps: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the day of the month that each series keeps to, and whether it does."""

    def allowed(dates: np.ndarray) -> np.ndarray:
        return sum(
            (_on_day(dates.astype("M8[M]"), day) == dates).astype(np.int64) << day
            for day in range(33)
        )  # type: ignore[return-value]

    each = _distinct_map(allowed, stamps)
    common = np.bitwise_and.reduceat(each, starts)
    choices = np.where(common > 0, common, each[np.append(starts[1:], len(each)) - 1])
    order = np.r_[31:0:-1, _LAST_BUSINESS_DAY, _FIRST_BUSINESS_DAY]
    return order[(choices[:, None] >> order & 1).argmax(1)], common > 0
