"""Judging a search from a user's start: whether the usual starts might do better.

A start is often an earlier estimate. It may be NaN, or lie on the edge of its range, where the
gradient is zero and a search stays put. From far away a search can also end on a plateau.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.estimation import intercept
from jssm.estimation.estimator import best_start
from jssm.estimation.problem import Problem
from jssm.estimation.series import Series
from jssm.estimation.status import Status
from jssm.models.model import Params
from jssm.typing import PyTree


class _Limits(NamedTuple):
    """Where free numbers are trusted. At the usual starts they are about 1."""

    least_margin: float  # from the edge of their range
    greatest_size: float


# A rough start is the user's choice, so it gets more room than the point where a search ends.
_START_LIMITS, _END_LIMITS = _Limits(1e-4, 1e3), _Limits(1e-2, 10.0)


class Outcome(NamedTuple):
    """How a search ended."""

    params: Params
    loglik: Array
    status: Array

    @classmethod
    def of(cls, estimate: PyTree) -> Outcome:
        """Return that of an estimate, or of a batch of them."""
        return cls(estimate.params, estimate.loglik, estimate.status)


class Review(NamedTuple):
    """What an outcome is worth."""

    value: Array | np.ndarray  # what the search minimised; inf if it failed
    status: Array | np.ndarray
    doubtful: Array | np.ndarray  # whether other starts might do better


def review(problem: Problem, outcome: Outcome, series: Series) -> Review:
    """Judge a search of one series, or of a pool."""
    series, data = intercept.prepared(problem, series)

    def is_within(limits: _Limits, position: Array) -> Array:
        is_inside = problem.margins(position) > limits.least_margin
        return (is_inside & (jnp.abs(position) < limits.greatest_size)).all()

    status = outcome.status
    began_well = is_within(_START_LIMITS, problem.starts(series, data)[0])
    end = intercept.position(problem, outcome.params, data)
    settled = (status == Status.CONVERGED) & is_within(_END_LIMITS, end)
    # A search that the user cut short is not repeated.
    trusted = began_well & (settled | (status == Status.MAX_ITERATIONS))

    value = problem.penalty(outcome.params, data) - outcome.loglik
    value = jnp.where(jnp.isnan(value) | (status == Status.REGIME_COLLAPSED), jnp.inf, value)
    value = jnp.where(status == Status.DEGENERATE, -jnp.inf, value)
    return Review(value, status, doubtful=~trusted)


def second_wins(first: Review, second: Review) -> Array | np.ndarray:
    """Tell where to keep the second of two searches: if it is the better, or the first failed."""
    stack: Callable[..., PyTree] = jnp.stack if isinstance(first.value, Array) else np.stack
    values = stack([first.value, second.value], axis=-1)
    statuses = stack([first.status, second.status], axis=-1)
    return (best_start(values, statuses) == 1) | (first.value == np.inf)
