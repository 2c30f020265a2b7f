"""BFGS for batches: exactly one evaluation a step.

A line search inside a step would make every series of a vmapped batch wait for the slowest. Here
a rejected trial only shortens that series' next step.

The caller evaluates the objective at `state.trial`, and hands the value and gradient to `tell`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jssm.estimation.minimisers import line_search
from jssm.estimation.status import RUNNING, Status
from jssm.kalman import inlining
from jssm.typing import DTypeLike

# No coordinate moves by more than this share of the largest, or of 1 if that is larger.
_LONGEST_MOVE = 0.5
# In units of log-likelihood: the gain at which a search stops, and the most that may be left
# when rounding hides any further gain or the search is creeping along a ridge.
TOLERANCE = 1e-9
NEAR_ENOUGH = 1e-5


class Tolerances(NamedTuple):
    """The changes in log-likelihood below which a search ends.

    A search has converged once both its last `gain` and its `promise` are under their tolerances.
    It is stuck once even a move whose `slope` is under the tolerance fails. That counts as
    convergence too, if the promise is under `stuck_promise`.

    Attributes:
        rounding: the rounding error of the log-likelihood. The others are never far below it.
        gain: for what the last step gained.
        promise: for what a quadratic model says is left to gain.
        slope: for the gain that the gradient predicted of a rejected move.
        stuck_promise: for what is left to gain when the search is stuck.
    """

    rounding: Array
    gain: Array
    promise: Array
    slope: Array
    stuck_promise: Array

    @classmethod
    def of(cls, loose: Array, size: Array, dtype: DTypeLike) -> Tolerances:
        """Return the tolerances for a log-likelihood of about `size`. `loose` is from `slack`."""
        rounding = 8 * jnp.finfo(dtype).eps * size
        return cls(
            rounding=rounding,
            gain=jnp.maximum(NEAR_ENOUGH, 1e4 * rounding),
            promise=jnp.maximum(jnp.minimum(TOLERANCE * loose, NEAR_ENOUGH / 10), rounding),
            slope=jnp.maximum(TOLERANCE, rounding) / 100,
            stuck_promise=jnp.maximum(NEAR_ENOUGH, 100 * rounding),
        )


class BFGSState(NamedTuple):
    """The best point so far, with its value and gradient, and the next point to evaluate."""

    position: Array
    value: Array
    trial: Array
    gradient: Array
    inverse_hessian: Array
    steps: Array


@dataclasses.dataclass(frozen=True)
class BFGS:
    """A minimiser of a negative log-likelihood. `count` is the number of observed values."""

    def patience(self, size: int) -> int:
        """Return the default limit on steps for `size` parameters."""
        return 200 + 30 * size

    def init(self, position: Array, count: Array) -> BFGSState:
        """Return a state whose first trial is `position` itself."""
        value = jnp.array(jnp.inf, position.dtype)
        eye = jnp.eye(len(position), dtype=position.dtype)
        return BFGSState(
            position=position,
            value=value,
            trial=position,
            gradient=jnp.zeros_like(position),
            inverse_hessian=eye / count,
            steps=jnp.zeros_like(value),
        )

    def refine(self, inverse: Array, position: Array, objective: Callable[[Array], Array]) -> Array:
        """Return the inverse Hessian to use at `position`, given its secant estimate."""
        return inverse

    def tell(
        self,
        state: BFGSState,
        value: Array,
        gradient: Array,
        count: Array,
        objective: Callable[[Array], Array],
    ) -> tuple[BFGSState, Array, Array]:
        """Take in the trial's value and gradient.

        Return the new state, the status, and whether the trial became the best point.
        """
        trial = inlining.shared(_judged)(state, value, gradient)
        refined = self.refine(trial.inverse_hessian, state.trial, objective)
        return inlining.shared(_moved_on)(state, trial._replace(inverse_hessian=refined), count)


class _Trial(NamedTuple):
    """What the evaluation of a trial showed."""

    value: Array
    gradient: Array
    move: Array  # from the best point
    slope: Array  # as in `line_search`
    is_finite: Array
    is_accepted: Array
    inverse_hessian: Array  # to use if it is accepted


def _judged(state: BFGSState, value: Array, gradient: Array) -> _Trial:
    move = state.trial - state.position
    slope = _dot(state.gradient, move)
    change = gradient - state.gradient
    finite = line_search.is_finite(value, gradient)
    accept = finite & line_search.decreases_enough(value, state.value, slope)
    image = _dot(state.inverse_hessian, change)
    updated = state.inverse_hessian + secant_update(move, change, image, slope)
    return _Trial(value, gradient, move, slope, finite, accept, updated)


def _moved_on(state: BFGSState, last: _Trial, count: Array) -> tuple[BFGSState, Array, Array]:
    """Return what `BFGS.tell` does."""
    value, slope, accept = last.value, last.slope, last.is_accepted
    inverse = jnp.where(accept, last.inverse_hessian, state.inverse_hessian)
    position = jnp.where(accept, state.trial, state.position)
    gradient = jnp.where(accept, last.gradient, state.gradient)
    # Left alone, XLA recomputes all of the above for each result, and compiles it as often.
    accept, inverse, position, gradient = lax.optimization_barrier(
        (accept, inverse, position, gradient)
    )

    newton_move = -_dot(inverse, gradient)
    move_if_accepted = within_trust_region(newton_move, position)
    move_if_rejected = line_search.shortened(last.move, value, state.value, slope, last.is_finite)

    # The promise is what is left to gain by the quadratic model. That model may be wrong, so the
    # promise is at least the gain of a short step down the gradient.
    loose = slack(state.steps, len(position))
    promise = jnp.maximum(
        -_dot(gradient, newton_move), 1e-3 * _dot(gradient, gradient) / (count * loose)
    )
    tolerances = Tolerances.of(loose, count, value.dtype)
    status = _status(accept, state.value - value, promise, slope, tolerances)
    best_value = jnp.where(accept, value, state.value)
    status = jnp.where(jnp.isinf(best_value), Status.NOT_FINITE, status)

    trial = position + jnp.where(accept, move_if_accepted, move_if_rejected)
    new_state = BFGSState(position, best_value, trial, gradient, inverse, state.steps + 1)
    return new_state, status, accept


def _status(
    accept: Array, gain: Array, promise: Array, slope: Array, tolerances: Tolerances
) -> Array:
    """Return the status after a trial, by the rules that `Tolerances` gives."""
    settled = (gain < tolerances.gain) | (promise == 0)
    stuck = ~accept & (-slope < tolerances.slope)
    converged = jnp.where(
        accept,
        settled & (promise < tolerances.promise),
        stuck & (promise < tolerances.stuck_promise),
    )
    return jnp.where(converged, Status.CONVERGED, jnp.where(stuck, Status.STALLED, RUNNING))


def within_trust_region(move: Array, position: Array) -> Array:
    """Shorten a move that would leave the region where a quadratic model can be believed."""
    radius = _LONGEST_MOVE * jnp.abs(position).max(initial=1)
    return move * (radius / jnp.maximum(radius, jnp.abs(move).max(initial=0)))


def slack(steps: Array, size: int) -> Array:
    """Return the factor by which to loosen the tolerance of a long search over `size` parameters.

    Such a search is usually nearing a supremum on the edge, such as a damping of 1, where the
    gradient stays large. The factor is 1 for 40 + 4 `size` steps, and then grows tenfold every ten
    steps, up to 1e12.
    """
    return 10 ** jnp.clip((steps - 40 - 4 * size) / 10, 0, 12)


def _dot(left: Array, vector: Array) -> Array:
    # XLA fuses this with its neighbours; a matrix product this small would be a call of its own.
    return (left * vector).sum(-1)


def secant_update(move: Array, change: Array, image: Array, slope: Array) -> Array:
    """Return what BFGS adds to an inverse Hessian. The arguments are those of `secant_vector`."""
    half = jnp.outer(move, secant_vector(move, change, image, slope))
    return half + half.T


def secant_vector(move: Array, change: Array, image: Array, slope: Array) -> Array:
    """Return the v for which BFGS adds s v' + v s' to an inverse Hessian H, after a move s.

    With y the `change` in the gradient, and H y its `image`, that is

        v = ((1 + y' H y / s' y) s / 2 - H y) / s' y

    `slope` is that with which the move began.
    """
    curvature = _dot(move, change)
    secant = ((1 + _dot(change, image) / curvature) * move / 2 - image) / curvature
    # If the move shows no curvature, the function falls faster than the model says. H then grows
    # along the move, so that the next step is longer.
    lengthening = move / jnp.where(slope < 0, -slope, 1)
    return jnp.where(line_search.shows_curvature(curvature, slope), secant, lengthening)
