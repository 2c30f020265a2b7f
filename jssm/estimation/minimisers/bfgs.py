"""BFGS for batches: exactly one evaluation a step.

A line search inside a step would make every series of a vmapped batch wait for the slowest. Here
a rejected trial only shortens that series' next step.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jssm.estimation.status import RUNNING, Status
from jssm.typing import DTypeLike

_LONGEST_MOVE = 0.5
_SUFFICIENT_DECREASE = 1e-4
# In units of log-likelihood: the gain at which a search stops, and the most that may be left
# when rounding hides any further gain or the search is creeping along a ridge.
TOLERANCE = 1e-9
NEAR_ENOUGH = 1e-5


class Tolerances(NamedTuple):
    """The changes in log-likelihood below which a search ends."""

    rounding: Array
    gain: Array  # of the last step
    promise: Array  # what is left to gain
    slope: Array  # along a rejected move, for the search to be stuck
    stuck_promise: Array  # what may be left to gain then

    @classmethod
    def of(cls, loose: Array, size: Array, dtype: DTypeLike) -> "Tolerances":
        """Return those of a log-likelihood of about `size`, given the search's `slack`."""
        rounding = 8 * jnp.finfo(dtype).eps * size
        return cls(
            rounding=rounding,
            gain=jnp.maximum(NEAR_ENOUGH, 1e4 * rounding),
            promise=jnp.maximum(jnp.minimum(TOLERANCE * loose, NEAR_ENOUGH / 10), rounding),
            slope=jnp.maximum(TOLERANCE, rounding) / 100,
            stuck_promise=jnp.maximum(NEAR_ENOUGH, 100 * rounding),
        )


class BFGSState(NamedTuple):
    """The best point so far, and the next one to evaluate."""

    position: Array
    value: Array
    trial: Array
    gradient: Array
    inverse_hessian: Array
    steps: Array


@dataclasses.dataclass(frozen=True)
class BFGS:
    """A minimiser of a negative log-likelihood of `count` values."""

    def patience(self, size: int) -> int:
        """Return the default limit on steps for `size` parameters."""
        return 200 + 30 * size

    def init(self, position: Array, count: Array) -> BFGSState:
        """Return a state whose first trial is `position` itself."""
        value = jnp.array(jnp.inf, position.dtype)
        eye = jnp.eye(len(position), dtype=position.dtype)
        return BFGSState(
            position, value, position, jnp.zeros_like(position), eye / count, jnp.zeros_like(value)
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
        """Take in the trial's value and gradient. Return the state, the status, and if it won."""
        move = state.trial - state.position
        slope, change = _dot(state.gradient, move), gradient - state.gradient
        finite = jnp.isfinite(value + gradient.sum())
        accept = finite & (value <= state.value + _SUFFICIENT_DECREASE * slope)
        image = _dot(state.inverse_hessian, change)
        learned = state.inverse_hessian + secant_update(move, change, image, slope)
        inverse = jnp.where(
            accept,
            self.refine(learned, state.trial, objective),
            state.inverse_hessian,
        )
        position = jnp.where(accept, state.trial, state.position)
        gradient = jnp.where(accept, gradient, state.gradient)
        # Left alone, XLA recomputes all of the above for each result, and compiles it as often.
        accept, inverse, position, gradient = lax.optimization_barrier(
            (accept, inverse, position, gradient)
        )

        newton = -_dot(inverse, gradient)
        onward = within_trust_region(newton, position)
        parabola = -slope / (2 * (value - state.value - slope))
        back = move * jnp.where(finite, jnp.clip(parabola, 0.1, 0.5), 0.25)

        # What is left to gain by the quadratic model, or by a short gradient step if that is off.
        loose = slack(state.steps, len(position))
        promise = jnp.maximum(
            -_dot(gradient, newton), 1e-3 * _dot(gradient, gradient) / (count * loose)
        )
        limits = Tolerances.of(loose, count, value.dtype)
        settled = (state.value - value < limits.gain) | (promise == 0)
        stuck = ~accept & (-slope < limits.slope)
        converged = jnp.where(
            accept, settled & (promise < limits.promise), stuck & (promise < limits.stuck_promise)
        )
        value = jnp.where(accept, value, state.value)
        status = jnp.where(converged, Status.CONVERGED, jnp.where(stuck, Status.STALLED, RUNNING))
        status = jnp.where(jnp.isinf(value), Status.NOT_FINITE, status)
        trial = position + jnp.where(accept, onward, back)
        return BFGSState(position, value, trial, gradient, inverse, state.steps + 1), status, accept


def within_trust_region(move: Array, position: Array) -> Array:
    """Shorten a move that would leave the region where a quadratic model can be believed."""
    radius = _LONGEST_MOVE * jnp.abs(position).max(initial=1)
    return move * (radius / jnp.maximum(radius, jnp.abs(move).max(initial=0)))


def slack(steps: Array, size: int) -> Array:
    """Return the factor by which to ask less of a search that goes on for long.

    It is nearing a supremum on the edge, such as a damping of 1, where the gradient stays large.
    """
    return 10 ** jnp.clip((steps - 40 - 4 * size) / 10, 0, 12)


def _dot(left: Array, vector: Array) -> Array:
    # XLA fuses this with its neighbours; a matrix product this small would be a call of its own.
    return (left * vector).sum(-1)


def secant_update(move: Array, change: Array, image: Array, slope: Array) -> Array:
    """Return what BFGS adds to an inverse Hessian after a move that began with `slope`.

    `change` is that of the gradient, and `image` is the inverse Hessian times it.
    """
    curvature = _dot(move, change)
    cross, square = jnp.outer(image, move), jnp.outer(move, move)
    secant = ((1 + _dot(change, image) / curvature) * square - cross - cross.T) / curvature
    # With no curvature to learn from, the function falls faster than modelled: stride out.
    stride = 2 * square / jnp.where(slope < 0, -slope, 1)
    return jnp.where(curvature > -0.01 * slope, secant, stride)
