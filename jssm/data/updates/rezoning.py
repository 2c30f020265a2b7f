"""A zone that fitted times followed unseen, until further rows crossed one of its clock changes.

Hours from May to September look like plain hours. When an update brings 02:00 twice in October,
they turn out to be local ones. `local_zones` describes the two kinds of such times.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from jssm.data.dataset import packed_starts
from jssm.data.labels import Labels
from jssm.data.tables.rows import SortedRows, time_as_text
from jssm.data.tables.times import local_zones
from jssm.data.tables.times.time_values import Times
from jssm.data.time import calendar as calendars
from jssm.data.time import zones
from jssm.data.time.calendar import DAY, HOUR, Calendar
from jssm.errors import InputError


def rezoned(labels: Labels, lengths: np.ndarray, new: Times, series: np.ndarray) -> Labels:
    """Return the labels that a fit of the past and the `new` times together would have had."""
    calendar = labels.calendar
    has_no_zone = {labels.zone, new.zone} <= {None, "UTC"} and labels.local_zone is None
    if not (has_no_zone and labels.dated and calendar.even and labels.time_cols):
        return labels
    are_naive = not labels.zone and not new.zone
    hourly = are_naive and calendar.kind == "instant" and calendar.step <= HOUR
    evidence = _repeated(new, series) if hourly else _at_another_hour(new, labels)
    if len(evidence) == 0:
        return labels
    past = _all_stamps(labels, lengths)
    if hourly:
        zone = zones.find_with_repeated_times(evidence, new.wall)
    else:
        zone = zones.find_with_one_time_of_day(np.concatenate([past, new.instants]))
    if zone is None:
        return labels

    if hourly:
        past_wall, labels = past, _on_local_hours(labels, zone)
    else:
        past_wall = zones.to_wall(past, zone)
        labels = _on_local_days(labels, zone, past_wall, lengths)
    if (labels.wall_clock(_all_stamps(labels, lengths)) != past_wall).any():
        raise InputError(
            f"The time {time_as_text(evidence[0])} follows a clock change of {zone}, which the "
            "fitted steps did not allow for. Fit again with these rows."
        )
    local_zones.note_zone(zone, hourly)
    return labels


def _all_stamps(labels: Labels, lengths: np.ndarray) -> np.ndarray:
    """Return the stamp of each step of each series, end to end."""
    series = np.repeat(np.arange(len(lengths)), lengths)
    return labels.times(series, np.arange(len(series)) - packed_starts(lengths)[series])


def _repeated(times: Times, series: np.ndarray) -> np.ndarray:
    """Return the times that a series has twice."""
    ordered = SortedRows.of(series, times)
    is_repeat = ordered.continues & (ordered.wall[1:] == ordered.wall[:-1])
    return ordered.wall[1:][is_repeat]


def _at_another_hour(times: Times, labels: Labels) -> np.ndarray:
    """Return the times that a clock change may have moved, if steps are whole days."""
    shifts = (times.instants - labels.stamps[0]).astype(np.int64) % DAY
    if _steps_by_days(labels.calendar) and np.isin(shifts, local_zones.CLOCK_SHIFTS).all():
        return times.instants[shifts > 0]
    return times.instants[:0]


def _steps_by_days(calendar: Calendar) -> bool:
    if calendar.kind == "wall":
        return calendar.step % DAY == 0
    return calendar.kind not in ("instant", "opening")


def _on_local_hours(labels: Labels, zone: str) -> Labels:
    stamps = zones.to_instants(labels.stamps, zone)
    return dataclasses.replace(labels, stamps=stamps, local_zone=zone)


def _on_local_days(labels: Labels, zone: str, past_wall: np.ndarray, lengths: np.ndarray) -> Labels:
    """Return labels on a zone's wall clock, where Sunday at 23:00 in UTC may be a Monday."""
    calendar, stamps, days = labels.calendar, zones.to_wall(labels.stamps, zone), labels.days
    if calendar.kind == "business":
        shift = stamps[0].astype("M8[D]") - labels.stamps[0].astype("M8[D]")
        weekdays = np.sort((np.array(calendar.slots) + shift.astype(int)) % 7)
        holidays = (np.array(calendar.holidays, "M8[D]") + shift).astype(str)
        calendar = dataclasses.replace(calendar, slots=tuple(weekdays), holidays=holidays.tolist())
    elif calendar.kind == "month":
        days = calendars.days_of_month(past_wall, packed_starts(lengths))
    return dataclasses.replace(labels, calendar=calendar, stamps=stamps, days=days, local_zone=zone)
