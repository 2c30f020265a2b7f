"""Draws of the state path given the data."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jssm.kalman import forward, smoothing
from jssm.kalman.simulation import draw_path
from jssm.kalman.start import prior
from jssm.kalman.system import Initial, System
from jssm.kalman.timeline import Matrices, kernel, matrices_of, observations


def sample_states(key: Array, system: System, y: Any) -> Array:
    """Draw x[1], ..., x[n] jointly given `y`, as `(time, states)`.

    Under vmap over keys the covariance recursion runs once. A diffuse direction that the data
    leave open has no distribution, and stays at its initial mean.
    """
    return _sample_states(key, system, observations(system, y))


@kernel()
def _sample_states(key: Array, system: System, y: Array) -> Array:
    return draw_states(key, system.initial, matrices_of(system, len(y), y), y)


def draw_states(key: Array, initial: Initial | None, matrices: Matrices, y: Array) -> Array:
    """Add to a path of pure noise the smoothed mean of the data less that path's observations.

    This is the simulation smoother of Durbin and Koopman (2002). It has the distribution of
    forward filtering, backward sampling, but inverts no state covariance.
    """
    mean, cov = prior(initial, matrices)
    centred = matrices._replace(
        state_intercept=jnp.zeros_like(mean), obs_intercept=jnp.zeros(y.shape[1], mean.dtype)
    )
    noise = draw_path(key, jnp.zeros_like(mean), cov, centred, len(y))
    rest = y - noise.observations
    forward_pass = forward.run(initial, matrices, rest, observed=~jnp.isnan(y))
    return noise.states + smoothing.means(forward_pass, matrices, rest)
