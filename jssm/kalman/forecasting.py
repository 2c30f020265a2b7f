"""Forecasts of the observations."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jssm import checks, memory
from jssm.errors import InputTypeError
from jssm.kalman import diffuse, linearisation
from jssm.kalman.filtering import native_filter
from jssm.kalman.linalg import symmetric
from jssm.kalman.linearisation import NonlinearState
from jssm.kalman.nonlinear import NonlinearSystem
from jssm.kalman.start import start
from jssm.kalman.streaming import FilterState, final_state, matrices_from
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
from jssm.typing import ArrayLike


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
    past = Observed(system.initial, matrices.at(slice(len(y))), y.astype(matrices.design.dtype))
    return project(final_state(past, jnp.int32(len(y))), matrices.at(slice(len(y), None)), steps)


@kernel("steps")
def _forecast_from(system: System, state: FilterState, steps: int) -> Prediction:
    matrices = matrices_from(system, state, steps)
    return project(state, matrices, steps)


def project(last: FilterState, matrices: Matrices, steps: int) -> Prediction:
    """Carry the filter through `steps` steps without data."""
    unseen = jnp.full((steps, matrices.obs_cov.shape[-1]), jnp.nan, matrices.obs_cov.dtype)
    first = last.start._replace(mean=last.predicted.mean, cov=last.predicted.cov)
    return _project(Observed(first, matrices, unseen), last.posterior)


def _native(system: Started, posterior: diffuse.DiffusePosterior) -> Prediction:
    mean, cov, unbounded, *_ = native_filter(system, False, posterior)
    return Prediction(mean, diffuse.mark(cov, unbounded > 0))


@twinned(_native)
def _project(data: Observed, posterior: diffuse.DiffusePosterior) -> Prediction:
    first = start(*data[:2])

    def step(
        state: diffuse.StateMoments, now: Matrices, _: Array
    ) -> tuple[diffuse.StateMoments, Prediction]:
        Z, T = now.design, now.transition
        cov = Z @ state.cov @ Z.T + now.obs_cov
        cov = diffuse.mark(cov, diffuse.unbounded(Z, state.diffuse, first.state_weights))
        moved = diffuse.StateMoments(
            now.state_intercept + T @ state.mean,
            symmetric(T @ state.cov @ T.T) + now.noise_cov,
            T @ state.diffuse,
        )
        return moved, Prediction(now.obs_intercept + Z @ state.mean, cov)

    state = diffuse.marginal(posterior, first, first.mean, first.cov)
    return scan_steps(step, state, data.matrices, data.y)[1]
