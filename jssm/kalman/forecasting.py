"""Forecasts of the observations."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jssm import checks, memory
from jssm.errors import InputTypeError
from jssm.kalman import diffuse, filter_kernel, linearisation
from jssm.kalman.diffuse import DiffusePosterior
from jssm.kalman.filter_kernel import FilterArrays
from jssm.kalman.linalg import symmetric
from jssm.kalman.linearisation import NonlinearState
from jssm.kalman.many_outputs.reduction import has_many_outputs
from jssm.kalman.native import library
from jssm.kalman.nonlinear import NonlinearSystem
from jssm.kalman.start import start
from jssm.kalman.streaming import FilterState, final_state, matrices_from, scan_final_state
from jssm.kalman.system import System
from jssm.kalman.timeline import (
    Matrices,
    Observed,
    kernel,
    matrices_of,
    observations,
    scan_steps,
    sizes_of,
)
from jssm.kalman.twins import Started, twinned
from jssm.typing import ArrayLike, PyTree


class Prediction(NamedTuple):
    """The distribution of future observations.

    Attributes:
        mean: `(steps, outputs)`.
        cov: `(steps, outputs, outputs)`. A variance is infinite where it rests on a diffuse
            state that the data have not fixed.
    """

    mean: Array
    cov: Array


def forecast(
    system: System | NonlinearSystem,
    y: ArrayLike | FilterState | NonlinearState,
    steps: int,
    *,
    method: str = "standard",
) -> Prediction:
    """Return the distribution of each of the `steps` observations that follow `y`.

    Arrays of `system` that vary in time must cover `len(y) + steps` steps. In place of the data,
    `y` may be the `FilterState` that they led to; such arrays must then reach the last step.

    Args:
        system: the model.
        y: `(time, outputs)`, or `(time,)` for one output. NaN marks a missing element.
        steps: how far ahead to go.
        method: for a `NonlinearSystem`, "extended" or "unscented".

    Returns:
        A `Prediction`: `mean`, `(steps, outputs)`, and `cov`, `(steps, outputs, outputs)`.

    Example:
        >>> level = jssm.System(transition=[[1]], design=[[1]], state_cov=[[1]], obs_cov=[[1]])
        >>> y = np.array([1.0, 2.0, 4.0, 3.0, 5.0])
        >>> prediction = jssm.forecast(level, y, 2)
        >>> print(np.round(prediction.mean[:, 0], 2), np.round(prediction.cov[:, 0, 0], 2))
        [4.25 4.25] [2.62 3.62]
    """
    sizes = system.sizes() if isinstance(system, NonlinearSystem) else sizes_of(system)
    steps, outputs = checks.horizon(steps), sizes["outputs"]
    memory.require("The forecast", "Ask for fewer steps.", steps, outputs, outputs)
    if isinstance(system, NonlinearSystem):
        if isinstance(y, FilterState):
            raise InputTypeError("y is the state of a linear system. Use filter_init on this one.")
        past = y if isinstance(y, NonlinearState) else linearisation.observations(system, y, steps)
        return _nonlinear(system, past, steps, linearisation.method_of(method))
    checks.choice("method", method, ["standard"])
    if isinstance(y, FilterState):
        return _forecast_from(system, y, steps)
    return _forecast(system, observations(system, y), steps)


@kernel("steps", "method")
def _nonlinear(
    system: NonlinearSystem, past: Array | NonlinearState, steps: int, method: str
) -> Prediction:
    if isinstance(past, NonlinearState):
        (system, first), y = past.ahead(system, steps), jnp.zeros((0, system.obs_cov.shape[-1]))
    else:
        first, y = linearisation.first_state(system, past), past * 1.0
    y = jnp.pad(y, ((0, steps), (0, 0)), constant_values=jnp.nan)
    mean, cov = linearisation.run(system, y, method, first).output
    return Prediction(mean[-steps:], cov[-steps:])


@kernel("steps")
def _forecast(system: System, y: Array, steps: int) -> Prediction:
    matrices = matrices_of(system, len(y) + steps, y, span="y and the forecast have")
    first = start(system.initial, matrices.at(slice(len(y))))
    values = jnp.pad(y.astype(matrices.design.dtype), ((0, steps), (0, 0)), constant_values=jnp.nan)
    return forecast_end(Observed(first, matrices, values), steps)


def forecast_end(data: Observed, steps: int) -> Prediction:
    """Return the distribution of the last `steps` outputs, whose values must be missing."""
    # With a constant H, the native filter is quick on many outputs, and has a gradient of its own.
    is_quick = library.current() == "native" and data.matrices.obs_cov.ndim == 2
    if has_many_outputs(data) and not is_quick:  # `final_state` collapses them.
        past, future = _split(data, steps)
        return project(final_state(past, jnp.int32(len(past.y))), future, steps)
    unseen = jnp.full((steps, data.y.shape[1]), jnp.nan, data.y.dtype)
    return _marked(*_last_outputs(data, unseen))


def _split(data: Observed, steps: int) -> tuple[Observed, Matrices]:
    """Return the data without their last `steps`, and the matrices of those."""
    length = len(data.y) - steps
    past = Observed(data.initial, data.matrices.at(slice(length)), data.y[:length])
    return past, data.matrices.at(slice(length, None))


def _native_last(system: Started, unseen: Array) -> tuple[Array, Array, Array]:
    return filter_kernel.outputs(system, unreported=len(system.y) - len(unseen))


def _pull_back_last(arguments: PyTree, wanted: PyTree, _: Array, seeds: PyTree) -> PyTree:
    system, unseen = arguments
    on_outputs, past = FilterArrays(*seeds[:2]), len(system.y) - len(unseen)
    gradients = filter_kernel.pull_back(system, wanted[0], on_outputs, unreported=past)[0]
    return gradients, jnp.zeros_like(unseen)


@twinned(_native_last, pullback=_pull_back_last)
def _last_outputs(data: Observed, unseen: Array) -> tuple[Array, Array, Array]:
    """Do as `_scan_ahead` does, for the steps at the end of the data that are `unseen`."""
    past, future = _split(data, len(unseen))
    last = scan_final_state(past, jnp.int32(len(past.y)))
    return _scan_ahead(*_ahead(last, future, len(unseen)))


@kernel("steps")
def _forecast_from(system: System, state: FilterState, steps: int) -> Prediction:
    matrices = matrices_from(system, state, steps)
    return project(state, matrices, steps)


def project(last: FilterState, matrices: Matrices, steps: int) -> Prediction:
    """Carry the filter through `steps` steps without data."""
    return _marked(*_outputs_ahead(*_ahead(last, matrices, steps)))


def _marked(mean: Array, cov: Array, unbounded: Array) -> Prediction:
    return Prediction(mean, diffuse.mark(cov, unbounded))


def _ahead(last: FilterState, matrices: Matrices, steps: int) -> tuple[Observed, DiffusePosterior]:
    """Return the steps without data that follow a state, and its posterior of b."""
    unseen = jnp.full((steps, matrices.obs_cov.shape[-1]), jnp.nan, matrices.obs_cov.dtype)
    first = last.start._replace(mean=last.predicted.mean, cov=last.predicted.cov)
    return Observed(first, matrices, unseen), last.posterior


def _pull_back_ahead(arguments: PyTree, wanted: PyTree, _: Array, seeds: PyTree) -> PyTree:
    system, posterior = arguments
    return filter_kernel.pull_back(system, wanted[0], FilterArrays(*seeds[:2]), posterior)


def _scan_ahead(data: Observed, posterior: DiffusePosterior) -> tuple[Array, Array, Array]:
    """Return the outputs' means and finite covariances, and which have infinite variance."""
    first = start(*data[:2])

    def step(
        state: diffuse.StateMoments, now: Matrices, _: Array
    ) -> tuple[diffuse.StateMoments, tuple[Array, Array, Array]]:
        Z, T = now.Z, now.T
        moved = diffuse.StateMoments(
            now.state_intercept + T @ state.mean,
            symmetric(T @ state.cov @ T.T) + now.noise_cov,
            T @ state.diffuse,
        )
        unbounded = diffuse.unbounded(now.design, state.diffuse, first.state_weights)
        cov = Z @ state.cov @ Z.T + now.obs_cov
        return moved, (now.obs_intercept + Z @ state.mean, cov, unbounded)

    state = diffuse.marginal(posterior, first, first.mean, first.cov)
    return scan_steps(step, state, data.matrices, data.y)[1]


_outputs_ahead = twinned(filter_kernel.outputs, pullback=_pull_back_ahead)(_scan_ahead)
