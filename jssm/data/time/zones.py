"""Time zones: between wall clocks and UTC, and finding the zone that some stamps were kept in."""

import datetime
import re
import zoneinfo
from collections.abc import Callable

import numpy as np

# Of the zones that fit the data, these come first: the most people keep their rules.
_LIKELY = (
    "Europe/Berlin Europe/London Europe/Athens America/New_York America/Chicago America/Denver "
    "America/Los_Angeles America/Halifax America/Santiago Australia/Sydney Pacific/Auckland"
)
_EARLIEST, _LATEST = np.datetime64("0001-01-03", "us"), np.datetime64("9999-12-29", "us")


def named(zone: str) -> datetime.tzinfo:
    """Return the zone of a name, such as "Europe/Paris" or "+01:00"."""
    if match := re.fullmatch(r"(?:UTC)?([-+])(\d\d):?(\d\d)", zone):
        offset = datetime.timedelta(hours=int(match[2]), minutes=int(match[3]))
        return datetime.timezone(offset if match[1] == "+" else -offset)
    return datetime.UTC if zone == "UTC" else zoneinfo.ZoneInfo(zone)


def name_of(zone: datetime.tzinfo, wall: np.ndarray, instants: np.ndarray) -> str:
    """Return a name for a zone of any library, in which these stamps are given."""
    path = getattr(zone, "_filename", "")  # dateutil's
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or path.split("zoneinfo/")[-1]
    if name and name in zoneinfo.available_timezones():
        return name
    if len(offsets := np.unique(wall - instants)) == 1:
        hours, minutes = divmod(abs(offsets[0].astype("m8[m]").astype(int)), 60)
        return (
            f"{'+-'[int(offsets[0].astype(int) < 0)]}{hours:02}:{minutes:02}"
            if hours or minutes
            else "UTC"
        )
    return (
        _find(lambda x, some: (to_wall(instants[some], x) == wall[some]).all(), len(wall)) or "UTC"
    )


def _offsets(stamps: np.ndarray, offset: Callable[[datetime.datetime], object]) -> np.ndarray:
    """Apply a function once for each quarter of an hour, within which no clock changes."""
    distinct, codes = np.unique(stamps.clip(_EARLIEST, _LATEST).astype("M8[15m]"), False, True)
    return np.array(list(map(offset, distinct.astype("M8[us]").tolist())), "m8[us]")[codes]


def to_wall(instants: np.ndarray, zone: str) -> np.ndarray:
    """Return what a zone's clocks show at times in UTC."""
    own = named(zone)
    return instants + _offsets(instants, lambda x: own.fromutc(x.replace(tzinfo=own)).utcoffset())


def to_instants(wall: np.ndarray, zone: str, second: bool = False) -> np.ndarray:
    """Invert `to_wall`. A time that is skipped moves on; of a repeated one, the first is taken."""
    own = named(zone)
    return wall - _offsets(wall, lambda x: x.replace(tzinfo=own, fold=second).utcoffset())


def _find(fits: Callable[[str, np.ndarray], object], count: int) -> str | None:
    """Return the first zone that fits a few of `count` stamps, and then all."""
    few, every = np.linspace(0, count - 1, 9).astype(int), np.arange(count)
    known = zoneinfo.available_timezones()
    names = [*filter(known.__contains__, _LIKELY.split()), *sorted(known)]
    return next((name for name in names if fits(name, few) and fits(name, every)), None)


def of_one_clock_time(instants: np.ndarray) -> str | None:
    """Return a zone in which times in UTC all show one time of day: midnight, if there is one."""
    distinct = np.unique(instants)

    def clock(zone: str, some: np.ndarray) -> np.ndarray:
        wall = to_wall(distinct[some], zone)
        # Where midnight is skipped, the day begins an hour late.
        begins = to_instants(wall.astype("M8[D]").astype(wall.dtype), zone) == distinct[some]
        return np.where(begins, 0, (wall - wall.astype("M8[D]")).astype(np.int64))

    return _find(lambda *x: not clock(*x).any(), len(distinct)) or _find(
        lambda *x: not np.ptp(clock(*x)), len(distinct)
    )


def repeating(repeated: np.ndarray, wall: np.ndarray) -> str | None:
    """Return a zone whose clocks show each `repeated` time twice, and skip none of `wall`."""
    twice, distinct = np.unique(repeated), np.unique(wall)

    def fits(zone: str, some: np.ndarray) -> bool:
        if not (to_instants(twice[some], zone, True) > to_instants(twice[some], zone)).all():
            return False
        return bool((to_wall(to_instants(distinct, zone), zone) == distinct).all())

    return _find(fits, len(twice))
