"""`jssm.auto_arima`."""

from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np

from jssm import checks, fitting
from jssm.data.history import History
from jssm.data.reading import Extras
from jssm.data.tables.roles import Roles
from jssm.errors import InputError
from jssm.forecasting import automatic
from jssm.forecasting.arima_search import stepwise_search
from jssm.forecasting.auto.preparation import LONGEST_IN_STATES, Seasons
from jssm.forecasting.auto_fit import AutoFit
from jssm.typing import ArrayLike, Regressors, Table


def auto_arima(
    y: ArrayLike | Table,
    period: int | None = None,
    *,
    exog: Regressors | str | Sequence[str] | None = None,
    holidays: str | None = None,
    id_col: str | Sequence[str] | None = None,
    time_col: str | Sequence[str] | None = None,
    target_col: str | Sequence[str] | None = None,
    freq: object = None,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> AutoFit:
    """Choose ARIMA orders for each series: the differences by tests, and the rest by AICc.

    Args:
        y, id_col, time_col, target_col, freq, progress, executor: as in `fit`.
        period: the season in steps, or 1. Left out, it is the calendar's, if of at most 48 steps.
        exog, holidays: as in `auto`. The model is then a regression with ARIMA errors.

    Returns:
        An `AutoFit` with one model for each series, which `chosen` names and `best` gives.

    Example:
        >>> jssm.auto_arima(np.random.default_rng(0).normal(size=80).cumsum()).chosen
        'ARIMA((0, 1, 0))'
    """
    settings = fitting.checked_settings(np.float64, progress, executor)
    roles = Roles(id_col, time_col, target_col, freq)
    data = automatic.read(y, period, Extras(exog), holidays, roles)
    if data.columns.times is not None:
        raise InputError(
            "ARIMA needs even steps, but the times are uneven. If a table's times lie on a grid, "
            "give freq."
        )
    if period is None:
        period = automatic.naive_lag(None, data)
        period = period if period <= LONGEST_IN_STATES else 1
    checks.state_count(2 * checks.whole_number("period", period, 1))
    seasons = Seasons((float(period),) * (period > 1))
    pool = stepwise_search.searched(data, period, settings)
    return AutoFit(History.of(data), pool, seasons, False, _by_orders=True)
