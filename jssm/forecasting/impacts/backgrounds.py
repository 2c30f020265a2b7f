"""What a treated series does besides following its controls, and the filter that takes that out.

The background is a level with a damped slope, a fixed season, an autoregression and noise. How much
each moves is hard to estimate, yet it decides how far a long forecast can be trusted. A single best
estimate often says that the level stands still, and its intervals are then far too narrow. So a
grid of backgrounds is tried, and each counts by its posterior probability.

The filter is linear in the data. So if y = X b + background, then the filter's errors for y are
those for X, times b, plus white noise (de Jong 1991). The same holds for its forecast errors. Each
control is therefore filtered once, as a series of its own, and b comes from plain regression.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from jssm.analysis import decomposition, joint
from jssm.batch.job import Settings
from jssm.batch.mapping import Mapper
from jssm.batch.padding import Values
from jssm.data.dataset import Columns, Dataset
from jssm.data.history import History
from jssm.kalman.timeline import index_tree
from jssm.models.components.arima import ARIMA
from jssm.models.components.noise import Noise
from jssm.models.components.seasonal import Seasonal
from jssm.models.components.trend import Trend
from jssm.models.model import Model

_Choice = TypeVar("_Choice")

# Variances are relative to that of the noise. Over n steps, a level's variance much under 50 / n^2
# can hardly be told from zero. The grid rises from there by this ratio, to this variance.
_LEAST_LEVEL, _LEVEL_RATIO, _MOST_LEVEL = 50.0, 5.0, 100.0
_CHANCE_OF_STILL_LEVEL = 0.4
# Each autoregression is its coefficient and its stationary variance. The first stands for none.
_AUTOREGRESSIONS = (0, 0), (0.3, 10), (0.6, 1), (0.6, 10), (0.85, 0.3), (0.85, 2), (0.85, 15)
_CHANCE_OF_NO_AUTOREGRESSION = 0.7
# A slope lasts about n steps. In that time it moves the series by so many times as much as the
# rest of the background does.
_SLOPES = 0, 3
_CHANCE_OF_NO_SLOPE = 0.9
# So many values are filtered in one call.
_VALUES_AT_ONCE = 2**21


class Backgrounds(NamedTuple):
    """A model, and a grid of its parameters with their log prior probabilities."""

    model: Model
    params: Values
    log_priors: np.ndarray

    @classmethod
    def of(cls, steps: int, period: int) -> Backgrounds:
        """Return the grid for so many steps before the action. A period of 1 is no season."""
        model = Trend(damped=True) + ARIMA((1, 0, 0)) + Noise()
        if period > 1:
            model += Seasonal(period, var=0)
        least = _LEAST_LEVEL / steps**2
        count = int(np.ceil(np.log(_MOST_LEVEL / least) / np.log(_LEVEL_RATIO))) + 1
        levels = [0, *(least * _LEVEL_RATIO ** np.arange(count))]
        choices = (
            _with_priors(levels, _CHANCE_OF_STILL_LEVEL),
            _with_priors(_AUTOREGRESSIONS, _CHANCE_OF_NO_AUTOREGRESSION),
            _with_priors(_SLOPES, _CHANCE_OF_NO_SLOPE),
        )
        rows = [
            (level, ar, ar_var, slope, first + second + third)
            for (level, first), ((ar, ar_var), second), (slope, third) in itertools.product(
                *choices
            )
        ]
        level, ar, ar_var, slope, log_priors = np.array(rows).T
        ones, damping = np.ones(len(rows)), 1 - 1 / steps
        slope_var = (slope / steps) ** 2 * (1 + ar_var + level * steps)
        params = {
            "trend.level_var": level,
            "trend.slope_var": slope_var * (1 - damping**2),
            "trend.damping": damping * ones,
            "arima.ar": ar[:, None],
            "arima.var": ar_var * (1 - ar**2),
            "noise.var": ones,
        }
        return cls(model, params | ({"seasonal.var": 0 * ones} if period > 1 else {}), log_priors)


def _with_priors(choices: Sequence[_Choice], chance_of_first: float) -> list[tuple[_Choice, float]]:
    """Pair each choice with its log probability. The others share what the first leaves."""
    others = np.full(len(choices) - 1, (1 - chance_of_first) / (len(choices) - 1))
    return list(zip(choices, np.log([chance_of_first, *others]), strict=True))


class Filtered(NamedTuple):
    """Some series' errors under one background, at a noise variance of 1."""

    white: np.ndarray  # (series, steps before): the one-step errors over `stds`, where they count
    stds: np.ndarray  # (steps before,); NaN at a gap, and while the start is diffuse
    ahead: np.ndarray  # (series, steps after): the errors of the forecast from the action on


def filtered(
    backgrounds: Backgrounds, values: np.ndarray, is_seen: np.ndarray, settings: Settings
) -> Iterator[Filtered]:
    """Yield the errors of `(series, steps)` values under each background in turn.

    `is_seen` covers the steps before the action, and flags those that count.
    """
    (count, steps), before = values.shape, len(is_seen)
    given = np.where(np.pad(is_seen, (0, steps - before)), values, np.nan)
    grid = np.arange(len(backgrounds.log_priors))
    for chosen in np.array_split(
        grid, min(-(-len(grid) * values.size // _VALUES_AT_ONCE), len(grid))
    ):
        mapper = _mapper(
            backgrounds, np.repeat(chosen, count), np.tile(given, (len(chosen), 1)), settings
        )
        moments = mapper.over_past(decomposition.one_step)
        for mean, std in zip(*(x.reshape(len(chosen), count, steps) for x in moments), strict=True):
            errors, stds = values - mean, np.where(is_seen, std[0, :before], np.nan)
            counts = ~np.isnan(stds)
            yield Filtered(errors[:, :before][:, counts] / stds[counts], stds, errors[:, before:])


def covariances_ahead(
    backgrounds: Backgrounds,
    chosen: np.ndarray,
    is_seen: np.ndarray,
    steps: int,
    settings: Settings,
) -> np.ndarray:
    """Return the covariance of the errors `ahead`, under each of some backgrounds."""
    zeros = np.tile(np.where(is_seen, 0.0, np.nan), (len(chosen), 1))
    mapper = _mapper(backgrounds, chosen, zeros, settings)
    future = mapper.history.missing_steps(steps)
    return mapper.onward(joint.covariances, None, future, steps, copies=4 * steps)[:, 0]


def _mapper(
    backgrounds: Backgrounds, chosen: np.ndarray, values: np.ndarray, settings: Settings
) -> Mapper:
    """Return the mapper of some rows of values, each under the background that is chosen for it."""
    data = Dataset.packed(
        Columns(values.ravel(), {}, None, None), np.full(len(values), values.shape[1])
    )
    params, failed = index_tree(backgrounds.params, chosen), np.zeros(len(values), bool)
    return Mapper(backgrounds.model, params, failed, History.of(data), settings)
