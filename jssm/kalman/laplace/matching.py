"""Gaussian observations that stand in for a density of the signal s.

About a guess of s, the log-density l of y is matched to second order by a Gaussian observation

    y~ = s + l'(s) / w    with variance 1 / w,    w = -l''(s)

A density that is not log-concave has negative w at outliers, and takes other `Weights`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssm.kalman import smoothing
from jssm.kalman.laplace.any_shape import AnyShape
from jssm.kalman.many_outputs.collapse import times
from jssm.kalman.native import library
from jssm.kalman.timeline import Matrices, Observed, Start

Density = Callable[[Array], Array]  # a pytree, from the signal to each value's log-density

# As a share of the weight in reweighted least squares. Less makes longer steps. But at a half,
# slight noise sends the signal as far past a value as it was before it, again and again.
_LEAST_WEIGHT = 0.75


class Weights(NamedTuple):
    """Constants that stand for the curvature of a symmetric density with heavy tails.

    With a constant w, the approximate likelihood is flat in the signal at the mode, so its gradient
    needs no derivative of the mode.
    """

    for_likelihood: Array  # that of the normal density with the same peak: exact for slight noise
    for_states: Array  # the Fisher information, which gives the mode's own variance
    y: Array


def match(
    density: Density, signal: Array, seen: Array, weight: Array | Weights | None = None
) -> tuple[Array, Array]:
    """Return y~ and its variance: by the curvature, a given weight, or a safe one to search by."""
    slope, curvature = jax.jvp(
        jax.grad(lambda s: density(s).sum()), (signal,), (jnp.ones_like(signal),)
    )
    if weight is None and isinstance(density, AnyShape):
        weight = jnp.maximum(-curvature, density.least_weight(slope, curvature))
    elif weight is None:
        weight = jnp.maximum(-curvature, jnp.finfo(signal.dtype).eps ** 2)
    elif isinstance(weight, Weights):
        error = weight.y - signal
        weight = jnp.maximum(-curvature, _LEAST_WEIGHT * slope / jnp.where(error == 0, 1, error))
    variance = 1 / jnp.where(seen, weight, 1)
    return jnp.where(seen, signal + slope * variance, jnp.nan), variance


def with_noise(matrices: Matrices, variance: Array) -> Matrices:
    return matrices.with_added_noise(variance)


def smoothed_signal(
    first: Start, matrices: Matrices, y: Array, variance: Array, seen: Array
) -> tuple[Array, Array]:
    """Return the signal's mean where it is observed, and the pull of the data on it."""
    pull = smoothing.smoothing_errors(Observed(first, with_noise(matrices, variance), y), seen)
    return jnp.where(seen, y - variance * pull, 0), pull


def signal_mean(first: Start, matrices: Matrices, y: Array, variance: Array, seen: Array) -> Array:
    """Return the first result of `smoothed_signal`, by the way that has the cheaper gradient."""
    own_variances = matrices.obs_variances
    # Of many outputs, the native kernel has the gradient of the means, and not of the errors.
    is_native = library.current() == "native"
    if own_variances is None or matrices.obs_covariances is not None or not is_native:
        return smoothed_signal(first, matrices, y, variance, seen)[0]
    states = smoothing.smooth_means(Observed(first, with_noise(matrices, variance), y), seen)[0]
    fitted = matrices.obs_intercept + times(states, matrices.design.mT)
    # The signal's own noise takes its share of what the states leave unexplained.
    share = own_variances / (own_variances + variance)
    return jnp.where(seen, fitted + share * (jnp.where(seen, y, 0) - fitted), 0)


def log_weight(density: Density, signal: Array, y: Array, variance: Array) -> Array:
    """Return the log of the true density over that of the Gaussian observations."""
    normal = -(jnp.log(2 * jnp.pi * variance) + (jnp.nan_to_num(y) - signal) ** 2 / variance) / 2
    return jnp.where(jnp.isnan(y), 0, density(signal) - normal).sum()
