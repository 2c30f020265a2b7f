"""Times that follow a zone's clock changes without naming the zone.

There are two such kinds:

| kind | example in Berlin | sign |
|---|---|---|
| local hours | 01:00, 02:00, 02:00, 03:00 | an hour comes twice in autumn |
| local days, stored in UTC | 23:00 each day in winter, 22:00 in summer | the time of day jumps |
"""

from __future__ import annotations

import numpy as np

from jssm.data.tables.times.time_values import Times
from jssm.data.time import zones
from jssm.data.time.calendar import DAY, HOUR
from jssm.notes import note

# How far a clock change may move a time of day in UTC: by an hour or half of one, either way.
CLOCK_SHIFTS = 0, HOUR // 2, HOUR, DAY - HOUR, DAY - HOUR // 2


def detect(
    times: Times, series: np.ndarray, sorted_wall: np.ndarray, starts: np.ndarray
) -> tuple[Times, str | None]:
    """Return the times as those of the zone that they follow, and that zone, if there is one.

    `sorted_wall` holds the times by series and time, and each series begins at one of `starts`.
    """
    if not times.dated or times.zone not in (None, "UTC") or (times.wall != times.instants).any():
        return times, None
    gaps = np.diff(sorted_wall).astype(np.int64)
    gaps[starts[1:] - 1] = -1  # These lie between two series.
    true_gaps, repeated = gaps[gaps > 0], sorted_wall[1:][gaps == 0]
    if len(true_gaps) < 3:
        return times, None
    zone, hourly = None, true_gaps.min() <= HOUR
    if len(repeated):
        if hourly and times.zone is None and len(repeated) < len(true_gaps):
            zone = zones.find_with_repeated_times(repeated, times.wall)
    elif _are_days_with_clock_changes(true_gaps):
        zone = zones.find_with_one_time_of_day(times.instants)
    if zone is None:
        return times, None
    note_zone(zone, hourly)
    return localised(times, series, zone, hourly), zone


def _are_days_with_clock_changes(gaps: np.ndarray) -> bool:
    """Tell whether gaps are whole days, but for some that are off by a clock change."""
    if gaps.min() < DAY - HOUR:
        return False
    beyond_whole_days = gaps % DAY
    return bool(beyond_whole_days.any() and np.isin(beyond_whole_days, CLOCK_SHIFTS).all())


def note_zone(zone: str, hourly: bool) -> None:
    """Say that times were found to follow a zone that they do not name."""
    reading = "its local hours" if hourly else "its local days, stored in UTC"
    note(f"The times follow the clock changes of {zone}, so they are read as {reading}.")


def localised(times: Times, series: np.ndarray, zone: str, hourly: bool) -> Times:
    """Return times that are a zone's local hours, or else its local days in UTC."""
    if not hourly:
        return times._replace(wall=zones.to_wall(times.instants, zone))
    instants = zones.to_instants(times.wall, zone)
    later = _later_of_repeats(times.wall, series)
    instants[later] = zones.to_instants(times.wall[later], zone, second=True)
    return times._replace(instants=instants)


def _later_of_repeats(wall: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Return the later of each two rows that show one time in one series.

    That is the second in the table, unless the table runs backwards.
    """
    rows = np.arange(len(series))
    if wall[0] > wall[-1]:
        rows = rows[::-1]
    rows = rows[np.lexsort((wall[rows], series[rows]))]
    sorted_wall = wall[rows]
    repeats_previous = (np.diff(series[rows]) == 0) & (sorted_wall[1:] == sorted_wall[:-1])
    return rows[1:][repeats_previous]
