"""The calendar that `freq` names."""

from __future__ import annotations

import datetime
import math
import numbers
import re
from typing import NamedTuple

import numpy as np

from jssm.data.time.calendar import DAY, HOUR, MINUTE, WEEK, WEEKDAYS, Calendar
from jssm.errors import InputError


class _Span(NamedTuple):
    """A length of time, as a number of the units that one kind of `Calendar` has."""

    kind: str
    units: float


# pandas' aliases, old and new, and plain words. A monthly series keeps to its own day of the month,
# so what an alias says of that day is not needed.
_ALIASES = {
    _Span("month", 12): "y ys ye a as by bys bye ba bas re year yearly annual annually",
    _Span("month", 6): "hys hye bhys bhye",
    _Span("month", 3): "q qs qe bq bqs bqe quarter quarterly",
    _Span("month", 1): "m ms me mo bm bms bme cbm cbms cbme wom lwom month monthly",
    _Span("half month", 1): "sm sms sme",
    _Span("wall", 13 * WEEK): "req",
    _Span("wall", WEEK): "w week weekly",
    _Span("wall", DAY): "d day daily",
    _Span("business", 1): "b c business",
    _Span("opening", 1): "bh cbh",
    _Span("instant", HOUR): "h hour hourly",
    _Span("instant", MINUTE): "t min minute",
    _Span("instant", 1_000_000): "s sec second",
    _Span("instant", 1000): "l millisecond",
    _Span("instant", 1): "u us microsecond",
    _Span("instant", 0.001): "n ns",
}
_TERM = r"\s*(\d+(?:\.\d+)?)?\s*([a-zA-Z]+)"  # a count and an alias, as in "15min" or "2 weeks"
_TERMS = f"(?:{_TERM}){{1,6}}"  # as in "1h30min"
_LONGEST = 60  # characters
_MOST_UNITS = 2**60  # in a step


def _spans_by_alias() -> dict[str, _Span]:
    """Return the span of each alias. Words have a plural too, as in "2 weeks"."""
    spans = {}
    for span, aliases in _ALIASES.items():
        for alias in aliases.split():
            spans[alias] = span
            if len(alias) > 3 or alias in ("day", "min", "sec"):
                spans[alias + "s"] = span
    return spans


_SPANS = _spans_by_alias()


def named(freq: object, dated: bool) -> Calendar:
    """Return the calendar of a word, a pandas alias or offset, a span of time, or a number.

    The times are `dated` if they are dates, and not plain numbers.
    """
    if isinstance(freq, Calendar):  # that of data which were read before
        if (freq.kind != "number") != dated:
            raise InputError("The times must be of the kind that was fitted: dates, or numbers.")
        return freq
    if isinstance(freq, str) and freq == "uneven":
        return Calendar("instant" if dated else "number", 0)
    if not dated:
        return _calendar_of_numbers(freq)
    if isinstance(freq, datetime.timedelta | np.timedelta64):
        microseconds = np.timedelta64(freq).astype("m8[us]").astype(int)
        freq = f"{microseconds}us"
    text = str(getattr(freq, "freqstr", freq)).strip()
    terms, _, anchor = text.partition("-")  # as in "2W-TUE"
    span = _total_span(terms)
    if span is None:
        raise InputError(
            "freq must be like 'day', 'business', '2 weeks', 'month', 'quarter', '15min', a pandas "
            f"alias of a microsecond or more, or 'uneven'; got {freq!r}."
        )
    kind, step = span.kind, int(span.units)
    if kind == "half month":
        return Calendar(kind, step, _two_days_of_month(terms, anchor))
    if kind == "business":
        return Calendar(kind, step, _open_weekdays(freq), _holidays(freq))
    if kind == "opening":
        return Calendar(kind, 1, _open_times_of_week(freq, hours_apart=step))
    return Calendar(kind, step)


def _total_span(terms: str) -> _Span | None:
    """Add up terms such as "1h30min". Return None unless they make a whole number of units."""
    if not re.fullmatch(_TERMS, terms[:_LONGEST]):
        return None
    kinds, units = set(), 0.0
    for count, alias in re.findall(_TERM, terms):
        # To pandas, "ms" is a millisecond and "MS" is the start of a month.
        span = _SPANS.get("millisecond" if alias == "ms" else alias.lower())
        if span is None:
            return None
        kinds.add(span.kind)
        units += float(count or 1) * span.units
    if kinds == {"wall", "instant"}:  # as in "1D12h"
        kinds = {"instant"}
    if len(kinds) != 1 or not 1 <= units < _MOST_UNITS or units % 1 != 0:
        return None
    return _Span(kinds.pop(), units)


def _calendar_of_numbers(freq: object) -> Calendar:
    """Return the calendar of times that are numbers. With a word such as "month" they are years."""
    step = _as_number(freq)
    if step is None:
        alias = str(freq).lower().partition("-")[0]
        span = _SPANS.get(alias)
        if span is not None and span.kind == "month":
            step = span.units / 12
    if step is None or not 0 < step < math.inf:
        raise InputError(
            f"The times are numbers, so freq must be their step or 'uneven'; got {freq!r}."
        )
    return Calendar("number", step)


def _as_number(freq: object) -> float | None:
    if not isinstance(freq, numbers.Real | str):
        return None
    try:
        return float(freq)
    except ValueError:
        return None


def _two_days_of_month(alias: str, anchor: str) -> tuple[int, int]:
    """Return the days of a half-monthly alias: 1 and 16 for "SMS-16", or 15 and 31 for "SME"."""
    middle = int(anchor) if anchor.isdecimal() and 1 <= int(anchor) <= 27 else 15
    if alias.lower().endswith("sms"):
        return 1, max(middle, 2)
    return middle, 31


def _open_weekdays(freq: object) -> tuple[int, ...]:
    """Return the weekdays of one of pandas' custom offsets, or else Monday to Friday."""
    custom = getattr(freq, "calendar", None)
    return WEEKDAYS if custom is None else tuple(np.flatnonzero(custom.weekmask).tolist())


def _holidays(freq: object) -> tuple[str, ...]:
    """Return the holidays of one of pandas' custom offsets."""
    custom = getattr(freq, "calendar", None)
    return () if custom is None else tuple(custom.holidays.astype(str).tolist())


def _open_times_of_week(freq: object, hours_apart: int) -> tuple[int, ...]:
    """Return pandas' business hours in microseconds from Monday. They are 9 to 17 by default."""
    openings = getattr(freq, "start", [datetime.time(9)])
    closings = getattr(freq, "end", [datetime.time(17)])
    times_of_day: list[int] = []
    for opening, closing in zip(openings, closings, strict=True):
        opens = opening.hour * HOUR + opening.minute * MINUTE
        closes = closing.hour * HOUR + closing.minute * MINUTE
        if closes <= opens:  # It is open past midnight.
            closes += DAY
        times_of_day += range(opens, closes, hours_apart * HOUR)
    times = [(day * DAY + time) % WEEK for day in _open_weekdays(freq) for time in times_of_day]
    return tuple(sorted(times))
