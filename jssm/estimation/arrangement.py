"""Several outputs, in the form in which a search takes them.

They are sorted by a statistic of their own. A likelihood with many peaks then sends the search
down the same path, to the last bit, whatever the order of the columns.

An output that is a linear combination of others can make the likelihood unbounded, and a search
would end wherever rounding left it. If the model can take any combination of its outputs, that
output is hidden from the search, and its parameters follow from the combination. In any other
model it gets a slight dither, which gives the likelihood a maximum.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm.estimation.problem import Problem
from jssm.estimation.series import Prepared, Series, first_value
from jssm.kalman.linalg import diagonal, negligible, solve, whiten
from jssm.kalman.timeline import matrices_of
from jssm.models.model import OutputMap, Params
from jssm.models.parameters.covariance import Covariance

# An output repeats others if they give it to within this share of its typical step. The filter
# calls outputs collinear from about the same point on.
_SAME = 2e-5
# If others leave less than this share of an output's variance, a search takes only that rest.
_NEARLY_SAME = 1e-3
_DITHER = 0.01  # as a share of a typical step


class _Regressions(NamedTuple):
    """Each output on the earlier ones. A row of a matrix belongs to an output."""

    repeats: Array  # whether they give it exactly
    weights: Array  # of those that do not repeat, in an output that does
    shift: Array  # its intercept
    rest: Array  # takes the others out of an output that is nearly theirs; unit lower triangular


def can_arrange(problem: Problem, data: Prepared) -> bool:
    """Tell whether the outputs may be moved. Held values and priors are tied to the user's own."""
    return problem.model.traits.sorts_outputs and not (problem.held or data.penalty)


def arranged(problem: Problem, series: Series) -> tuple[Series, OutputMap]:
    """Return a series or a pool as a search takes it, and the map back to its own outputs."""
    model, rows = problem.model, _rows(series)
    order = _order(rows)
    eye = jnp.eye(len(order), dtype=rows.dtype)
    sorting, series = eye[order], series.with_values(lambda y: y[..., order])
    averages = {}
    if model.traits.has_mean:  # The effect of an input far from zero is hard to tell from the mean.
        seen = jnp.isfinite(series.y).any(-1).ravel()
        averages = {name: _average(x.ravel(), seen) for name, x in series.inputs.exog.items()}
        series = _less(series, averages)
    outputs = OutputMap(sorting.T, sorting, jnp.zeros_like(eye[0]), averages)
    if model.traits.combines_outputs:
        shifted = model.traits.has_mean or model.traits.absorbs_level
        repeats, weights, shift, rest = _regressions(rows[:, order], shifted)
        # `rest` has a determinant of 1, so it leaves the likelihood as it is.
        series = series.with_values(
            lambda y: jnp.where(repeats, jnp.nan, y + jnp.nan_to_num(y) @ (rest - eye).T)
        )
        outputs = OutputMap(
            matrix=sorting.T @ jnp.where(repeats[:, None], weights, eye) @ solve(rest, eye),
            inverse=jnp.where(repeats[:, None], 0, rest @ sorting),
            shift=jnp.where(repeats, shift, 0) @ sorting,
            input_shifts=averages,
        )
    if series.start is not None:
        start = {name: jnp.asarray(value, eye.dtype) for name, value in series.start.items()}
        series = series._replace(start=model.mapped(start, outputs.inverted()))
    return series, outputs


def _less(series: Series, shifts: dict[str, Array]) -> Series:
    """Return a series or a pool with a constant taken off each input."""
    exog = {name: x - shifts[name] for name, x in series.inputs.exog.items()}
    shorter = tuple(_less(group, shifts) for group in series.shorter)
    return series._replace(inputs=series.inputs._replace(exog=exog), shorter=shorter)


def dithered(problem: Problem, data: Prepared, start: Array) -> Prepared:
    """Return the data with a dither on each output that repeats others, if the model needs one."""
    model = problem.model
    hides_repeats = can_arrange(problem, data) and model.traits.combines_outputs
    if hides_repeats or model.traits.outputs == 1 or model.family or model.traits.is_nonlinear:
        return data
    size = _DITHER * data.units.scale
    # A model that knows an output to have next to no noise of its own could not absorb it.
    one = problem.form.example(data.series)
    system = model.build(problem.params(start, data), one.inputs)
    first = matrices_of(system, len(one.y), one.y).at(0)
    noise = first.design @ first.noise_cov @ first.design.T + first.obs_cov
    is_noisy = whiten(noise, jnp.ones(len(noise), bool), (3 * size) ** 2)[2]
    size *= _regressions(_rows(data.series), shifted=True).repeats & is_noisy
    return _with_dither(data, size)._replace(dither=size)


def definite(problem: Problem, data: Prepared, params: Params) -> Params:
    """Return the estimates from dithered data with covariances that rounding leaves positive."""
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
    """Turn the log-likelihood of dithered data into the true one; tell if the noise collapsed."""
    assert data.dither is not None
    true = problem.likelihood(params, _with_dither(data, -data.dither)).value
    # The dither tells only where the noise has shrunk to its size, by about 1/2 a step or more.
    steps = (~jnp.isnan(_rows(data.series))).all(-1).sum()
    used = data.dither.any()
    return jnp.where(used, true, loglik), used & (jnp.abs(true - loglik) > steps / 10)


def _with_dither(data: Prepared, size: Array) -> Prepared:
    def dither(y: Array) -> Array:
        # The stream of a RandomState never changes, and padding only adds to its end.
        return y + size * np.random.RandomState(0).randn(*y.shape[-2:]).astype(y.dtype)

    return data._replace(series=data.series.with_values(dither))


def _rows(series: Series) -> Array:
    """Return all steps of a series or a pool, as `(steps, outputs)` with NaN where unusable."""
    each = [group.y.reshape(-1, group.y.shape[-1]) for group in series.groups]
    rows = lax.stop_gradient(jnp.concatenate(each))
    return jnp.where(jnp.isfinite(rows), rows, jnp.nan)


def _average(values: Array, where: Array) -> Array:
    """Return the means of columns, from their first values, so that a constant's is exact."""
    values = jnp.where(where, values, jnp.nan)
    first = first_value(values)
    return first + jnp.nan_to_num(jnp.nanmean(values - first, 0))


def _order(y: Array) -> Array:
    """Put the outputs with the fewest gaps first, and among those the most persistent."""
    z = jnp.nan_to_num(y - jnp.nanmean(y, 0))
    z /= jnp.abs(z).max(0)
    correlation = jnp.nan_to_num((z[1:] * z[:-1]).sum(0) / (z * z).sum(0))
    gaps = jnp.isnan(y).sum(0)
    return jnp.argsort((gaps - gaps.min()).astype(y.dtype) - correlation / 3)


def _regressions(y: Array, shifted: bool) -> _Regressions:
    """Regress on the steps that have every output, with an intercept if `shifted`."""
    missing, eye = jnp.isnan(y), np.eye(y.shape[1], dtype=bool)
    complete = ~missing.any(1, keepdims=True)
    enough = complete.sum() > len(eye) + 1
    centre = _average(y, complete) if shifted else jnp.zeros_like(y[0])
    size = jnp.abs(jnp.nan_to_num(y - centre)).max(0)
    size = jnp.where(size > 0, size, 1)
    z = jnp.nan_to_num(y - centre) / size

    gram = jnp.where(complete, z, 0).T @ z
    floor = max(4 * _SAME**2, negligible(y)) * diagonal(gram)
    whitener, _, independent = whiten(gram, jnp.ones(len(gram), bool), floor)
    weights = gram @ whitener.T @ whitener

    def lacks(involved: Array | np.ndarray) -> Array:
        return missing.astype(y.dtype) @ involved.T.astype(y.dtype) > 0

    # A repeat must hold wherever its own outputs are observed, and not just where all are.
    untested = lacks((jnp.abs(weights) > _SAME) | eye)
    errors = jnp.abs(jnp.where(untested, 0, z - z @ weights.T)).max(0)
    step = jnp.nan_to_num(jnp.nanmean(jnp.abs(jnp.diff(y, axis=0)), 0)) / size
    rounding = 16 * jnp.finfo(y.dtype).eps * (1 + jnp.abs(centre) / size)
    holds = errors <= _SAME * step + rounding + jnp.abs(weights) @ rounding
    repeats = enough & ~independent & holds & independent.any()

    # Others can be taken out of an output only if they are there whenever it is.
    close = diagonal(whitener) ** 2 * diagonal(gram) > 1 / _NEARLY_SAME
    close &= enough & ~(lacks(whitener != 0) & ~missing).any(0)
    rest = jnp.where(close[:, None], whitener / diagonal(whitener)[:, None], eye)

    weights, rest = (x * (size[:, None] / size) for x in (weights, rest))
    return _Regressions(repeats, weights, centre - weights @ centre, rest)
