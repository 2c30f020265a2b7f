"""Regular grids of dates or numbers, in NumPy's date arithmetic."""

import dataclasses
import datetime
import math
import numbers
import re
from collections.abc import Callable

import numpy as np

DAY = 86_400_000_000  # in microseconds
_ONE_DAY = np.timedelta64(1, "D")
# The day of the month, past 1 to 31, on which a monthly series can fall.
_FIRST_BUSINESS_DAY, _LAST_BUSINESS_DAY = 0, 32
# How far from a whole number of steps a gap between rounded decimal years may be.
_ROUNDING = 0.15

_UNITS = {
    ("month", 12): "y ys ye a as year yearly annual",
    ("month", 3): "q qs qe quarter quarterly",
    ("month", 1): "m ms me mo bm bms bme month monthly",
    ("wall", 7 * DAY): "w week weekly",
    ("wall", DAY): "d day daily",
    ("business", 1): "b business",
    ("instant", DAY // 24): "h hour hourly",
    ("instant", 60_000_000): "t min minute",
    ("instant", 1_000_000): "s sec second",
}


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


def named(freq: object, dated: bool) -> Calendar:
    """Return the calendar that `freq` names."""
    if freq == "uneven":
        return Calendar("instant" if dated else "number", 0)
    if not dated:
        try:
            step = float(freq if isinstance(freq, numbers.Real | str) else "")
        except ValueError:
            step = math.nan
        if not 0 < step < math.inf:
            raise ValueError(
                f"The times are numbers, so freq must be their step or 'uneven'; got {freq!r}."
            )
        return Calendar("number", step)
    text = str(getattr(freq, "freqstr", freq))
    match = re.fullmatch(r"([1-9]\d*)?\s*([a-z]+)(?:-[a-z]{3})?", text.lower())
    for (kind, step), names in _UNITS.items():
        if (
            match
            and text[-2:] != "ms"
            and match[2] in [*names.split(), *(f"{n}s" for n in names.split() if len(n) > 2)]
        ):
            return Calendar(kind, step * int(match[1] or 1))
    raise ValueError(
        "freq must be like 'day', 'business', '2 weeks', 'month', 'quarter', '15min' or "
        f"'uneven'; got {freq!r}."
    )


def infer(wall: np.ndarray, instants: np.ndarray, starts: np.ndarray) -> Calendar:
    """Return the coarsest grid that holds each series' sorted stamps, if many are adjacent."""
    within = np.ones(len(wall), bool)
    within[starts] = False

    def gaps(coordinates: np.ndarray) -> np.ndarray:
        differences = np.diff(coordinates)[within[1:]]
        return differences[differences > 0]

    if wall.dtype.kind != "M":
        return _infer_numbers(gaps(wall))
    by_wall, by_instant = gaps(wall.view(np.int64)), gaps(instants.view(np.int64))
    if len(by_instant) == 0:
        raise ValueError("No series has two times, so the frequency cannot be inferred. Give freq.")
    options = [("instant", by_instant)]
    if len(by_wall) == len(by_instant):
        daily = not (by_wall % DAY).any()
        options.insert(0 if daily else 1, ("wall", by_wall))
        if daily and by_wall.min() >= 26 * DAY and days_of_month(wall, starts)[1].all():
            options = [("month", gaps(Calendar("month", 1).coordinate(wall)))]
        elif (
            daily
            and by_wall.min() == DAY
            and (by_wall >= 3 * DAY).any()
            and np.is_busday(wall.astype("M8[D]")).all()
        ):
            options = [
                ("business", gaps(Calendar("business", 1).coordinate(wall)).astype(np.int64))
            ]
    steps = [
        int(np.gcd.reduce(spacings[spacings != spacings[0]], initial=spacings[0]))
        for _, spacings in options
    ]
    step, (kind, spacings) = max(steps), options[int(np.argmax(steps))]
    return (
        Calendar(kind, step)
        if (spacings == step).mean() >= 0.2 or kind == "month"
        else Calendar("instant", 0)
    )


def _infer_numbers(gaps: np.ndarray) -> Calendar:
    if len(gaps) == 0:
        return Calendar("number", 1)
    if not (gaps % 1).any():
        step = float(np.gcd.reduce(gaps.astype(np.int64)))
    else:
        step = float(gaps[gaps < 1.5 * gaps.min()].mean())
        step = float(gaps.sum() / np.rint(gaps / step).sum())
    steps, off = Calendar("number", step).steps_between(0 * gaps, gaps)
    return Calendar("number", step if not off.any() and (steps == 1).mean() >= 0.2 else 0)
