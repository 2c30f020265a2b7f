"""Carrying one fitted series on past its end."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssm.estimation.series import Series, first_value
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
    offset: Array


def centred(model: Model, params: Params, series: Series) -> tuple[GaussianForm, Array]:
    """Return a series less its first value, where that changes only rounding; and that value."""
    y = series.y.reshape(len(series.y), -1)
    first = first_value(y)
    # A constant series is continued even by a model that has no level.
    constant = (model.can_collapse and not model.traits.has_mean) & (
        (y == first) | jnp.isnan(y)
    ).all()
    offset = jnp.where(model.traits.absorbs_level | constant, first, 0)
    return model.gaussian_form(params, y - offset, series.inputs, 0), offset


def loglik(model: Model, params: Params, series: Series) -> Array:
    """Return the log-likelihood."""
    data, correction, *_ = centred(model, params, series)[0]
    return engine.likelihood(data).value + correction


def end(model: Model, params: Params, series: Series) -> End:
    """Return where a series ends."""
    form, offset = centred(model, params, series)
    return End(engine.final_state(form.data, series.length), offset)


def _matrices(model: Model, params: Params, series: Series) -> Matrices:
    return matrices_of(model.build(params, series.inputs), len(series.y), series.y)


def carry_on(model: Model, params: Params, end: End, series: Series) -> tuple[End, Array]:
    """Return the end after some new steps, and the log-likelihood of the whole series."""
    y = series.y.reshape(len(series.y), -1) - end.offset
    _, matrices, y = model.onward(params, y, series.inputs, end.state)
    state = engine.resume(end.state, matrices, y, series.length)
    return End(state, end.offset), state.loglik


def forecast(model: Model, params: Params, end: End, future: Series) -> tuple[Array, Array]:
    """Return means and standard deviations, each shaped like `future.y`."""
    shape, y = future.y.shape, future.y.reshape(len(future.y), -1)
    matrices = model.onward(params, y * jnp.nan, future.inputs, end.state).matrices
    mean, cov = engine.project(end.state, matrices, shape[0])
    return (mean + end.offset).reshape(shape), deviation(diagonal(cov)).reshape(shape)


def held_out(model: Model, params: Params, end: End, later: Series, blocks: Array) -> Array:
    """Forecast each of some equal blocks of later steps, given all the data before it.

    Only the length of `blocks` counts. What is still diffuse at `end` is held at its mean.
    """
    matrices, first = _matrices(model, params, later), end.state.ahead()
    y = later.y.reshape(len(later.y), -1) - end.offset

    def block(state: tuple[Array, Array], inputs: PyTree) -> tuple[tuple[Array, Array], Array]:
        known = Start(state[0][None], state[1], y[:0, 0], end.state.start.state_weights)
        data = Observed(known, matrices._replace(**inputs[0]), inputs[1])
        mean = engine.predict_outputs(data._replace(y=data.y * jnp.nan))[0]
        after = engine.final_state(data, jnp.int32(len(data.y))).predicted
        return (after.mean[0], after.cov), mean

    each = jax.tree.map(lambda x: x.reshape(len(blocks), -1, *x.shape[1:]), (matrices.varying(), y))
    means = loops.scan(block, (first.mean, first.cov), each)[1]
    return (means + end.offset).reshape(later.y.shape)


def paths(model: Model, params: Params, end: End, future: Series, seeds: Array) -> Array:
    """Draw a future path for each seed, as `(paths, steps, ...)`; NaN where it has no law."""
    system, state, shape = model.build(params, future.inputs), end.state.ahead(), future.y.shape

    # Rounding can leave a state that is known exactly with a variance just below zero.
    state = state._replace(cov=state.cov - jnp.diag(jnp.minimum(diagonal(state.cov), 0)))

    def draw(seed: Array) -> Array:
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        if isinstance(system, NonlinearSystem):
            first = linearisation.Moments(state.mean, state.cov)
            return linearisation.draw_path(key, system, first, shape[0])[1].reshape(shape)
        matrices = matrices_of(system, shape[0], future.y)
        path = draw_path(key, state.mean, state.cov, matrices, shape[0])
        return (path.observations + end.offset).reshape(shape)

    return jnp.where(
        jnp.isinf(forecast(model, params, end, future)[1]), jnp.nan, jax.vmap(draw)(seeds)
    )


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
    (data, *_), offset = centred(model, params, series)
    states, errors = engine.smooth_means(data)[0], engine.smoothing_errors(data, ~jnp.isnan(data.y))

    def mean(step: Array) -> Array:
        now = data.matrices.at(step)
        return now.obs_intercept + now.design @ states[step] + now.obs_cov @ errors[step]

    return jax.vmap(mean)(steps) + offset


def deviation(variance: Array) -> Array:
    """Return the root of a variance that rounding may have left just below zero."""
    return jnp.sqrt(jnp.maximum(variance, 0))
