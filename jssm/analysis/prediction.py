"""Carrying one fitted series on past its end."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssm.estimation.problem import Series, first_value
from jssm.kalman import forward, streaming
from jssm.kalman.forecasting import project
from jssm.kalman.forward import ForwardPass
from jssm.kalman.linalg import diagonal
from jssm.kalman.simulation import draw_path
from jssm.kalman.streaming import FilterState
from jssm.kalman.timeline import Matrices, matrices_of, scan_steps, where_tree
from jssm.models.model import Model, Params


class Filtered(NamedTuple):
    """A forward pass over `y`, which is `(time, outputs)` and has had `offset` taken off."""

    forward_pass: ForwardPass
    matrices: Matrices
    y: Array
    offset: Array


class End(NamedTuple):
    """All that later steps need of a series' past."""

    state: FilterState
    offset: Array


def run(model: Model, params: Params, series: Series) -> Filtered:
    """Filter a series about its first value, where that changes nothing but the rounding."""
    y = series.y.reshape(len(series.y), -1)
    first = first_value(y)
    # A constant series is continued even by a model that has no level.
    constant = (model._can_collapse and not model._has_mean) & ((y == first) | jnp.isnan(y)).all()
    offset = jnp.where(model._absorbs_level | constant, first, 0)
    initial, matrices, y, correction = model._gaussian(params, y - offset, series.inputs, 0)
    forward_pass = forward.run(initial, matrices, y, series.length)
    forward_pass = forward_pass._replace(
        terms=forward_pass.terms._replace(log_det=forward_pass.terms.log_det - 2 * correction)
    )
    return Filtered(forward_pass, matrices, y, offset)


def loglik(model: Model, params: Params, series: Series) -> Array:
    """Return the log-likelihood."""
    return run(model, params, series).forward_pass.terms.loglik()


def end(model: Model, params: Params, series: Series) -> End:
    """Return where a series ends."""
    filtered = run(model, params, series)
    return End(streaming.after(filtered.forward_pass, series.length), filtered.offset)


def _matrices(model: Model, params: Params, series: Series) -> Matrices:
    return matrices_of(model._system(params, series.inputs), len(series.y), series.y)


def carry_on(model: Model, params: Params, end: End, series: Series) -> tuple[End, Array]:
    """Return the end after some new steps, and the log-likelihood of the whole series."""

    def step(
        state: FilterState, now: Matrices, inputs: tuple[Array, Array]
    ) -> tuple[FilterState, None]:
        return where_tree(
            inputs[1] < series.length, streaming.advance(state, now, inputs[0]), state
        ), None

    y = series.y.reshape(len(series.y), -1) - end.offset
    state, _ = scan_steps(
        step, end.state, _matrices(model, params, series), (y, jnp.arange(len(y)))
    )
    return End(state, end.offset), state.loglik


def forecast(model: Model, params: Params, end: End, future: Series) -> tuple[Array, Array]:
    """Return means and standard deviations, each shaped like `future.y`."""
    matrices, shape = _matrices(model, params, future), future.y.shape
    mean, cov = project(end.state.ahead(), end.state.start, matrices, shape[0])
    return (mean + end.offset).reshape(shape), deviation(diagonal(cov)).reshape(shape)


def paths(model: Model, params: Params, end: End, future: Series, seeds: Array) -> Array:
    """Draw a future path for each seed, as `(paths, steps, ...)`; NaN where it has no law."""
    matrices, state, shape = _matrices(model, params, future), end.state.ahead(), future.y.shape

    def draw(seed: Array) -> Array:
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        path = draw_path(key, state.mean, state.cov, matrices, shape[0])
        return (path.observations + end.offset).reshape(shape)

    return jnp.where(
        jnp.isinf(forecast(model, params, end, future)[1]), jnp.nan, jax.vmap(draw)(seeds)
    )


def deviation(variance: Array) -> Array:
    """Return the root of a variance that rounding may have left just below zero."""
    return jnp.sqrt(jnp.maximum(variance, 0))
