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
from jssm.kalman.linalg import diagonal, negligible, whiten


class Collapsed(NamedTuple):
    """Observations with unit noise. Each field has a time axis."""

    y: Array
    design: Array
    rest: Terms  # what the likelihood of the whole has beyond theirs


def collapse(y: Array, design: Array, variances: Array) -> Collapsed:
    """Collapse `(time, outputs)`, NaN where missing, to as many outputs as there are states."""
    seen, (outputs, states) = ~jnp.isnan(y), design.shape
    weights, y = seen / variances, jnp.where(seen, y, 0)
    squares = (design[:, :, None] * design[:, None]).reshape(outputs, -1)
    information = (weights @ squares).reshape(-1, states, states)
    floor = negligible(y) * diagonal(information)
    whitener, _, used = jax.vmap(whiten)(information, floor >= 0, floor)
    few = (whitener * ((weights * y) @ design)[:, None]).sum(2)
    residuals = y - (whitener * few[:, :, None]).sum(1) @ design.T
    rest = Terms(
        observed=(seen.sum(1) - used.sum(1)).astype(y.dtype),
        diffuse=jnp.zeros_like(y[:, 0]),
        log_det=seen.astype(y.dtype) @ jnp.log(variances),
        squares=(weights * residuals**2).sum(1),
    )
    return Collapsed(jnp.where(used, few, jnp.nan), whitener @ information, rest)
