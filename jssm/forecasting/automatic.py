"""`jssm.auto`: a weighted pool of models for each series."""

import math
import numbers
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from jssm import fitting
from jssm.data import reading
from jssm.data.dataset import Dataset
from jssm.data.history import History
from jssm.data.reading import Extras
from jssm.data.tables import date_regressors, roles
from jssm.data.tables import holidays as days_off
from jssm.data.tables.layout import Needs
from jssm.data.tables.regressors import Wanted
from jssm.data.tables.roles import Roles
from jssm.data.tables.source import Source
from jssm.data_requirements import check_far_from_zero
from jssm.errors import InputError, InputTypeError
from jssm.forecasting.auto import pool
from jssm.forecasting.auto.preparation import Seasons
from jssm.forecasting.auto_fit import AutoFit
from jssm.typing import ArrayLike, Regressors, Table

Periods = float | Sequence[float] | None


def auto(
    y: ArrayLike | Table,
    period: Periods = None,
    *,
    exog: Regressors | str | Sequence[str] | None = None,
    holidays: str | None = None,
    nonnegative: bool = True,
    id_col: str | Sequence[str] | None = None,
    time_col: str | Sequence[str] | None = None,
    target_col: str | Sequence[str] | None = None,
    freq: object = None,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> AutoFit:
    """Fit a small pool of models to each series, and weigh them by how well they predict it.

    Args:
        y, id_col, time_col, target_col, freq, progress, executor: as in `fit`.
        period: the length of the season in steps, or of several, as `(24, 168)`; 1 for none. Left
            out, the seasons come from a table's dates.
        exog: regressors, all of which are used: a dict or a table as in `fit`, or the names of
            some of the table's own columns.
        holidays: a country, such as "US", or a region, such as "AU-VIC", whose public holidays
            are regressors. It needs dates, and the extra `holidays`.
        nonnegative: whether a series that was never negative gets no negative forecast.

    Returns:
        An `AutoFit`, which forecasts by the weighted mixture.

    Example:
        >>> jssm.auto([[1, 3, 2, 4, 6], [7, 7, 7]]).forecast(1).mean.round(2).tolist()
        [[6.0], [7.0]]
    """
    settings = fitting.checked_settings(np.float64, progress, executor)
    data = read(y, period, Extras(exog), holidays, Roles(id_col, time_col, target_col, freq))
    own = seasons(period, data)
    return AutoFit(History.of(data), pool.weighed(data, own, settings), own, bool(nonnegative))


def read(
    y: ArrayLike | Table, period: Periods, extras: Extras, holidays: str | None, given: Roles
) -> Dataset:
    """Return the data with all their regressors."""
    names = _regressor_names(extras.exog, y, given)
    if isinstance(extras.exog, str | list | tuple):
        if Source.of(y) is None:
            raise InputError("exog names columns, but y is no table. Give a dict of their values.")
        extras = extras._replace(exog=None)
    needs = Needs(regressors=Wanted(names, names), periods=_checked(period))
    data = reading.read(y, needs, extras, given)
    if not isinstance(y, Dataset):  # That was checked when it was read.
        check_far_from_zero(data.columns.exog, data, np.float64)
    if holidays is None:
        return data
    if not isinstance(holidays, str):
        raise InputTypeError(f"holidays must be a country's code, such as 'US'; got {holidays!r}.")
    if (labels := data.labels) is None or not labels.dated:
        raise InputError("holidays needs dates, but the data have none. Give a table with dates.")
    stamps = labels.times(*data.positions(), data.columns.times)
    return date_regressors.added(data, days_off.names(holidays, labels, stamps), labels)


def _regressor_names(exog: object, y: ArrayLike | Table, given: Roles) -> list[str]:
    if exog is None or isinstance(exog, str | list | tuple | Mapping):
        names = roles.listed(exog)
        if not all(isinstance(name, str) for name in names):
            raise InputTypeError("exog must name its regressors, as in exog={'price': values}.")
        return names
    if (source := Source.of(exog)) is None:
        raise InputTypeError(
            f"exog must be a dict from names to values, got a {type(exog).__name__}."
        )
    return roles.regressor_columns(source, Source.of(y))


def _checked(period: Periods) -> list[float]:
    if period is None:
        return []
    periods: list[Any] = list(period) if isinstance(period, list | tuple | np.ndarray) else [period]
    for one in periods:
        if not isinstance(one, numbers.Real) or not (one == 1 or 2 <= float(one) < math.inf):
            raise InputError(f"period must be 1, for no season, or at least 2 steps; got {one!r}.")
    return sorted({float(one) for one in periods})


def seasons(period: Periods, data: Dataset) -> Seasons:
    """Return the seasons that were given, or else the calendar's."""
    own = data.labels.calendar.seasons if data.labels else ()
    periods = own if period is None else tuple(x for x in _checked(period) if x > 1)
    if data.columns.times is None:
        return Seasons(periods)
    if period is not None and periods:
        raise InputError(
            f"period={period!r} counts even steps, but the times are uneven. Leave it out; or if a "
            "table's times lie on a grid, give freq."
        )
    return Seasons(())


def naive_lag(period: Periods, data: Dataset) -> int:
    """Return the lag of the seasonal naive forecast."""
    return round(min(_checked(period), default=data.labels.calendar.period if data.labels else 1))
