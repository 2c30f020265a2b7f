"""How well each model predicts each series, and the weights that follow.

A model has a score in each series, and its weight there is in proportion to exp(score).
"""

from __future__ import annotations

import enum
from collections.abc import Sequence

import numpy as np

from jssm.analysis import prediction
from jssm.batch.job import Settings
from jssm.batch.mapping import Mapper
from jssm.data.dataset import ALL
from jssm.data.history import History
from jssm.distributions.transformed import Transformed
from jssm.estimation.problem import Problem
from jssm.forecasting.auto.aligned import right_aligned
from jssm.forecasting.auto.preparation import HELD_OUT_HORIZONS, Seasons
from jssm.results.fit import Fit

# A difference of this much in log-likelihood is a factor of e in weight. Weights as sharp as the
# likelihood's own forecast worse, since every model is wrong further ahead than one step.
TEMPERATURE = 8.0
_TEMPERATURE_OF_COUNTS = 2.0
# A weight is inversely proportional to this power of the held-out error.
SHARPNESS = 8.0
# The score of a model that fits exactly. It wins outright, and is finite so that several can tie.
_EXACT = 1e300
# A model with a smaller share is left out.
_LEAST_WEIGHT = 0.01
# The weight of a model that is kept only in case the others fail.
RESERVE_WEIGHT = 1e-12


class Rule(enum.Enum):
    """How the models of a series are compared."""

    # For low counts: by the log-likelihood, less the number of parameters.
    COUNTS = enum.auto()
    # For short series: the same, but only over the values that all the models predict.
    COMMON_VALUES = enum.auto()
    # For long series: by the errors of forecasts of the series' own end.
    HELD_OUT = enum.auto()


def scores(fit: Fit, rule: Rule, seasons: Seasons, settings: Settings) -> np.ndarray:
    """Return a model's score in each of its series.

    Under `COMMON_VALUES` it lacks the likelihood, which depends on the other models. That comes
    from `scores_of_common_values`.
    """
    if rule is Rule.HELD_OUT:
        with np.errstate(divide="ignore"):
            score = -SHARPNESS * np.log(held_out_error(fit, seasons.horizon, settings))
    elif rule is Rule.COUNTS:
        score = (fit.loglik - _parameter_count(fit)) / _TEMPERATURE_OF_COUNTS
    else:
        score = np.full(len(fit.history), -_parameter_count(fit) / TEMPERATURE)
    return np.where(fit.status == "degenerate", _EXACT, np.minimum(score.astype(float), _EXACT))


def _parameter_count(fit: Fit) -> int:
    return Problem(fit.model).size


def scores_of_common_values(
    fits: Sequence[Fit], rows: Sequence[np.ndarray], scores: np.ndarray
) -> np.ndarray:
    """Return what each model scores on the values that all of a series' models predict.

    Diffuse likelihoods cannot be compared, since each leaves out the values that fix its own start.

    Args:
        fits, rows: each model's fit, and the series that it holds.
        scores: the scores so far, as `(models, series)`. The result has the same shape.
    """
    densities = [log_densities(fit) for fit in fits]
    series = np.unique(np.concatenate(rows))
    common = np.ones((len(series), max(density.shape[1] for density in densities)), bool)
    # Where each model's densities lie in `common`: at its own series, and at the right.
    places = [
        np.s_[np.searchsorted(series, its_rows), -density.shape[1] :]
        for its_rows, density in zip(rows, densities, strict=True)
    ]
    for i, density in enumerate(densities):
        # A model that was dropped, or that fits exactly, takes no value away from the others.
        is_compared = np.abs(scores[i, rows[i]]) < _EXACT
        common[places[i]] &= np.isfinite(density) | ~is_compared[:, None]
    logliks = np.zeros(scores.shape)
    for i, density in enumerate(densities):
        finite = np.where(np.isfinite(density), density, 0)
        logliks[i, rows[i]] = finite.sum(axis=1, where=common[places[i]])
    return logliks / TEMPERATURE


def log_densities(fit: Fit) -> np.ndarray:
    """Return each value's log-density given those before it, in the data's units.

    The series are right-aligned. A value that is missing, or went to fixing the start, has NaN.
    """
    data, predicted = fit.history.whole, fit.fitted()
    normal = predicted.normal if isinstance(predicted, Transformed) else predicted
    z = data.values()
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        standardised = (z - normal.mean) / normal.std
        density = -np.log(2 * np.pi * normal.std**2) / 2 - standardised**2 / 2
    if fit.transform is not None:
        density += fit.transform.log_jacobian(z)
    is_within_series = np.arange(z.shape[1]) < data.lengths[:, None]
    return right_aligned(data, density[is_within_series])


def held_out_error(fit: Fit, horizon: int, settings: Settings) -> np.ndarray:
    """Return the mean absolute error of forecasts of each series' last few horizons.

    Each forecast sees only the data before its horizon. The few parameters have seen all.
    """
    data, held_out = fit.history.whole.trimmed(), HELD_OUT_HORIZONS * horizon
    past_lengths = np.maximum(data.lengths - held_out, 0)
    past = data.window(0, past_lengths).repacked()
    later = data.window(past_lengths, data.lengths - past_lengths).repacked()

    def horizons(rows: np.ndarray) -> tuple[np.ndarray]:
        # `prediction.held_out` reads the number of horizons from the shape of this argument.
        return (np.zeros((len(rows), HELD_OUT_HORIZONS)),)

    quiet = settings._replace(progress=False)
    mapper = Mapper(fit.model, fit.params, fit.failed, History.of(past), quiet)
    forecasts = mapper.onward(prediction.held_out, None, later, held_out, horizons)
    actual = later.padded(later.columns.y, ALL, held_out)
    if fit.transform is not None:
        forecasts, actual = fit.transform.undo(forecasts), fit.transform.undo(actual)
    seen = ~np.isnan(actual)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.abs(actual - forecasts).sum(axis=1, where=seen) / seen.sum(axis=1)


def weights(scores: np.ndarray, is_plain: np.ndarray) -> np.ndarray:
    """Return weights from scores, both as `(models, series)`. The slightest weights become zero.

    The best of the plain models always stays in reserve, in case the others explode or a later
    value is not positive.
    """
    with np.errstate(invalid="ignore"):
        shares = np.nan_to_num(np.exp(scores - scores.max(axis=0)))
    shares[shares < _LEAST_WEIGHT * shares.sum(axis=0)] = 0

    plain_scores = np.where(is_plain[:, None], scores, -np.inf)
    series = np.flatnonzero(np.isfinite(plain_scores).any(axis=0))
    best = plain_scores.argmax(axis=0)[series]
    shares[best, series] = np.maximum(shares[best, series], RESERVE_WEIGHT)
    return shares / np.where(shares.any(axis=0), shares.sum(axis=0), 1)
