"""A search from a user's start, and a second one from the usual starts if that is in doubt.

A start is often an earlier estimate. It may be NaN, or lie on the edge of its range, where the
gradient is zero and a search stays put. From far away a search can also end on a plateau.
"""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.estimation import estimator as estimators
from jssm.estimation import intercept
from jssm.estimation.estimator import Estimate, Estimator, best_start
from jssm.estimation.problem import Problem
from jssm.estimation.series import Series
from jssm.estimation.status import Status
from jssm.kalman.timeline import kernel, where_tree
from jssm.models.model import Params
from jssm.typing import PyTree

_Array = TypeVar("_Array", Array, np.ndarray)

# The least distance from an edge, and the greatest size, of trusted free numbers. Those are about 1
# at the usual starts. A rough start is the user's choice, so it gets more room than an estimate.
_START_LIMITS, _END_LIMITS = (1e-4, 1e3), (1e-2, 10.0)


class Outcome(NamedTuple):
    """How a search ended."""

    params: Params
    loglik: Array
    status: Array

    @classmethod
    def of(cls, estimate: PyTree) -> "Outcome":
        """Return that of an estimate, or of a batch of them."""
        return cls(estimate.params, estimate.loglik, estimate.status)


class Review(NamedTuple):
    """What an outcome is worth."""

    value: Array  # what the search minimised; inf if it failed
    doubtful: Array  # whether other starts might do better


def review(problem: Problem, outcome: Outcome, series: Series) -> Review:
    """Judge a search of one series, or of a pool."""
    (series, data), (params, loglik, status) = intercept.prepared(problem, series), outcome
    position = intercept.position(problem, params, data)

    def within(position: Array, limits: tuple[float, float]) -> Array:
        margins = [constraint.margin(part) for _, constraint, part in problem.split(position)]
        margin = jnp.concatenate([position[:0], *margins])
        return ((margin > limits[0]) & (jnp.abs(position) < limits[1])).all()

    settled = (status == Status.CONVERGED) & within(position, _END_LIMITS)
    trusted = within(problem.starts(series, data)[0], _START_LIMITS) & (
        settled | (status == Status.MAX_ITERATIONS)
    )
    value = problem.penalty(params, data) - loglik
    value = jnp.where(jnp.isnan(value), jnp.inf, value)
    return Review(jnp.where(status == Status.DEGENERATE, -jnp.inf, value), ~trusted)


def second_wins(values: _Array, statuses: _Array) -> _Array:
    """Tell which of two searches, along the last axis, to keep: the better, or else the first."""
    return (best_start(values, statuses) == 1) | (values[..., 0] == np.inf)


_review = kernel("problem")(review)


def estimate(estimator: Estimator, series: Series) -> Estimate:
    """Run an estimator on one series, or on a pool, from its start if it has one."""
    first = estimators.estimate(estimator, series)
    if series.start is None:
        return first
    value, doubtful = _review(estimator.problem, Outcome.of(first), series)
    if not checks.is_traced(doubtful) and not doubtful:
        return first
    # Under jit or vmap there is always a second search. Without data it takes no steps.
    afresh = series._replace(y=jnp.where(doubtful, series.y, jnp.nan), start=None)
    second = estimators.estimate(estimator, afresh)
    other = _review(estimator.problem, Outcome.of(second), series).value
    wins = second_wins(jnp.stack([value, other]), jnp.stack([first.status, second.status]))
    return where_tree(doubtful & wins, second, first)
