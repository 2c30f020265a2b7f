"""The covariance half of a filter step, which does not depend on the observed values.

    F = Z P Z' + H    G F G' = I    K = G Z P T'    P <- T P T' - K' K + R Q R'

T P T', Z P T' and Z P Z' are blocks of one product, so that a step makes two passes over P.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman.linalg import (
    diagonal,
    matmul,
    negligible,
    precise,
    symmetric,
    whiten,
    with_derivatives_of,
)
from jssm.kalman.timeline import Matrices


class Gain(NamedTuple):
    """How one step's innovation v moves the next state: by K' G v.

    An element of v is used unless it is missing, or is fixed exactly by what came before it.
    """

    whitener: Array  # G, which is zero outside the used elements
    gain: Array  # K: (outputs, states)
    log_det: Array  # of F, on the used elements
    used: Array
    variance: Array  # F
    floor: Array  # the variances that rounding alone could produce


def joint(cov: Array, now: Matrices) -> tuple[Array, Array, Array]:
    """Return T P T', Z P T' and F."""
    states, both = len(cov), now.stacked()
    whole = (cov @ both).T @ both
    return whole[:states, :states], whole[states:, :states], whole[states:, states:] + now.obs_cov


def closed_loop(gain: Gain, now: Matrices) -> tuple[Array, Array]:
    """Return L = T - K' G Z, which carries a prediction's error one step on, and G Z."""
    design = matmul(gain.whitener, now.design)
    return now.transition - matmul(gain.gain.T, design), design


def step(cov: Array, now: Matrices, observed: Array, state_weights: Array) -> tuple[Array, Gain]:
    """Return the next predicted covariance, and the gain."""
    moved, cross, F = joint(cov, now)
    floor = rounding_floor(diagonal(cov), now)
    whitener, log_det, used = whiten(F, observed, jnp.where(now.noiseless, floor, -1))
    gain = matmul(whitener, cross)
    cov = symmetric(moved - _square(gain))
    before = diagonal(moved)
    noise = jnp.sqrt(
        residue(before, before - (gain**2).sum(0), state_weights) * (now.noiseless & used).any()
    )
    cov = with_derivatives_of(jnp.where(jnp.abs(cov) <= jnp.outer(noise, noise), 0, cov), cov)
    return cov + now.noise_cov, Gain(whitener, gain, log_det, used, F, floor)


@jax.custom_jvp
def _square(gain: Array) -> Array:
    """Return K' K, with a derivative that is right once it is made symmetric, at half the cost."""
    return matmul(gain.T, gain)


@_square.defjvp
@precise
def _square_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _square(*primals), matmul(tangents[0].T, 2 * primals[0])


def rounding_floor(variances: Array, now: Matrices) -> Array:
    """Return the innovation variances that rounding alone could produce."""
    terms = (now.design**2 * jnp.abs(variances)).sum(1) + diagonal(now.obs_cov)
    return lax.stop_gradient(negligible(terms) * terms)


def residue(before: Array, after: Array, state_weights: Array) -> Array:
    """Return, for each state, the variance that an exact observation leaves as rounding error.

    Entries that small are set to zero, or later steps would take them for real noise. When all
    the states are known, each is judged against the largest.
    """
    before, after = lax.stop_gradient((jnp.abs(before), after))
    whole = negligible(before) * (state_weights**2 * before).sum()
    all_known = ((state_weights**2 * after).sum() <= whole) & (state_weights > 0)
    return jnp.where(all_known, whole / state_weights**2, negligible(before) * before)
