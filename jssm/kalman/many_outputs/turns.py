"""Independent outputs, taken a few at a time.

Each step becomes several turns, and the state stands still until the last of them. This is exact
for any noise and any Z. Its cost is linear in the outputs, but it has many steps.
"""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array

from jssm.kalman.timeline import Matrices

# A turn has as many outputs as there are states, which needs the least memory, or else this many.
_FEWEST_IN_A_TURN = 4


def count(matrices: Matrices) -> int:
    """Return into how many turns a step is cut."""
    outputs, states = matrices.design.shape[-2:]
    return math.ceil(outputs / max(states, _FEWEST_IN_A_TURN))


def cut(array: Array, turns: int, filling: float = 0) -> Array:
    """Turn `(time, outputs, ...)` into `(time * turns, outputs of a turn, ...)`."""
    steps, outputs, *rest = array.shape
    padding = [(0, 0), (0, -outputs % turns)] + [(0, 0)] * len(rest)
    return jnp.pad(array, padding, constant_values=filling).reshape(steps * turns, -1, *rest)


def joined(array: Array, turns: int, outputs: int) -> Array:
    """Invert `cut`, for `(time, outputs)`."""
    return array.reshape(len(array) // turns, -1)[:, :outputs]


def in_last_turn(array: Array, turns: int, otherwise: Array | float = 0) -> Array:
    """Return an array for each turn: that of its step in the last, and `otherwise` before."""
    steps, *shape = array.shape
    earlier = jnp.full((steps, turns - 1, *shape), otherwise, array.dtype)
    return jnp.concatenate([earlier, array[:, None]], axis=1).reshape(steps * turns, *shape)


def matrices_in_turns(matrices: Matrices, steps: int, turns: int) -> Matrices:
    """Return the matrices of each turn, for a diagonal H."""
    assert matrices.obs_variances is not None
    eye = jnp.eye(matrices.design.shape[-1], dtype=matrices.design.dtype)

    def of_outputs(array: Array, rank: int) -> Array:
        return cut(jnp.broadcast_to(array, (steps, *array.shape[-rank:])), turns)

    def of_states(array: Array, rank: int, otherwise: Array | float = 0) -> Array:
        of_steps = jnp.broadcast_to(array, (steps, *array.shape[-rank:]))
        return in_last_turn(of_steps, turns, otherwise)

    variances = of_outputs(matrices.obs_variances, 1)
    noise_cov = of_states(matrices.noise_cov, 2)
    return Matrices(
        transition=of_states(matrices.transition, 2, eye),
        design=of_outputs(matrices.design, 2),
        selection=eye,
        state_cov=noise_cov,
        obs_cov=variances[..., None] * jnp.eye(variances.shape[1], dtype=eye.dtype),
        state_intercept=of_states(matrices.state_intercept, 1),
        obs_intercept=of_outputs(matrices.obs_intercept, 1),
        noise_cov=noise_cov,
        noiseless=variances == 0,
    )
