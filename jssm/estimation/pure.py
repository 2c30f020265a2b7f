"""Fitting one series, or one pool, as a pure function that works under jit and vmap."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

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
from jssm.kalman.timeline import has_no_inner_gap, index_tree, kernel


class Found(NamedTuple):
    """An estimate, and whether it comes from a form of the likelihood that has a fallback."""

    estimate: Estimate
    by_shortcut: Array


def find(estimator: Estimator, series: Series) -> Found:
    """Fit the series. If a search from its start is in doubt, another follows."""
    return procedure.estimate(_OneSeries.of(estimator, series))


def estimate(estimator: Estimator, series: Series) -> Estimate:
    """Return the estimate that `find` gives."""
    return find(estimator, series).estimate


def estimate_once(estimator: Estimator, series: Series) -> Estimate:
    """Return the estimate, with the series' start taken on trust."""
    return procedure.in_best_form(_OneSeries.of(estimator, series)).estimate


def first_form(estimator: Estimator, series: Series) -> LikelihoodForm:
    """Return the form of the likelihood that is tried first."""
    return _OneSeries.of(estimator, series).form


@dataclasses.dataclass(frozen=True)
class _OneSeries(Searcher[Found]):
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
        return has_no_inner_gap(self.series.y)

    def search(self, form: LikelihoodForm, wanted: Mask) -> tuple[Found, Mask]:
        return _search(self.estimator.in_form(form), self.series, wanted)

    def review(self, result: Found, wanted: Mask) -> Review:
        problem = self.estimator.problem.without_shortcut()
        return _review(problem, Outcome.of(result.estimate), self.series)

    def replaced(self, old: Found, where: Mask, new: Callable[[], Found]) -> Found:
        if not checks.is_traced(where):
            return new()
        return loops.switch(where.astype(jnp.int32), [lambda: old, new])


_review = kernel("problem")(restart.review)


@kernel("estimator")
def _search(estimator: Estimator, series: Series, wanted: Mask) -> tuple[Found, Array]:
    """Take the searches from all starts to their end, side by side, and finish the best."""
    form = estimator.problem.form
    data, searches = estimator.init(form.trimmed(series))
    limit = jnp.where(wanted, estimator.max_iterations, 0)
    advance = functools.partial(estimator.advance, data, limit=limit, may_wait_long=True)
    searches = jax.vmap(advance)(searches)
    best = best_start(searches.value, searches.status)
    estimate, accurate = estimator.finish(data, index_tree(searches, best))
    return Found(estimate, jnp.asarray(form.fallback is not None)), accurate
