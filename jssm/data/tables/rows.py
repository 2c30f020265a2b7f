"""A table's rows in order of series and time, and the step of each."""

import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jssm import memory
from jssm.data.column_types import storable
from jssm.data.labels import object_array
from jssm.data.notes import note
from jssm.data.tables.ids import number_combinations
from jssm.data.tables.source import Source
from jssm.data.tables.times.time_values import Times
from jssm.data.time import zones
from jssm.data.time.calendar import DAY, HOUR, Calendar
from jssm.errors import InputError

MOST_STEPS = 10_000_000  # in one series
MOST_ABSENT = 100_000_000  # steps that have no row, in a whole batch
CLOCK_SHIFTS = 0, HOUR // 2, HOUR, DAY - HOUR, DAY - HOUR // 2  # of a time of day, in UTC


class Rows(NamedTuple):
    """Sorted rows. `order` holds their places in the table."""

    order: np.ndarray
    series: np.ndarray
    starts: np.ndarray
    wall: np.ndarray
    instants: np.ndarray

    @classmethod
    def of(cls, series: np.ndarray, times: Times, order: np.ndarray | None = None) -> "Rows":
        """Sort the rows `order`, or all, which belong to `series`."""
        wall, instants = (x if order is None else x[order] for x in times[:2])
        order, change = np.arange(len(series)) if order is None else order, np.diff(series)
        if not ((change > 0) | ((change == 0) & (instants[1:] >= instants[:-1]))).all():
            index = np.lexsort((instants, series))
            order, series, wall, instants = (x[index] for x in (order, series, wall, instants))
        return cls(order, series, np.flatnonzero(np.diff(series, prepend=-1)), wall, instants)

    @property
    def counts(self) -> np.ndarray:
        """The number of rows of each series that has any."""
        return np.diff(self.starts, append=len(self.series))

    def stamps(self, calendar: Calendar) -> np.ndarray:
        """Return the times as a calendar takes them."""
        return self.instants if calendar.kind == "instant" else self.wall

    def where(self, source: Source, *rows: int) -> str:
        """Name some rows by their times and places."""
        return " and ".join(
            f"{shown(self.wall[i])} in {source.name_row(self.order[i])}" for i in rows
        )

    def refuse_repeats(self, source: Source, jumps: np.ndarray) -> None:
        """Refuse two rows of one series that are no step apart."""
        for i in np.flatnonzero((jumps == 0) & (np.diff(self.series) == 0))[:1]:
            raise InputError(
                f"Duplicate time in one series: {self.where(source, i, i + 1)}. Drop or add up "
                f"such rows; name all the columns of the id (id_col, or --id), none of which may "
                f"be empty, or of the time (time_col, or --time); or give freq 'uneven' to allow "
                f"ties."
            )


def shown(stamp: Any) -> str:
    """Return a time as text."""
    return str(np.datetime_as_string(stamp, "auto")) if stamp.dtype.kind == "M" else f"{stamp:.12g}"


def ids_in(source: Source, columns: Sequence[str]) -> tuple[list[tuple[Any, ...]], np.ndarray]:
    """Return the distinct ids in order of appearance, each as its parts, and each row's index."""
    parts = [source.distinct_without_gaps(column) for column in columns]
    series = number_combinations([codes for _, codes in parts], len(source))
    first = np.empty(series.max() + 1, int)
    first[series] = np.arange(len(series))
    each = [object_array(list(map(storable, values)))[codes[first]] for values, codes in parts]
    return list(zip(*each, strict=True)) or [()], series


def note_lookalikes(ids: Sequence[tuple[Any, ...]]) -> None:
    """Point out two ids that may be one, typed in two ways."""
    for parts in zip(*ids, strict=True):
        seen: dict[str, str] = {}
        for text in (x for x in dict.fromkeys(parts) if isinstance(x, str)):
            other = seen.setdefault(
                unicodedata.normalize("NFKC", text).casefold().rstrip("."), text
            )
            if other != text:
                note(f"The ids {other!a} and {text!a} look alike, but are read as two.")
                break


def as_ids(parts: Sequence[tuple[Any, ...]]) -> np.ndarray | None:
    """Return ids as `Labels` holds them."""
    return object_array([one if len(one) > 1 else one[0] for one in parts]) if parts[0] else None


def with_local_zone(times: Times, series: np.ndarray, rows: Rows) -> tuple[Times, str | None]:
    """Return times that follow a zone's clock changes without naming it as that zone's, and it."""
    if not times.dated or times.zone not in (None, "UTC") or (times.wall != times.instants).any():
        return times, None
    gaps = np.diff(rows.wall).astype(np.int64)
    gaps[rows.starts[1:] - 1] = -1
    zone, apart = None, gaps[gaps > 0]
    if len(apart) < 3:
        return times, None
    if (gaps == 0).any():
        repeated = rows.wall[1:][gaps == 0]
        if times.zone is None and apart.min() <= HOUR and len(repeated) < len(apart):
            zone = zones.repeating(repeated, times.wall)
    elif apart.min() >= DAY - HOUR:
        off = apart % DAY
        if off.any() and np.isin(off, CLOCK_SHIFTS).all():
            zone = zones.of_one_clock_time(times.instants)
    if zone is None:
        return times, None
    hourly = apart.min() <= HOUR
    note_zone(zone, hourly)
    return localised(times, series, zone, hourly), zone


def note_zone(zone: str, hourly: bool) -> None:
    """Say that times were found to follow a zone that they do not name."""
    note(
        f"The times follow the clock changes of {zone}, so they are read as "
        + ("its local hours." if hourly else "its local days, stored in UTC.")
    )


def localised(times: Times, series: np.ndarray, zone: str, hourly: bool) -> Times:
    """Return times that are a zone's local hours, or else its local days in UTC."""
    if not hourly:
        return times._replace(wall=zones.to_wall(times.instants, zone))
    # Of two rows at one time, the second is the later, unless the table runs backwards.
    order = np.arange(len(series))[:: -1 if times.wall[0] > times.wall[-1] else 1]
    order = order[np.lexsort((times.wall[order], series[order]))]
    second = order[1:][
        (np.diff(series[order]) == 0) & (times.wall[order][1:] == times.wall[order][:-1])
    ]
    instants = zones.to_instants(times.wall, zone)
    instants[second] = zones.to_instants(times.wall[second], zone, second=True)
    return times._replace(instants=instants)


def check_size(
    source: Source, rows: Rows, steps: np.ndarray, lengths: np.ndarray, width: int
) -> None:
    """Refuse a grid that is nearly all absent steps, as one mistyped year makes."""
    jumps = np.diff(steps, prepend=0)
    widest = int(jumps.argmax())
    near = [widest] if widest in rows.starts else [widest - 1, widest]
    remedy = (
        f"Is one of the times {rows.where(source, *near)} mistyped? If not, give freq 'uneven'."
    )
    if lengths.max() > max(MOST_STEPS, len(steps)):
        raise InputError(f"A series would have over {MOST_STEPS:,} steps. {remedy}")
    if (absent := int(lengths.sum()) - len(steps)) * width > MOST_ABSENT:
        raise InputError(
            f"The batch would have {absent * width:,} absent values, over the limit of "
            f"{MOST_ABSENT:,}. {remedy}"
        )
    memory.require(
        "The series",
        remedy if absent > len(steps) else "Give fewer at a time.",
        lengths.sum(),
        width,
        4,
    )
