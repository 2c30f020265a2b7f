"""Finding the outputs that are linear combinations of earlier ones, exactly or nearly.

An output "repeats" others if they give it exactly, as a total does its parts.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.estimation.series import first_value
from jssm.kalman.linalg import diagonal, negligible, whiten

# An output repeats others if they give it to within this share of its typical step. The filter
# calls outputs collinear from about the same point on.
_SAME = 2e-5
# An output nearly repeats others if they leave less than this share of its variance unexplained.
_NEARLY_SAME = 1e-3


class Regressions(NamedTuple):
    """The regression of each output on the earlier ones. Row i of a matrix belongs to output i.

    Attributes:
        repeats: whether each output repeats others.
        weights: the weights by which the outputs that do not repeat give each one that does.
        intercepts: the constant of each such combination.
        to_residuals: a unit lower triangular matrix. It replaces each output that nearly repeats
            others with its residual, and leaves the other outputs as they are.
    """

    repeats: Array
    weights: Array
    intercepts: Array
    to_residuals: Array


def regress(y: Array, with_intercept: bool) -> Regressions:
    """Regress the columns of `(steps, outputs)`, on the steps at which none is NaN."""
    outputs = y.shape[1]
    missing, eye = jnp.isnan(y), np.eye(outputs, dtype=bool)
    complete = ~missing.any(1, keepdims=True)
    has_enough_steps = complete.sum() > outputs + 1

    # z is y, centred and scaled to lie within [-1, 1], with 0 where y is missing.
    centre = average(y, complete) if with_intercept else jnp.zeros_like(y[0])
    size = jnp.abs(jnp.nan_to_num(y - centre)).max(0)
    size = jnp.where(size > 0, size, 1)
    z = jnp.nan_to_num(y - centre) / size

    # Row i of the whitener gives the residual of output i on the earlier ones, at unit length.
    gram = jnp.where(complete, z, 0).T @ z
    floor = max(4 * _SAME**2, negligible(y)) * diagonal(gram)
    whitener, _, independent = whiten(gram, jnp.ones(outputs, bool), floor)
    weights = gram @ whitener.T @ whitener

    # A repeat must hold wherever its own outputs are observed, and not just where all are.
    untested = _lacks_any(missing, (jnp.abs(weights) > _SAME) | eye, y.dtype)
    errors = jnp.abs(jnp.where(untested, 0, z - z @ weights.T)).max(0)
    typical_step = jnp.nan_to_num(jnp.nanmean(jnp.abs(jnp.diff(y, axis=0)), 0)) / size
    rounding = 16 * jnp.finfo(y.dtype).eps * (1 + jnp.abs(centre) / size)
    holds = errors <= _SAME * typical_step + rounding + jnp.abs(weights) @ rounding
    repeats = has_enough_steps & ~independent & holds & independent.any()

    # An output can be replaced with its residual only if the others are there whenever it is.
    nearly_repeats = diagonal(whitener) ** 2 * diagonal(gram) > 1 / _NEARLY_SAME
    lacks_others = (_lacks_any(missing, whitener != 0, y.dtype) & ~missing).any(0)
    nearly_repeats &= has_enough_steps & ~lacks_others
    to_residuals = jnp.where(nearly_repeats[:, None], whitener / diagonal(whitener)[:, None], eye)

    def in_units_of_y(matrix: Array) -> Array:
        return matrix * (size[:, None] / size)

    weights, to_residuals = in_units_of_y(weights), in_units_of_y(to_residuals)
    return Regressions(repeats, weights, centre - weights @ centre, to_residuals)


def _lacks_any(missing: Array, involved: Array, dtype: np.dtype) -> Array:
    """Tell, for each step and each row of the mask `involved`, whether any of those is missing."""
    return missing.astype(dtype) @ involved.T.astype(dtype) > 0


def average(values: Array, where: Array) -> Array:
    """Return the mean of each column at the mask `where`, or 0 if it has no value there.

    The first value is taken off and added back, so that the mean of a constant is exact.
    """
    values = jnp.where(where, values, jnp.nan)
    first = first_value(values)
    return first + jnp.nan_to_num(jnp.nanmean(values - first, 0))
