"""Draws from a switching system."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssm.kalman.linalg import matmul, psd_factor
from jssm.kalman.switching.kim import Belief
from jssm.kalman.switching.system import RegimeMatrices, SwitchingSystem


class RegimePath(NamedTuple):
    """One path: `states` and `observations` as in a `Simulation`, and `regimes`, `(steps,)`."""

    states: Array
    observations: Array
    regimes: Array


def draw_path(key: Array, system: SwitchingSystem, belief: Belief, steps: int) -> RegimePath:
    """Draw a path whose first history and state come from a belief."""
    matrices, (_, states) = system.matrices, belief.states.mean.shape
    dtype, outputs = matrices.design.dtype, matrices.design.shape[-2]
    chain_key, state_key, obs_key = jax.random.split(key, 3)
    uniforms = jax.random.uniform(chain_key, (steps + 1,), dtype)
    shocks = jax.random.normal(state_key, (steps + 1, states), dtype)
    errors = jax.random.normal(obs_key, (steps, outputs), dtype)

    def step(
        carry: tuple[Array, Array], now: RegimeMatrices, draws: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], RegimePath]:
        (regime, state), (uniform, shock, error) = carry, draws
        y = now.obs_intercept[regime] + matmul(now.design[regime], state)
        y += matmul(now.obs_cov[regime], error)
        after = _chosen(system.chain[regime], uniform)
        moved = now.state_intercept[after] + matmul(now.transition[after], state)
        moved += matmul(now.noise_cov[after], shock)
        return (after, moved), RegimePath(state, y, regime)

    history = _chosen(belief.probabilities, uniforms[0])
    # Rounding can leave a state that is known exactly with a variance just below zero.
    covs = belief.states.cov
    factor = psd_factor(jnp.where(jnp.eye(states, dtype=bool), jnp.maximum(covs, 0), covs))[history]
    first = history % system.regimes, belief.states.mean[history] + matmul(factor, shocks[0])
    # In the scan, each covariance is replaced by its factor.
    factors = matrices._replace(
        obs_cov=psd_factor(matrices.obs_cov), noise_cov=psd_factor(matrices.noise_cov)
    )
    factored = dataclasses.replace(system, matrices=factors)
    return factored.scan(step, first, (uniforms[1:], shocks[1:], errors))[1]


def _chosen(probabilities: Array, uniform: Array) -> Array:
    """Return the entry that a number between 0 and 1 picks."""
    return (jnp.cumsum(probabilities)[:-1] <= uniform).sum(dtype=jnp.int32)
