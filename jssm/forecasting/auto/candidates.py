"""The models that `auto` tries, and the series that each is for."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jssm.forecasting.auto.preparation import Prepared
from jssm.forecasting.auto.seasonal import profile_regressors
from jssm.forecasting.auto.seasons import Seasons
from jssm.models.components.arima import ARIMA
from jssm.models.components.component import Additive
from jssm.models.components.noise import Noise
from jssm.models.components.regression import Regression
from jssm.models.components.seasonal import Seasonal
from jssm.models.components.trend import Level, Trend
from jssm.models.model import Model

_LEVEL = Level() + Noise()
_DRIFT = Trend(slope_var=0) + Noise()
_DAMPED = Trend(damped=True) + Noise()
_ARMA = ARIMA((1, 0, 1), constant=True)
_ARMA_OF_TWO = ARIMA((2, 0, 1), constant=True)
_ARIMA = ARIMA((1, 1, 1), constant=True)

# Demand is smoothed with each of these shares of the latest error. A fit to a few sales would
# mostly find a level that never moves.
SMOOTHING = 0.03, 0.1, 0.25

# In a series with gaps, a season of more steps than this makes a fit slow.
_LONGEST_SEASON_WITH_GAPS = 12
# Demand can show a season, or a correlation, if this many of its values are above zero. Beyond
# `_USUAL_CYCLES` each counts for more, in proportion to the cycles, up to `_MOST_CREDIT` times.
_FEWEST_EVENTS = 40
_USUAL_CYCLES = 4
_MOST_CREDIT = 4


class Candidate(NamedTuple):
    """A model before its regressors, and the series that it is tried on."""

    model: Additive
    series: np.ndarray  # a flag for each
    profiles: Sequence[str] = ()  # those that it takes as regressors, if the data have them
    logs: bool = True  # whether it is also fitted to logs
    seasonal: bool = False  # whether it has a season in its states

    def with_regressors(self, names: Sequence[str]) -> Model:
        """Return the whole model."""
        parts = list(self.model.components)
        if names:
            parts.append(Regression(*names))
        return functools.reduce(operator.add, parts)


def for_demand(prepared: Prepared, seasons: Seasons, series: np.ndarray) -> Iterator[Candidate]:
    """Yield the models of the mean of demand. Without logs, they leave that mean unbiased."""
    data = prepared.data
    yield Candidate(_LEVEL, series, logs=False)
    if data.columns.times is not None:
        return
    for share in SMOOTHING:
        yield Candidate(_smoothing(share), series, logs=False)

    events, cycles = data.total(data.columns.y > 0), data.trimmed().lengths / seasons.shortest
    credit = np.clip(cycles / _USUAL_CYCLES, 1, _MOST_CREDIT) if seasons.periods else 1
    busy = series & (events * credit >= _FEWEST_EVENTS)
    yield Candidate(_ARMA, busy, logs=False)
    for model in (_LEVEL, _ARMA):
        yield Candidate(model, busy, profile_regressors.names(seasons.periods), logs=False)


def for_stepwise(seasons: Seasons, series: np.ndarray) -> Iterator[Candidate]:
    """Yield the models of series that stay as they are between rare steps, and have no noise."""
    yield Candidate(Level(), series, logs=False)
    yield Candidate(Level(), series, profile_regressors.names(seasons.periods), logs=False)


def for_short(prepared: Prepared, seasons: Seasons, series: np.ndarray) -> Iterator[Candidate]:
    """Yield the models of series that cannot spare values to be held out."""
    data, kinds = prepared.data, prepared.kinds
    # Periodic sales have too few values to show how wrong a model without their season is.
    may_lack_season = series & ~(kinds.periodic & kinds.seasonal)
    yield Candidate(_LEVEL, may_lack_season)
    yield Candidate(_DRIFT, may_lack_season)
    if data.columns.times is not None:  # Uneven times get those two alone.
        return
    # The damped trend is slow to fit, and gains nothing beside the models with a profile.
    cycles = data.trimmed().lengths / seasons.shortest if seasons.periods else 0
    has_profile = ~kinds.seasonal & (cycles >= profile_regressors.CYCLES_FOR_OWN)
    yield Candidate(_DAMPED, may_lack_season & ~has_profile, logs=False)
    yield Candidate(_ARMA, may_lack_season & kinds.often_moves, logs=False)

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
        needs_profiles, profiles = ~kinds.seasonal, profile_regressors.names(seasons.periods)
        if len(seasons.periods) > 1:
            needs_profiles |= data.lengths >= seasons.longest
        yield Candidate(_LEVEL, series & needs_profiles, profiles)
        yield Candidate(_ARMA, series & needs_profiles & kinds.often_moves, profiles, logs=False)


def for_long(prepared: Prepared, seasons: Seasons, series: np.ndarray) -> Iterator[Candidate]:
    """Yield the models of series that are judged on values that are held out."""
    data, kinds = prepared.data, prepared.kinds
    period, profiles = seasons.in_states, profile_regressors.names(seasons.periods)
    is_quick = kinds.complete | (period <= _LONGEST_SEASON_WITH_GAPS)
    has_season_in_states = kinds.seasonal & is_quick

    yield Candidate(_DAMPED, series & ~has_season_in_states)
    yield Candidate(_DRIFT, series, profiles)
    yield Candidate(_ARIMA, series, profiles)
    # A series that seldom moves has too few moves to show that it returns to a mean.
    yield Candidate(_LEVEL, series & ~kinds.often_moves)
    yield Candidate(_ARMA, series & kinds.often_moves)
    yield Candidate(_ARMA, series & kinds.often_moves, profiles)
    if data.columns.exog:
        # A level that is free to move takes up any effect that builds slowly, as that of heat does.
        # This one takes a horizon to follow a change, and leaves such effects to their regressors.
        yield Candidate(_smoothing(1 / seasons.horizon), series, profiles)
    if period > 1:
        # This takes the place of the seasonal models, as the one with two rates of decay.
        yield Candidate(_ARMA_OF_TWO, series & kinds.often_moves & ~has_season_in_states, profiles)
        longer_profiles = profile_regressors.names(seasons.periods[1:])
        for model in (
            ARIMA((1, 0, 1), (0, 1, 1, period), constant=True),
            ARIMA((2, 0, 1), (1, 1, 1, period)),
            ARIMA((0, 1, 1), (0, 1, 1, period)),
        ):
            yield Candidate(model, series & has_season_in_states, longer_profiles, seasonal=True)


def _smoothing(share: float) -> ARIMA:
    """Return exponential smoothing whose level moves by a share of each error."""
    return ARIMA((0, 1, 1), ma=[round(share - 1, 2)])
