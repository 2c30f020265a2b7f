"""Calling the native gradient of a loss on smoothed moments.

native/results/smoother_gradient.h has its equations, for means and covariances. A covariance of
neighbouring steps is part of the covariance of a larger state, which holds both steps.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssm.kalman import twins
from jssm.kalman.likelihood import native_score
from jssm.kalman.twins import Started
from jssm.typing import PyTree


class Seeds(NamedTuple):
    """The gradients of a loss in the fields of `SmoothedMoments`; None for zero."""

    mean: Array | None = None
    cov: Array | None = None
    lag_cov: Array | None = None
    loglik: Array | None = None


def pull_back(system: Started, wanted: PyTree, means: Array, seeds: Seeds) -> Started:
    """Return the loss's gradient in the arrays that are wanted, given the smoothed means."""
    if seeds.lag_cov is not None:
        gradients = _through_pairs(system, wanted, means, seeds)
    elif seeds.mean is not None:
        arguments = (means, 1), (seeds.mean, 1), (seeds.cov, 2)
        gradients = system.call_adjoint("smoother_gradient", wanted, *arguments)[0]
    elif seeds.cov is not None:
        gradients = _of_covariances(system, wanted, seeds.cov)
    else:
        gradients = jax.tree.map(jnp.zeros_like, system)
    if seeds.loglik is None:
        return gradients
    return twins.added(gradients, native_score(system, wanted), seeds.loglik)


def _of_covariances(system: Started, wanted: PyTree, on_cov: Array) -> Started:
    """Return the gradient of a loss on covariances alone.

    Those do not depend on the values. The values' terms would only cancel, and leave their rounding
    errors, so all means and data are set to zero.
    """
    centred = system._replace(
        first_mean=system.first_mean.at[0].set(0),
        state_intercept=jnp.zeros_like(system.state_intercept),
        obs_intercept=jnp.zeros_like(system.obs_intercept),
        y=jnp.where(jnp.isnan(system.y), system.y, 0),
    )
    arguments = (jnp.zeros_like(system.state_weights), 1), (None, 1), (on_cov, 2)
    return centred.call_adjoint("smoother_gradient", wanted, *arguments)[0]


def _through_pairs(system: Started, wanted: PyTree, means: Array, seeds: Seeds) -> Started:
    """Return the gradient of a loss on all moments, by way of the states [x[t], x[t-1]]."""
    assert seeds.lag_cov is not None
    m = len(system.first_cov)
    # How many of each array's last axes run over the states.
    state_axes = {"first_cov": 2, "transition": 2, "noise_cov": 2}
    state_axes |= dict.fromkeys(["first_mean", "state_weights", "design", "state_intercept"], 1)

    def doubled(array: Array, axes: int) -> Array:
        return jnp.pad(array, [(0, 0)] * (array.ndim - axes) + [(0, m)] * axes)

    def delayed(array: Array) -> Array:
        return jnp.concatenate([jnp.zeros_like(array[:1]), array[:-1]])

    arrays: dict[str, PyTree] = {
        name: doubled(getattr(system, name), axes) for name, axes in state_axes.items()
    }
    arrays["transition"] += jnp.eye(2 * m, k=-m, dtype=means.dtype)
    on_cov = jnp.zeros_like(seeds.lag_cov) if seeds.cov is None else seeds.cov
    on_pairs = Seeds(
        mean=None if seeds.mean is None else doubled(seeds.mean, 1),
        cov=jnp.pad(jnp.concatenate([on_cov, delayed(seeds.lag_cov)], 2), ((0, 0), (0, m), (0, 0))),
    )
    pair_means = jnp.concatenate([means, delayed(means)], 1)
    gradients = pull_back(system._replace(**arrays), wanted, pair_means, on_pairs)
    own = {
        name: getattr(gradients, name)[..., *[slice(m)] * axes] for name, axes in state_axes.items()
    }
    return gradients._replace(**own)
