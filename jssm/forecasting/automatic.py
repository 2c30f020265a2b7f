"""`jssm.auto`: a weighted pool of models for each series."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np

from jssm import fitting
from jssm.data.history import History
from jssm.data.reading import Extras
from jssm.data.tables.roles import Roles
from jssm.forecasting import automatic_data, periods, refusals
from jssm.forecasting.auto import pool_fitting
from jssm.forecasting.auto_fit import AutoFit
from jssm.forecasting.periods import Periods
from jssm.typing import ArrayLike, DTypeLike, Regressors, Table


@refusals.explained
def auto(
    y: ArrayLike | Table,
    period: Periods = None,
    *,
    exog: Regressors | str | Sequence[str] | None = None,
    times: ArrayLike | None = None,
    holidays: str | None = None,
    nonnegative: bool = True,
    id_col: str | Sequence[str] | None = None,
    time_col: str | Sequence[str] | None = None,
    target_col: str | Sequence[str] | None = None,
    freq: object = None,
    dtype: DTypeLike = np.float64,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> AutoFit:
    """Fit a small pool of models to each series, and weigh them by how well they predict it.

    Args:
        y, times, id_col, time_col, target_col, freq, dtype, progress, executor: as in `fit`.
        period: the length of the season in steps, or of several, as `(24, 168)`; 1 for none. Left
            out, the seasons come from a table's dates.
        exog: regressors, all of which are used: a dict or a table as in `fit`, or the names of
            some of the table's own columns.
        holidays: a country, such as "US", or a region, such as "AU-VIC", whose public holidays
            are regressors. It needs dates, and the extra `holidays`.
        nonnegative: whether a series that was never negative gets no negative forecast.

    Returns:
        An `AutoFit`, which forecasts by the models' weighted average, calibrated on their errors.

    Example:
        >>> jssm.auto([[1, 3, 2, 4, 6], [7, 7, 7]]).forecast(1).mean.round(2).tolist()
        [[6.0], [7.0]]
    """
    settings = fitting.checked_settings(dtype, progress, executor)
    roles = Roles(id_col, time_col, target_col, freq)
    data = automatic_data.read(y, Extras(exog, times), roles, settings.dtype, period, holidays)
    seasons = periods.seasons_for_auto(period, data)
    weighed = pool_fitting.weighed(data, seasons, settings)
    return AutoFit(History.of(data), weighed, seasons, bool(nonnegative))
