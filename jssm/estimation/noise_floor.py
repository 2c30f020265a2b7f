"""Holding a continuous family's estimated noise to the floor that `models.ties` describes."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array, lax

from jssm.estimation.series import Floor
from jssm.kalman.timeline import if_needed, matrices_of
from jssm.models.families import ties
from jssm.models.families.family import Continuous
from jssm.models.inputs import Units
from jssm.models.model import Params

if TYPE_CHECKING:
    from jssm.estimation.problem import Problem
    from jssm.estimation.series import Prepared, Series


def of(problem: "Problem", y: Array, units: Units) -> Floor | None:
    """Return a series' floor, if the problem estimates the noise of a continuous family."""
    if _spread_name(problem) is None:
        return None
    assert isinstance(problem.model.family, Continuous)
    columns = lax.stop_gradient(y).reshape(len(y), -1)
    exact, rounded = problem.model.family.least_spread(columns, units)
    variance = jnp.exp(jnp.log(jnp.maximum(exact, rounded)).mean())
    return Floor(variance, (rounded > exact).any())


def share(problem: "Problem", params: Params, data: "Prepared") -> Array:
    """Return the noise of one step, the family's and the signal's, over `data.floor`."""
    name = _spread_name(problem)
    assert data.floor is not None and name is not None

    def of_signal(one: "Series") -> Array:
        matrices = matrices_of(problem.model.build(params, one.inputs), len(one.y), one.y)
        return ties.signal_variance(matrices, ~jnp.isnan(one.y).reshape(len(one.y), -1))

    noise = params[name] + problem.form.total(of_signal, data.series) / data.observed
    return noise / data.floor.variance


def shrank_onto_ties(problem: "Problem", params: Params, data: "Prepared", share: Array) -> Array:
    """Tell whether noise of this share of `data.floor` is nothing beside some of the errors."""
    model = problem.model
    assert data.floor is not None and model.family is not None
    if not model.family.is_additive:
        return jnp.array(False)
    seems_exact = (share < 1) & ~data.floor.of_ties
    noise = jnp.sqrt(share * data.floor.variance)
    far = noise * jnp.where(seems_exact, ties.INEXACT, ties.FAR_MISS)

    def misses(one: "Series") -> Array:
        form = model.gaussian_form(params, one.y, one.inputs, newton_steps=1)
        assert form.mode is not None
        errors = jnp.abs(one.y.reshape(len(one.y), -1) - form.mode.signal)
        return ((errors > far) & jnp.isfinite(form.correction)).sum()

    def by_errors() -> Array:
        count = problem.form.total(misses, data.series)
        return jnp.where(seems_exact, count > 0, ties.are_many(count, data.observed))

    # Ordinary noise is too large beside the data's range to need the search for a mode.
    reach = problem.form.total(lambda one: jnp.nan_to_num(_range(one.y)), data.series)
    return if_needed(far < reach, by_errors, jnp.array(False))


def _spread_name(problem: "Problem") -> str | None:
    """Return the parameter that sets the noise of a continuous family, if it is estimated."""
    family = problem.model.family
    if not isinstance(family, Continuous):
        return None
    name = f"{family.name}.{family.spread_name}"
    return name if name in problem.estimated else None


def _range(y: Array) -> Array:
    return jnp.nanmax(y) - jnp.nanmin(y)
