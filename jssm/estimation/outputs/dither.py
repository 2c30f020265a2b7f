"""A slight and fixed noise on outputs that repeat others, which gives the likelihood a maximum."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.estimation.outputs.arrangement import all_steps, can_arrange
from jssm.estimation.outputs.repeated_outputs import regress
from jssm.estimation.problem import Problem
from jssm.estimation.series import Prepared
from jssm.kalman.linalg import whiten
from jssm.kalman.timeline import matrices_of
from jssm.models.model import Params
from jssm.models.parameters.covariance import Covariance

_DITHER = 0.01  # its standard deviation, as a share of a typical step
_FEWEST_VALUES = 4  # of an output that counts as constant


def dithered(problem: Problem, data: Prepared, start: Array) -> Prepared:
    """Return the data with a dither on each output that repeats others, if the model needs one."""
    model = problem.model
    hides_repeats = can_arrange(problem, data) and model.traits.combines_outputs
    has_one_system = not (model.family or model.traits.is_nonlinear or model.traits.has_regimes)
    if hides_repeats or model.traits.outputs == 1 or not has_one_system:
        return data
    size = _DITHER * data.units.scale
    # An output whose noise at the start is under 3 dithers could not absorb one, and gets none.
    example = problem.form.example(data.series)
    system = model.build(problem.params(start, data), example.inputs)
    first = matrices_of(system, len(example.y), example.y).at(0)
    noise = first.design @ first.noise_cov @ first.design.T + first.obs_cov
    _, _, is_noisy = whiten(noise, jnp.ones(len(noise), bool), (3 * size) ** 2)
    y = all_steps(data.series)
    size = size * ((regress(y, with_intercept=True).repeats | _is_constant(y)) & is_noisy)
    return _with_dither(data, size)._replace(dither=size)


def _is_constant(y: Array) -> Array:
    """Tell which outputs never change. Unlike `regress`, this needs no step with all its values."""
    seen = ~jnp.isnan(y)
    highest, lowest = y.max(0, where=seen, initial=-jnp.inf), y.min(0, where=seen, initial=jnp.inf)
    return (highest == lowest) & (seen.sum(0) >= _FEWEST_VALUES)


def definite(problem: Problem, data: Prepared, params: Params) -> Params:
    """Return estimates from dithered data, with the variances of each covariance raised a little.

    Such a covariance is all but singular, and rounding could otherwise make it indefinite.
    """
    assert data.dither is not None
    share = jnp.where(data.dither.any(), jnp.finfo(data.dither.dtype).eps ** 0.5, 0)
    return params | {
        name: params[name] + jnp.where(constraint.free & constraint.eye, share * params[name], 0)
        for name, constraint in problem.free.items()
        if isinstance(constraint, Covariance)
    }


def without_dither(
    problem: Problem, data: Prepared, params: Params, loglik: Array
) -> tuple[Array, Array]:
    """Return the log-likelihood of the true data, and whether the noise collapsed.

    `loglik` is that of the dithered data.
    """
    assert data.dither is not None
    true_loglik = problem.likelihood(params, _with_dither(data, -data.dither)).value
    # If the noise has shrunk to the size of the dither, the two differ by about 1/2 a step or
    # more. Otherwise they hardly differ.
    y = all_steps(data.series)
    seen = ~jnp.isnan(y)
    steps = jnp.maximum(seen.all(-1).sum(), (seen.sum(0) * _is_constant(y)).max())
    is_dithered = data.dither.any()
    loglik_to_report = jnp.where(is_dithered, true_loglik, loglik)
    collapsed = is_dithered & (jnp.abs(true_loglik - loglik) > steps / 10)
    return loglik_to_report, collapsed


def _with_dither(data: Prepared, size: Array) -> Prepared:
    def dither(y: Array) -> Array:
        # A RandomState gives the same numbers in every version of NumPy. Padding only adds steps at
        # the end, so it does not change those that the real steps get.
        return y + size * np.random.RandomState(0).randn(*y.shape[-2:]).astype(y.dtype)

    return data._replace(series=data.series.with_values(dither))
