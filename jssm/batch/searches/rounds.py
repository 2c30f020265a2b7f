"""The loop that runs every search of a batch: in rounds of a few steps, until each has ended.

Between rounds, finished searches give up their places in the chunk to waiting ones, the bar moves,
and an interrupted job stops. The loop sees nothing of the searches but a count, so they may be
kept on the host or on a device.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp

from jssm.batch.scheduler import Report
from jssm.estimation.estimator import Estimate, Estimator, Search, best_start, has_one_peak
from jssm.estimation.series import Series
from jssm.estimation.status import Status
from jssm.kalman.timeline import index_tree
from jssm.typing import PyTree

_Result = TypeVar("_Result", covariant=True)

# Fewer steps in a round waste less on finished searches, and more save calls.
STEPS = 6


class Finished(NamedTuple):
    """What the searches of a series, or of each of several, came to."""

    estimate: Estimate
    is_accurate: PyTree  # as in `Estimator.finish`
    has_one_peak: PyTree


class Stages(Protocol[_Result]):
    """The searches of some series, from all their starts. Those of a pool count as one series'."""

    @property
    def count(self) -> int:
        """How many series there are."""

    def init(self) -> int:
        """Begin all searches, and return how many series have one running."""

    def advance(self) -> int:
        """Take a chunk of running searches through one round, and return that number again."""

    def finish(self) -> _Result:
        """Return the result of each series' best search."""


def search(stages: Stages[_Result], report: Report) -> _Result:
    """Run all searches to their end, and return the result of each series' best."""
    unfinished = stages.init()
    report(stages.count - unfinished)
    while unfinished > 0:
        before, unfinished = unfinished, stages.advance()
        report(before - unfinished)
    return stages.finish()


# An estimator's methods as plain functions, which can key a cache of programs.


def init(estimator: Estimator, series: PyTree) -> tuple[PyTree, Search]:
    """Return `Estimator.init`."""
    return estimator.init(series)


def init_padded(estimator: Estimator, series: Series) -> tuple[PyTree, Search]:
    """Return `Estimator.init`, with as many searches from a user's start as from the usual ones.

    Both kinds then share their later programs. The added searches have ended, and cannot win.
    """
    data, searches = estimator.init(series)
    if series.start is None or len(searches.status) > 1:
        return data, searches
    count = estimator.usual_search_count(series)
    padded = jax.tree.map(lambda x: x.repeat(count, axis=0), searches)
    is_added = jnp.arange(count) > 0
    return data, padded._replace(
        status=jnp.where(is_added, jnp.int32(Status.EMPTY), padded.status),
        value=jnp.where(is_added, jnp.inf, padded.value),
    )


def advance(estimator: Estimator, data: PyTree, search: Search) -> Search:
    """Return a search after one round."""
    return estimator.advance(data, search, STEPS)


def finish(estimator: Estimator, data: PyTree, search: Search) -> PyTree:
    """Return `Estimator.finish`."""
    return estimator.finish(data, search)


def finish_best(estimator: Estimator, data: PyTree, searches: Search) -> PyTree:
    """Return `Estimator.finish` for the best of a series' searches."""
    best = best_start(searches.value, searches.status)
    return estimator.finish(data, index_tree(searches, best))


def finish_series(estimator: Estimator, data: PyTree, searches: Search) -> Finished:
    """Return all that a batch keeps of a series' searches."""
    estimate, is_accurate = finish_best(estimator, data, searches)
    return Finished(estimate, is_accurate, has_one_peak(searches.value))
