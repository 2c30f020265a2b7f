"""One fitted series taken apart. Results end in an axis of outputs unless they say otherwise.

A `method` is the form of the smoother, as in `jssm.smooth`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.analysis import regime_decomposition
from jssm.analysis.prediction import centred, deviation
from jssm.analysis.regime_prediction import with_regimes
from jssm.analysis.signals import Moments, signal_at_step, with_offset
from jssm.estimation.series import Series
from jssm.kalman import engine
from jssm.kalman.diffuse import mark
from jssm.kalman.engine import Observed
from jssm.kalman.linalg import diagonal, negligible, whiten
from jssm.kalman.system import Initial, System
from jssm.kalman.timeline import each_step
from jssm.models.components.block import block_diagonal
from jssm.models.components.component import first_states
from jssm.models.inputs import Inputs
from jssm.models.model import Model, Params, Signal
from jssm.models.parameters.constraints import Numeric
from jssm.models.pure_methods import smoothed_states


def one_step(model: Model, params: Params, series: Series) -> Moments:
    """Return each observation given those before it, or NaN while that is diffuse.

    With a family it returns the signal instead, from the Laplace approximation to the whole series.
    """
    form, offset = centred(model, params, series)
    mean, cov, unbounded = engine.predict_outputs(form.data)
    if model.family is not None:  # The noise that stands in for the family is no part of a signal.
        cov += model.build(params, series.inputs).obs_cov - form.data.matrices.obs_cov
    if model.traits.is_nonlinear:
        # The filter may have moved an angle by whole turns. Its prediction is moved back with it.
        mean += jnp.nan_to_num(series.y.reshape(mean.shape) - form.data.y)
    nan_if_diffuse = jnp.where(unbounded, jnp.nan, 0)
    return mean + offset + nan_if_diffuse, deviation(diagonal(cov)) + nan_if_diffuse


def effective_samples(model: Model, params: Params, series: Series) -> Array | None:
    """Return the effective size of a family's importance sample."""
    return centred(model, params, series).form.effective_samples


def innovations(model: Model, params: Params, series: Series) -> Array:
    """Return the one-step errors, made independent and standard by a Cholesky factor."""

    def whitened(error: Array, cov: Array) -> Array:
        seen = ~jnp.isnan(error)
        whitener, _, used = whiten(cov, seen, negligible(cov) * diagonal(cov))
        return jnp.where(used, whitener @ jnp.where(seen, error, 0), jnp.nan)

    data = centred(model, params, series).form.data
    mean, cov, unbounded = engine.predict_outputs(data)
    return jax.vmap(whitened)(jnp.where(unbounded, jnp.nan, data.y - mean), cov)


def range_of_variances(model: Model, params: Params, series: Series) -> Array:
    """Return the largest ratio of two of an output's predicted variances, up to its last value."""
    data = centred(model, params, series).form.data
    variances = diagonal(engine.predict_outputs(data)[1])
    time, is_seen = jnp.arange(len(variances))[:, None], ~jnp.isnan(data.y)
    widest = variances.max(0, where=time <= jnp.where(is_seen, time, -1).max(0), initial=0)
    narrowest = variances.min(0, where=is_seen & (variances > 0), initial=jnp.inf)
    return (jnp.where(jnp.isnan(widest), jnp.inf, widest) / narrowest).max()


def _smoothed(data: Observed, signals: dict[str, Signal], method: str) -> dict[str, Moments]:
    """Return each signal given all the data."""
    matrices, y, smoothed = data.matrices, data.y, engine.smooth_states(data, method)
    (steps, outputs), states = y.shape, smoothed.mean.shape[1]

    def along_time(array: Numeric, *shape: int) -> Array:
        return jnp.broadcast_to(jnp.asarray(array, y.dtype), (steps, *shape))

    results = {}
    for name, signal in signals.items():
        design = along_time(signal.design, outputs, states)
        intercept = along_time(signal.intercept, outputs)
        obs_cov = along_time(signal.obs_cov, outputs, outputs)
        arrays = design, intercept, obs_cov, smoothed.mean, smoothed.cov, y
        mean, variance = each_step(signal_at_step, matrices, arrays)
        unbounded = engine.unbounded_signals(smoothed, matrices, design)
        results[name] = mean, jnp.where(unbounded, jnp.inf, deviation(variance))
    return results


@with_regimes(regime_decomposition.components)
def components(
    model: Model, params: Params, series: Series, method: str = "standard"
) -> dict[str, Moments]:
    """Return the parts that add up to the observations."""
    form, offset = centred(model, params, series)
    matrices, y = form.data.matrices, series.y.reshape(form.data.y.shape)
    whole_signal = Signal(matrices.design, matrices.obs_intercept, 0.0)
    if model.traits.is_nonlinear:
        signals = {"signal": whole_signal, "noise": Signal(0.0, 0.0, matrices.obs_cov)}
    else:
        signals = model.signals(params, series.inputs)
    parts = _smoothed(form.data, signals, method)

    if model.family is not None and model.family.is_additive:
        # The family's noise is what the signal leaves of y, and is as uncertain as the signal.
        _, std = _smoothed(form.data, {"signal": whole_signal}, method)["signal"]
        noise = y - offset - sum(mean for mean, _ in parts.values())
        parts[model.family.name] = jnp.nan_to_num(noise), jnp.where(jnp.isnan(y), jnp.nan, std)
    return with_offset(model, parts, offset)


def imputed(model: Model, params: Params, series: Series, method: str = "standard") -> Moments:
    """Return each observation given all the data. With a family it returns the signal instead."""
    form, offset = centred(model, params, series)
    matrices, y = form.data.matrices, series.y.reshape(form.data.y.shape)
    noise = matrices.obs_cov if model.family is None else model.build(params, series.inputs).obs_cov
    whole = Signal(matrices.design, matrices.obs_intercept + offset, noise)
    mean, std = _smoothed(form.data, {"y": whole}, method)["y"]
    if model.family is not None:
        return mean, std
    return jnp.where(jnp.isnan(y), mean, y), jnp.where(jnp.isnan(y), std, 0)


def signal(model: Model, params: Params, series: Series, method: str = "standard") -> Moments:
    """Return each observation without its own noise, given all the data."""
    form, offset = centred(model, params, series)
    matrices = form.data.matrices
    whole = Signal(matrices.design, matrices.obs_intercept + offset, 0.0)
    return _smoothed(form.data, {"signal": whole}, method)["signal"]


def _states(data: Observed, method: str) -> tuple[Array, Array]:
    """Return the smoothed states' mean, and a covariance that is infinite for any diffuse one."""
    smoothed = smoothed_states(data, method)
    assert smoothed.cov is not None
    return smoothed.mean, smoothed.cov


@with_regimes(regime_decomposition.states)
def states(model: Model, params: Params, series: Series, method: str = "standard") -> Moments:
    """Return the smoothed states, as `(time, states)`."""
    data = model.gaussian_form(params, series.y, series.inputs, newton_steps=0).data
    mean, cov = _states(data, method)
    return mean, deviation(diagonal(cov))


def state_indices(model: Model, name: str, state: int) -> np.ndarray:
    """Return the places of one of a component's states, for each output."""
    first = first_states(model)[name]
    return (first + state) * model.traits.outputs + np.arange(model.traits.outputs)


def coefficients(
    model: Model,
    params: Params,
    series: Series,
    moving: bool,
    constants: tuple[str, ...],
    method: str = "standard",
) -> dict[str, Moments]:
    """Return the coefficients that move, through time, or else the ones that do not.

    A coefficient that the data do not identify has a mean of NaN. `constants` names the parameters
    that are estimated means. They act as regression coefficients do, so their error is included.
    """

    def data_at(values: Array) -> Observed:
        with_values = params | dict(zip(constants, values, strict=True))
        return centred(model, with_values, series).form.data

    def states_at(values: Array) -> tuple[Array, Array]:
        if moving:
            return _states(data_at(values), method)
        last = engine.final_state(data_at(values), series.length)
        mean, cov, _ = last.ahead()
        return mean, mark(cov, last.unbounded(jnp.eye(len(mean), dtype=mean.dtype)))

    estimates = jnp.array([params[name] for name in constants], series.y.dtype)
    mean, cov = states_at(estimates)
    variance = diagonal(cov)
    if constants:
        slopes = jax.jacfwd(lambda values: states_at(values)[0])(estimates)
        variance = _with_error_of_constants(variance, slopes, data_at, estimates)
    std = deviation(variance)
    mean = jnp.where(jnp.isinf(std), jnp.nan, mean)

    found = {}
    for part in model.components:
        if part.coefficients_move == moving:
            for state, name in enumerate(part.coefficient_names):
                index = state_indices(model, part.name, state)
                found[name] = mean[..., index], std[..., index]
    return found


def joint_coefficients(
    model: Model, params: Params, series: Series, names: tuple[str, ...]
) -> tuple[Array, Array]:
    """Return the mean and the covariance of some constant coefficients of one output.

    One that the data do not identify has an infinite variance.
    """
    index_of = {
        name: state_indices(model, part.name, state)[0]
        for part in model.components
        for state, name in enumerate(part.coefficient_names)
    }
    last = engine.final_state(centred(model, params, series).form.data, series.length)
    mean, cov, _ = last.ahead()
    chosen = np.array([index_of[name] for name in names])
    unbounded = last.unbounded(jnp.eye(len(mean), dtype=mean.dtype)[chosen])
    return mean[chosen], mark(cov[chosen][:, chosen], unbounded)


def _with_error_of_constants(
    variance: Array, slopes: Array, data_at: Callable[[Array], Observed], estimates: Array
) -> Array:
    """Add to the states' variance what the errors in some estimated constants bring.

    The delta method is exact here. The states' means are linear in the constants, with `slopes`
    `(..., states, constants)`, and the log-likelihood is quadratic in them.
    """
    information = -jax.hessian(lambda values: engine.likelihood(data_at(values)).value)(estimates)
    # The information is judged against the most that a constant could have: the number of values
    # over the typical variance of their innovations.
    terms = engine.likelihood(data_at(estimates)).terms
    most_information = terms.observed / jnp.exp(terms.log_det / terms.observed)
    floor = jnp.full_like(estimates, negligible(estimates) * most_information)
    root, _, identified = whiten(information, jnp.ones(len(estimates), bool), floor)
    variance += ((slopes @ root.T) ** 2).sum(-1)
    # A constant is not identified if diffuse states can imitate it. Nor is any state that it moves.
    moved = slopes**2 > negligible(floor) * floor * variance[..., None]
    return jnp.where((moved & ~identified).any(-1), jnp.inf, variance)


def cycle(
    model: Model, params: Params, series: Series, name: str, method: str = "standard"
) -> dict[str, Moments]:
    """Return A and phi in A cos(2 pi time / period - phi), with errors by the delta method."""
    mean, cov = _states(centred(model, params, series).form.data, method)
    # The cycle's two states are a point (x, y), and A and phi come from its polar coordinates.
    i, j = state_indices(model, name, 0), state_indices(model, name, 1)
    x, y = mean[:, i], mean[:, j]
    var_x, cov_xy, var_y = cov[:, i, i], cov[:, i, j], cov[:, j, j]
    amplitude = jnp.hypot(x, y)
    amplitude_var = (x * x * var_x + 2 * x * y * cov_xy + y * y * var_y) / amplitude**2
    phase_var = (y * y * var_x - 2 * x * y * cov_xy + x * x * var_y) / amplitude**4
    turns = series.inputs.time[:, None] / params[f"{name}.period"] + jnp.arctan2(y, x) / (2 * np.pi)
    phase = 2 * np.pi * ((turns + 0.5) % 1 - 0.5)  # from -pi to pi
    return {
        "amplitude": (amplitude, deviation(amplitude_var)),
        "phase": (phase, deviation(phase_var)),
    }


def mean_slope(model: Model, params: Params, series: Series, span: Array, name: str) -> Moments:
    """Return the mean of a trend's slope over the steps whose times lie in `span`.

    An added state sums the slopes, so its variance includes all their correlations.
    """
    data = model.gaussian_form(params, series.y, series.inputs, newton_steps=0).data
    slopes, dtype = state_indices(model, name, 1), data.y.dtype
    weights = _weights_in_span(series.inputs, series.length, span).astype(dtype)
    # A family's Gaussian form has its own noise in the observations.
    system = dataclasses.replace(model.build(params, series.inputs), obs_cov=data.matrices.obs_cov)
    summing = _with_running_sums(system, slopes, weights)

    last = engine.final_state(Observed.of(summing, data.y), series.length)
    mean, cov, _ = last.ahead()
    sums = slice(-len(slopes), None)
    unbounded = last.unbounded(jnp.eye(len(mean), dtype=dtype)[slopes])
    std = jnp.where(unbounded, jnp.inf, deviation(diagonal(cov))[sums])
    return mean[sums] / weights.sum(), std / weights.sum()


def _weights_in_span(inputs: Inputs, length: Array, span: Array) -> Array:
    """Return each step's weight in an average over the times from `span[0]` to `span[1]`."""
    time = inputs.time
    inside = (jnp.arange(len(time)) < length) & (span[0] <= time) & (time <= span[1])
    equal = inside.astype(time.dtype)
    if inputs.gap is None:
        return equal
    # By the trapezoid rule, each gap inside the span counts for the steps at both of its ends.
    gaps_inside = inputs.gap * equal * jnp.append(equal[1:], 0)
    return jnp.where(gaps_inside.any(), gaps_inside + jnp.roll(gaps_inside, 1), equal)


def _with_running_sums(system: System, summed: np.ndarray, weights: Array) -> System:
    """Append a state for each of the states `summed`, which adds it up with these weights."""
    states, added, dtype = system.transition.shape[-1], len(summed), weights.dtype
    adding = np.zeros((states + added, states + added), dtype)
    adding[states + np.arange(added), summed] = 1
    transition = block_diagonal([system.transition, jnp.eye(added, dtype=dtype)])

    def wider(array: Array | np.ndarray | None, *state_axes: int) -> Any:
        """Append zeros for the new states. A constant mask has to stay in NumPy."""
        if array is None:
            return None
        widths = [(0, added if axis in state_axes else 0) for axis in range(-array.ndim, 0)]
        module: ModuleType = np if isinstance(array, np.ndarray) else jnp
        return module.pad(array, widths)

    assert system.initial is not None
    return dataclasses.replace(
        system,
        transition=transition + weights[:, None, None] * adding,
        design=wider(system.design, -1),
        selection=wider(system.selection, -2),
        state_intercept=wider(system.state_intercept, -1),
        initial=Initial(
            mean=wider(system.initial.mean, -1),
            cov=wider(system.initial.cov, -1, -2),
            diffuse=wider(system.initial.diffuse, -1),
            stationary=wider(system.initial.stationary, -1),
        ),
    )
