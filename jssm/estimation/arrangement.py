"""Arranging several outputs for a search, and mapping its result back to the user's outputs.

They are sorted by a statistic of their own. A likelihood with many peaks then sends the search
down the same path, to the last bit, whatever the order of the columns.

An output that is a linear combination of others can make the likelihood unbounded, and a search
would end wherever rounding left it. If the model can take any combination of its outputs, that
output is hidden from the search, and its parameters follow from the combination. In any other
model it gets a dither, a slight and fixed noise, which gives the likelihood a maximum.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm.estimation.problem import Problem
from jssm.estimation.repeated_outputs import average, regress
from jssm.estimation.series import Prepared, Series
from jssm.kalman.linalg import solve, whiten
from jssm.kalman.timeline import matrices_of
from jssm.models.model import OutputMap, Params
from jssm.models.parameters.covariance import Covariance

_DITHER = 0.01  # its standard deviation, as a share of a typical step


def can_arrange(problem: Problem, data: Prepared) -> bool:
    """Tell whether the outputs may be moved. Fixed values and priors refer to the user's order."""
    return problem.model.traits.sorts_outputs and not (problem.held or data.penalty)


def arranged(problem: Problem, series: Series) -> tuple[Series, OutputMap]:
    """Return a series or a pool as a search takes it, and the map back to its own outputs."""
    model, traits = problem.model, problem.model.traits
    rows = _rows(series)
    order = _order(rows)
    eye = jnp.eye(len(order), dtype=rows.dtype)
    permutation = eye[order]
    series = series.with_values(lambda y: y[..., order])

    input_means = {}
    if traits.has_mean:  # The effect of an input far from zero is hard to tell from the mean.
        is_observed = jnp.isfinite(series.y).any(-1).ravel()
        for name, values in series.inputs.exog.items():
            input_means[name] = average(values.ravel(), is_observed)
        series = _with_centred_inputs(series, input_means)

    if traits.combines_outputs:
        repeats, weights, intercepts, to_residuals = regress(
            rows[:, order], with_intercept=traits.has_mean or traits.absorbs_level
        )

        def hide_repeats(y: Array) -> Array:
            # `to_residuals` has a determinant of 1, so it leaves the likelihood as it is.
            residuals = y + jnp.nan_to_num(y) @ (to_residuals - eye).T
            return jnp.where(repeats, jnp.nan, residuals)

        series = series.with_values(hide_repeats)
        restore_repeats = jnp.where(repeats[:, None], weights, eye)
        outputs = OutputMap(
            matrix=permutation.T @ restore_repeats @ solve(to_residuals, eye),
            inverse=jnp.where(repeats[:, None], 0, to_residuals @ permutation),
            shift=jnp.where(repeats, intercepts, 0) @ permutation,
            input_shifts=input_means,
        )
    else:
        outputs = OutputMap(permutation.T, permutation, jnp.zeros_like(eye[0]), input_means)

    if series.start is not None:
        start = {name: jnp.asarray(value, eye.dtype) for name, value in series.start.items()}
        series = series._replace(start=model.mapped(start, outputs.inverted()))
    return series, outputs


def _with_centred_inputs(series: Series, means: dict[str, Array]) -> Series:
    """Return a series or a pool with its mean taken off each input."""
    exog = {name: values - means[name] for name, values in series.inputs.exog.items()}
    shorter = tuple(_with_centred_inputs(group, means) for group in series.shorter)
    return series._replace(inputs=series.inputs._replace(exog=exog), shorter=shorter)


def dithered(problem: Problem, data: Prepared, start: Array) -> Prepared:
    """Return the data with a dither on each output that repeats others, if the model needs one."""
    model = problem.model
    hides_repeats = can_arrange(problem, data) and model.traits.combines_outputs
    if hides_repeats or model.traits.outputs == 1 or model.family or model.traits.is_nonlinear:
        return data
    size = _DITHER * data.units.scale
    # An output whose noise at the start is under 3 dithers could not absorb one, and gets none.
    example = problem.form.example(data.series)
    system = model.build(problem.params(start, data), example.inputs)
    first = matrices_of(system, len(example.y), example.y).at(0)
    noise = first.design @ first.noise_cov @ first.design.T + first.obs_cov
    _, _, is_noisy = whiten(noise, jnp.ones(len(noise), bool), (3 * size) ** 2)
    gets_dither = regress(_rows(data.series), with_intercept=True).repeats & is_noisy
    size = size * gets_dither
    return _with_dither(data, size)._replace(dither=size)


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
    complete_steps = (~jnp.isnan(_rows(data.series))).all(-1).sum()
    is_dithered = data.dither.any()
    loglik_to_report = jnp.where(is_dithered, true_loglik, loglik)
    collapsed = is_dithered & (jnp.abs(true_loglik - loglik) > complete_steps / 10)
    return loglik_to_report, collapsed


def _with_dither(data: Prepared, size: Array) -> Prepared:
    def dither(y: Array) -> Array:
        # A RandomState gives the same numbers in every version of NumPy. Padding only adds steps at
        # the end, so it does not change those that the real steps get.
        return y + size * np.random.RandomState(0).randn(*y.shape[-2:]).astype(y.dtype)

    return data._replace(series=data.series.with_values(dither))


def _rows(series: Series) -> Array:
    """Return all steps of a series or a pool, as `(steps, outputs)` with NaN where unusable."""
    by_group = [group.y.reshape(-1, group.y.shape[-1]) for group in series.groups]
    rows = lax.stop_gradient(jnp.concatenate(by_group))
    return jnp.where(jnp.isfinite(rows), rows, jnp.nan)


def _order(y: Array) -> Array:
    """Put the outputs with the fewest gaps first, and among those the most persistent."""
    z = jnp.nan_to_num(y - jnp.nanmean(y, 0))
    z /= jnp.abs(z).max(0)
    autocorrelation = jnp.nan_to_num((z[1:] * z[:-1]).sum(0) / (z * z).sum(0))
    gaps = jnp.isnan(y).sum(0)
    # Thirds of two correlations differ by less than one gap, so they only break ties.
    return jnp.argsort((gaps - gaps.min()).astype(y.dtype) - autocorrelation / 3)
