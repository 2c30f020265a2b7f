"""The gradient of the approximate likelihood, without differentiating the search for the mode."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman.laplace.any_shape import AnyShape
from jssm.kalman.laplace.implicit import with_true_curvature
from jssm.kalman.laplace.matching import (
    Density,
    log_weight,
    match,
    with_noise,
)
from jssm.kalman.likelihood import likelihood
from jssm.kalman.substitution import with_derivatives_of
from jssm.kalman.timeline import Matrices, Observed, Start


def through_the_mode(
    first: Start, matrices: Matrices, density: Density, mode: Array, seen: Array
) -> Array:
    """Return a zero whose gradient is the part of the likelihood's that comes of the mode's moving.

    Let g be the likelihood's gradient in the mode s. A Newton step, s = y~ - H u, moves as the mode
    does. The Gaussian log-likelihood l is quadratic in y~ with gradient -u, so with w = H g,
    w'u = (l(y~ - w) - l(y~ + w)) / 2. Scores thus do the work of differentiating the smoother.
    """
    still = lax.stop_gradient((first, matrices, density))

    def approximation(signal: Array) -> Array:
        y, variance = match(still[2], signal, seen)
        gaussian = likelihood(Observed(still[0], with_noise(still[1], variance), y)).value
        return gaussian + log_weight(still[2], signal, y, variance)

    slope, (y, variance) = jax.grad(approximation)(mode), match(density, mode, seen)
    if isinstance(density, AnyShape):
        slope = with_true_curvature(*still, mode, seen, slope)
    pull, weights = lax.stop_gradient(((y - mode) / variance, slope * variance))
    # A step of the size of the noise loses no digits.
    size = lax.stop_gradient(jnp.sqrt((weights * slope).max(initial=jnp.finfo(y.dtype).tiny)))
    data = Observed(first, with_noise(matrices, variance), y)
    low, high = (likelihood(data._replace(y=y + k * weights / size)).value for k in (-1, 1))
    direct = (slope * (jnp.where(seen, y, 0) - variance * jnp.where(seen, pull, 0))).sum()
    return with_derivatives_of(jnp.zeros_like(size), direct - size * (low - high) / 2)
