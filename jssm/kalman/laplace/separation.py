"""Data that have no mode.

Data are separated if the diffuse states can take the signal to infinity at steps that hold only
zeros, or only successes, and leave the other steps alone. There is then no mode. Half an
observation is added for each such direction, which is Firth's (1993) remedy with equal weights.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssm.kalman import diffuse, loops
from jssm.kalman.laplace.matching import (
    Density,
)
from jssm.kalman.laplace.mode import Mode, find_mode
from jssm.kalman.linalg import diagonal, whiten
from jssm.kalman.timeline import Matrices, Start


class Extremes(NamedTuple):
    """The values that are most likely at an infinite signal, and so can be separated."""

    where: Array  # (time, outputs)
    density: Callable[[Array, Array], Array]  # a pytree, from the leverage and the signal

    def density_at(self, leverage: Array) -> Density:
        """Return the density of the signal, with all its arrays as leaves for `stop_gradient`."""
        return jax.tree_util.Partial(operator.call, self.density, leverage)


def _diffuse_effects(first: Start, matrices: Matrices, seen: Array) -> Array:
    """Return an orthonormal basis of what the diffuse states can add to the observed signal.

    It has a row for each value, and a column of zeros for each direction that no value sees.
    """

    def advance(loading: Array, varying: dict[str, Array]) -> tuple[Array, tuple[Array, Array]]:
        now = matrices.with_arrays(varying)
        size = jnp.abs(loading) @ first.state_weights
        return loading @ now.transition.T, (now.design @ loading.T, size)

    effects, sizes = loops.scan(advance, first.mean[1:], matrices.varying(), length=len(seen))[1]
    columns = jnp.where(seen[..., None], effects, 0).reshape(seen.size, effects.shape[-1])
    posterior = diffuse.solve(jnp.pad(columns, ((0, 0), (1, 0))), sizes.max(0, initial=0))[0]
    return columns @ jnp.where(posterior.open, 0, posterior.basis)


def _leverage(first: Start, matrices: Matrices, extreme: Array, seen: Array) -> Array:
    """Return the hat values of the extremes, in the diffuse directions that no other value fixes.

    They add up to the number of those directions. This is least squares: the states get no noise,
    and the other values all but none. Weights so uneven need an orthonormal basis, or a regressor
    far from zero would pass for the level.
    """
    effects = _diffuse_effects(first, matrices, seen)
    weight = jnp.where(extreme, 1, jnp.finfo(effects.dtype).eps ** -0.5).astype(effects.dtype)
    gram = effects.T @ (weight.reshape(-1, 1) * effects)
    whitener = whiten(gram, diagonal(gram) > 0, jnp.zeros_like(gram[0]))[0]
    hat = ((effects @ whitener.T) ** 2).sum(1).reshape(seen.shape)
    leverage = jnp.where(extreme, hat, 0).clip(0, 1)
    return jnp.where(leverage.sum() > 0.5, leverage, 0)


def separable_mode(
    first: Start, matrices: Matrices, extremes: Extremes, guess: Mode, seen: Array
) -> Mode:
    """Return the mode of the data as they are, or else with what separation adds to them."""
    unknown = jnp.isnan(guess.leverage).any()

    def attempt(carry: tuple[Mode, Array, Array]) -> tuple[Mode, Array, Array]:
        (_, leverage), may_add, _ = carry
        density = extremes.density_at(leverage)
        signal = find_mode(first, matrices, density, None, guess.signal, seen)
        adds = may_add & jnp.isnan(signal).any()
        leverage = loops.if_needed(
            adds, lambda: _leverage(first, matrices, extremes.where, seen), leverage
        )
        return Mode(signal, leverage), jnp.array(False), adds & leverage.any()

    begin = guess._replace(leverage=jnp.nan_to_num(guess.leverage)), unknown, jnp.array(True)
    return loops.while_loop(lambda carry: carry[2], attempt, begin)[0]
