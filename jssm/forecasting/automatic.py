"""`jssm.auto`: a weighted pool of models for each series."""

import math
import numbers
from collections.abc import Sequence
from concurrent.futures import Executor

from jssm.data import reading
from jssm.data.dataset import Dataset
from jssm.data.history import History
from jssm.data.layout import Needs
from jssm.data.roles import Roles
from jssm.forecasting import pool
from jssm.forecasting.auto_fit import AutoFit
from jssm.typing import ArrayLike, Table


def auto(
    y: ArrayLike | Table,
    period: float | None = None,
    *,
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
        period: the length of the season in steps. Left out, it comes from a table's dates, and
            is 1, for no season, if there are none.

    Returns:
        An `AutoFit`, which forecasts by the weighted mixture.

    Example:
        >>> jssm.auto([[1, 3, 2, 4, 6], [7, 7, 7]]).forecast(1).mean.round(2).tolist()
        [[6.0], [7.0]]
    """
    data = reading.read(
        y,
        Needs(periods=[period] if isinstance(period, int | float) else []),
        roles=Roles(id_col, time_col, target_col, freq),
    )
    period = season_length(period, data)
    members, status = pool.weighed(data, period, progress, executor)
    return AutoFit(History.of(data), tuple(members), status, period)


def season_length(period: float | None, data: Dataset) -> float:
    """Return the period that was given, or else the calendar's."""
    period = (data.labels.calendar.period if data.labels else 1) if period is None else period
    if not isinstance(period, numbers.Real) or not (period == 1 or 2 <= float(period) < math.inf):
        raise ValueError(f"period must be 1, for no season, or at least 2 steps; got {period!r}.")
    return float(period)
