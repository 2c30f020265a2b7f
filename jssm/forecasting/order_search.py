"""`jssm.auto_arima`."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np

from jssm import fitting
from jssm.data.history import History
from jssm.data.reading import Extras
from jssm.data.tables.roles import Roles
from jssm.errors import InputError
from jssm.forecasting import automatic_data, periods, refusals
from jssm.forecasting.arima_search import selection
from jssm.forecasting.auto.seasons import Seasons
from jssm.forecasting.auto_fit import AutoFit
from jssm.forecasting.periods import Periods
from jssm.typing import ArrayLike, DTypeLike, Regressors, Table


@refusals.explained
def auto_arima(
    y: ArrayLike | Table,
    period: Periods = None,
    *,
    exog: Regressors | str | Sequence[str] | None = None,
    holidays: str | None = None,
    nonnegative: bool = False,
    id_col: str | Sequence[str] | None = None,
    time_col: str | Sequence[str] | None = None,
    target_col: str | Sequence[str] | None = None,
    freq: object = None,
    dtype: DTypeLike = np.float64,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> AutoFit:
    """Choose ARIMA orders for each series: the differences by tests, and the rest by AICc.

    Args:
        y, id_col, time_col, target_col, freq, dtype, progress, executor: as in `fit`.
        period: the season in steps, or 1. Left out, it is the calendar's, if of at most 48 steps.
            Of several, the shortest is taken, and a fraction is rounded.
        exog, holidays: as in `auto`. The model is then a regression with ARIMA errors.
        nonnegative: as in `auto`, but off unless it is asked for.

    Returns:
        An `AutoFit` with one model for each series, which `chosen` names and `best` gives.

    Example:
        >>> jssm.auto_arima(np.random.default_rng(0).normal(size=80).cumsum()).chosen
        'ARIMA((0, 1, 0))'
    """
    settings = fitting.checked_settings(dtype, progress, executor)
    roles = Roles(id_col, time_col, target_col, freq)
    data = automatic_data.read(y, Extras(exog), roles, settings.dtype, period, holidays)
    if data.columns.times is not None:
        raise InputError(
            "ARIMA needs even steps, but the times are uneven. If a table's times lie on a grid, "
            "give freq."
        )
    season = periods.season_for_arima(period, data)
    seasons = Seasons((float(season),) if season > 1 else ())
    pool = selection.searched(data, season, settings)
    return AutoFit(History.of(data), pool, seasons, bool(nonnegative), _by_orders=True)
