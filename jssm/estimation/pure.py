"""Fitting one series, or one pool, as a pure function that works under jit and vmap."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jssm import checks
from jssm.estimation import procedure, restart
from jssm.estimation.estimator import Estimate, Estimator, best_start
from jssm.estimation.forms.form import LikelihoodForm
from jssm.estimation.procedure import Mask, Searcher
from jssm.estimation.restart import Outcome, Review
from jssm.estimation.series import Series, Survey
from jssm.kalman import loops
from jssm.kalman.timeline import index_tree, kernel


def estimate(estimator: Estimator, series: Series) -> Estimate:
    """Return the estimate. If a search from the series' start is in doubt, another follows."""
    return procedure.estimate(_OneSeries.of(estimator, series))


def estimate_once(estimator: Estimator, series: Series) -> Estimate:
    """Return the estimate, with the series' start taken on trust."""
    return procedure.in_best_form(_OneSeries.of(estimator, series))


@dataclasses.dataclass(frozen=True)
class _OneSeries(Searcher[Estimate]):
    """Under vmap every search runs for every series, but one that is not wanted takes no steps."""

    estimator: Estimator
    series: Series

    @classmethod
    def of(cls, estimator: Estimator, series: Series) -> Self:
        count, steps = series.y.shape[:2] if estimator.problem.pooled else (1, len(series.y))
        survey = Survey(
            values=lambda: [series.y],
            series_count=count,
            steps=steps,
            observed=series.y.size // count,
            uneven=series.inputs.gap is not None,
            weighted=series.inputs.relative_var is not None,
            penalised=bool(series.penalty),
        )
        return cls(estimator.suited_to(survey), series)

    @property
    def form(self) -> LikelihoodForm:
        return self.estimator.problem.form

    @property
    def has_start(self) -> bool:
        return self.series.start is not None

    def without_start(self) -> Self:
        return dataclasses.replace(self, series=self.series._replace(start=None))

    def gapless(self) -> Mask:
        y = self.series.y
        missing = jnp.isnan(y).reshape(len(y), -1).any(1)
        return ~(missing & (jnp.arange(len(y)) < self.series.length)).any()

    def search(self, form: LikelihoodForm, wanted: Mask) -> tuple[Estimate, Mask]:
        return _search(self.estimator.in_form(form), self.series, wanted)

    def review(self, result: Estimate, wanted: Mask) -> Review:
        return _review(self.estimator.problem.without_shortcut(), Outcome.of(result), self.series)

    def replaced(self, old: Estimate, where: Mask, new: Callable[[], Estimate]) -> Estimate:
        if not checks.is_traced(where):
            return new()
        return loops.switch(where.astype(jnp.int32), [lambda: old, new])


_review = kernel("problem")(restart.review)


@kernel("estimator")
def _search(estimator: Estimator, series: Series, wanted: Mask) -> tuple[Estimate, Array]:
    """Take the searches from all starts to their end, side by side, and finish the best."""
    data, searches = estimator.init(series)
    limit = jnp.where(wanted, estimator.max_iterations, 0)
    searches = jax.vmap(lambda search: estimator.advance(data, search, limit))(searches)
    best = best_start(searches.value, searches.status)
    return estimator.finish(data, index_tree(searches, best))
