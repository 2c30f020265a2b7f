"""Public holidays as regressors, from the `holidays` package.

A regressor's name says how to make it, so the future needs no table:

| name | value at a step |
|---|---|
| `holidays in US` | 1 on a holiday; on steps longer than a day, the count until the next step |
| `holidays in US: before` | the count since the step before, for dates that end their week or month
| | `holidays in US: Labor Day` | 1 on that holiday, or on the day it is observed |
"""

import collections
import re
from collections.abc import Collection

import numpy as np

from jssm.data.labels import Labels
from jssm.data.time.calendar import DAY
from jssm.errors import InputError
from jssm.extras import need

PREFIX = "holidays in "
_BEFORE = "before"


def _calendar(place: str, days: np.ndarray) -> dict[str, list[np.datetime64]]:
    """Return the dates of each holiday, in the years of some days."""
    package, (country, _, region) = need("holidays", "holidays"), place.partition("-")
    years = days.astype("M8[Y]").astype(int) + 1970
    span = range(max(years.min(initial=2000) - 1, 1), min(years.max(initial=2000) + 2, 9999))
    try:
        # Names would otherwise follow the machine's language, and a saved fit would lose them.
        own = package.country_holidays(country, region or None)
        language = "en_US" if "en_US" in own.supported_languages else own.default_language
        found = package.country_holidays(country, region or None, span, language=language)
    except NotImplementedError:
        raise InputError(
            "holidays must be a country's code, such as 'US', or a region's, such as 'AU-VIC'; "
            f"got {place!r}."
        ) from None
    dates = collections.defaultdict(list)
    for date in found:
        for name in found.get_list(date):
            dates[re.sub(r" \(.*\)$", "", name)].append(np.datetime64(date, "D"))
    return dates


def _is_coarse(labels: Labels) -> bool:
    calendar = labels.calendar
    return "month" in calendar.kind or (
        calendar.kind in ("wall", "instant") and calendar.step > DAY
    )


def names(place: str, labels: Labels, stamps: np.ndarray) -> list[str]:
    """Return the regressors for data at these stamps: of all holidays, then of each that recurs."""
    days, whole = np.unique(labels.wall_clock(stamps).astype("M8[D]")), PREFIX + place
    dates = _calendar(place, days)
    if _is_coarse(labels):
        return [whole, f"{whole}: {_BEFORE}"]
    years = {k: {x.item().year for x in np.intersect1d(own, days)} for k, own in dates.items()}
    return [whole, *(f"{whole}: {name}" for name in sorted(years) if len(years[name]) > 1)]


def is_single(name: str) -> bool:
    """Tell whether a regressor is that of one holiday."""
    return name.startswith(PREFIX) and name.partition(": ")[2] not in ("", _BEFORE)


def columns(
    wanted: Collection[str],
    labels: Labels,
    series: np.ndarray,
    steps: np.ndarray,
    times: np.ndarray | None,
) -> dict[str, np.ndarray]:
    """Return the named regressors, which are of one place, at some series' steps."""

    def day(shift: int) -> np.ndarray:
        return labels.wall_clock(labels.times(series, steps + shift, times)).astype("M8[D]")

    today, one, found = day(0), np.timedelta64(1, "D"), {}
    place = next(iter(wanted)).removeprefix(PREFIX).partition(": ")[0]
    dates = _calendar(place, today)
    every = [date for own in dates.values() for date in own]
    for name in wanted:
        part, span = name.partition(": ")[2], (today, today + one)
        if _is_coarse(labels):
            span = (day(-1) + one, today + one) if part else (today, day(1))
        own = np.unique(np.array(dates[part] if is_single(name) else every, "M8[D]"))
        found[name] = 1.0 * (np.searchsorted(own, span[1]) - np.searchsorted(own, span[0]))
    return found
