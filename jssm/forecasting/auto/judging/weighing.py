"""How well each model forecasts the held-out values of each series, and the weights that follow.

A model has a score in each series, and its weight there is in proportion to exp(score).
"""

from __future__ import annotations

import enum

import numpy as np

from jssm.estimation.problem import Problem
from jssm.forecasting.auto import averaging
from jssm.forecasting.auto.judging.held_out import LARGEST_ERROR, Forecasts, HeldOut
from jssm.results.fit import Fit

# A weight is inversely proportional to a power of the held-out loss. That power is this many times
# the number of horizons that are held out, as if each were an observation in a likelihood.
SHARPNESS = 2.0
# The parameters of a short series have seen much of what is held out, which flatters the boldest
# model. So this many horizons count for nothing, and the likelihood of single steps has a say.
FLATTERED_HORIZONS = 3.0
# A difference of this much in that log-likelihood is a factor of e in weight.
TEMPERATURE = 6.0
# The importance of a forecast halves over so many origins. Demand changes its ways sooner.
HALF_LIFE, HALF_LIFE_OF_DEMAND = 30.0, 8.0
# The score of a model that fits exactly. It wins outright, and is finite so that several can tie.
_EXACT = 1e300
# A model with a smaller share is left out.
_LEAST_WEIGHT = 0.01
# The weight of a model that is kept only in case the others fail.
RESERVE_WEIGHT = 1e-12


class Rule(enum.Enum):
    """How the models of a series are compared."""

    # By the squared error. The models give only the mean, from which the rest follows.
    DEMAND = enum.auto()
    # By the quantile loss of the median and of both ends of the central interval.
    LONG = enum.auto()
    # By that loss, and by the log-likelihood of the first steps less the number of parameters.
    SHORT = enum.auto()


def scores(
    fit: Fit,
    forecasts: Forecasts,
    held_out: HeldOut,
    rule: Rule,
    floor: np.ndarray,
) -> np.ndarray:
    """Return a model's score in each of its series, whose values are at least `floor`."""
    importance = held_out.importance(HALF_LIFE_OF_DEMAND if rule is Rule.DEMAND else HALF_LIFE)
    actual = np.nan_to_num(held_out.actual)
    with np.errstate(all="ignore"):
        quantiles = [np.maximum(x, floor[:, None, None]) for x in forecasts.quantiles()]
        if rule is Rule.DEMAND:
            loss = np.sqrt(_average((actual - quantiles[1]) ** 2, importance))
        else:
            probabilities = (1 - averaging.LEVEL) / 2, 0.5, (1 + averaging.LEVEL) / 2
            losses = map(_quantile_loss, (actual - x for x in quantiles), probabilities)
            loss = _average(sum(losses, np.zeros(())), importance)
        horizons = np.maximum(held_out.horizons - FLATTERED_HORIZONS, 0)
        score = -SHARPNESS * horizons * np.log(np.maximum(loss, np.finfo(float).tiny))
        if rule is Rule.SHORT:
            score += (
                first_step_loglik(forecasts, held_out) - Problem(fit.model).size
            ) / TEMPERATURE
    return np.where(fit.status == "degenerate", _EXACT, np.minimum(score, _EXACT))


def _quantile_loss(errors: np.ndarray, probability: float) -> np.ndarray:
    return np.maximum(probability * errors, (probability - 1) * errors)


def _average(losses: np.ndarray, importance: np.ndarray) -> np.ndarray:
    return (importance * losses).sum(axis=(1, 2), where=importance > 0)


def first_step_loglik(forecasts: Forecasts, held_out: HeldOut) -> np.ndarray:
    """Return the log-density of the values at the origins, in the data's units.

    Unlike their diffuse likelihoods, this covers the same values for all the models of a series.
    """
    normal = forecasts.held_out
    y, mean, std = held_out.actual[..., 0], normal.mean[..., 0], normal.std[..., 0]
    in_logs = not np.isnan(forecasts.shift)
    z = np.log(y + forecasts.shift) if in_logs else y
    errors = np.minimum(np.abs(z - mean) / std, LARGEST_ERROR)
    densities = -np.log(2 * np.pi * std**2) / 2 - errors**2 / 2
    return (densities - z if in_logs else densities).sum(axis=1, where=~np.isnan(y))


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
