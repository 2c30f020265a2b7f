"""The argument `period`, and the seasons that each forecaster makes of it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence

import numpy as np

from jssm import checks
from jssm.data.dataset import Dataset
from jssm.errors import InputError
from jssm.forecasting.auto.seasons import LONGEST_IN_STATES, Seasons
from jssm.notes import note

Periods = float | Sequence[float] | None


def checked(period: Periods) -> list[float]:
    """Return the periods that the user gave, from the shortest."""
    if period is None:
        return []
    given = list(period) if isinstance(period, list | tuple | np.ndarray) else [period]
    return sorted({_checked_one(one) for one in given})


def _checked_one(period: object) -> float:
    if isinstance(period, numbers.Real) and (period == 1 or 2 <= float(period) < math.inf):
        return float(period)
    raise InputError(f"period must be 1, for no season, or at least 2 steps; got {period!r}.")


def seasons_for_auto(period: Periods, data: Dataset) -> Seasons:
    """Return the seasons that were given, or else the calendar's. Uneven times have none."""
    given = tuple(one for one in checked(period) if one > 1)
    if data.columns.times is not None:
        if given:
            raise InputError(
                f"period={period!r} counts even steps, but the times are uneven. Leave it out; or "
                "if a table's times lie on a grid, give freq."
            )
        return Seasons(())
    if period is None and data.labels is not None:
        return Seasons(data.labels.calendar.seasons)
    return Seasons(given)


def season_for_arima(period: Periods, data: Dataset) -> int:
    """Return the one season of whole steps that an ARIMA model can have, or 1 for none."""
    season, given = naive_lag(period, data), checked(period)
    if not given:
        return season if season <= LONGEST_IN_STATES else 1
    # A seasonal difference and a seasonal lag each take a state for every step of the season.
    checks.state_count(2 * season)
    if given != [season]:
        note(
            f"auto_arima has one season of whole steps, so of period={period!r} it takes {season}."
        )
    return season


def naive_lag(period: Periods, data: Dataset) -> int:
    """Return the lag of the seasonal naive forecast: the shortest period, in whole steps."""
    if given := checked(period):
        return round(given[0])
    return 1 if data.labels is None else round(data.labels.calendar.period)
