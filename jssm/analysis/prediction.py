"""Carrying one fitted series on past its end: forecasts, paths and updates."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssm.analysis import regime_prediction
from jssm.analysis.offsets import offset_of
from jssm.analysis.regime_prediction import with_regimes
from jssm.estimation.series import Series
from jssm.kalman import engine, linearisation, loops, responses
from jssm.kalman.engine import FilterState
from jssm.kalman.laplace import GaussianForm
from jssm.kalman.linalg import diagonal
from jssm.kalman.nonlinear import NonlinearSystem
from jssm.kalman.simulation import draw_path
from jssm.kalman.timeline import Matrices, Observed, Start, matrices_of
from jssm.models.model import Model, Params
from jssm.typing import PyTree


class End(NamedTuple):
    """All that later steps need of a series' past."""

    state: FilterState
    offset: Array  # what `centred` took off the data, and so off the state


class Centred(NamedTuple):
    """A series in Gaussian form, once an offset has been taken off each output."""

    form: GaussianForm
    offset: Array


def centred(model: Model, params: Params, series: Series) -> Centred:
    """Return the Gaussian form of a series, less the offset that its model allows."""
    y = _with_output_axis(series.y)
    offset = offset_of(model, y)
    return Centred(model.gaussian_form(params, y - offset, series.inputs, newton_steps=0), offset)


def _with_output_axis(y: Array) -> Array:
    return y.reshape(len(y), -1)


@with_regimes(regime_prediction.loglik)
def loglik(model: Model, params: Params, series: Series) -> Array:
    """Return the log-likelihood."""
    form = centred(model, params, series).form
    return engine.likelihood(form.data).value + form.correction


@with_regimes(regime_prediction.end)
def end(model: Model, params: Params, series: Series) -> End:
    """Return where a series ends."""
    form, offset = centred(model, params, series)
    return End(engine.final_state(form.data, series.length), offset)


def _matrices(model: Model, params: Params, series: Series) -> Matrices:
    return matrices_of(model.build(params, series.inputs), len(series.y), series.y)


@with_regimes(regime_prediction.carry_on)
def carry_on(model: Model, params: Params, end: End, series: Series) -> tuple[End, Array]:
    """Return the end after some new steps, and the log-likelihood of the whole series."""
    y = _with_output_axis(series.y) - end.offset
    data = model.onward(params, y, series.inputs, end.state)
    state = engine.resume(end.state, data.matrices, data.y, series.length)
    return End(state, end.offset), state.loglik


def matrices_ahead(model: Model, params: Params, end: End, future: Series) -> Matrices:
    """Return the linear system of some steps without data, which follow `end`."""
    unobserved = _with_output_axis(future.y) * jnp.nan
    return model.onward(params, unobserved, future.inputs, end.state).matrices


@with_regimes(regime_prediction.forecast)
def forecast(model: Model, params: Params, end: End, future: Series) -> tuple[Array, Array]:
    """Return means and standard deviations, each shaped like `future.y`."""
    shape, matrices = future.y.shape, matrices_ahead(model, params, end, future)
    mean, cov = engine.project(end.state, matrices, len(future.y))
    return (mean + end.offset).reshape(shape), deviation(diagonal(cov)).reshape(shape)


def from_origins(
    model: Model, params: Params, end: End, later: Series, origins: Array, leads: Array
) -> tuple[Array, Array]:
    """Forecast one output from several of the later steps, in one pass of the filter.

    A state that is still diffuse at `end` is taken to be known, at its mean. The model's last
    states must be the constant coefficients of all its regressors. Beyond the first lead, its
    transition must be constant.

    Args:
        origins: the first step of each forecast, counted from 0 among the later steps.
        leads: 0, 1, 2 and so on, for each step of a forecast.

    Returns:
        The means, `(origins, leads)`, each given the values before its origin; and the standard
        deviation of each later step, given the values before that step.
    """
    matrices, y = _matrices(model, params, later), _with_output_axis(later.y) - end.offset
    state = end.state.ahead()
    first = Start(
        mean=state.mean[None],
        cov=state.cov,
        added_variance=y[:0, 0],  # empty, since nothing is diffuse
        state_weights=end.state.start.state_weights,
    )
    filtered = engine.filter_states(Observed(first, matrices, y))

    # With a constant T, the mean h steps after a state a is Z T^h a + Z (1 + T + ...) c + d.
    constant = matrices.at(0)

    def next_lead(effects: tuple[Array, Array], _: Array) -> tuple[PyTree, PyTree]:
        of_state, of_intercept = effects
        later = of_state @ constant.transition, of_intercept + of_state @ constant.state_intercept
        return later, effects

    _, (of_state, of_intercept) = loops.scan(
        next_lead, (constant.design[0], jnp.zeros((), y.dtype)), leads
    )
    states, steps = filtered.predicted_mean[origins], origins[:, None] + leads
    obs_intercept = constant.obs_intercept[0]
    if "obs_intercept" in matrices.varying():
        obs_intercept = matrices.obs_intercept[steps, 0]
    means = states @ of_state.T + of_intercept + obs_intercept + end.offset
    if count := len(model.traits.regressors):
        changes = matrices.design[:, 0, -count:] - constant.design[0, -count:]
        means += (changes[steps] * states[:, None, -count:]).sum(-1)
    return means, deviation(filtered.innovation_cov[:, 0, 0])


@with_regimes(regime_prediction.paths)
def paths(model: Model, params: Params, end: End, future: Series, seeds: Array) -> Array:
    """Draw a future path for each seed, as `(paths, steps, ...)`.

    A value is NaN if its forecast has infinite variance.
    """
    system, state = model.build(params, future.inputs), end.state.ahead()
    steps, shape = len(future.y), future.y.shape

    # Rounding can leave a state that is known exactly with a variance just below zero.
    state = state._replace(cov=state.cov - jnp.diag(jnp.minimum(diagonal(state.cov), 0)))

    def draw(seed: Array) -> Array:
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        if isinstance(system, NonlinearSystem):
            first = linearisation.Moments(state.mean, state.cov)
            _, observations = linearisation.draw_path(key, system, first, steps)
            return observations.reshape(shape)
        path = draw_path(key, state.mean, state.cov, matrices_of(system, steps, future.y), steps)
        return (path.observations + end.offset).reshape(shape)

    _, std = forecast(model, params, end, future)
    return jnp.where(jnp.isinf(std), jnp.nan, jax.vmap(draw)(seeds))


def _last_step(model: Model, params: Params, series: Series) -> Matrices:
    # On uneven times the last step has no gap after it, so the one before stands for the future.
    back = 1 if series.inputs.gap is None else 2
    return _matrices(model, params, series).at(jnp.maximum(series.length - back, 0))


def impulse_responses(
    model: Model, params: Params, series: Series, steps: int, orthogonal: bool
) -> Array:
    """Return the responses to shocks at a series' end."""
    return responses.responses(_last_step(model, params, series), steps, orthogonal)


def variance_shares(model: Model, params: Params, series: Series, steps: int) -> Array:
    """Return the shocks' shares in the errors of forecasts from a series' end."""
    return responses.variance_shares(_last_step(model, params, series), steps)


def expected(model: Model, params: Params, series: Series, steps: Array) -> Array:
    """Return the mean of every output at some steps, given all the data: `(steps, outputs)`."""
    form, offset = centred(model, params, series)
    data = form.data
    states = engine.smooth_means(data)[0]
    errors = engine.smoothing_errors(data, ~jnp.isnan(data.y))

    def mean(step: Array) -> Array:
        now = data.matrices.at(step)
        return now.obs_intercept + now.design @ states[step] + now.obs_cov @ errors[step]

    return jax.vmap(mean)(steps) + offset


def deviation(variance: Array) -> Array:
    """Return the root of a variance that rounding may have left just below zero."""
    return jnp.sqrt(jnp.maximum(variance, 0))
