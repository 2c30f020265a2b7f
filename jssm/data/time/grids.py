"""Finding the calendar that some series' stamps lie on."""

import math
from collections.abc import Sequence

import numpy as np

from jssm.data.time.calendar import (
    DAY,
    HOUR,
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
# Of the gaps, the share that must be one step. Of the stamps, the share that must lie on a grid
# exactly for the others to count as moved, or fill the open times for the others to count as
# closed.
_ADJACENT, _NEARLY_ALL = 0.2, 0.8
_MOVED_IN_A_MONTH = np.timedelta64(4, "D")


def infer(
    wall: np.ndarray, instants: np.ndarray, starts: np.ndarray, periods: Sequence[float] = ()
) -> Calendar:
    """Return the coarsest grid that holds each series' sorted stamps, if many are adjacent.

    Closed days and hours are no steps, unless one of the model's `periods` counts them.
    """
    if wall.dtype.kind != "M":
        return _of_numbers(_gaps(wall, starts))
    plain = _exact(wall, instants, starts)
    if not plain.even and (moved := _half_monthly(wall, starts) or _moved(wall, starts)):
        return moved
    if plain.kind in ("wall", "instant") and plain.step <= DAY:
        closing = _with_closed_times(wall, starts, int(plain.step))
        if closing and not any(_counts_closed_times(n, plain, closing) for n in periods):
            return closing
    return plain


def _gaps(coordinates: np.ndarray, starts: np.ndarray) -> np.ndarray:
    differences = np.diff(coordinates)
    differences[starts[1:] - 1] = 0
    return differences[differences > 0]


def _exact(wall: np.ndarray, instants: np.ndarray, starts: np.ndarray) -> Calendar:
    by_wall, by_instant = _gaps(wall.view(np.int64), starts), _gaps(instants.view(np.int64), starts)
    if len(by_instant) == 0:
        raise InputError("No series has two times, so the frequency cannot be inferred. Give freq.")
    options = [("instant", by_instant)]
    if len(by_wall) == len(by_instant):
        daily, shortest = not (by_wall % DAY).any(), by_wall.min()
        options.insert(0 if daily else 1, ("wall", by_wall))
        weeks = by_wall.max() == shortest and shortest % WEEK == 0 and len(by_wall) > 1
        if daily and shortest >= 26 * DAY and not weeks and not _off_their_days(wall, starts).any():
            options = [("month", _gaps(Calendar("month", 1).coordinate(wall), starts))]
        elif daily and shortest == DAY and by_wall.max() >= 3 * DAY and weekday(wall).max() < 5:
            options = [("business", _gaps(Calendar("business", 1).coordinate(wall), starts))]
    steps = [_divisor(spacings) for _, spacings in options]
    step, (kind, spacings) = max(steps), options[int(np.argmax(steps))]
    return (
        Calendar(kind, step)
        if (spacings == step).mean() >= _ADJACENT or kind == "month"
        else UNEVEN
    )


def _divisor(gaps: np.ndarray) -> int:
    return int(np.gcd.reduce(gaps[gaps != gaps[0]].astype(np.int64), initial=int(gaps[0])))


def _off_their_days(wall: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return how far each date is from the day of the month that its series keeps to."""
    days = days_of_month(wall, starts)
    if (days == days[0]).all():  # as is usual, and much quicker
        return by_day(lambda x: np.abs(x - on_day(x.astype("M8[M]"), days[0])), wall)
    days = np.repeat(days, np.diff(starts, append=len(wall)))
    return np.abs(wall.astype("M8[D]") - on_day(wall.astype("M8[M]"), days))


def anchors(calendar: Calendar, wall: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return for each stamp one on the grid that most of its series keeps to."""
    step, counts = int(calendar.step), np.diff(starts, append=len(wall))
    phases, codes = np.unique(wall.view(np.int64) % step, return_inverse=True)
    owners = np.repeat(np.arange(len(starts)), counts)
    pairs, votes = np.unique(owners * len(phases) + codes, return_counts=True)
    winners = pairs[np.lexsort((votes, pairs // len(phases)))]
    winners = winners[np.diff(winners // len(phases), append=len(starts)) > 0]
    return np.repeat(phases[winners % len(phases)], counts).astype("M8[us]")


def _moved(wall: np.ndarray, starts: np.ndarray) -> Calendar | None:
    """Return the grid of months, weeks or days that only a few stamps are a little off."""
    gaps = _gaps(wall.view(np.int64), starts)
    if len(gaps) < 4 or gaps.min() < DAY - 2 * HOUR:
        return None
    days = round(np.median(gaps) / DAY)
    calendar = Calendar("wall", DAY * (1 if days % 7 else days))
    if days >= 28:
        off, months = (
            _off_their_days(wall, starts),
            _gaps(Calendar("month", 1).coordinate(wall), starts),
        )
        if (
            len(months) == len(gaps)
            and off.max() <= _MOVED_IN_A_MONTH
            and (off.astype(int) == 0).mean() >= _NEARLY_ALL
        ):
            return Calendar("month", _divisor(months))
    snapped = calendar.snapped(wall, anchors(calendar, wall, starts))
    spacings = _gaps(snapped.view(np.int64), starts)
    if not 1 > (snapped == wall).mean() >= _NEARLY_ALL or len(spacings) < len(gaps):
        return None
    found = None if (spacings % calendar.step).any() else _exact(snapped, snapped, starts)
    return found if found and found.even else None


def _half_monthly(wall: np.ndarray, starts: np.ndarray) -> Calendar | None:
    gaps = _gaps(wall.view(np.int64), starts)
    if len(gaps) < 4 or (gaps % DAY).any():
        return None
    dates = np.unique(wall.astype("M8[D]"))
    months = dates.astype("M8[M]")
    days = set(np.where(dates == on_day(months, 31), 31, (dates - months).astype(int) + 1).tolist())
    if len(days) != 2:
        return None
    calendar = Calendar("half month", 1, tuple(sorted(days)))
    return calendar if (_gaps(calendar.coordinate(wall), starts) == 1).mean() > 0.6 else None


def _with_closed_times(wall: np.ndarray, starts: np.ndarray, step: int) -> Calendar | None:
    """Return the grid of the times of the week that occur, if the stamps nearly fill it."""
    gaps, span = _gaps(wall.view(np.int64), starts), np.ptp(wall.view(np.int64))
    if len(gaps) == 0 or gaps.max() == step or span < 2 * DAY or gaps.min() < HOUR // 60:
        return None
    seen = np.unique((wall - MONDAY).astype(np.int64) % WEEK)
    days, clocks = np.unique(seen // DAY), np.unique(seen % DAY)
    if len(clocks) == 1:
        if span < 2 * WEEK or len(days) in (1, 7):
            return None
        calendar = Calendar("business", 1, tuple(days))
    else:
        slots = []
        for day in range(7):
            own = seen[seen // DAY == day] % DAY
            if span >= 2 * WEEK and len(own):  # Each weekday has shown its own hours.
                slots += [day * DAY + x for x in clocks if own.min() <= x <= own.max()]
            elif len(own) or (span < WEEK and (day - weekday(wall.min())) % 7 * DAY > span):
                slots += [day * DAY + x for x in clocks]
        if step and (DAY % step or len(slots) * step >= WEEK):
            return None
        calendar = Calendar("opening", 1, tuple(slots))
    spacings = _gaps(calendar.coordinate(wall), starts)
    repeats = len(gaps) >= 2 * len(clocks) and len(spacings) == len(gaps)
    return calendar if repeats and len(spacings) >= _NEARLY_ALL * spacings.sum() else None


def _counts_closed_times(period: float, plain: Calendar, closing: Calendar) -> bool:
    """Tell whether a period is a day, a week or a year of steps only with the closed ones."""
    if not plain.even or math.isinf(period):
        return True
    days = period * plain.step / DAY
    return ((days % 1 == 0 and days in (1, 7, 14, 28)) or 364 <= days <= 366) and period != len(
        closing.slots
    )


def _of_numbers(gaps: np.ndarray) -> Calendar:
    if len(gaps) == 0:
        return Calendar("number", 1)
    if gaps.max() > 2**53 * gaps.min() or gaps.max() > 2**62:
        return Calendar("number", 0)
    if not (gaps % 1).any():
        step = float(_divisor(gaps))
    else:
        step = float(gaps[gaps <= 1.5 * gaps.min()].mean())
        step = float(gaps.sum() / np.rint(gaps / step).sum())
    steps, off = Calendar("number", step).steps_between(0 * gaps, gaps)
    return Calendar("number", step if not off.any() and (steps == 1).mean() >= _ADJACENT else 0)
