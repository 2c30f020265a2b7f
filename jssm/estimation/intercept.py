"""Estimating a mean at the centre of the regressors, and reporting it as the intercept.

`models.components.centring` says why. A search runs with an offset of zero, so it takes the same
steps wherever the regressors' zero lies.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jssm.estimation.problem import Problem
from jssm.estimation.series import Prepared, Series
from jssm.kalman import engine
from jssm.models.components.centring import Centring
from jssm.models.model import Model, Params


def centring_of(problem: Problem, series: Series) -> Centring | None:
    """Return the model's centring, if the series alone decides its mean.

    A mean that is held, shared or under a prior says something of the line at regressors of zero.
    """
    centring = problem.model.centring
    if centring is None or problem.pooled or centring.mean not in problem.free:
        return None
    if centring.parameters().keys() & problem.held:
        return None
    shapes = {
        name: jax.ShapeDtypeStruct(parameter.constraint.shape, series.y.dtype)
        for name, parameter in problem.model.parameters().items()
    }
    is_penalised = any(_reads(term, shapes, centring.mean) for term in series.penalty or ())
    return None if is_penalised else centring


def _reads(
    function: Callable[..., Array], shapes: dict[str, jax.ShapeDtypeStruct], name: str
) -> bool:
    """Tell whether a function of the parameters does anything with one of them."""

    def with_it_first(value: Array, others: Params) -> Array:
        return function(others | {name: value})

    jaxpr = jax.make_jaxpr(with_it_first)(shapes[name], shapes).jaxpr
    operands = [operand for equation in jaxpr.eqns for operand in equation.invars]
    return any(variable is jaxpr.invars[0] for variable in (*operands, *jaxpr.outvars))


def prepared(problem: Problem, series: Series) -> tuple[Series, Prepared]:
    """Return the series, centred if it should be, and what `Problem.prepare` makes of it."""
    centring = centring_of(problem, series)
    if centring is None:
        return series, problem.prepare(series)
    series = _centred(centring, series)
    own = Series(series.y, series.length, series.inputs)
    return series, problem.prepare(series)._replace(centred=own)


def _centred(centring: Centring, series: Series) -> Series:
    """Return the series with its own centre, and any start for the mean moved there."""
    centre = centring.average(series.inputs, jnp.isfinite(series.y))
    fixed = {centring.centre: centre, centring.offset: jnp.zeros_like(centre[0])}
    series = series._replace(fixed=(series.fixed or {}) | fixed)
    if series.start is None or centring.mean not in series.start:
        return series
    # An intercept alone does not tell the mean at the centre, which then gets its usual start.
    start = dict(series.start)
    was_centred = jnp.any(jnp.asarray(start.get(centring.centre, 0)) != 0) | ~centre.any()
    mean = start[centring.mean] + start.get(centring.offset, 0)
    return series._replace(start=start | {centring.mean: jnp.where(was_centred, mean, jnp.nan)})


def position(problem: Problem, params: Params, data: Prepared) -> Array:
    """Return the free numbers at which a search of `data` reports these parameters."""
    if problem.model.centring is not None and data.centred is not None:
        params = problem.model.centring.at_centre(params)
    return problem.position(params, data)


def as_fitted(model: Model, series: Series, params: Params) -> Series:
    """Return the series with the centre and the offset that some estimates have."""
    if model.centring is None:
        return series
    fitted = {name: params[name] for name in model.centring.parameters()}
    return series._replace(fixed=(series.fixed or {}) | fitted)


def effect_of_centre(model: Model, params: Params, series: Series) -> tuple[Array, Array]:
    """Return the mean and the variance of b'c given the data, for the coefficients b."""
    assert model.centring is not None
    gaussian = model.gaussian_form(params, series.y, series.inputs, newton_steps=0)
    last, row = engine.final_state(gaussian.data, series.length), -model.centring.design(params)
    mean, cov, _ = last.ahead()
    return row @ mean, jnp.where(last.unbounded(row[None])[0], jnp.nan, row @ cov @ row)


def with_offset(centring: Centring, params: Params, offset: Array) -> Params:
    """Return the same model with another offset, or with none if that is not finite."""
    offset = jnp.where(jnp.isfinite(offset), offset, 0)
    mean = centring.at_centre(params)[centring.mean] - offset
    return params | {centring.mean: mean, centring.offset: offset}


def reported(model: Model, params: Params, series: Series) -> Params:
    """Return the same model with the intercept for its mean."""
    assert model.centring is not None
    return with_offset(model.centring, params, effect_of_centre(model, params, series)[0])
