"""The likelihood of a large factor model, with its many outputs collapsed to a few."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.estimation.forms.filtering import FilterForm, step_logliks
from jssm.estimation.forms.form import Request
from jssm.estimation.series import Prepared, Survey
from jssm.kalman import engine
from jssm.kalman.engine import Likelihood, Observed, Terms
from jssm.models.model import Params

if TYPE_CHECKING:
    from jssm.estimation.problem import Problem


@dataclasses.dataclass(frozen=True)
class CollapsedForm(FilterForm):
    """A step's cost is linear in the number of outputs.

    Attributes:
        gappy: the outputs with persistent noise that lack a value between two others. They cannot
            be collapsed.
    """

    gappy: tuple[int, ...]

    @classmethod
    def suited_to(cls, problem: Problem, survey: Survey) -> Self | None:
        factors = problem.model.factor_structure
        if factors is None or problem.pooled or problem.held:
            return None
        has_gaps = np.any([_has_gaps(y) for y in survey.values()], axis=0)
        gappy = np.flatnonzero(has_gaps & (factors.noise_lags > 0))
        return cls(tuple(gappy.tolist()))

    def likelihood(
        self, problem: Problem, params: Params, data: Prepared, request: Request
    ) -> Likelihood:
        few, rest = self._collapsed(problem, params, data)
        result = engine.likelihood(few)
        return result._replace(value=result.value + rest.loglik().sum())

    def step_logliks(self, problem: Problem, params: Params, data: Prepared) -> Array:
        few, rest = self._collapsed(problem, params, data)
        return step_logliks(few) + rest.loglik()

    def _collapsed(
        self, problem: Problem, params: Params, data: Prepared
    ) -> tuple[Observed, Terms]:
        """Return the small system, and what each step adds to its likelihood."""
        factors = problem.model.factor_structure
        assert factors is not None
        variances = jnp.maximum(params["noise.var"], least_variance(data) / 2)
        return factors.collapsed(params | {"noise.var": variances}, data.series.y, self.gappy)


def least_variance(data: Prepared) -> Array:
    """Return the noise of each output below which collapsing it loses half the digits."""
    return float(jnp.finfo(data.observed.dtype).eps) ** 0.5 * data.units.scale**2


def _has_gaps(y: Array | np.ndarray) -> np.ndarray:
    """Tell which outputs of `(..., time, outputs)` may lack a value between two others."""
    if checks.is_traced(y):
        return np.ones(y.shape[-1], bool)
    seen = ~np.isnan(np.asarray(y))
    run_starts = np.diff(seen, axis=-2, prepend=False) & seen
    return (run_starts.sum(-2) > 1).reshape(-1, y.shape[-1]).any(0)
