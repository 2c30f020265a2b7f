"""A line search that is spread over steps: judging one trial, and shortening a move that failed.

In all of these, `slope` is the gradient at the best point times the move from there to the trial.
It is the change that a linear model predicts, and so is negative.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

# Armijo's condition: a trial must achieve this share of the predicted decrease.
_SUFFICIENT_DECREASE = 1e-4
# A move teaches a curvature only if it flattened the slope by at least this share.
_LEAST_FLATTENING = 0.01
# The shares of a failed move to try next.
_SHORTEST_RETRY, _LONGEST_RETRY = 0.1, 0.5
_RETRY_IF_NOT_FINITE = 0.25


def is_finite(value: Array, gradient: Array) -> Array:
    """Tell whether a value and all entries of its gradient are finite."""
    return jnp.isfinite(value + gradient.sum())


def decreases_enough(value: Array, best_value: Array, slope: Array) -> Array:
    """Tell whether a trial's value is low enough for it to become the best point."""
    return value <= best_value + _SUFFICIENT_DECREASE * slope


def shows_curvature(curvature: Array, slope: Array) -> Array:
    """Tell whether `curvature`, the move times the change in the gradient, is clearly positive."""
    return curvature > -_LEAST_FLATTENING * slope


def shortened(move: Array, value: Array, best_value: Array, slope: Array, finite: Array) -> Array:
    """Return the move to try after a failed one.

    It goes to the minimum of the parabola that has the slope, and the values at both ends.
    """
    minimum = -slope / (2 * (value - best_value - slope))
    share = jnp.clip(minimum, _SHORTEST_RETRY, _LONGEST_RETRY)
    return move * jnp.where(finite, share, _RETRY_IF_NOT_FINITE)
