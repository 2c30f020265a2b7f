"""Reading the data of `auto` and `auto_arima`, where no model names the regressors."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jssm.data import reading
from jssm.data.dataset import Dataset
from jssm.data.reading import Extras
from jssm.data.tables import date_regressors, holidays
from jssm.data.tables.layout import Needs
from jssm.data.tables.regressors import Wanted
from jssm.data.tables.roles import Roles, listed, regressor_columns
from jssm.data.tables.source import Source
from jssm.data_requirements import check_far_from_zero
from jssm.errors import InputError, InputTypeError
from jssm.forecasting import periods
from jssm.forecasting.periods import Periods
from jssm.typing import ArrayLike, DTypeLike, Table


def read(
    y: ArrayLike | Table,
    extras: Extras,
    roles: Roles,
    dtype: DTypeLike,
    period: Periods,
    holiday_place: str | None,
) -> Dataset:
    """Return the data with every regressor in `extras.exog`, and with a place's holidays."""
    names = _regressor_names(extras.exog, y)
    if isinstance(extras.exog, str | list | tuple):
        if Source.of(y) is None:
            raise InputError("exog names columns, but y is no table. Give a dict of their values.")
        extras = extras._replace(exog=None)
    needs = Needs(regressors=Wanted(names, categorical=names), periods=periods.checked(period))
    data = reading.read(y, needs, extras, roles)
    if not isinstance(y, Dataset):  # A dataset was checked when it was read.
        check_far_from_zero(data.columns.exog, data, dtype)
    return data if holiday_place is None else _with_holidays(data, holiday_place)


def _regressor_names(exog: object, y: ArrayLike | Table) -> list[str]:
    """Return the names that `exog` lists, or its keys, or the columns that it adds to `y`."""
    if exog is None or isinstance(exog, str | list | tuple | Mapping):
        names = listed(exog)
        if not all(isinstance(name, str) for name in names):
            raise InputTypeError("exog must name its regressors, as in exog={'price': values}.")
        return names
    table = Source.of(exog)
    if table is None:
        raise InputTypeError(
            f"exog must be a dict from names to values, got a {type(exog).__name__}."
        )
    return regressor_columns(table, Source.of(y))


def _with_holidays(data: Dataset, place: str) -> Dataset:
    if not isinstance(place, str):
        raise InputTypeError(f"holidays must be a country's code, such as 'US'; got {place!r}.")
    labels = data.labels
    if labels is None or not labels.dated:
        raise InputError("holidays needs dates, but the data have none. Give a table with dates.")
    series, steps = data.positions()
    stamps = labels.times(series, steps, data.columns.times)
    data = date_regressors.added(data, holidays.names(place, labels, stamps), labels)
    return _without_twin_feasts(data) if holidays.steps_exceed_a_day(labels) else data


def _without_twin_feasts(data: Dataset) -> Dataset:
    """Keep one of the feasts that always share a week, as Good Friday and Easter Monday may."""
    exog: dict[str, np.ndarray] = {}
    for name, column in data.columns.exog.items():
        is_twin = any(holidays.is_single(x) and np.array_equal(column, exog[x]) for x in exog)
        if not (holidays.is_single(name) and is_twin):
            exog[name] = column
    return data.with_exog(exog)
