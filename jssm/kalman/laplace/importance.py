"""An importance sample, which corrects the approximation."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jssm.kalman.laplace.matching import (
    Density,
    log_weight,
    smoothed_signal,
)
from jssm.kalman.simulation import draw_path
from jssm.kalman.start import prior
from jssm.kalman.system import Initial
from jssm.kalman.timeline import Observed, Start


def importance_sample(
    initial: Initial | None,
    data: Observed,
    density: Density,
    signal: Array,
    variance: Array,
    count: int,
) -> tuple[Array, Array]:
    """Return draws of the signal from a Gaussian posterior, in mirrored pairs, and their log
    weights.

    `data` has the matrices without the noise. The same draws at all parameters keep the likelihood
    smooth.
    """
    (first, matrices, y), seen = data, ~jnp.isnan(data.y)
    assert isinstance(first, Start)

    def error(key: Array) -> Array:
        path_key, noise_key = jax.random.split(key)
        path = draw_path(path_key, *prior(initial, matrices), matrices, len(y)).observations
        noisy = path + jnp.sqrt(variance) * jax.random.normal(noise_key, y.shape, y.dtype)
        mean = smoothed_signal(first, matrices, jnp.where(seen, noisy, jnp.nan), variance, seen)[0]
        return jnp.where(seen, path - mean, 0)

    errors = jax.vmap(error)(jax.random.split(jax.random.key(0), (count + 1) // 2))
    draws = signal + jnp.concatenate([errors, -errors])
    return draws, jax.vmap(lambda draw: log_weight(density, draw, y, variance))(draws)
