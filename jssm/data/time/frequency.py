"""The calendar that `freq` names."""

import datetime
import math
import numbers
import re

import numpy as np

from jssm.data.time.calendar import DAY, HOUR, WEEK, WEEKDAYS, Calendar
from jssm.errors import InputError

# pandas' aliases, old and new, and plain words. A monthly series keeps to its own day of the month,
# so what an alias says of that day is not needed.
_UNITS = {
    ("month", 12): "y ys ye a as by bys bye ba bas re year yearly annual annually",
    ("month", 6): "hys hye bhys bhye",
    ("month", 3): "q qs qe bq bqs bqe quarter quarterly",
    ("month", 1): "m ms me mo bm bms bme cbm cbms cbme wom lwom month monthly",
    ("half month", 1): "sm sms sme",
    ("wall", 13 * WEEK): "req",
    ("wall", WEEK): "w week weekly",
    ("wall", DAY): "d day daily",
    ("business", 1): "b c business",
    ("opening", 1): "bh cbh",
    ("instant", HOUR): "h hour hourly",
    ("instant", 60_000_000): "t min minute",
    ("instant", 1_000_000): "s sec second",
    ("instant", 1000): "l millisecond",
    ("instant", 1): "u us microsecond",
    ("instant", 0.001): "n ns",
}
_NAMES = {
    name + ending: unit
    for unit, names in _UNITS.items()
    for name in names.split()
    for ending in ("", "s" * (len(name) > 3 or name in ("day", "min", "sec")))
}
_TERM = r"\s*(\d+(?:\.\d+)?)?\s*([a-zA-Z]+)"


def named(freq: object, dated: bool) -> Calendar:
    """Return the calendar of a word, a pandas alias or offset, a span of time, or a number."""
    if isinstance(freq, str) and freq == "uneven":
        return Calendar("instant" if dated else "number", 0)
    if not dated:
        return _of_numbers(freq)
    if isinstance(freq, datetime.timedelta | np.timedelta64):
        freq = f"{np.timedelta64(freq).astype('m8[us]').astype(int)}us"
    text = str(getattr(freq, "freqstr", freq)).strip()
    spans, _, anchor = text.partition("-")
    terms = re.findall(_TERM, spans) if re.fullmatch(f"(?:{_TERM}){{1,6}}", spans[:60]) else []
    units = [_NAMES.get("l" if name == "ms" else name.lower()) for _, name in terms]
    kinds = {unit and unit[0] for unit in units}
    step = sum(
        float(count or 1) * unit[1] for (count, _), unit in zip(terms, units, strict=True) if unit
    )
    if (
        None in kinds
        or not 1 <= step < 2**60
        or step % 1
        or (len(kinds) > 1 and kinds != {"wall", "instant"})
    ):
        raise InputError(
            "freq must be like 'day', 'business', '2 weeks', 'month', 'quarter', '15min', a pandas "
            f"alias of a microsecond or more, or 'uneven'; got {freq!r}."
        )
    kind, step = kinds.pop() if len(kinds) == 1 else "instant", int(step)
    if kind == "half month":
        day = int(anchor) if anchor.isdecimal() and 1 <= int(anchor) <= 27 else 15
        return Calendar(
            kind, step, (1, max(day, 2)) if spans.lower().endswith("sms") else (day, 31)
        )
    if kind not in ("business", "opening"):
        return Calendar(str(kind), step)
    own = getattr(freq, "calendar", None)  # of pandas' custom offsets
    days = WEEKDAYS if own is None else tuple(np.flatnonzero(own.weekmask).tolist())
    if kind == "business":
        return Calendar(kind, step, days, () if own is None else own.holidays.astype(str).tolist())
    return Calendar(kind, 1, _opening_hours(freq, days, step))


def _of_numbers(freq: object) -> Calendar:
    try:
        step = float(freq if isinstance(freq, numbers.Real | str) else "")
    except ValueError:
        yearly = _NAMES.get(str(freq).lower().partition("-")[0], ("", 0))
        step = yearly[1] / 12 if yearly[0] == "month" else math.nan  # The numbers are years.
    if not 0 < step < math.inf:
        raise InputError(
            f"The times are numbers, so freq must be their step or 'uneven'; got {freq!r}."
        )
    return Calendar("number", step)


def _opening_hours(freq: object, days: tuple[int, ...], hours: int) -> tuple[int, ...]:
    starts = getattr(freq, "start", [datetime.time(9)])
    ends = getattr(freq, "end", [datetime.time(17)])
    minutes = [
        minute
        for start, end in zip(starts, ends, strict=True)
        for first, last in [(60 * start.hour + start.minute, 60 * end.hour + end.minute)]
        for minute in range(first, last + 1440 * (last <= first), 60 * hours)
    ]
    return tuple(sorted((day * DAY + x * 60_000_000) % WEEK for day in days for x in minutes))
