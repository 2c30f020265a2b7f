"""The likelihood of a sum of constant components, by the Schur recursion on its differences."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Self

import jax.numpy as jnp
from jax import Array

from jssm.estimation import preparation
from jssm.estimation.forms.filtering import step_logliks
from jssm.estimation.forms.form import Request
from jssm.estimation.forms.regression import RegressionForm
from jssm.estimation.series import Prepared, Series, Survey
from jssm.kalman.engine import Likelihood, Observed
from jssm.kalman.system import System
from jssm.models.model import Params

if TYPE_CHECKING:
    from jssm.estimation.problem import Problem


@dataclasses.dataclass(frozen=True)
class SchurForm(RegressionForm):
    """A step costs O(states). It can lose digits on a long series, or near a unit root."""

    # With unit roots and a stationary rest, NaN at either end leave the likelihood unchanged.
    takes_gaps = False

    @classmethod
    def suited_to(cls, problem: Problem, survey: Survey) -> Self | None:
        if survey.uneven or survey.weighted or problem.model.reduced_form is None:
            return None
        return cls()

    def prepare(self, problem: Problem, series: Series) -> Prepared:
        model, data = problem.model, preparation.prepared(problem, series)
        assert model.reduced_form is not None
        centre = None if model.centring is None else model.centring.in_differences(series.fixed)
        differenced = model.reduced_form.prepare(
            data.series.y, series.length, series.inputs, centre
        )
        return data._replace(series=differenced)

    def likelihood(
        self, problem: Problem, params: Params, data: Prepared, request: Request
    ) -> Likelihood:
        reduced_form = problem.model.reduced_form
        assert reduced_form is not None
        return reduced_form.likelihood(params, data.series, request.scale, request.added_noise)

    def step_logliks(self, problem: Problem, params: Params, data: Prepared) -> Array:
        reduced_form = problem.model.reduced_form
        assert reduced_form is not None
        variance, errors = reduced_form.innovations(params, data.series)
        y, regressors = errors[:, 0], errors[:, 1:]
        if regressors.size == 0:
            return -(jnp.log(variance) + y**2 / variance) / 2
        # What is left is a regression with independent errors, whose coefficients are diffuse.
        count = regressors.shape[1]
        regression = System(
            transition=jnp.eye(count, dtype=y.dtype),
            design=regressors[:, None],
            state_cov=jnp.zeros((count, count), y.dtype),
            obs_cov=variance[:, None, None],
        )
        return step_logliks(Observed.of(regression, y))

    def scan_memory(self, problem: Problem, length: int) -> int:
        return 3 * length * (problem.model.traits.states + problem.model.traits.outputs)

    def native_memory(self, problem: Problem, length: int, uneven: bool) -> int:
        stationary = problem.model.traits.states - problem.model.traits.diffuse_states
        return 20 * length + 6 * stationary**2 + 4 * problem.size**2

    def emptied(self, data: Prepared, where: Array) -> Prepared:
        steps = jnp.where(where, 0, data.series.steps)
        return data._replace(series=data.series._replace(steps=steps))
