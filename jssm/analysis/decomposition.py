"""One fitted series taken apart. Results end in an axis of outputs unless they say otherwise."""

import dataclasses
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.analysis.prediction import centred, deviation
from jssm.estimation.series import Series
from jssm.kalman import engine
from jssm.kalman.diffuse import mark
from jssm.kalman.engine import Observed
from jssm.kalman.linalg import diagonal, negligible, whiten
from jssm.kalman.system import Initial
from jssm.kalman.timeline import Matrices, each_step
from jssm.models.components.block import block_diagonal
from jssm.models.components.component import first_states
from jssm.models.model import Model, Params, Signal

Moments = tuple[Array, Array]  # a mean and a standard deviation, usually (time, outputs)


def one_step(model: Model, params: Params, series: Series) -> Moments:
    """Return each observation given those before it, or NaN while that is diffuse.

    With a family it is the signal, in the Gaussian model that matches at the mode of all the data.
    """
    form, offset = centred(model, params, series)
    mean, cov, unbounded = engine.predict_outputs(form.data)
    if model.family is not None:
        cov += model.build(params, series.inputs).obs_cov - form.data.matrices.obs_cov
    if model.traits.is_nonlinear:  # An angle's prediction is then on the turn of its value.
        mean += jnp.nan_to_num(series.y.reshape(mean.shape) - form.data.y)
    unknown = jnp.where(unbounded, jnp.nan, 0)
    return mean + offset + unknown, deviation(diagonal(cov)) + unknown


def effective_samples(model: Model, params: Params, series: Series) -> Array | None:
    """Return the effective size of a family's importance sample."""
    return centred(model, params, series)[0].effective_samples


def innovations(model: Model, params: Params, series: Series) -> Array:
    """Return the one-step errors, made independent and standard by a Cholesky factor."""

    def whitened(error: Array, cov: Array) -> Array:
        seen = ~jnp.isnan(error)
        whitener, _, used = whiten(cov, seen, negligible(cov) * diagonal(cov))
        return jnp.where(used, whitener @ jnp.where(seen, error, 0), jnp.nan)

    data = centred(model, params, series)[0].data
    mean, cov, unbounded = engine.predict_outputs(data)
    return jax.vmap(whitened)(jnp.where(unbounded, jnp.nan, data.y - mean), cov)


def _smoothed(data: Observed, signals: dict[str, Signal]) -> dict[str, Moments]:
    """Return each signal given all the data.

    Given the state, the observed part of the noise is known, and each signal's own noise is a
    regression on it.
    """
    (_, matrices, y), smoothed = data, engine.smooth_states(data)
    (steps, outputs), states = y.shape, smoothed.mean.shape[1]

    def one(
        now: Matrices, inputs: tuple[tuple[Array, ...], Array, Array, Array]
    ) -> tuple[Array, ...]:
        (design, intercept, obs_cov), mean, cov, y = inputs
        whitener = whiten(now.obs_cov, ~jnp.isnan(y), negligible(y) * diagonal(now.obs_cov))[0]
        share = obs_cov @ whitener.T @ whitener
        design = design - share @ now.design
        variance = diagonal(design @ cov @ design.T + obs_cov - share @ obs_cov)
        return intercept + design @ mean + share @ jnp.nan_to_num(y - now.obs_intercept), variance

    results = {}
    for name, signal in signals.items():
        shapes = ((steps, outputs, states), (steps, outputs), (steps, outputs, outputs))
        arrays = tuple(
            jnp.broadcast_to(jnp.asarray(x, y.dtype), s)
            for x, s in zip(signal, shapes, strict=True)
        )
        value, variance = each_step(one, matrices, (arrays, smoothed.mean, smoothed.cov, y))
        infinite = engine.unbounded_signals(smoothed, matrices, arrays[0])
        results[name] = value, jnp.where(infinite, jnp.inf, deviation(variance))
    return results


def components(model: Model, params: Params, series: Series) -> dict[str, Moments]:
    """Return the parts that add up to the observations."""
    form, offset = centred(model, params, series)
    matrices, y = form.data.matrices, series.y.reshape(form.data.y.shape)
    whole = Signal(matrices.design, matrices.obs_intercept, 0.0)
    signals = {"signal": whole, "noise": Signal(0.0, 0.0, matrices.obs_cov)}
    if not model.traits.is_nonlinear:
        signals = model.signals(params, series.inputs)
    parts = _smoothed(form.data, signals)
    if model.family is not None and model.family.is_additive:
        std = _smoothed(form.data, {"": whole})[""][1]
        mean = y - offset - sum(part[0] for part in parts.values())
        parts[model.family.name] = jnp.nan_to_num(mean), jnp.where(jnp.isnan(y), jnp.nan, std)
    name = next((part.name for part in model.components if part.has_level), next(iter(signals)))
    return parts | {name: (parts[name][0] + offset, parts[name][1])}


def imputed(model: Model, params: Params, series: Series) -> Moments:
    """Return each observation given all the data; with a family, its signal."""
    (data, *_), offset = centred(model, params, series)
    matrices, y = data.matrices, series.y.reshape(data.y.shape)
    noise = matrices.obs_cov if model.family is None else model.build(params, series.inputs).obs_cov
    whole = Signal(matrices.design, matrices.obs_intercept + offset, noise)
    mean, std = _smoothed(data, {"y": whole})["y"]
    if model.family is not None:
        return mean, std
    return jnp.where(jnp.isnan(y), mean, y), jnp.where(jnp.isnan(y), std, 0)


def _states(data: Observed) -> tuple[Array, Array]:
    smoothed = engine.smooth_states(data)
    return smoothed.mean, mark(smoothed.cov, engine.unbounded_signals(smoothed, data.matrices))


def states(model: Model, params: Params, series: Series) -> Moments:
    """Return the smoothed states, as `(time, states)`."""
    mean, cov = _states(model.gaussian_form(params, series.y, series.inputs, 0).data)
    return mean, deviation(diagonal(cov))


def state_indices(model: Model, name: str, state: int) -> np.ndarray:
    """Return the places of one of a component's states, for each output."""
    first = first_states(model)[name]
    return (first + state) * model.traits.outputs + np.arange(model.traits.outputs)


def coefficients(
    model: Model, params: Params, series: Series, moving: bool, constants: tuple[str, ...]
) -> dict[str, Moments]:
    """Return the coefficients that move, through time, or else the fixed ones. NaN if open.

    `constants` names estimated means. They are regression coefficients in all but name, so their
    error is included: the estimates are linear in them, and the log-likelihood is quadratic.
    """

    def given(values: Array) -> Observed:
        return centred(model, params | dict(zip(constants, values, strict=True)), series)[0].data

    def moments(values: Array) -> tuple[Array, Array]:
        if moving:
            return _states(given(values))
        last = engine.final_state(given(values), series.length)
        mean, cov, _ = last.ahead()
        return mean, mark(cov, last.unbounded(jnp.eye(len(mean), dtype=mean.dtype)))

    values = jnp.array([params[name] for name in constants], series.y.dtype)
    mean, cov = moments(values)
    variance = diagonal(cov)
    if constants:
        slopes = jax.jacfwd(lambda values: moments(values)[0])(values)
        information = -jax.hessian(lambda values: engine.likelihood(given(values)).value)(values)
        terms = engine.likelihood(given(values)).terms
        at_most = terms.observed / jnp.exp(terms.log_det / terms.observed)
        floor = jnp.full_like(values, negligible(values) * at_most)
        root, _, identified = whiten(information, jnp.ones(len(values), bool), floor)
        variance += ((slopes @ root.T) ** 2).sum(-1)
        # A constant that the diffuse states can imitate leaves open those that it would move.
        moved = slopes**2 > negligible(floor) * floor * variance[..., None]
        variance = jnp.where((moved & ~identified).any(-1), jnp.inf, variance)
    std = deviation(variance)
    mean = jnp.where(jnp.isinf(std), jnp.nan, mean)
    return {
        name: (mean[..., index], std[..., index])
        for part in model.components
        for state, name in enumerate(part.coefficient_names)
        if part.coefficients_move == moving
        for index in [state_indices(model, part.name, state)]
    }


def cycle(model: Model, params: Params, series: Series, name: str) -> dict[str, Moments]:
    """Return A and phi in A cos(2 pi time / period - phi), with errors by the delta method."""
    mean, cov = _states(centred(model, params, series)[0].data)
    i, j = state_indices(model, name, 0), state_indices(model, name, 1)
    x, y, xx, xy, yy = mean[:, i], mean[:, j], cov[:, i, i], cov[:, i, j], cov[:, j, j]
    amplitude = jnp.hypot(x, y)
    along = (x * x * xx + 2 * x * y * xy + y * y * yy) / amplitude**2
    across = (y * y * xx - 2 * x * y * xy + x * x * yy) / amplitude**4
    turns = series.inputs.time[:, None] / params[f"{name}.period"] + jnp.arctan2(y, x) / (2 * np.pi)
    phase = 2 * np.pi * ((turns + 0.5) % 1 - 0.5)
    return {"amplitude": (amplitude, deviation(along)), "phase": (phase, deviation(across))}


def mean_slope(model: Model, params: Params, series: Series, span: Array, name: str) -> Moments:
    """Return the mean of a trend's slope over the steps whose times lie in `span`.

    An added state sums the slopes, so its variance includes all their correlations.
    """
    inputs = series.inputs
    _, matrices, y = model.gaussian_form(params, series.y, inputs, 0).data
    inside = (
        (jnp.arange(len(y)) < series.length) & (span[0] <= inputs.time) & (inputs.time <= span[1])
    )
    weights = inside.astype(y.dtype)
    if inputs.gap is not None:  # the trapezoid rule
        widths = inputs.gap * weights * jnp.append(weights[1:], 0)
        weights = jnp.where(widths.any(), widths + jnp.roll(widths, 1), weights)
    system, outputs = model.build(params, inputs), y.shape[1]
    assert system.initial is not None
    size, eye = system.transition.shape[-1], jnp.eye(outputs, dtype=y.dtype)
    adding = np.zeros((size + outputs,) * 2)
    adding[size + np.arange(outputs), state_indices(model, name, 1)] = 1

    def wider(array: Array | np.ndarray | None, *axes: int) -> Any:
        if array is None:
            return None
        module: ModuleType = np if isinstance(array, np.ndarray) else jnp
        return module.pad(array, [(0, outputs * (axis in axes)) for axis in range(-array.ndim, 0)])

    initial = system.initial
    system = dataclasses.replace(
        system,
        transition=block_diagonal([system.transition, eye])
        + weights[:, None, None] * adding.astype(y.dtype),
        obs_cov=matrices.obs_cov,
        design=wider(system.design, -1),
        selection=wider(system.selection, -2),
        state_intercept=wider(system.state_intercept, -1),
        initial=Initial(
            None,
            wider(initial.cov, -1, -2),
            wider(initial.diffuse, -1),
            wider(initial.stationary, -1),
        ),
    )
    last = engine.final_state(Observed.of(system, y), series.length)
    mean, cov, _ = last.ahead()
    unknown = last.unbounded(jnp.eye(len(mean), dtype=y.dtype)[state_indices(model, name, 1)])
    std = jnp.where(unknown, jnp.inf, deviation(diagonal(cov))[size:])
    return mean[size:] / weights.sum(), std / weights.sum()
