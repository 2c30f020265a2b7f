"""A zone that fitted times followed unseen, until further rows crossed one of its clock changes."""

import dataclasses

import numpy as np

from jssm.data.labels import Labels
from jssm.data.tables import rows
from jssm.data.tables.times.time_values import Times
from jssm.data.time import calendar as calendars
from jssm.data.time import zones
from jssm.data.time.calendar import DAY, HOUR
from jssm.errors import InputError


def rezoned(labels: Labels, lengths: np.ndarray, own: Times, series: np.ndarray) -> Labels:
    """Return the labels that a fit of the past and the rows `own` together would have had."""
    calendar = labels.calendar
    unzoned = {labels.zone, own.zone} <= {None, "UTC"} and labels.local_zone is None
    if not (unzoned and labels.dated and calendar.even and labels.time_cols):
        return labels
    hourly = calendar.kind == "instant" and calendar.step <= HOUR and not (labels.zone or own.zone)
    telling = _repeated(own, series) if hourly else _at_another_hour(own, labels)
    if len(telling) == 0:
        return labels
    starts, owners = np.cumsum(lengths) - lengths, np.repeat(np.arange(len(lengths)), lengths)
    places = owners, np.arange(len(owners)) - starts[owners]
    past = labels.times(*places)
    if hourly:
        zone = zones.repeating(telling, own.wall)
    else:
        zone = zones.of_one_clock_time(np.concatenate([past, own.instants]))
    if zone is None:
        return labels
    if hourly:
        stamps = zones.to_instants(labels.stamps, zone)
        labels = dataclasses.replace(labels, stamps=stamps, local_zone=zone)
    else:
        past = zones.to_wall(past, zone)
        labels = _on_local_days(labels, zone, past, starts)
    if (labels.wall_clock(labels.times(*places)) != past).any():
        raise InputError(
            f"The time {rows.shown(telling[0])} follows a clock change of {zone}, which the fitted "
            "steps did not allow for. Fit again with these rows."
        )
    rows.note_zone(zone, hourly)
    return labels


def _repeated(own: Times, series: np.ndarray) -> np.ndarray:
    """Return the times that a series has twice."""
    ordered = rows.Rows.of(series, own)
    return ordered.wall[1:][
        (ordered.wall[1:] == ordered.wall[:-1]) & (np.diff(ordered.series) == 0)
    ]


def _at_another_hour(own: Times, labels: Labels) -> np.ndarray:
    """Return the times that a clock change may have moved, if steps are whole days."""
    kind, step = labels.calendar.kind, labels.calendar.step
    off = (own.instants - labels.stamps[0]).astype(np.int64) % DAY
    daily = step % DAY == 0 if kind == "wall" else kind not in ("instant", "opening")
    return own.instants[(off > 0) & daily & np.isin(off, rows.CLOCK_SHIFTS).all()]


def _on_local_days(labels: Labels, zone: str, past: np.ndarray, starts: np.ndarray) -> Labels:
    """Return labels on a zone's wall clock, where the date may be another than in UTC."""
    calendar, stamps, days = labels.calendar, zones.to_wall(labels.stamps, zone), labels.days
    later = stamps[0].astype("M8[D]") - labels.stamps[0].astype("M8[D]")
    if calendar.kind == "business":
        slots = np.sort((np.array(calendar.slots) + later.astype(int)) % 7)
        holidays = (np.array(calendar.holidays, "M8[D]") + later).astype(str)
        calendar = dataclasses.replace(calendar, slots=tuple(slots), holidays=holidays.tolist())
    elif calendar.kind == "month":
        days = calendars.days_of_month(past, starts)
    return dataclasses.replace(labels, calendar=calendar, stamps=stamps, days=days, local_zone=zone)
