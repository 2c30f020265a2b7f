"""Newton's method on the exact Hessian."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jssm.estimation.minimisers.bfgs import BFGS
from jssm.kalman.linalg import symmetric, whiten


@dataclasses.dataclass(frozen=True)
class Newton(BFGS):
    """Newton steps, with the secant estimate wherever the Hessian is not positive definite."""

    def refine(self, inverse: Array, position: Array, objective: Callable[[Array], Array]) -> Array:
        """Return the exact inverse Hessian if it is positive definite, and else `inverse`."""
        if len(position) == 0:
            return inverse
        hessian = symmetric(jax.hessian(objective)(position))
        # Under a negative floor `whiten` drops no row, so an indefinite matrix gives it NaN.
        every_row, no_floor = jnp.ones(len(position), bool), -jnp.ones_like(position)
        whitener, _, _ = whiten(hessian, every_row, no_floor)
        return jnp.where(jnp.isfinite(whitener).all(), whitener.T @ whitener, inverse)
