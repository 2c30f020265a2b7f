"""A prior that keeps the forecasts of sparse counts finite.

A zero is as likely at a log mean of -30 as at -5, so among zeros the likelihood lets the log mean
swing by any amount. If a forecast's log mean has mean m and variance V, its mean is exp(m + V / 2),
so the V that explains such swings makes it enormous. The exact likelihood does this too.

Let V be the variance that the log mean gains from the last positive count until 12 steps after
the end, plus the k / n that a dispersion k leaves in it after n counts.
The log prior is flat up to V = 2, and falls by log(V / 2)^2 for each zero beyond that.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jssm.kalman import loops
from jssm.kalman.linalg import diagonal
from jssm.kalman.timeline import Matrices

_STEPS_AHEAD = 12
_FREE_VARIANCE = 2.0


def penalty(matrices: Matrices, counts: Array, length: Array, dispersion: ArrayLike) -> Array:
    """Return minus the log prior, for counts of shape `(time, outputs)`."""
    step_numbers = jnp.arange(1, len(counts) + 1)[:, None]
    last_positive = jnp.where(counts > 0, step_numbers, 0).max(0)
    steps = (_STEPS_AHEAD + length - last_positive).astype(counts.dtype)
    # The last step has no gap after it, so the one before stands for the future.
    latest = matrices.at(jnp.maximum(length - 2, 0))
    most_steps = _STEPS_AHEAD + len(counts)
    variance = _variance_gained(latest, steps, doublings=most_steps.bit_length())
    observed = (counts >= 0).sum(0)  # A missing count is NaN.
    variance += dispersion / jnp.maximum(observed, 1)
    excess = jnp.log(jnp.maximum(variance / _FREE_VARIANCE, 1))
    return ((counts == 0).sum(0) * excess**2).sum()


def _variance_gained(now: Matrices, steps: Array, doublings: int) -> Array:
    """Return each output's variance `steps` after a state that is known.

    It is exact if `steps` is a power of two, and interpolated in between. With P(n) for the state's
    covariance after n steps, P(2n) = P(n) + T^n P(n) T^n'.
    """

    def output_variance(cov: Array) -> Array:
        return diagonal(now.design @ cov @ now.design.T + now.obs_cov)

    def double(carry: tuple[Array, Array], span: Array) -> tuple[tuple[Array, Array], Array]:
        power, cov = carry
        power = jnp.where(span < steps.max(), power, 0)  # An unstable T would overflow.
        doubled = cov + power @ cov @ power.T
        gain = output_variance(doubled) - output_variance(cov)
        share_reached = jnp.clip(steps / span - 1, 0, 1)  # of the way from span to 2 span
        return (power @ power, doubled), share_reached * gain

    spans = 2 ** jnp.arange(doublings, dtype=steps.dtype)
    _, gains = loops.scan(double, (now.transition, now.noise_cov), spans)
    return output_variance(now.noise_cov) + gains.sum(0)
