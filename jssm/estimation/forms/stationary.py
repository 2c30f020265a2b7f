"""The likelihood of a Gaussian process at uneven times, about a mean that is a regression."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jssm.estimation import preparation
from jssm.estimation.forms.form import Request
from jssm.estimation.forms.regression import RegressionForm
from jssm.estimation.series import Prepared, Series, Survey
from jssm.kalman import stationary_filter
from jssm.kalman.engine import Likelihood, Terms
from jssm.kalman.stationary_filter import RealPoles
from jssm.models.components import users_block
from jssm.models.components.block import block_diagonal
from jssm.models.components.component import Additive, Sum
from jssm.models.model import Params
from jssm.models.reduced_form import orthonormalised

if TYPE_CHECKING:
    from jssm.estimation.problem import Problem


class WithColumns(NamedTuple):
    """A series that is ready for `stationary_filter`."""

    series: Series
    columns: Array  # as in `Differenced`, but NaN in the first where a value is missing
    known: Terms
    usable: Array  # false if the regressors are collinear


def _real_poles(process: Sum, params: Params, gaps: Array) -> RealPoles | None:
    """Return the closed form of a process's T, if each of its components with states has one."""
    parts = [part for part in process.components if part.states]
    poles = [pole for part in parts if (pole := part.real_pole(part.own_params(params)))]
    if len(poles) < len(parts):
        return None
    rates = jnp.concatenate([jnp.full(len(pole.nilpotent), pole.rate) for pole in poles])
    nilpotent = block_diagonal([pole.nilpotent for pole in poles]).astype(rates.dtype)
    coefficients = [jnp.eye(len(rates), dtype=rates.dtype)]
    for power in range(1, max(part.states for part in parts)):
        coefficients.append(coefficients[-1] @ nilpotent / power)
    return RealPoles(rates, jnp.stack(coefficients), gaps)


@dataclasses.dataclass(frozen=True)
class StationaryForm(RegressionForm):
    """A step needs its T and no Q. It can lose digits where the data are nearly free of noise."""

    @classmethod
    def suited_to(cls, problem: Problem, survey: Survey) -> Self | None:
        model, parts = problem.model, problem.model.components
        if not (survey.uneven and isinstance(model, Additive)) or model.centring is not None:
            return None
        if any(map(users_block.is_users, parts)):
            return None
        has_process = any(part.is_stationary and part.states for part in parts)
        suits = has_process and all(part.is_stationary or part.is_fixed_mean for part in parts)
        return cls() if suits else None

    def prepare(self, problem: Problem, series: Series) -> Prepared:
        data = preparation.prepared(problem, series)
        y, seen = data.series.y, ~jnp.isnan(data.series.y)
        regressors = []
        for part in problem.model.components:
            if part.is_fixed_mean:
                is_level = part.has_level
                regressors += (
                    [jnp.ones_like(y)] if is_level else part.regressor_columns(series.inputs)
                )
        columns = jnp.where(seen[:, None], jnp.column_stack([y, *regressors]), 0)
        norms = jnp.linalg.norm(columns[:, 1:], axis=0)
        columns, known, usable = orthonormalised(columns, norms)
        columns = jnp.where(seen[:, None], columns, jnp.nan)
        known = known._replace(observed=seen.sum().astype(y.dtype))
        return data._replace(series=WithColumns(data.series, columns, known, usable))

    def likelihood(
        self, problem: Problem, params: Params, data: Prepared, request: Request
    ) -> Likelihood:
        series, columns, known, _ = data.series
        process = Sum(tuple(part for part in problem.model.components if part.is_stationary))
        system = process.build(params, series.inputs)
        assert system.initial is not None
        design = system.design[0]
        cross_cov = (system.initial.cov * design).sum(1)
        # Rounding acts like noise whose variance is a share of eps of the process's own.
        noise = system.obs_cov[..., 0, 0] + request.added_noise * (design * cross_cov).sum()
        if any("mean" in part.constraints() for part in process.components):
            columns -= jnp.pad(system.obs_intercept, (0, columns.shape[1] - 1))
        transition = _real_poles(process, params, series.inputs.gap) or system.transition
        arrays = stationary_filter.Process(transition, cross_cov, design, noise)
        return stationary_filter.likelihood(arrays, columns, known, request.scale)

    def step_logliks(self, problem: Problem, params: Params, data: Prepared) -> Array:
        return self.fallback.step_logliks(problem, params, data._replace(series=data.series.series))

    def scan_memory(self, problem: Problem, length: int) -> int:
        return self.fallback.scan_memory(problem, length)

    def native_memory(self, problem: Problem, length: int, uneven: bool) -> int:
        return 4 * length * problem.model.traits.states**2 + 4 * problem.size**2

    def emptied(self, data: Prepared, where: Array) -> Prepared:
        columns = jnp.where(where, jnp.nan, data.series.columns)
        return data._replace(series=data.series._replace(columns=columns))
