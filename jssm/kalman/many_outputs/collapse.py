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
from jax import Array

from jssm.kalman.forward import Terms
from jssm.kalman.linalg import diagonal, matmul, negligible, whiten


class Collapsed(NamedTuple):
    """Observations with unit noise. Each field has a time axis."""

    y: Array
    seen: Array  # where y is not NaN
    design: Array
    rest: Terms  # what the likelihood of the whole has beyond theirs
    is_accurate: Array  # whether J is as far from singular as the number of values lets it be


def collapse(y: Array, design: Array, variances: Array, seen: Array | None = None) -> Collapsed:
    """Collapse `(time, outputs)`, NaN where missing, to as many outputs as there are states.

    The design and the positive variances may vary in time. `seen` is what `forward.run` calls
    `observed`.
    """
    seen = ~jnp.isnan(y) if seen is None else seen
    weights, y = jnp.where(seen, 1 / variances, 0), jnp.where(seen, y, 0)
    J = information(design, weights)
    whitener, used = _factored(J)
    few = jax.vmap(matmul)(whitener, times_design(weights * y, design))
    residuals = y - times_design(jax.vmap(matmul)(few, whitener), design.mT)
    count = seen.sum(1)
    rest = Terms(
        observed=(count - used.sum(1)).astype(y.dtype),
        diffuse=jnp.zeros_like(y[:, 0]),
        log_det=jnp.where(seen, jnp.log(variances), 0).sum(1),
        squares=(weights * residuals**2).sum(1),
    )
    # A direction whose information is mostly that of earlier ones has lost digits in J. One that
    # was left out for having none still has a derivative in Z, which the collapse would miss.
    inflation = diagonal(whitener) ** 2 * diagonal(J)
    is_sound = inflation < float(jnp.finfo(y.dtype).eps) ** (-1 / 3)
    has_full_rank = used.sum(1) == jnp.minimum(count, design.shape[-1])
    # A J that is not finite gives NaN, as any other way would.
    is_accurate = (has_full_rank & is_sound.all(1)) | jnp.isnan(diagonal(J)).any(1)
    few_design = jax.vmap(matmul)(whitener, J)
    return Collapsed(jnp.where(used, few, jnp.nan), used, few_design, rest, is_accurate)


def information(design: Array, weights: Array) -> Array:
    """Return Z' W Z for each step."""
    if design.ndim == 3:
        return (design * weights[..., None]).mT @ design
    outputs, states = design.shape
    squares = (design[:, :, None] * design[:, None]).reshape(outputs, states**2)
    return (weights @ squares).reshape(len(weights), states, states)


def rank(matrices: Array) -> Array:
    """Return the rank of each step's J."""
    return _factored(matrices)[1].sum(1)


def _factored(J: Array) -> tuple[Array, Array]:
    """Return each step's G, and which of its rows are used."""
    floor = negligible(J) * diagonal(J)
    whitener, _, used = jax.vmap(whiten, (0, None, 0))(J, jnp.ones(J.shape[-1], bool), floor)
    return whitener, used


def times_design(rows: Array, matrix: Array) -> Array:
    """Return each step's row times a matrix, which may vary in time."""
    return rows @ matrix if matrix.ndim == 2 else (rows[:, :, None] * matrix).sum(1)
