"""The likelihood of a switching regression or autoregression, by Hamilton's filter."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from jssm.estimation import preparation
from jssm.estimation.forms.filtering import FilterForm
from jssm.estimation.forms.form import LikelihoodForm, Request
from jssm.estimation.series import Prepared, Series, Survey
from jssm.kalman.engine import Likelihood
from jssm.models.model import Params
from jssm.models.switching.autoregression import Autoregression
from jssm.models.switching.model import Switching

if TYPE_CHECKING:
    from jssm.estimation.problem import Problem


class Lagged(NamedTuple):
    """A series, and its `Autoregression.columns`."""

    series: Series
    columns: Array


def _autoregression(problem: Problem) -> Autoregression:
    assert isinstance(problem.model, Switching) and problem.model.autoregression is not None
    return problem.model.autoregression


@dataclasses.dataclass(frozen=True)
class HamiltonForm(LikelihoodForm):
    """A step needs no state, only the error of each history. Without lags, it takes any gaps."""

    @classmethod
    def suited_to(cls, problem: Problem, survey: Survey) -> HamiltonForm | None:
        model = problem.model
        if survey.weighted or not isinstance(model, Switching) or model.autoregression is None:
            return None
        return LaggedHamiltonForm() if model.autoregression.lags.values else HamiltonForm()

    @property
    def fallback(self) -> LikelihoodForm:
        return FilterForm()

    def prepare(self, problem: Problem, series: Series) -> Prepared:
        data = preparation.prepared(problem, series)
        columns = _autoregression(problem).columns(data.series.y, series.inputs)
        return data._replace(series=Lagged(data.series, columns))

    def likelihood(
        self, problem: Problem, params: Params, data: Prepared, request: Request
    ) -> Likelihood:
        assert isinstance(problem.model, Switching)
        return problem.model.of_columns(params, data.series.columns)

    def step_logliks(self, problem: Problem, params: Params, data: Prepared) -> Array:
        return self.fallback.step_logliks(problem, params, data._replace(series=data.series.series))

    def scan_memory(self, problem: Problem, length: int) -> int:
        return 12 * length * problem.model.traits.histories + 4 * problem.size**2

    def native_memory(self, problem: Problem, length: int, uneven: bool) -> int:
        traits = problem.model.traits
        columns = (1 + traits.states) * (1 + len(traits.regressors))
        return 4 * (length + traits.histories) * columns + 4 * problem.size**2

    def emptied(self, data: Prepared, where: Array) -> Prepared:
        columns = jnp.where(where, 0, data.series.columns)
        return data._replace(series=data.series._replace(columns=columns))


@dataclasses.dataclass(frozen=True)
class LaggedHamiltonForm(HamiltonForm):
    """The same with lags. After a gap those are uncertain, which takes a filter with states."""

    takes_gaps = False
