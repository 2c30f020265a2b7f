"""Public holidays as regressors, from the `holidays` package.

A regressor's name says how to make it, so the future needs no table:

| name | value at a step |
|---|---|
| `holidays in US` | 1 on a holiday; on steps longer than a day, the count until the next step |
| `holidays in US: before` | the count since the step before, for dates that end their period |
| `holidays in US: Labor Day` | the same for that holiday, and for the day it is observed |
| `holidays in DE: Good Friday: before` | the count of that holiday since the step before |
"""

from __future__ import annotations

import collections
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jssm.data.labels import Labels
from jssm.data.time.calendar import DAY, WEEK, weekday
from jssm.errors import InputError
from jssm.extras import need
from jssm.notes import note

PREFIX = "holidays in "
_BEFORE = ": before"
_ONE_DAY = np.timedelta64(1, "D")
# A feast is movable if it can come more than so many days earlier or later than the year before.
_MOST_DRIFT = 9
# On steps of up to this length, a movable feast gets regressors of its own.
_LONGEST_STEP_FOR_FEASTS = 2 * WEEK


def names(place: str, labels: Labels, stamps: np.ndarray) -> list[str]:
    """Return the regressors for data at these stamps: of all holidays, then of single ones.

    On days, those are the holidays that recur. On weeks they are the movable feasts, since a yearly
    season holds the others.
    """
    days, of_all = np.unique(labels.wall_clock(stamps).astype("M8[D]")), PREFIX + place
    dates_of = _dates_by_holiday(place, days)

    def recurs(holiday: str) -> bool:
        in_data = np.intersect1d(dates_of[holiday], days)
        return len({day.item().year for day in in_data}) > 1

    if not steps_exceed_a_day(labels):
        return [of_all, *(f"{of_all}: {x}" for x in sorted(dates_of) if recurs(x))]
    calendar, found = labels.calendar, [of_all]
    if calendar.kind in ("wall", "instant") and calendar.step <= _LONGEST_STEP_FOR_FEASTS:
        found += [f"{of_all}: {x}" for x in sorted(dates_of) if _is_movable(dates_of[x])]
    return [name + side for name in found for side in ("", _BEFORE)]


def _is_movable(dates: Sequence[np.datetime64]) -> bool:
    """Tell whether a holiday came in the next year, but far from its date of the year before."""
    days = np.unique(np.array(dates, "M8[D]")).astype(int)
    drifts = np.abs(days[:, None] + 365 - days).min(axis=1)
    return bool(((drifts > _MOST_DRIFT) & (drifts < 365 / 4)).any())


def is_holiday(name: str) -> bool:
    """Tell whether a regressor is one of those above."""
    return name.startswith(PREFIX)


def is_single(name: str) -> bool:
    """Tell whether a regressor is that of one holiday."""
    return is_holiday(name) and _holiday_in(name) != ""


def name_of_all(regressors: Iterable[str]) -> str | None:
    """Return the one of some regressors that counts all holidays, if there is one."""
    return next((x for x in regressors if is_holiday(x) and not is_single(x)), None)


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

    today, place = day_of(steps), _place_in(wanted[0])
    _note_unknown_years(place, today)
    dates_of = _dates_by_holiday(place, today)
    every_date = [date for dates in dates_of.values() for date in dates]
    counts = {}
    for name in wanted:
        # The holidays are counted from `start` up to, and without, `end`.
        if not steps_exceed_a_day(labels):
            start, end = today, today + _ONE_DAY
        elif name.endswith(_BEFORE):
            start, end = day_of(steps - 1) + _ONE_DAY, today + _ONE_DAY
        else:
            start, end = today, day_of(steps + 1)
        dates = dates_of.get(_holiday_in(name), []) if is_single(name) else every_date
        days = np.unique(np.array(dates, "M8[D]"))
        counts[name] = (np.searchsorted(days, end) - np.searchsorted(days, start)).astype(float)
    return counts


def weekend(name: str, stamps: np.ndarray) -> np.ndarray:
    """Tell which days from Monday on are the weekend of a regressor's place, at the last stamp."""
    week = stamps.max().astype("M8[D]") - np.arange(7)
    calendar = _calendar(_place_in(name), _years(week))
    flags = np.zeros(7, bool)
    if hasattr(calendar, "is_weekend"):
        flags[weekday(week)] = [calendar.is_weekend(day) for day in week.tolist()]
    else:  # Older versions of the package know one weekend for each country.
        flags[list(calendar.weekend)] = True
    return flags


def _place_in(name: str) -> str:
    return name.removeprefix(PREFIX).partition(": ")[0]


def _holiday_in(name: str) -> str:
    """Return "Labor Day" for "holidays in US: Labor Day", and "" for "holidays in US"."""
    return name.removesuffix(_BEFORE).partition(": ")[2]


def steps_exceed_a_day(labels: Labels) -> bool:
    """Tell whether a step can hold several days."""
    calendar = labels.calendar
    if calendar.kind in ("wall", "instant"):
        return calendar.step > DAY
    return calendar.kind in ("month", "half month")


def _years(days: np.ndarray, margin: int = 0) -> range:
    """Return the years from the first of some days to the last, and so many more on each side."""
    if len(days) == 0:
        return range(0)
    first, last = (int(day.astype("M8[Y]").astype(int)) + 1970 for day in (days.min(), days.max()))
    return range(max(first - margin, 1), min(last + margin + 1, 9999))


def _calendar(place: str, years: range, quiet: bool = True) -> Any:
    """Return the package's holidays of a place. It warns of years that it knows only in part."""
    package = need("holidays", "holidays")
    country, _, region = place.partition("-")
    try:
        # Names would otherwise follow the machine's language, and a saved fit would lose them.
        about = package.country_holidays(country, region or None)
        language = "en_US" if "en_US" in about.supported_languages else about.default_language
        with warnings.catch_warnings(action="ignore" if quiet else None):
            return package.country_holidays(country, region or None, years, language=language)
    except NotImplementedError:
        raise InputError(
            "holidays must be a country's code, such as 'US', or a region's, such as 'AU-VIC'; "
            f"got {place!r}."
        ) from None


def _note_unknown_years(place: str, days: np.ndarray) -> None:
    """Say so if some days lie in years for which the package gives no holidays, without a word."""
    years = _years(days)
    calendar = _calendar(place, years, quiet=False)
    first, last = getattr(calendar, "start_year", 1), getattr(calendar, "end_year", 9999)
    if years and (years[0] < first or years[-1] > last):
        note(
            f"The holidays of {place} are known from {first} to {last}, but there are steps from "
            f"{years[0]} to {years[-1]}. The other years count as having no holidays."
        )


def _dates_by_holiday(place: str, days: np.ndarray) -> dict[str, list[np.datetime64]]:
    """Return the dates of each holiday, from the year before some days to the year after."""
    calendar = _calendar(place, _years(days, margin=1))
    dates_of = collections.defaultdict(list)
    for date in calendar:
        for name in calendar.get_list(date):
            holiday = re.sub(r" \(.*\)$", "", name)  # "Christmas Day (observed)" is Christmas Day.
            dates_of[holiday].append(np.datetime64(date, "D"))
    return dates_of
