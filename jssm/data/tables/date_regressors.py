"""Regressors that follow from the dates, so that nobody has to give them.

A name says how to make one. "since 2022-01-12" counts the steps from that date, for an
intervention. `holidays` lists the names of its own.
"""

from __future__ import annotations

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
    """Tell whether a regressor follows from the dates."""
    return holidays.is_holiday(name) or _date_in(name) is not None


def added(data: Dataset, names: Sequence[str], labels: Labels | None) -> Dataset:
    """Return a packed dataset with those of the named regressors that its dates give."""
    wanted = [name for name in names if is_from_dates(name)]
    if not wanted:
        return data
    if labels is None or not labels.dated:
        raise InputError(
            f"The model has the date {wanted[0].removeprefix(SINCE)}, but the data have no dates. "
            "Give a table with dates, or the number of the step."
        )
    exog = dict(data.columns.exog)
    for name in wanted:
        if (date := _date_in(name)) is not None:
            exog[name] = _steps_since(data, labels, date)
    if of_holidays := [name for name in wanted if holidays.is_holiday(name)]:
        series, steps = data.positions()
        exog |= holidays.columns(of_holidays, labels, series, steps, data.columns.times)
    return data.with_exog(exog)


def _date_in(name: str) -> datetime.datetime | None:
    """Return the date in a name such as "since 2022-01-12", and None for any other name."""
    if not name.startswith(SINCE):
        return None
    try:
        return datetime.datetime.fromisoformat(name.removeprefix(SINCE))
    except ValueError:
        return None


def _steps_since(data: Dataset, labels: Labels, date: datetime.datetime) -> np.ndarray:
    """Count from the first step on or after a date, or for months from the step in its month."""
    calendar = labels.calendar
    origin = calendar.coordinate(as_stamp(date, labels))
    if data.columns.times is not None:
        return data.columns.times - origin
    ahead = np.ceil((origin - calendar.coordinate(labels.stamps)) / calendar.step)
    step_of_date = labels.steps + ahead  # in each series
    series, steps = data.positions()
    return steps - step_of_date[series]


def as_stamp(date: datetime.datetime, labels: Labels) -> np.ndarray:
    """Return a date as the calendar takes it. Without an offset, it is on the data's own clock."""
    zone = labels.local_zone or labels.zone or "UTC"
    wall = np.array([date.replace(tzinfo=None)], "M8[us]")
    if (offset := date.utcoffset()) is not None:
        wall = zones.to_wall(wall - np.timedelta64(offset), zone)
    return zones.to_instants(wall, zone) if labels.calendar.kind == "instant" else wall
