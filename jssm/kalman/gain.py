"""The covariance half of a filter step, which does not depend on the observed values.

F = Z P Z' + H    G F G' = I    M = G Z P    K = M T'    P <- T P T' - K' K + R Q R'
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman.lanes.stages import at_once
from jssm.kalman.linalg import diagonal, matmul, negligible, symmetric, whiten
from jssm.kalman.sparsity import Sparse
from jssm.kalman.substitution import with_derivatives_of
from jssm.kalman.timeline import Matrices


class Gain(NamedTuple):
    """How one step's innovation v moves the next state: by K' G v.

    An element of v is used unless it is missing, or is fixed exactly by what came before it.
    """

    whitener: Array  # G, which is zero outside the used elements
    own: Array  # M: (outputs, states), which moves the step's own state as K does the next
    gain: Array  # K: (outputs, states)
    log_det: Array  # of F, on the used elements
    used: Array
    variance: Array  # F
    floor: Array  # the variances that rounding alone could produce
    residue: Array  # (states,): the roots of those that it could leave in the next P


def joint(cov: Array, now: Matrices) -> tuple[Array, Array]:
    """Return Z P and F."""
    cross = now.Z @ cov
    return cross, cross @ now.Z.T + now.obs_cov


def closed_loop(gain: Gain, now: Matrices) -> tuple[Array, Array]:
    """Return L = T - K' G Z, which carries a prediction's error one step on, and G Z."""
    design = matmul(gain.whitener, now.design)
    return now.transition - matmul(gain.gain.T, design), design


def of(cov: Array, now: Matrices, observed: Array, state_weights: Array) -> tuple[Gain, Array]:
    """Return the gain of a step, and T P T'."""
    T, (cross, F) = now.T, joint(cov, now)
    floor = rounding_floor(diagonal(cov), now)
    whitening = whiten(F, observed, jnp.where(now.noiseless, floor, -1))
    TP, cross, F, floor, (whitener, log_det, used) = at_once((T @ cov, cross, F, floor, whitening))
    own, gain, moved = matmul(whitener, cross), matmul(whitener, cross @ T.T), TP @ T.T
    before, is_exact = diagonal(moved), (now.noiseless & used).any()
    noise = jnp.sqrt(residue(before, before - (gain**2).sum(0), state_weights) * is_exact)
    return Gain(whitener, own, gain, log_det, used, F, floor, noise), moved


def next_cov(gain: Gain, moved: Array, now: Matrices) -> Array:
    """Return the next predicted covariance, given T P T'."""
    cov = symmetric(moved) - matmul(gain.gain.T, gain.gain)
    is_rounding = jnp.abs(cov) <= jnp.outer(gain.residue, gain.residue)
    return with_derivatives_of(jnp.where(is_rounding, 0, cov), cov) + now.noise_cov


def step(cov: Array, now: Matrices, observed: Array, state_weights: Array) -> tuple[Array, Gain]:
    """Return the next predicted covariance, and the gain."""
    gain, moved = of(cov, now, observed, state_weights)
    return next_cov(gain, moved, now), gain


def rounding_floor(variances: Array, now: Matrices) -> Array:
    """Return the innovation variances that rounding alone could produce."""
    squares = Sparse(now.design**2, now.sparsity.design)
    terms = squares @ jnp.abs(variances) + diagonal(now.obs_cov)
    return lax.stop_gradient(negligible(terms) * terms)


def residue(before: Array, after: Array, state_weights: Array) -> Array:
    """Return, for each state, the variance that an exact observation leaves as rounding error.

    Entries that small are set to zero, or later steps would take them for real noise. When all
    the states are known, each is judged against the largest.
    """
    before, after = lax.stop_gradient((jnp.abs(before), after))
    total, left = at_once([(state_weights**2 * x).sum() for x in (before, after)])
    whole = negligible(before) * total
    all_known = (left <= whole) & (state_weights > 0)
    return jnp.where(all_known, whole / state_weights**2, negligible(before) * before)
