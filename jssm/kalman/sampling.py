"""Draws of the state path given the data."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jssm import checks
from jssm.kalman import smoothing
from jssm.kalman.simulation import draw_path
from jssm.kalman.start import prior
from jssm.kalman.system import System
from jssm.kalman.timeline import Observed, Start, kernel, observations
from jssm.typing import ArrayLike


def sample_states(key: Array, system: System, y: ArrayLike) -> Array:
    """Draw x[1], ..., x[n] jointly given `y`.

    Under vmap over keys the covariance recursion runs once. A diffuse direction that the data
    leave open has no distribution, and stays at its initial mean.

    Args:
        key: a JAX key.
        system: the model.
        y: `(time, outputs)`, or `(time,)` for one output. NaN marks a missing element.

    Returns:
        One path, `(time, states)`.

    Example:
        >>> level = jssm.System(transition=[[1]], design=[[1]], state_cov=[[1]], obs_cov=[[1]])
        >>> y = np.array([1.0, 2.0, 4.0, 3.0, 5.0])
        >>> keys = jax.random.split(jax.random.key(0), 1000)
        >>> paths = jax.vmap(lambda key: jssm.sample_states(key, level, y))(keys)
        >>> print(paths.shape, np.round(paths[:, 1].mean()))
        (1000, 5, 1) 2.0
    """
    return _sample_states(checks.random_key(key), system, observations(system, y))


@kernel()
def _sample_states(key: Array, system: System, y: Array) -> Array:
    return draw_states(key, Observed.of(system, y))


def draw_states(key: Array, data: Observed) -> Array:
    """Add to a path of pure noise the smoothed mean of the data less that path's observations.

    This is the simulation smoother of Durbin and Koopman (2002). It has the distribution of
    forward filtering, backward sampling, but inverts no state covariance.
    """
    initial, matrices, y = data
    assert not isinstance(initial, Start)
    mean, cov = prior(initial, matrices)
    centred = matrices._replace(
        state_intercept=jnp.zeros_like(mean), obs_intercept=jnp.zeros(y.shape[1], mean.dtype)
    )
    noise = draw_path(key, jnp.zeros_like(mean), cov, centred, len(y))
    rest = data._replace(y=y - noise.observations)
    return noise.states + smoothing.smooth_means(rest, ~jnp.isnan(y))[0]
