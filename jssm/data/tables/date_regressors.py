"""Regressors that follow from the dates."""

import datetime
from collections.abc import Sequence

import numpy as np

from jssm.data.dataset import Dataset
from jssm.data.labels import Labels
from jssm.data.tables import holidays
from jssm.data.time import zones
from jssm.errors import InputError
from jssm.typing import SINCE


def is_from_dates(name: str) -> bool:
    """Tell whether a regressor follows from the dates, so that nobody has to give it."""
    return name.startswith(holidays.PREFIX) or _date_in(name) is not None


def _date_in(name: str) -> datetime.datetime | None:
    try:
        return datetime.datetime.fromisoformat(name[len(SINCE) :] * name.startswith(SINCE))
    except ValueError:
        return None


def added(data: Dataset, names: Sequence[str], labels: Labels | None) -> Dataset:
    """Return a packed dataset with those of the named regressors that its dates give."""
    columns, wanted = dict(data.columns.exog), list(filter(is_from_dates, names))
    if not wanted:
        return data
    if labels is None or not labels.dated:
        raise InputError(
            f"The model has the date {wanted[0].removeprefix(SINCE)}, but the data have no dates. "
            "Give a table with dates, or the number of the step."
        )
    for name, date in {name: x for name in wanted if (x := _date_in(name))}.items():
        columns[name] = _steps_since(data, labels, date)
    if days_off := [name for name in wanted if name.startswith(holidays.PREFIX)]:
        columns |= holidays.columns(days_off, labels, *data.positions(), data.columns.times)
    return data.with_exog(columns)


def _steps_since(data: Dataset, labels: Labels, date: datetime.datetime) -> np.ndarray:
    """Count from the first step on or after a date, or for months from the step in its month."""
    calendar, zone = labels.calendar, labels.local_zone or labels.zone or "UTC"
    stamp = np.array([date.replace(tzinfo=None)], "M8[us]")
    if (offset := date.utcoffset()) is not None:
        stamp = zones.to_wall(stamp - np.timedelta64(offset), zone)
    at = calendar.coordinate(
        zones.to_instants(stamp, zone) if calendar.kind == "instant" else stamp
    )
    if data.columns.times is not None:
        return data.columns.times - at
    first = labels.steps + np.ceil((at - calendar.coordinate(labels.stamps)) / calendar.step)
    series, steps = data.positions()
    return steps - first[series]
