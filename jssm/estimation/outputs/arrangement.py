"""Arranging several outputs for a search, and mapping its result back to the user's outputs.

They are sorted by a statistic of their own. A likelihood with many peaks then sends the search
down the same path, to the last bit, whatever the order of the columns.

An output that is a linear combination of others can make the likelihood unbounded, and a search
would end wherever rounding left it. If the model can take any combination of its outputs, that
output is hidden from the search, and its parameters follow from the combination. In any other
model it gets a slight noise, as `dither.py` describes.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from jssm.estimation.outputs.repeated_outputs import average, regress
from jssm.estimation.problem import Problem
from jssm.estimation.series import Prepared, Series
from jssm.kalman.linalg import solve
from jssm.models.model import OutputMap


def can_arrange(problem: Problem, data: Prepared) -> bool:
    """Tell whether the outputs may be moved. Fixed values and priors refer to the user's order."""
    return problem.model.traits.sorts_outputs and not (problem.held or data.penalty)


def arranged(problem: Problem, series: Series) -> tuple[Series, OutputMap]:
    """Return a series or a pool as a search takes it, and the map back to its own outputs."""
    model, traits = problem.model, problem.model.traits
    rows = all_steps(series)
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


def all_steps(series: Series) -> Array:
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
