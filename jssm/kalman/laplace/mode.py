"""The search for the most likely signal.

Smoothing the matched observations is a Newton step towards the mode (Durbin and Koopman 2012,
chapter 10). The mode of a density that is not log-concave is found with positive weights.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman import loops
from jssm.kalman.laplace.any_shape import AnyShape
from jssm.kalman.laplace.matching import (
    Density,
    Weights,
    match,
    smoothed_signal,
)
from jssm.kalman.timeline import Matrices, Start, where_tree

_MOST_STEPS = 80
# Steps with other weights than the curvature converge only linearly, so more of them are taken.
_MOST_WEIGHTED_STEPS = 400
_LONGEST_MOVE = 3.0


class Mode(NamedTuple):
    """The most likely signal, from which a nearby search can start. NaN stands for unknown."""

    signal: Array  # (time, outputs)
    leverage: Array  # of each value in the separated directions; all zero if there is none


class _Search(NamedTuple):
    signal: Array
    pull: Array  # minus the gradient of the signal's log prior
    share: Array  # of the Newton step to take
    move: Array
    steps: Array


def find_mode(
    first: Start,
    matrices: Matrices,
    density: Density,
    weights: Weights | None,
    guess: Array,
    seen: Array,
) -> Array:
    """Return the mode by damped Newton steps, or NaN if there is none."""
    eps, unit, most = float(jnp.finfo(guess.dtype).eps), jnp.ones((), guess.dtype), _MOST_STEPS
    longest: Array | float = _LONGEST_MOVE if weights is None else jnp.inf
    rounding = 16 * eps**0.6 * jnp.abs(guess).max(initial=0, where=seen)
    if isinstance(density, AnyShape):
        unit, most = jnp.maximum(density.noise, rounding), _MOST_WEIGHTED_STEPS
        longest = _LONGEST_MOVE * jnp.maximum(1, density.spread / unit)
    elif weights is not None:
        unit, most = jnp.maximum(lax.rsqrt(weights.for_states), rounding), _MOST_WEIGHTED_STEPS

    def step(search: _Search) -> _Search:
        signal, pull, share, _, steps = search
        target, target_pull = smoothed_signal(
            first, matrices, *match(density, signal, seen, weights), seen
        )
        move = jnp.abs(target - signal).max(initial=0) / unit
        # The guess need not be a path that the prior allows, so the first step is taken whole.
        part = jnp.where(steps == 0, 1, share * jnp.minimum(1, longest / move))
        new, new_pull = signal + part * (target - signal), pull + part * (target_pull - pull)
        gain = jnp.where(
            seen, density(new) - density(signal) - (pull + new_pull) * (new - signal) / 2, 0
        ).sum()
        better = (steps == 0) | (gain > 0) | (move < 0.01)
        signal, pull = where_tree(better, (new, new_pull), (signal, pull))
        return _Search(signal, pull, jnp.where(better, 1, share / 2), move, steps + 1)

    one = jnp.ones((), guess.dtype)
    begin = _Search(jnp.where(seen, guess, 0), jnp.zeros_like(guess), one, one, jnp.int32(0))
    last = loops.while_loop(lambda s: (s.move > eps**0.4) & (s.steps < most), step, begin)
    return jnp.where(last.move <= (eps**0.4 if weights is None else 0.01), last.signal, jnp.nan)
