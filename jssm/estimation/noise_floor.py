"""Holding a continuous family's estimated noise to the floor that `ties.py` describes.

The noise of one step is that of the family plus what the signal gains in that step.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array, lax

from jssm.estimation.series import Floor
from jssm.kalman import loops
from jssm.kalman.timeline import matrices_of
from jssm.models.families import ties
from jssm.models.families.family import Continuous
from jssm.models.inputs import Units
from jssm.models.model import Params

if TYPE_CHECKING:
    from jssm.estimation.problem import Problem
    from jssm.estimation.series import Prepared, Series

# A variance of this many floors has twice the floor's standard deviation.
_JUST_SHORT = 4


def of(problem: Problem, y: Array, units: Units) -> Floor | None:
    """Return a series' floor, if the problem estimates the noise of a continuous family."""
    family = _family_with_estimated_noise(problem)
    if family is None:
        return None
    columns = lax.stop_gradient(y).reshape(len(y), -1)
    of_floating_point, of_ties = family.least_spread(columns, units)
    geometric_mean = jnp.exp(jnp.log(jnp.maximum(of_floating_point, of_ties)).mean())
    return Floor(variance=geometric_mean, of_ties=(of_ties > of_floating_point).any())


def share(problem: Problem, params: Params, data: Prepared) -> Array:
    """Return the variance of the noise of one step, divided by `data.floor`."""
    family = _family_with_estimated_noise(problem)
    assert data.floor is not None and family is not None

    def summed_signal_variance(series: Series) -> Array:
        steps = len(series.y)
        matrices = matrices_of(problem.model.build(params, series.inputs), steps, series.y)
        return ties.signal_variance(matrices, ~jnp.isnan(series.y).reshape(steps, -1))

    signal_variance = problem.form.total(summed_signal_variance, data.series) / data.observed
    return (params[_spread_name(family)] + signal_variance) / data.floor.variance


def final_share(problem: Problem, params: Params, data: Prepared, stalled: Array) -> Array:
    """Return the `share` by which to judge a search that has ended.

    Near the floor of floating point, the likelihood is so rough with rounding that a search can
    stall just short of it. Such a search counts as having arrived.
    """
    assert data.floor is not None
    own = share(problem, params, data)
    is_just_short = stalled & ~data.floor.of_ties & (own < _JUST_SHORT)
    return jnp.where(is_just_short, own / _JUST_SHORT, own)


def shrank_onto_ties(problem: Problem, params: Params, data: Prepared, share: Array) -> Array:
    """Tell whether the estimated noise is negligible beside some of the fit's errors.

    The noise has then shrunk onto the values that the model fits exactly, and takes the others for
    outliers. `share` is from `final_share`.
    """
    model = problem.model
    assert data.floor is not None and model.family is not None
    if not model.family.is_additive:
        return jnp.array(False)
    # Noise under the floor of floating point claims an exact fit, which one large error disproves.
    seems_exact = (share < 1) & ~data.floor.of_ties
    noise_std = jnp.sqrt(share * data.floor.variance)
    large_error = noise_std * jnp.where(seems_exact, ties.INEXACT, ties.FAR_MISS)

    def count_large_errors(series: Series) -> Array:
        form = model.gaussian_form(params, series.y, series.inputs, newton_steps=1)
        assert form.mode is not None
        errors = jnp.abs(series.y.reshape(len(series.y), -1) - form.mode.signal)
        return ((errors > large_error) & jnp.isfinite(form.correction)).sum()

    def judge_by_errors() -> Array:
        count = problem.form.total(count_large_errors, data.series)
        return jnp.where(seems_exact, count > 0, ties.are_many(count, data.observed))

    # With ordinary noise, a large error would exceed the whole range of the data. There can then
    # be none, which spares the search for a mode.
    data_range = problem.form.total(_range_of, data.series)
    return loops.if_needed(large_error < data_range, judge_by_errors, jnp.array(False))


def _family_with_estimated_noise(problem: Problem) -> Continuous | None:
    """Return the model's family, if it is continuous and the size of its noise is estimated."""
    if problem.model.family is None:
        return None
    family = problem.model.family.continuous
    if family is None or _spread_name(family) not in problem.estimated:
        return None
    return family


def _spread_name(family: Continuous) -> str:
    """Return the full name of the parameter that sets the size of a family's noise."""
    return f"{family.name}.{family.spread_name}"


def _range_of(series: Series) -> Array:
    return jnp.nan_to_num(jnp.nanmax(series.y) - jnp.nanmin(series.y))
