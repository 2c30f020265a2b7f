"""Draws from a system."""

from __future__ import annotations

from typing import NamedTuple

import jax
from jax import Array

from jssm import checks, memory
from jssm.kalman import linearisation
from jssm.kalman.linalg import matmul, psd_factor
from jssm.kalman.native.twin import Twin
from jssm.kalman.nonlinear import NonlinearSystem
from jssm.kalman.start import prior
from jssm.kalman.system import System, as_gaussian, check_stationary
from jssm.kalman.timeline import Matrices, kernel, matrices_of, scan_steps, sizes_of


class Simulation(NamedTuple):
    """One path: `states` is `(steps, states)` and `observations` is `(steps, outputs)`."""

    states: Array
    observations: Array


def simulate(key: Array, system: System | NonlinearSystem, steps: int) -> Simulation:
    """Draw a path of states and observations. Diffuse states start at their initial mean.

    Args:
        key: a JAX key.
        system: the model. Arrays that vary in time must have `steps` steps. That of a model with
            a family gives the signal, and `Model.simulate` gives its data.
        steps: the length of the path.

    Returns:
        A `Simulation`: `states`, `(steps, states)`, and `observations`, `(steps, outputs)`.

    Example:
        >>> level = jssm.System(transition=[[1]], design=[[1]], state_cov=[[1]], obs_cov=[[1]])
        >>> path = jssm.simulate(jax.random.key(0), level, 5)
        >>> print(path.states.shape, path.observations.shape)
        (5, 1) (5, 1)
    """
    key = checks.random_key(key)
    if isinstance(system, System):
        system = as_gaussian(system)
    sizes = system.sizes() if isinstance(system, NonlinearSystem) else sizes_of(system)
    steps = checks.whole_number("steps", steps, 1)
    memory.require(
        "The simulation", "Ask for fewer steps.", 2 * steps, sizes["states"] + sizes["outputs"]
    )
    if isinstance(system, NonlinearSystem):
        linearisation.check_length(system, steps)
        return _nonlinear(key, system, steps)
    check_stationary(system)
    return _simulate(key, system, steps)


@kernel("steps")
def _simulate(key: Array, system: System, steps: int) -> Simulation:
    matrices = matrices_of(system, steps, span="the simulation has")
    return draw_path(key, *prior(system.initial, matrices), matrices, steps)


@kernel("steps")
def _nonlinear(key: Array, system: NonlinearSystem, steps: int) -> Simulation:
    return Simulation(
        *linearisation.draw_path(key, system, linearisation.first_state(system), steps)
    )


def draw_path(key: Array, mean: Array, cov: Array, matrices: Matrices, steps: int) -> Simulation:
    """Draw a path whose first state is N(mean, cov)."""

    def noise(key: Array, cov: Array, count: int) -> Array:
        white = jax.random.normal(key, (count, cov.shape[-1], 1), cov.dtype)
        return (psd_factor(cov) @ white)[..., 0]

    first_key, obs_key, state_key = jax.random.split(key, 3)
    noises = noise(obs_key, matrices.obs_cov, steps), noise(state_key, matrices.state_cov, steps)
    return _driven(mean + noise(first_key, cov, 1)[0], matrices, noises)


@Twin
def _driven(first: Array, matrices: Matrices, noises: tuple[Array, Array]) -> Simulation:
    """Return the path that some noises drive."""

    def step(state: Array, now: Matrices, noises: tuple[Array, Array]) -> tuple[Array, Simulation]:
        y = now.obs_intercept + now.Z @ state + noises[0]
        moved = now.state_intercept + now.T @ state + matmul(now.selection, noises[1])
        return moved, Simulation(state, y)

    return scan_steps(step, first, matrices, noises)[1]
