"""Limited-memory BFGS around a given first guess H0 of the inverse Hessian, one evaluation a step.

The last moves S and changes of gradient Y are rows. With R the upper triangle of S Y' and D its
diagonal, the two loops of Nocedal's recursion are two triangular systems:

    q = R^-1 S g    w = H0 (g - Y' q)    H g = w + S' R^-T (D q - Y w)
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jssm.estimation.minimisers.bfgs import NEAR_ENOUGH, Tolerances
from jssm.estimation.status import RUNNING, Status
from jssm.kalman.linalg import diagonal, solve
from jssm.kalman.timeline import where_tree

_MEMORY = 40
_SUFFICIENT_DECREASE = 1e-4


class LBFGSState(NamedTuple):
    """The best point so far, the next one to evaluate, and the latest steps, the newest last."""

    position: Array
    value: Array
    gradient: Array
    trial: Array
    moves: Array
    changes: Array


def init(position: Array) -> LBFGSState:
    """Return a state whose first trial is `position` itself."""
    none, value = (
        jnp.zeros((_MEMORY, len(position)), position.dtype),
        jnp.full_like(position[0], jnp.inf),
    )
    return LBFGSState(position, value, none[0], position, none, none)


def _newton(
    moves: Array, changes: Array, gradient: Array, guess: Callable[[Array], Array]
) -> Array:
    products = jnp.triu(moves @ changes.T)
    curvatures = diagonal(products)
    products += jnp.diag(curvatures == 0)
    q = solve(products, moves @ gradient)
    w = guess(gradient - q @ changes)
    return -w - solve(products.T, curvatures * q - changes @ w) @ moves


def tell(
    state: LBFGSState,
    value: Array,
    gradient: Array,
    count: Array,
    guess: Callable[[Array], Array],
    shorten: Callable[[Array], Array],
    learning: Array,
) -> tuple[LBFGSState, Array]:
    """Take in the trial's value and gradient, and return the state and the status.

    `guess` multiplies by H0 at the trial, and `shorten` cuts a move that is too bold. Until it is
    `learning`, the search steps by H0 alone.
    """
    move, change = state.trial - state.position, gradient - state.gradient
    slope, finite = state.gradient @ move, jnp.isfinite(value + gradient.sum())
    accept = finite & (value <= state.value + _SUFFICIENT_DECREASE * slope)
    old = state.moves, state.changes
    new = jnp.vstack([state.moves[1:], move]), jnp.vstack([state.changes[1:], change])
    moves, changes = where_tree(learning & accept & (move @ change > -0.01 * slope), new, old)
    onward = _newton(moves, changes, gradient, guess)
    parabola = -slope / (2 * (value - state.value - slope))
    back = move * jnp.where(finite, jnp.clip(parabola, 0.1, 0.5), 0.25)

    # In hundreds of dimensions the model sees only part of what is left, so ask it for little.
    limits = Tolerances.of(jnp.asarray(jnp.inf, value.dtype), count, value.dtype)
    settled = (state.value - value < limits.gain) & (-gradient @ onward < 3 * limits.promise)
    stuck = ~accept & (-slope < jnp.maximum(limits.rounding, NEAR_ENOUGH / 1e4))
    status = jnp.where(accept & settled, Status.CONVERGED, RUNNING)
    near = state.gradient @ guess(state.gradient) < 10 * limits.stuck_promise
    status = jnp.where(stuck, jnp.where(near, Status.CONVERGED, Status.STALLED), status)
    best = where_tree(accept, (state.trial, value, gradient), state[:3])
    status = jnp.where(jnp.isinf(best[1]), Status.NOT_FINITE, status)
    trial = best[0] + jnp.where(accept, shorten(onward), back)
    return LBFGSState(*best, trial, moves, changes), status
