"""Many independent observations of a few states, replaced by a few (Jungbacker and Koopman 2015).

With y = Z x + e and weights W = diag(1 / var e) on the observed elements,

    J = Z' W Z    G J G' = I    y* = G Z' W y    Z* = G J

y* = Z* x + N(0, I) says all that y does of x. The rest of the likelihood is that of the residuals
of a regression of y on Z, so the work of a step is linear in the number of outputs.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm.kalman.forward import Terms
from jssm.kalman.linalg import diagonal, negligible, whiten_outside_scans
from jssm.kalman.substitution import moving_from_second_order


class Collapsed(NamedTuple):
    """Observations with unit noise, at each step."""

    y: Array
    seen: Array  # where y is not NaN
    design: Array
    rest: Terms  # what the likelihood of the whole has beyond theirs
    is_accurate: Array  # whether J is as far from singular as the number of values lets it be


def collapse(
    y: Array,
    design: Array,
    variances: Array,
    seen: Array | None = None,
    has_one_information: bool = False,
) -> Collapsed:
    """Collapse `(time, outputs)`, NaN where missing, to as many outputs as there are states.

    Args:
        design, variances: Z, and the positive variances of the noises. Both may vary in time.
        seen: what `forward.run` calls `observed`.
        has_one_information: a promise that neither varies, and that a step has all its values or
            none. J is then factorised once, and Z* is constant.
    """
    seen = ~jnp.isnan(y) if seen is None else seen
    if has_one_information:
        y, weighted = jnp.where(seen, y, 0), design / variances[:, None]
        is_whole = seen[:, 0].astype(y.dtype)
        count, log_det = is_whole * len(design), is_whole * jnp.log(variances).sum()
        J, sums = design.T @ weighted, y @ weighted
    else:
        count = seen.sum(1, dtype=y.dtype)
        J, sums, log_det = _normal_equations(y, design, variances, seen)
    whitener, used = _factored(J)
    used &= count[:, None] > 0
    few = times(sums, whitener.mT)
    # The sum of squares is least at this estimate of x, so it has no slope in it.
    estimate = times(few, whitener)
    estimate = lax.stop_gradient(estimate) + moving_from_second_order(estimate)
    if has_one_information:  # In a step with no value, y and the estimate are zero.
        squares = (y - estimate @ design.T) ** 2 @ (1 / variances)
    else:
        squares = _residual_squares(y, design, variances, seen, estimate)
    rest = Terms(
        observed=count - used.sum(1, dtype=y.dtype),
        diffuse=jnp.zeros_like(count),
        log_det=log_det,
        squares=squares,
    )
    # A direction whose information is mostly that of earlier ones has lost digits in J. One that
    # was left out for having none still has a derivative in Z, which the collapse would miss.
    inflation = diagonal(whitener) ** 2 * diagonal(J)
    is_sound = inflation < float(jnp.finfo(y.dtype).eps) ** (-1 / 3)
    has_full_rank = used.sum(1, dtype=y.dtype) == jnp.minimum(count, design.shape[-1])
    # A J that is not finite gives NaN, as any other way would.
    is_accurate = (has_full_rank & is_sound.all(-1)) | jnp.isnan(diagonal(J)).any(-1)
    # Z* is a Cholesky factor. With its zeros made exact, the native kernel skips them.
    few_design = jnp.where(np.tri(J.shape[-1], k=-1, dtype=bool), 0, whitener @ J)
    return Collapsed(jnp.where(used, few, jnp.nan), used, few_design, rest, is_accurate)


# A gradient does the work of these two again, which is quicker than keeping arrays of y's size.


@jax.checkpoint
def _normal_equations(
    y: Array, design: Array, variances: Array, seen: Array
) -> tuple[Array, Array, Array]:
    """Return J, each step's Z' W y, and the log-determinant of each step's noise."""
    y, ones, log_variances = jnp.where(seen, y, 0), seen.astype(y.dtype), jnp.log(variances)
    if variances.ndim > 1:
        J = information(design, ones / variances)
        return J, times(y / variances, design), (ones * log_variances).sum(1)
    weighted = design / variances[:, None]  # Z is far smaller than the data.
    return information(design, ones, weighted), times(y, weighted), ones @ log_variances


@jax.checkpoint
def _residual_squares(
    y: Array, design: Array, variances: Array, seen: Array, states: Array
) -> Array:
    """Return each step's weighted sum of the squares of y - Z x."""
    squares = jnp.where(seen, y - times(states, design.mT), 0) ** 2
    return squares @ (1 / variances) if variances.ndim == 1 else (squares / variances).sum(1)


def information(design: Array, weights: Array, right: Array | None = None) -> Array:
    """Return Z' W Z for each step, with `right` in the place of the second Z if it is given."""
    right = design if right is None else right
    if design.ndim == 3:
        return (design * weights[..., None]).mT @ right
    outputs, states = design.shape
    squares = (design[:, :, None] * right[:, None]).reshape(outputs, states**2)
    return (weights @ squares).reshape(len(weights), states, states)


def rank(matrices: Array) -> Array:
    """Return the rank of each step's J."""
    return _factored(matrices)[1].sum(1)


def _factored(J: Array) -> tuple[Array, Array]:
    """Return the G of one J or of each step's, and which of its rows are used."""
    if J.ndim == 3:
        return jax.vmap(_factored)(J)
    whitener, _, used = whiten_outside_scans(J, jnp.ones(len(J), bool), negligible(J) * diagonal(J))
    return whitener, used


def times(rows: Array, matrix: Array) -> Array:
    """Return each step's row times a matrix, which may vary in time."""
    return rows @ matrix if matrix.ndim == 2 else (rows[:, :, None] * matrix).sum(1)
