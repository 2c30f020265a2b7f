"""The likelihood by the Kalman filter, which serves every model and every series."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from jssm.estimation import equations, preparation
from jssm.estimation.forms.form import LikelihoodForm, Request
from jssm.estimation.series import Prepared, Series
from jssm.kalman import engine
from jssm.kalman.engine import Likelihood, Observed
from jssm.kalman.linalg import diagonal, negligible, whiten
from jssm.kalman.switching import kim
from jssm.kalman.timeline import index_tree
from jssm.models.model import Model, Params
from jssm.models.switching.model import Switching

if TYPE_CHECKING:
    from jssm.estimation.problem import Problem

# The scan's gradient keeps covariances of at most about this many floats, and recomputes the rest.
_KEPT_COVARIANCES = 2**18


@dataclasses.dataclass(frozen=True)
class FilterForm(LikelihoodForm):
    """The filter, run on the linear and Gaussian form of the model."""

    def prepare(self, problem: Problem, series: Series) -> Prepared:
        return preparation.prepared(problem, series)

    def likelihood(
        self, problem: Problem, params: Params, data: Prepared, request: Request
    ) -> Likelihood:
        return filtered(problem.model, params, data.series, request)

    def scan_memory(self, problem: Problem, length: int) -> int:
        outputs = problem.model.traits.outputs
        size = _joint_size(problem.model)
        if problem.model.traits.has_regimes:  # Its gradient keeps many products of each step.
            return 16 * length * problem.model.traits.histories * size**2 + 4 * problem.size**2
        covariances = min(length, max(_KEPT_COVARIANCES // size**2, 2 * math.isqrt(length)))
        return 12 * length * size * outputs + 3 * covariances * size**2 + 4 * problem.size**2

    def native_memory(self, problem: Problem, length: int, uneven: bool) -> int:
        if problem.model.traits.has_regimes:  # Kim's filter is a scan on either back end.
            return self.scan_memory(problem, length)
        states, outputs = problem.model.traits.states, problem.model.traits.outputs
        # Only these, on even steps, are known to have constant square matrices.
        is_plain = problem.model.components or problem.model.equations_form is problem.model
        each_step = length * _joint_size(problem.model) ** 2 if uneven or not is_plain else 0
        matrices = max(each_step, 8 * (states + outputs) ** 2)
        return 4 * (length * states * outputs + matrices + problem.size**2)

    def step_logliks(self, problem: Problem, params: Params, data: Prepared) -> Array:
        model, series = problem.model, data.series
        if isinstance(model, Switching):
            y = series.y.reshape(len(series.y), -1)
            return kim.run(model.systems(params, series.inputs), y)[1].loglik
        return step_logliks(model.gaussian_form(params, series.y, series.inputs).data)


def _joint_size(model: Model) -> int:
    """Return how many states and outputs a step of the filter holds at once."""
    states, form = model.traits.states, model.equations_form
    if form is not None and form.has_many_independent_outputs:
        return 2 * states
    return states + model.traits.outputs


def filtered(
    model: Model, params: Params, series: Series, request: Request, observed: Array | None = None
) -> Likelihood:
    """Return the likelihood of one series. `observed` is as in `engine.likelihood`."""
    if isinstance(model, Switching):
        return model.likelihood(params, series.y, series.inputs)
    weights, known, lead = None, {}, 0
    if request.with_moments and equations.are_solved(model):
        model, series, lead = equations.from_the_prior(model, series)
        known = equations.known_regressors(model, series, lead)
        weights = equations.weights(known)
        observed = None if observed is None else jnp.pad(observed, ((lead, 0), (0, 0)))
    gaussian = model.gaussian_form(
        params, series.y, series.inputs, request.newton_steps, request.near
    )
    result = engine.likelihood(
        gaussian.data,
        request.scale if model.scalable else 1.0,
        movable=model.movable(series.inputs),
        weights=weights,
        observed=observed,
    )
    return result._replace(
        value=result.value + gaussian.correction,
        mode=index_tree(gaussian.mode, slice(lead, None)),
        sums=equations.moments(known, result.sums),
    )


def step_logliks(observed: Observed) -> Array:
    """Return `LikelihoodForm.step_logliks` of a linear and Gaussian system."""

    def log_density(error: Array, cov: Array) -> Array:
        seen = ~jnp.isnan(error)
        whitener, log_det, _ = whiten(cov, seen, negligible(cov) * diagonal(cov))
        return -(log_det + ((whitener @ jnp.where(seen, error, 0)) ** 2).sum()) / 2

    mean, cov, unbounded = engine.predict_outputs(observed)
    return jax.vmap(log_density)(jnp.where(unbounded, jnp.nan, observed.y - mean), cov)
