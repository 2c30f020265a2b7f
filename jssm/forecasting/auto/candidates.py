"""The models that `auto` tries, and the series that each is for."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jssm.forecasting.auto.preparation import Prepared, Seasons
from jssm.forecasting.auto.seasonal import profile_regressors
from jssm.models.components.arima import ARIMA
from jssm.models.components.component import Additive
from jssm.models.components.noise import Noise
from jssm.models.components.regression import Regression
from jssm.models.components.seasonal import Seasonal
from jssm.models.components.trend import Level, Trend
from jssm.models.families.negative_binomial import NegativeBinomial
from jssm.models.model import Model

_LEVEL = Level() + Noise()
_DRIFT = Trend(slope_var=0) + Noise()
_DAMPED = Trend(damped=True) + Noise()
_ARMA = ARIMA((1, 0, 1), constant=True)
_ARIMA = ARIMA((1, 1, 1), constant=True)
# The ordinary and the seasonal orders of the seasonal models of long series.
_SEASONAL_ORDERS = [((1, 0, 1), (0, 1, 1)), ((2, 0, 1), (1, 1, 1)), ((0, 1, 1), (0, 1, 1))]

# In a series with gaps, a season of more steps than this makes a fit slow.
_LONGEST_SEASON_WITH_GAPS = 12
# Low counts can show a season if this many of them are above zero. Beyond `_USUAL_CYCLES` each
# counts for more, in proportion to the cycles, up to `_MOST_CREDIT` times.
_FEWEST_EVENTS = 40
_USUAL_CYCLES = 4
_MOST_CREDIT = 4


class Candidate(NamedTuple):
    """A model before its regressors, and the series that it is tried on."""

    model: Additive
    series: np.ndarray  # a flag for each
    profiles: Sequence[str] = ()  # those that it takes as regressors, if the data have them
    logs: bool = True  # whether it is also fitted to logs
    counts: bool = False  # whether it is the log of the mean of negative binomial counts
    seasonal: bool = False  # whether it has a season in its states

    def with_regressors(self, names: Sequence[str]) -> Model:
        """Return the whole model."""
        parts = list(self.model.components)
        if names:
            parts.append(Regression(*names))
        model = functools.reduce(operator.add, parts)
        return model + NegativeBinomial() if self.counts else model


def for_counts(prepared: Prepared, seasons: Seasons, series: np.ndarray) -> Iterator[Candidate]:
    """Yield the models of low counts."""
    yield Candidate(Level(), series, logs=False, counts=True)
    if seasons.periods:
        data = prepared.data
        events, cycles = data.total(data.columns.y > 0), data.lengths / seasons.shortest
        is_busy = events * np.clip(cycles / _USUAL_CYCLES, 1, _MOST_CREDIT) >= _FEWEST_EVENTS
        profiles = profile_regressors.names(seasons.periods)
        yield Candidate(Level(), series & is_busy, profiles, logs=False, counts=True)


def for_short(prepared: Prepared, seasons: Seasons, series: np.ndarray) -> Iterator[Candidate]:
    """Yield the models of series that cannot spare values to be held out."""
    data, kinds = prepared
    yield Candidate(_LEVEL, series)
    yield Candidate(_DRIFT, series)
    if data.columns.times is not None:  # Uneven times get those two alone.
        return
    yield Candidate(_DAMPED, series, logs=False)
    yield Candidate(_ARMA, series, logs=False)

    period = seasons.in_states
    if period > 1:
        for model in (
            Level() + Seasonal(period) + Noise(),
            Trend(slope_var=0) + Seasonal(period) + Noise(),
            ARIMA((0, 1, 1), (1, 0, 0, period)),
        ):
            yield Candidate(model, series & kinds.seasonal, seasonal=True)
    if seasons.periods:
        # Profiles serve a series that has no season in the states, or that spans a second season.
        needs_profiles = ~kinds.seasonal
        if len(seasons.periods) > 1:
            needs_profiles |= data.lengths >= seasons.longest
        yield Candidate(_LEVEL, series & needs_profiles, profile_regressors.names(seasons.periods))


def for_long(prepared: Prepared, seasons: Seasons, series: np.ndarray) -> Iterator[Candidate]:
    """Yield the models of series that are judged on values that are held out."""
    data, kinds = prepared
    period, profiles = seasons.in_states, profile_regressors.names(seasons.periods)
    is_quick = kinds.complete | (period <= _LONGEST_SEASON_WITH_GAPS)
    has_season_in_states = kinds.seasonal & is_quick

    yield Candidate(_LEVEL, series)
    yield Candidate(_ARIMA, series)
    yield Candidate(_DRIFT, series, profiles)
    yield Candidate(_ARMA, series & ~has_season_in_states, profiles)
    if profiles:
        yield Candidate(_ARIMA, series, profiles)
    if data.columns.exog:
        yield Candidate(_slow_level(seasons.horizon), series, profiles)
    if period > 1:
        longer_profiles = profile_regressors.names(seasons.periods[1:])
        for order, seasonal_order in _SEASONAL_ORDERS:
            model = ARIMA(order, (*seasonal_order, period))
            yield Candidate(model, series & has_season_in_states, longer_profiles, seasonal=True)


def _slow_level(horizon: int) -> ARIMA:
    """Return exponential smoothing whose level takes about `horizon` steps to follow a change.

    A level that is free to move takes up any effect that builds slowly, as that of heat does. This
    one leaves such effects to their regressors.
    """
    return ARIMA((0, 1, 1), ma=[round(1 / horizon - 1, 2)])
