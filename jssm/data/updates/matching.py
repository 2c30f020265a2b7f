"""A further table's ids and times, in the terms of the series that were fitted."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from narwhals.dependencies import is_pandas_series

from jssm.data.labels import Labels
from jssm.data.tables.reports import mixed_frequencies, totals
from jssm.data.tables.source import Source
from jssm.data.tables.times import drift, local_zones, time_columns, time_values
from jssm.data.tables.times.time_values import Times
from jssm.data.time import zones
from jssm.errors import InputError


class TimedTable(NamedTuple):
    """A table without its totals, its columns of times, and those times in the fit's zone."""

    source: Source
    time_cols: list[str]
    times: Times


def id_as_text(id_: object) -> tuple[str, ...]:
    """Return an id in a form that is the same in a file of text and in a typed table.

    The ids 7, 7.0 and "7" all give ("7",).
    """
    parts = id_ if isinstance(id_, tuple) else (id_,)
    return tuple(map(part_as_text, parts))


def is_labelled_series(value: object) -> bool:
    """Tell whether a value is a pandas Series with labels. A plain range is only an order."""
    return is_pandas_series(value) and type(value.index).__name__ != "RangeIndex"


def values_for(ids: Sequence[object], by_id: Any, if_lacking: str) -> list[Any]:
    """Return each id's value in a dict or a pandas Series, or refuse the first that has none."""
    value_of = {id_as_text(id_): value for id_, value in by_id.items()}
    if lacking := [id_ for id_ in ids if id_as_text(id_) not in value_of]:
        raise InputError(f"{if_lacking} {lacking[0]!r}.")
    return [value_of[id_as_text(id_)] for id_ in ids]


def part_as_text(part: object) -> str:
    """Return one part of an id as `id_as_text` does."""
    if isinstance(part, float) and part % 1 == 0:
        return str(int(part))
    return str(part)


def read_times(source: Source, labels: Labels, regressors: Sequence[str]) -> TimedTable:
    """Read a further table's times in the way that the fitted ones were read."""
    time_cols = _time_columns(source, labels, regressors)
    source = totals.without_totals(source, time_cols[0] if time_cols else None)
    source = mixed_frequencies.keep_one(source, time_cols, _months_in_step(labels))
    times = time_values.read(source, time_cols, labels.dated, labels.date_order)
    if times.dated != labels.dated:
        raise InputError(f"Column {time_cols[0]!r} must hold times of the kind that was fitted.")
    times = drift.removed_on_grid(times, labels)
    return TimedTable(source, time_cols, _in_named_zone(times, labels))


def in_local_zone(times: Times, series: np.ndarray, labels: Labels) -> Times:
    """Return times in the zone that the fitted ones follow without naming it, if there is one."""
    hourly = labels.calendar.kind == "instant"
    if labels.local_zone is None or (hourly and times.zone):
        return times
    return local_zones.localised(times, series, labels.local_zone, hourly)


def _time_columns(source: Source, labels: Labels, regressors: Sequence[str]) -> list[str]:
    """Return the columns of the fit's times, or else whichever hold times in this table."""
    same_names = [column for column in map(source.lookup, labels.time_cols) if column]
    if len(same_names) == len(labels.time_cols):
        return same_names
    used = set(map(source.lookup, [*labels.id_cols, *labels.targets, *regressors]))
    found = time_columns.find(source, [column for column in source.types if column not in used])
    # If there are none, `source.find` names the column that is lacking.
    return found or [source.find(name, "time column") for name in labels.time_cols]


def _months_in_step(labels: Labels) -> float | None:
    if not labels.dated:  # Years are read as numbers.
        return 12
    return labels.calendar.step if labels.calendar.kind == "month" else None


def _in_named_zone(times: Times, labels: Labels) -> Times:
    """Return times in the zone that the fitted ones named. Naive times are on its clock."""
    if not labels.zone or times.zone == labels.zone:
        return times
    if times.zone is None and not labels.local_zone:
        return times._replace(instants=zones.to_instants(times.wall, labels.zone))
    return times._replace(wall=zones.to_wall(times.instants, labels.zone))
