"""Public holidays as regressors, from the `holidays` package.

A regressor's name says how to make it, so the future needs no table:

| name | value at a step |
|---|---|
| `holidays in US` | 1 on a holiday; on steps longer than a day, the count until the next step |
| `holidays in US: before` | the count since the step before, for dates that end their period |
| `holidays in US: Labor Day` | 1 on that holiday, or on the day it is observed |
"""

from __future__ import annotations

import collections
import re
from collections.abc import Sequence

import numpy as np

from jssm.data.labels import Labels
from jssm.data.time.calendar import DAY
from jssm.errors import InputError
from jssm.extras import need

PREFIX = "holidays in "
_BEFORE = "before"
_ONE_DAY = np.timedelta64(1, "D")


def names(place: str, labels: Labels, stamps: np.ndarray) -> list[str]:
    """Return the regressors for data at these stamps: of all holidays, then of each that recurs."""
    days, of_all = np.unique(labels.wall_clock(stamps).astype("M8[D]")), PREFIX + place
    dates_of = _dates_by_holiday(place, days)
    if _steps_exceed_a_day(labels):
        return [of_all, f"{of_all}: {_BEFORE}"]

    def recurs(holiday: str) -> bool:
        in_data = np.intersect1d(dates_of[holiday], days)
        return len({day.item().year for day in in_data}) > 1

    return [of_all, *(f"{of_all}: {holiday}" for holiday in sorted(dates_of) if recurs(holiday))]


def is_single(name: str) -> bool:
    """Tell whether a regressor is that of one holiday."""
    return name.startswith(PREFIX) and _after_place(name) not in ("", _BEFORE)


def columns(
    wanted: Sequence[str],
    labels: Labels,
    series: np.ndarray,
    steps: np.ndarray,
    times: np.ndarray | None,
) -> dict[str, np.ndarray]:
    """Return the named regressors, which are of one place, at some series' steps."""

    def day_of(some_steps: np.ndarray) -> np.ndarray:
        return labels.wall_clock(labels.times(series, some_steps, times)).astype("M8[D]")

    today = day_of(steps)
    place, _, _ = wanted[0].removeprefix(PREFIX).partition(": ")
    dates_of = _dates_by_holiday(place, today)
    every_date = [date for dates in dates_of.values() for date in dates]
    counts = {}
    for name in wanted:
        # The holidays are counted from `start` up to, and without, `end`.
        if not _steps_exceed_a_day(labels):
            start, end = today, today + _ONE_DAY
        elif _after_place(name):
            start, end = day_of(steps - 1) + _ONE_DAY, today + _ONE_DAY
        else:
            start, end = today, day_of(steps + 1)
        dates = dates_of.get(_after_place(name), []) if is_single(name) else every_date
        days = np.unique(np.array(dates, "M8[D]"))
        counts[name] = (np.searchsorted(days, end) - np.searchsorted(days, start)).astype(float)
    return counts


def _after_place(name: str) -> str:
    """Return "Labor Day" for "holidays in US: Labor Day", and "" for "holidays in US"."""
    _, _, rest = name.partition(": ")
    return rest


def _steps_exceed_a_day(labels: Labels) -> bool:
    calendar = labels.calendar
    if calendar.kind in ("wall", "instant"):
        return calendar.step > DAY
    return calendar.kind in ("month", "half month")


def _dates_by_holiday(place: str, days: np.ndarray) -> dict[str, list[np.datetime64]]:
    """Return the dates of each holiday, from the year before some days to the year after."""
    package = need("holidays", "holidays")
    country, _, region = place.partition("-")
    years = days.astype("M8[Y]").astype(int) + 1970
    span = range(max(years.min(initial=2000) - 1, 1), min(years.max(initial=2000) + 2, 9999))
    try:
        # Names would otherwise follow the machine's language, and a saved fit would lose them.
        about = package.country_holidays(country, region or None)
        language = "en_US" if "en_US" in about.supported_languages else about.default_language
        calendar = package.country_holidays(country, region or None, span, language=language)
    except NotImplementedError:
        raise InputError(
            "holidays must be a country's code, such as 'US', or a region's, such as 'AU-VIC'; "
            f"got {place!r}."
        ) from None
    dates_of = collections.defaultdict(list)
    for date in calendar:
        for name in calendar.get_list(date):
            holiday = re.sub(r" \(.*\)$", "", name)  # "Christmas Day (observed)" is Christmas Day.
            dates_of[holiday].append(np.datetime64(date, "D"))
    return dates_of
