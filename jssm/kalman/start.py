"""The first state: known, stationary, diffuse or a mixture.

A diffuse start is handled by augmentation (de Jong 1991): x[1] = a + A b + u, with u ~ N(0, P) and
a flat prior on b. The kernels carry the mean as the matrix [a, A], and `diffuse.py` estimates b.

Adding any variance to u along A changes nothing, since b is flat. A variance of the size of the
system's own noise is added there. It keeps the innovation variance positive when H is zero, and
no large number ever enters the recursion.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm.kalman import loops
from jssm.kalman.linalg import diagonal, matmul, solve, symmetric
from jssm.kalman.stationary import stationary_cov
from jssm.kalman.system import Initial
from jssm.kalman.timeline import Matrices, Start, typical


def prior(initial: Initial | None, matrices: Matrices) -> tuple[Array, Array]:
    """Return the mean and the finite covariance of the first state."""
    dtype, states = matrices.transition.dtype, matrices.transition.shape[-1]
    mean, cov = jnp.zeros(states, dtype), jnp.zeros((states, states), dtype)
    if initial is None:
        return mean, cov
    if initial.mean is not None:
        mean = jnp.asarray(initial.mean, dtype)
    if initial.cov is not None:
        cov = symmetric(jnp.asarray(initial.cov, dtype))
    if initial.stationary is not None and all(map(len, matrices.varying().values())):
        mask = jnp.broadcast_to(initial.stationary > 0, (states,))
        block = jnp.outer(mask, mask)
        first = _first_move(matrices, block)
        transition = jnp.where(block, first.transition, 0)
        level = solve(
            jnp.eye(states, dtype=dtype) - transition, jnp.where(mask, first.state_intercept, 0)
        )
        mean = jnp.where(mask, level, mean)
        cov = jnp.where(jnp.outer(~mask, ~mask), cov, 0)
        cov += stationary_cov(transition, jnp.where(block, first.noise_cov, 0))
    return mean, cov


def _first_move(matrices: Matrices, block: Array) -> Matrices:
    """Return the first step that moves a block of the states. A gap of zero time does not."""
    if matrices.transition.ndim == 2:
        return matrices.at(0)
    moves = block & (matrices.transition != np.eye(len(block), dtype=bool))
    return matrices.at(jnp.argmax(moves.any((1, 2))))


def start(initial: Initial | Start | None, matrices: Matrices) -> Start:
    """Return the augmented first state, unless that is given already."""
    if isinstance(initial, Start):
        return initial
    mean, cov = prior(initial, matrices)
    loading = jnp.asarray(diffuse_loading(initial, len(mean)), mean.dtype)
    frozen, variances = lax.stop_gradient((matrices, diagonal(cov)))
    state_weights = _state_weights(frozen)
    state_noise = variances + diagonal(typical(frozen.noise_cov))
    noise = frozen.typical_obs_variances() + matmul(state_weights**2, state_noise)
    added_variance = matmul(_matching(noise, state_weights, True), loading)
    cov += jnp.diag(matmul(loading, added_variance))  # A's columns are unit vectors, or zero.
    return Start(jnp.vstack([mean, loading.T]), cov, added_variance, state_weights.max(0))


def lacks_stationary_start(initial: Initial | Start | None, matrices: Matrices) -> Array:
    """Tell whether the first covariance is NaN because a stationary block is not stable."""
    if not isinstance(initial, Initial) or initial.stationary is None:
        return jnp.array(False)
    sound = jnp.isfinite(matrices.transition).all() & jnp.isfinite(matrices.noise_cov).all()
    return sound & jnp.isnan(prior(initial, matrices)[1]).any()


def diffuse_loading(initial: Initial | None, states: int) -> Array | np.ndarray:
    """Return A. A mask that is traced needs a column, perhaps of zeros, for every state."""
    if initial is None:
        return np.eye(states)
    if initial.diffuse is None:
        return np.zeros((states, 0))
    if isinstance(initial.diffuse, np.ndarray):
        return np.eye(states)[:, np.broadcast_to(initial.diffuse > 0, (states,))]
    return jnp.diag(jnp.broadcast_to(initial.diffuse > 0, (states,)))


def _state_weights(matrices: Matrices) -> Array:
    """Return the largest |Z T^k|, which gives each state a size in the units of the data."""
    design, states = matrices.design, matrices.design.shape[-1]
    if design.ndim == 3:
        high, low = design.max(0, initial=0), design.min(0, initial=0)
        design = jnp.where(high >= -low, high, low)
    transition = typical(matrices.transition, np.eye(states, dtype=bool))

    def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        row = matmul(carry[0], transition)
        return row, jnp.maximum(carry[1], jnp.abs(row))

    return loops.repeat(states - 1, advance, (design, jnp.abs(design)))[1]


def reference_variances(matrices: Matrices) -> Array:
    """Return state variances of the size of the state noise that make every output uncertain."""
    state_weights = _state_weights(matrices)
    noise = state_weights**2 @ diagonal(typical(matrices.noise_cov))
    return _matching(noise, state_weights, matrices.noiseless.any())


def _matching(noise: Array, state_weights: Array, positive: Array | bool) -> Array:
    """Return, for each state, the variance that moves an output as much as its `noise` does."""
    matched = jnp.where(
        (noise[:, None] > 0) & (state_weights > 0), noise[:, None] / state_weights**2, jnp.inf
    ).min(0)
    # Where no noise arrives at all, every positive value gives the same results.
    variances = jnp.where(jnp.isfinite(matched), matched, positive / state_weights.max(0) ** 2)
    return jnp.where(jnp.isfinite(variances), variances, 0)
