"""Limited-memory BFGS around a given first guess H0 of the inverse Hessian, one evaluation a step.

The last moves S and changes of gradient Y are rows. With R the upper triangle of S Y' and D its
diagonal, the two loops of Nocedal's recursion are two triangular systems:

    q = R^-1 S g    w = H0 (g - Y' q)    H g = w + S' R^-T (D q - Y w)
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jssm.estimation.minimisers import line_search
from jssm.estimation.minimisers.bfgs import NEAR_ENOUGH, Tolerances
from jssm.estimation.status import RUNNING, Status
from jssm.kalman.linalg import diagonal, solve
from jssm.kalman.timeline import where_tree

_MEMORY = 40  # steps


class LBFGSState(NamedTuple):
    """The best point so far, the next one to evaluate, and the memory of the latest steps.

    `moves` and `changes` have a row for each step, the newest last. Unused rows are zero.
    """

    position: Array
    value: Array
    gradient: Array
    trial: Array
    moves: Array
    changes: Array


def init(position: Array) -> LBFGSState:
    """Return a state whose first trial is `position` itself."""
    empty_memory = jnp.zeros((_MEMORY, len(position)), position.dtype)
    return LBFGSState(
        position=position,
        value=jnp.full_like(position[0], jnp.inf),
        gradient=empty_memory[0],
        trial=position,
        moves=empty_memory,
        changes=empty_memory,
    )


def _newton_move(
    moves: Array, changes: Array, gradient: Array, guess: Callable[[Array], Array]
) -> Array:
    """Return -H g, by the equations above."""
    R = jnp.triu(moves @ changes.T)
    D = diagonal(R)
    R += jnp.diag(D == 0)  # An unused row gets a 1, which keeps R invertible.
    q = solve(R, moves @ gradient)
    w = guess(gradient - q @ changes)
    return -w - solve(R.T, D * q - changes @ w) @ moves


def tell(
    state: LBFGSState,
    value: Array,
    gradient: Array,
    count: Array,
    guess: Callable[[Array], Array],
    shorten: Callable[[Array], Array],
    learning: Array,
) -> tuple[LBFGSState, Array]:
    """Take in the trial's value and gradient, and return the new state and the status.

    Args:
        count: the number of observed values.
        guess: multiplies a vector by H0 at the trial.
        shorten: cuts a move that is too long to be trusted.
        learning: whether to remember this step. Until it does, the search steps by H0 alone.
    """
    move = state.trial - state.position
    change = gradient - state.gradient
    slope = state.gradient @ move
    finite = line_search.is_finite(value, gradient)
    accept = finite & line_search.decreases_enough(value, state.value, slope)

    with_this_step = jnp.vstack([state.moves[1:], move]), jnp.vstack([state.changes[1:], change])
    remembers = learning & accept & line_search.shows_curvature(move @ change, slope)
    moves, changes = where_tree(remembers, with_this_step, (state.moves, state.changes))
    newton_move = _newton_move(moves, changes, gradient, guess)
    move_if_rejected = line_search.shortened(move, value, state.value, slope, finite)

    # In hundreds of dimensions a search nears its end slowly, so it has all the slack at once.
    tolerances = Tolerances.of(jnp.asarray(jnp.inf, value.dtype), count, value.dtype)
    gained_little = state.value - value < tolerances.gain
    promises_little = -gradient @ newton_move < 3 * tolerances.promise
    status = jnp.where(accept & (gained_little & promises_little), Status.CONVERGED, RUNNING)
    stuck = ~accept & (-slope < jnp.maximum(tolerances.rounding, NEAR_ENOUGH / 1e4))
    near_enough = state.gradient @ guess(state.gradient) < 10 * tolerances.stuck_promise
    status = jnp.where(stuck, jnp.where(near_enough, Status.CONVERGED, Status.STALLED), status)

    best_position, best_value, best_gradient = where_tree(
        accept, (state.trial, value, gradient), (state.position, state.value, state.gradient)
    )
    status = jnp.where(jnp.isinf(best_value), Status.NOT_FINITE, status)
    trial = best_position + jnp.where(accept, shorten(newton_move), move_if_rejected)
    return LBFGSState(best_position, best_value, best_gradient, trial, moves, changes), status
