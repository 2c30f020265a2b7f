"""The covariance of a stationary state."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman import loops
from jssm.kalman.linalg import symmetric
from jssm.kalman.native.calls import Sizes, Spec, call
from jssm.kalman.native.twin import Twin


def stationary_cov(transition: Array, noise_cov: Array) -> Array:
    """Solve P = T P T' + W by doubling. The result is NaN unless T is stable."""
    transition, noise_cov = loops.varying_alike((transition, noise_cov))
    solution = lax.custom_linear_solve(
        lambda cov: cov - transition @ cov @ transition.T,
        noise_cov,
        solve=lambda _, right: _stationary_sum(transition, right),
        transpose_solve=lambda _, right: _stationary_sum(transition.T, right),
    )
    return symmetric(solution)


def _by_doubling(transition: Array, noise_cov: Array) -> Array:
    """Return the sum of T^k W T'^k over all k."""
    eps = jnp.finfo(transition.dtype).eps

    def unfinished(carry: tuple[int, Array, Array]) -> Array:
        count, power, _ = carry
        return (count < 64) & (jnp.abs(power).max() > eps)

    def double(carry: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
        count, power, total = carry
        return count + 1, power @ power, total + power @ total @ power.T

    _, power, total = loops.while_loop(unfinished, double, (0, transition, noise_cov))
    return total * jnp.where(jnp.abs(power).max() <= eps, 1, jnp.nan)


def _natively(transition: Array, noise_cov: Array) -> Array:
    arguments = (transition, 2), (noise_cov, 2)
    return call("stationary_sum", Sizes(1, len(transition)), arguments, [Spec(transition.shape)])[0]


_stationary_sum = Twin(_by_doubling, _natively)
