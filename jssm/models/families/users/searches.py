"""Searches along a line that need only a function's values. Each is for one number."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssm.kalman import loops

_MOST_ROUNDS = 300


class _Climb(NamedTuple):
    place: Array
    height: Array
    step: Array
    is_done: Array
    rounds: Array


def climb(
    function: Callable[[Array], Array], start: Array, least_gain: float
) -> tuple[Array, Array]:
    """Return a point near the peak of a log-density, and its height.

    The search begins at the better of `start` and zero. Each round looks one step to either side.
    It moves and doubles the step if that gains more than `least_gain`, and else halves the step.
    It ends where neither side is much lower.
    """

    def best_of(places: Array) -> tuple[Array, Array, Array]:
        heights = jax.vmap(function)(places)
        first, second = jnp.where(jnp.isnan(heights), -jnp.inf, heights)
        best = jnp.where(second > first, places[1], places[0])
        return best, jnp.maximum(first, second), jnp.minimum(first, second)

    def one_round(now: _Climb) -> _Climb:
        place, higher, lower = best_of(jnp.stack([now.place - now.step, now.place + now.step]))
        moves = higher > now.height + least_gain
        is_flat = lower >= now.height - max(least_gain, 0.1)
        return _Climb(
            place=jnp.where(moves, place, now.place),
            height=jnp.where(moves, higher, now.height),
            step=jnp.where(moves, 2 * now.step, now.step / 2),
            is_done=is_flat & ~moves,
            rounds=now.rounds + 1,
        )

    place, height, _ = best_of(jnp.stack([start, jnp.zeros_like(start)]))
    first = _Climb(place, height, 1 + jnp.abs(place), jnp.array(False), jnp.int32(0))
    last = loops.while_loop(
        lambda now: ~now.is_done & (now.rounds < _MOST_ROUNDS), one_round, first
    )
    return last.place, last.height


def bisect(is_past: Callable[[Array], Array], low: Array, high: Array, halvings: int) -> Array:
    """Return the upper end of a short interval in which `is_past` turns true, or else `high`."""

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        past = is_past(middle)
        return jnp.where(past, ends[0], middle), jnp.where(past, middle, ends[1])

    return loops.repeat(halvings, halve, (low, high))[1]
