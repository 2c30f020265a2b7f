"""The likelihood of a pool whose series have the same gaps, and so the same covariances."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np

from jssm import checks
from jssm.estimation.forms.filtering import filtered
from jssm.estimation.forms.form import Request
from jssm.estimation.forms.pooled import PooledForm
from jssm.estimation.series import Series, Survey
from jssm.kalman.engine import Likelihood
from jssm.kalman.native import library
from jssm.models.model import Model, Params

if TYPE_CHECKING:
    from jssm.estimation.problem import Problem

# The native kernel shares nothing, but is the quicker unless the series and states are this many.
_FEWEST_SERIES, _FEWEST_STATES = 64, 8


@dataclasses.dataclass(frozen=True)
class SameGapsForm(PooledForm):
    """The scans find the covariances and gains once for each chunk, and each series' own means."""

    @classmethod
    def suited_to(cls, problem: Problem, survey: Survey) -> Self | None:
        model, traits = problem.model, problem.model.traits
        if not problem.pooled or model.family or survey.uneven or survey.weighted:
            return None
        # Only the inputs of an equation are known to leave the covariances alone.
        if (traits.regressors or traits.max_steps) and model.equations_form is None:
            return None
        is_large = survey.series_count >= _FEWEST_SERIES and traits.states >= _FEWEST_STATES
        if library.current() == "native" and not is_large:
            return None
        return cls() if _have_same_gaps(survey) else None

    def _summed(self, model: Model, params: Params, pool: Series, request: Request) -> Likelihood:
        observed = ~jnp.isnan(pool.y).all(0)

        def of_one(series: Series) -> Likelihood:
            # A series that the pool leaves out is all NaN. It is filled in, and then not counted.
            filled = series._replace(y=jnp.where(observed, jnp.nan_to_num(series.y), jnp.nan))
            result = filtered(model, params, filled, request, observed.reshape(len(observed), -1))
            return jax.tree.map(lambda x: jnp.where(series.length > 0, x, 0), result)

        with library.forced("scan"):
            return self.total(of_one, pool)


def _have_same_gaps(survey: Survey) -> bool:
    """Tell whether all series that are not empty are seen to have values in the same places."""
    first, *other_lengths = survey.values()
    if other_lengths or checks.is_traced(first):
        return False
    seen = ~np.isnan(np.asarray(first)).reshape(len(first), -1)
    return bool((seen[seen.any(1)] == seen.any(0)).all())
