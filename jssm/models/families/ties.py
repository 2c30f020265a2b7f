"""A floor under the noise of data that tie, as rounded data do.

If over df / (df + 1) of the values lie on one path, Student's likelihood grows without bound as the
scale and the state noise go to zero. But values on a grid of step h carry a rounding error of
variance h^2 / 12, and no step can be predicted better than that. A steep penalty therefore keeps
the noise of one step, the family's and the states' together, from falling below it.

Some data show no grid: their values tie but for a tiny jitter, or only once a regressor is taken
out. The scale still shrinks towards zero on those. That is detected after the search, when many of
the errors are far larger than the estimated noise.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jssm.kalman.linalg import diagonal
from jssm.kalman.timeline import Matrices

# Values have no grid unless this share of them, or of their changes, repeats others.
_LEAST_REPEATS = 0.25
_GROSS = 100  # A size of this many times the median is that of a gross outlier.
# The likelihood gains at most 1/2 a value as the log variance falls by 1, so at this weight the
# variance ends at most 6% under its floor.
_STEEPNESS = 4.0
# An error is a far miss if it is this many times the size of the estimated noise.
FAR_MISS = 1e5
# The noise has shrunk onto ties if at least this share of the errors are far misses.
_LEAST_MISSES = 0.02
# A fit is not exact if any error is this many times the noise that floating point leaves.
INEXACT = 1e3


def median(values: Array) -> Array:
    """Return the median along the first axis, leaving out NaN."""
    ordered = jnp.sort(values, 0)  # NaN comes last.
    count = (~jnp.isnan(values)).sum(0, keepdims=True)
    lower = jnp.take_along_axis(ordered, (count - 1).clip(0) // 2, 0)[0]
    upper = jnp.take_along_axis(ordered, count // 2, 0)[0]
    return (lower + upper) / 2


def extent(values: Array) -> Array:
    """Return the largest size in each column, capped so that a gross outlier does not set it."""
    sizes = jnp.abs(values)
    usual = median(jnp.where(sizes > 0, sizes, jnp.nan))
    return jnp.minimum(jnp.nan_to_num(sizes).max(0), _GROSS * jnp.nan_to_num(usual))


def grid_step(y: Array) -> Array:
    """Return the step to which each column seems to be rounded, or 0.

    Where most values are one and the same, it is the usual distance of the others from that one.
    """
    distance = jnp.abs(y - median(y))
    mostly_one_value = median(distance) == 0
    distance_of_others = jnp.nan_to_num(median(jnp.where(distance > 0, distance, jnp.nan)))

    # About a trend, the values need not repeat, but their changes do.
    changes = jnp.diff(y, axis=0, prepend=jnp.nan)
    # The spacings of the sorted values, and of the sorted changes: (2, time - 1, outputs).
    spacings = jnp.diff(jnp.sort(jnp.stack([y, changes]), 1), axis=1)
    eps = float(jnp.finfo(y.dtype).eps)
    # Ties may differ by rounding alone, so that the usual distance says nothing of the spread.
    spread = jnp.maximum(extent(distance), eps**0.2 * extent(y))
    tolerance = eps**0.6 * jnp.minimum(spread, jnp.nan_to_num(distance).max(0))
    repeats = (spacings <= tolerance).sum(1).max(0)
    has_grid = repeats >= _LEAST_REPEATS * (~jnp.isnan(y)).sum(0)

    # The grid's step is the least spacing that is no repeat.
    distinct = jnp.where(spacings > tolerance, spacings, jnp.inf)
    step_of_values, step_of_changes = distinct.min(1, initial=jnp.inf)
    # Changes that never differ belong to an exact line, which has no error at all.
    is_line = jnp.isinf(step_of_changes) & ~jnp.isnan(changes).all(0)
    step = jnp.minimum(step_of_values, step_of_changes)
    step = jnp.where(has_grid & ~is_line & jnp.isfinite(step), step, 0)
    return jnp.where(mostly_one_value, distance_of_others, step)


def signal_variance(matrices: Matrices, seen: Array) -> Array:
    """Return the variance that one step adds to the signal, summed over the observed values."""
    design = matrices.design
    variances = ((design @ matrices.noise_cov) * design).sum(-1) + diagonal(matrices.obs_cov)
    return jnp.where(seen, variances, 0).sum()


def penalty(share: Array, count: Array) -> Array:
    """Return the penalty on `count` values whose noise variance is this share of its floor."""
    return _STEEPNESS * count * jnp.log(jnp.minimum(share, 1)) ** 2


def are_many(misses: Array, count: Array) -> Array:
    """Tell whether so many far misses, among `count` values, are more than stray outliers."""
    return (misses > 1) & (misses >= _LEAST_MISSES * count)
