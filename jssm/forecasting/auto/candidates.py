"""The models that `auto` tries, and the series that each is for."""

import functools
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jssm.data.dataset import Dataset
from jssm.data.tables import holidays
from jssm.forecasting.auto.preparation import Prepared, Seasons
from jssm.forecasting.auto.profile_regressors import AS_SUNDAY, NEIGHBOURS, profile_name
from jssm.models.components.arima import ARIMA
from jssm.models.components.component import Additive
from jssm.models.components.noise import Noise
from jssm.models.components.regression import Regression
from jssm.models.components.seasonal import Seasonal
from jssm.models.components.trend import Level, Trend
from jssm.models.families.negative_binomial import NegativeBinomial
from jssm.models.model import Model

_LEVEL, _DRIFT = Level() + Noise(), Trend(slope_var=0) + Noise()
_ARMA, _ARIMA = ARIMA((1, 0, 1), constant=True), ARIMA((1, 1, 1), constant=True)
# With gaps, a season of more states than this makes a fit slow.
_MOST_STATES_WITH_GAPS = 12
# So many counts above zero can show a season, or fewer in proportion over more than four cycles.
_FEWEST_EVENTS = 40
# The days that give each holiday an effect of its own.
_TWO_YEARS = 2 * 365


class Candidate(NamedTuple):
    """A model before its regressors, and a flag for each series that it is tried on."""

    model: Additive
    series: np.ndarray
    profiles: Sequence[str] = ()  # those that it takes, if the data have them
    logs: bool = True  # whether it is also fitted to logs
    counts: bool = False

    @property
    def is_seasonal(self) -> bool:
        """Whether it has a season in its states."""
        parts = self.model.components
        return any(isinstance(x, Seasonal) or getattr(x, "seasonal", None) for x in parts)

    def with_regressors(self, names: Sequence[str]) -> Model:
        """Return the whole model."""
        parts = [*self.model.components, *([Regression(*names)] if names else [])]
        model = functools.reduce(operator.add, parts)
        return model + NegativeBinomial() if self.counts else model


def _profiles(periods: Sequence[float]) -> list[str]:
    return [*map(profile_name, periods), NEIGHBOURS, AS_SUNDAY] if periods else []


def for_counts(data: Prepared, seasons: Seasons) -> Iterator[Candidate]:
    """Yield the models of low counts."""
    events, cycles = (
        data.data.total(data.data.columns.y > 0),
        data.data.lengths / min(seasons.periods, default=1),
    )
    busy = events * np.clip(cycles / 4, 1, 4) >= _FEWEST_EVENTS
    yield Candidate(Level(), data.counts, logs=False, counts=True)
    if seasons.periods:
        yield Candidate(Level(), data.counts & busy, _profiles(seasons.periods), False, True)


def for_short(data: Prepared, seasons: Seasons, series: np.ndarray) -> Iterator[Candidate]:
    """Yield the models of series that cannot spare values to be held out."""
    yield from (Candidate(model, series) for model in (_LEVEL, _DRIFT))
    if data.data.columns.times is not None:
        return
    yield from (Candidate(x, series, logs=False) for x in (Trend(damped=True) + Noise(), _ARMA))
    period, periods = seasons.in_states, seasons.periods
    if period > 1:
        for trend in (Level(), Trend(slope_var=0)):
            yield Candidate(trend + Seasonal(period) + Noise(), series & data.seasonal)
        yield Candidate(ARIMA((0, 1, 1), (1, 0, 0, period)), series & data.seasonal)
    if periods:
        second = data.data.lengths >= periods[-1] if len(periods) > 1 else False
        yield Candidate(_LEVEL, series & (~data.seasonal | second), _profiles(periods))


def for_long(data: Prepared, seasons: Seasons, series: np.ndarray) -> Iterator[Candidate]:
    """Yield the models of series that can."""
    period, every = seasons.in_states, _profiles(seasons.periods)
    in_states = series & data.seasonal & (data.complete | (period <= _MOST_STATES_WITH_GAPS))
    yield from (Candidate(model, series) for model in (_LEVEL, _ARIMA))
    yield Candidate(_DRIFT, series, every)
    yield Candidate(_ARMA, series & ~in_states, every)
    if every:
        yield Candidate(_ARIMA, series, every)
    if data.data.columns.exog:
        # Errors that wander take up any effect that comes late, as that of heat does. This level
        # is held to move slowly, and so leaves such effects to their regressors.
        yield Candidate(ARIMA((0, 1, 1), ma=[round(1 / seasons.horizon - 1, 2)]), series, every)
    if period > 1:
        for order, seasonal in SEASONAL_ORDERS:
            model = ARIMA(order, (*seasonal, period))
            yield Candidate(model, in_states, _profiles(seasons.periods[1:]))


SEASONAL_ORDERS = [((1, 0, 1), (0, 1, 1)), ((2, 0, 1), (1, 1, 1)), ((0, 1, 1), (0, 1, 1))]


def regressor_groups(data: Dataset) -> Iterator[tuple[np.ndarray, list[str]]]:
    """Yield some series and their regressors: each holiday if they span years, else all as one."""
    names, labels = list(data.columns.exog), data.labels
    together = [name for name in names if not holidays.is_single(name)]
    apart = np.zeros(len(data), bool)
    if labels is not None and len(together) < len(names) and labels.calendar.even:
        every = np.arange(len(data))
        span = labels.times(every, data.lengths) - labels.times(every, 0 * every)
        apart = span >= np.timedelta64(_TWO_YEARS, "D")
        yield (
            apart,
            [x for x in names if holidays.is_single(x) or not x.startswith(holidays.PREFIX)],
        )
    yield ~apart, together
