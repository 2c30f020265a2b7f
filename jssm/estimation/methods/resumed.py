"""Maximum likelihood in which series resume from earlier estimates, if they have any.

One search begins at the earlier estimate. If some of its parameters lie on the edge of their range,
as a variance of zero does, a second peak may have risen further in. So a second search begins with
those well inside. It is given up if they return, since it would then only repeat the first.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jssm.estimation.estimator import Search
from jssm.estimation.methods.mle import MaximumLikelihood, Point
from jssm.estimation.series import Prepared, Series
from jssm.estimation.status import RUNNING, Status
from jssm.typing import PyTree

# A free number is on the edge if it is nearer to it than this. A search has no gradient there, so
# the first one starts at this distance.
_EDGE = 0.03
# Where the second search starts, and within what distance it has returned.
_INSIDE, _RETURNED = 0.5, 0.1
# For an edge that is not at zero, the two searches start at these multiples of the free number.
_NEAR_MULTIPLE, _FAR_MULTIPLE = 0.85, 0.5


class _State(NamedTuple):
    """An `MLEState`, and the free numbers whose return to the edge ends the search."""

    minimiser: PyTree
    best: Point
    is_watched: Array


@dataclasses.dataclass(frozen=True)
class Resumed(MaximumLikelihood):
    """The searches from `Series.start`; or the usual ones, in a series whose start is NaN.

    Attributes:
        most_starts: how many searches a series gets at most, or None for as many as usual.
    """

    most_starts: int | None = None

    @classmethod
    def of(cls, estimator: MaximumLikelihood, most_starts: int | None = None) -> Resumed:
        """Return the estimator that otherwise does the same."""
        return cls(estimator.problem, estimator.max_iterations, estimator.minimiser, most_starts)

    def opening(self, series: Series) -> tuple[Series, Prepared, Array]:
        series, data, (earlier, *_) = super().opening(series)
        problem = self.problem
        usual = problem.starts(series._replace(start=None), data)[: self.most_starts]
        is_on_edge = problem.margins(earlier) < _EDGE
        near = jnp.where(problem.positive, _EDGE, _NEAR_MULTIPLE * earlier)
        far = jnp.where(problem.positive, _INSIDE, _FAR_MULTIPLE * earlier)
        is_second = (jnp.arange(len(usual)) == 1)[:, None]
        own = jnp.where(is_on_edge, jnp.where(is_second, far, near), earlier)
        return series, data, jnp.where(_resumes(series), own, usual)

    def init(self, series: Series) -> tuple[Prepared, Search]:
        series, data, starts = self.opening(series)
        searches = self.searches_from(starts, series, data)
        (minimiser, best), resumes = searches.inner, _resumes(series)
        is_watched = resumes & (starts != starts[0])
        # A search that starts just where the first does is spare.
        is_spare = resumes & ~is_watched.any(axis=1) & (jnp.arange(len(starts)) > 0)
        status = jnp.where(is_spare, jnp.int32(Status.EMPTY), searches.status)
        return data, searches._replace(status=status, inner=_State(minimiser, best, is_watched))

    def step(self, data: Prepared, search: Search) -> Search:
        is_watched, search = search.inner.is_watched, super().step(data, search)
        minimiser, best = search.inner
        is_back = self.problem.margins(best.position) < _RETURNED
        has_returned = is_watched.any() & (is_back | ~is_watched).all() & (search.status == RUNNING)
        return Search(
            jnp.where(has_returned, jnp.int32(Status.STALLED), search.status),
            jnp.where(has_returned, jnp.inf, search.value),
            search.iterations,
            _State(minimiser, best, is_watched),
        )


def _resumes(series: Series) -> Array:
    """Tell whether the series has an earlier estimate."""
    are_finite = [jnp.isfinite(values).all() for values in (series.start or {}).values()]
    return jnp.array([bool(series.start), *are_finite]).all()
