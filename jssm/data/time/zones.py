"""Time zones: between wall clocks and UTC, and finding the zone that some stamps were kept in.

`wall` stands for times as a zone's clocks show them, and `instants` for times in UTC.
"""

from __future__ import annotations

import datetime
import re
import zoneinfo
from collections.abc import Callable

import numpy as np

# Of the zones that fit the data, these come first, because the most people keep their rules.
_LIKELY_ZONES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Athens",
    "America/New_York",
    "America/Chicago",
    "America/Denver",
    "America/Los_Angeles",
    "America/Halifax",
    "America/Santiago",
    "Australia/Sydney",
    "Pacific/Auckland",
)
_FIXED_OFFSET = re.compile(r"(?:UTC)?(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)")
# Python's datetime can hold the times between these in any zone.
_EARLIEST = np.datetime64("0001-01-03", "us")
_LATEST = np.datetime64("9999-12-29", "us")
_SAMPLE = 9  # stamps, which rule out most zones quickly


def named(zone: str) -> datetime.tzinfo:
    """Return the zone of a name, such as "Europe/Paris" or "+01:00"."""
    if match := _FIXED_OFFSET.fullmatch(zone):
        offset = datetime.timedelta(hours=int(match["hours"]), minutes=int(match["minutes"]))
        return datetime.timezone(offset if match["sign"] == "+" else -offset)
    return datetime.UTC if zone == "UTC" else zoneinfo.ZoneInfo(zone)


def name_of(zone: datetime.tzinfo, wall: np.ndarray, instants: np.ndarray) -> str:
    """Return a name that `named` accepts, for a zone of any library and some stamps in it."""
    name = _declared_name(zone)
    if name and name in zoneinfo.available_timezones():
        return name
    offsets = np.unique(wall - instants)
    if len(offsets) == 1:
        return _name_of_offset(offsets[0])

    def has_these_offsets(candidate: str, rows: np.ndarray) -> bool:
        return bool((to_wall(instants[rows], candidate) == wall[rows]).all())

    return _first_zone_that(has_these_offsets, len(wall)) or "UTC"


def _declared_name(zone: datetime.tzinfo) -> str:
    """Return the name that zoneinfo, pytz or dateutil keeps for a zone. It may be empty."""
    dateutil_name = getattr(zone, "_filename", "").split("zoneinfo/")[-1]
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or dateutil_name


def _name_of_offset(offset: np.timedelta64) -> str:
    """Return a name such as "+05:30", or "UTC" for no offset."""
    ahead = int(offset.astype("m8[m]").astype(int))
    if ahead == 0:
        return "UTC"
    sign = "-" if ahead < 0 else "+"
    hours, minutes = divmod(abs(ahead), 60)
    return f"{sign}{hours:02}:{minutes:02}"


def to_wall(instants: np.ndarray, zone: str) -> np.ndarray:
    """Return what a zone's clocks show at times in UTC."""
    rules = named(zone)

    def offset_at(instant: datetime.datetime) -> datetime.timedelta | None:
        return rules.fromutc(instant.replace(tzinfo=rules)).utcoffset()

    return instants + _offsets(instants, offset_at)


def to_instants(wall: np.ndarray, zone: str, second: bool = False) -> np.ndarray:
    """Invert `to_wall`.

    A time that the clocks skip is moved forward. Of a time that they show twice, the first
    showing is taken, unless the `second` is asked for.
    """
    rules = named(zone)

    def offset_at(time: datetime.datetime) -> datetime.timedelta | None:
        return time.replace(tzinfo=rules, fold=second).utcoffset()

    return wall - _offsets(wall, offset_at)


def _offsets(
    stamps: np.ndarray, offset_at: Callable[[datetime.datetime], datetime.timedelta | None]
) -> np.ndarray:
    """Return each stamp's offset from UTC.

    No clock changes within a quarter of an hour, so `offset_at` is called once for each.
    """
    quarter_hours = stamps.clip(_EARLIEST, _LATEST).astype("M8[15m]")
    distinct, positions = np.unique(quarter_hours, return_inverse=True)
    offsets = [offset_at(time) for time in distinct.astype("M8[us]").tolist()]
    return np.array(offsets, "m8[us]")[positions]


def find_with_one_time_of_day(instants: np.ndarray) -> str | None:
    """Return a zone in which times in UTC all show one time of day: midnight, if there is one.

    For example, days that begin at 23:00 in winter and at 22:00 in summer are those of Berlin.
    """
    distinct = np.unique(instants)

    def are_midnights(zone: str, rows: np.ndarray) -> bool:
        return not _times_of_day(distinct[rows], zone).any()

    def show_one_time(zone: str, rows: np.ndarray) -> bool:
        return bool(np.ptp(_times_of_day(distinct[rows], zone)) == 0)

    count = len(distinct)
    return _first_zone_that(are_midnights, count) or _first_zone_that(show_one_time, count)


def _times_of_day(instants: np.ndarray, zone: str) -> np.ndarray:
    """Return what a zone's clocks show, in microseconds from midnight."""
    wall = to_wall(instants, zone)
    midnights = wall.astype("M8[D]").astype(wall.dtype)
    # Where the clocks skip midnight, the day begins at 01:00. That counts as midnight.
    begins_day = to_instants(midnights, zone) == instants
    return np.where(begins_day, 0, (wall - midnights).astype(np.int64))


def find_with_repeated_times(repeated: np.ndarray, wall: np.ndarray) -> str | None:
    """Return a zone whose clocks show each `repeated` time twice, and skip none of `wall`."""
    distinct_repeated = np.unique(repeated)
    distinct_wall = np.unique(wall)

    def fits(zone: str, rows: np.ndarray) -> bool:
        times = distinct_repeated[rows]
        is_shown_twice = to_instants(times, zone, second=True) > to_instants(times, zone)
        if not is_shown_twice.all():
            return False
        exists = to_wall(to_instants(distinct_wall, zone), zone) == distinct_wall
        return bool(exists.all())

    return _first_zone_that(fits, len(distinct_repeated))


def _first_zone_that(fits: Callable[[str, np.ndarray], bool], count: int) -> str | None:
    """Return the first zone that fits all of `count` stamps.

    `fits` takes a zone's name and the positions of the stamps to check.
    """
    sample = np.linspace(0, count - 1, _SAMPLE).astype(int)
    every = np.arange(count)
    available = zoneinfo.available_timezones()
    likely = [zone for zone in _LIKELY_ZONES if zone in available]
    for zone in likely + sorted(available):
        if fits(zone, sample) and fits(zone, every):
            return zone
    return None
