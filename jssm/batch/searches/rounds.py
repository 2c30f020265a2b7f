"""The loop that runs every search of a batch: in rounds of a few steps, until each has ended.

Between rounds, finished searches give up their places in the chunk to waiting ones, the bar moves,
and an interrupted job stops.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import jax
import numpy as np

from jssm.batch import chunks
from jssm.batch.scheduler import Report
from jssm.estimation.estimator import Estimator, Search, best_start
from jssm.estimation.status import RUNNING
from jssm.kalman.timeline import index_tree
from jssm.typing import PyTree

_Result = TypeVar("_Result", covariant=True)

# Fewer steps in a round waste less on finished searches, and more save calls.
STEPS = 6


class Stages(Protocol[_Result]):
    """How to begin, advance and finish the searches of some series."""

    @property
    def width(self) -> int:
        """The most searches that a round can take."""

    def init(self) -> Search:
        """Return all searches, as NumPy arrays of the shape `(series, starts, ...)`."""

    def advance(self, searches: Search, owners: np.ndarray) -> Search:
        """Take some searches through one round. `owners` says which series each belongs to."""

    def finish(self, winners: Search) -> _Result:
        """Return the result, given each series' best search."""


def search(stages: Stages[_Result], report: Report) -> _Result:
    """Run all searches to their end, and return the result of each series' best."""
    searches = stages.init()
    count, starts = searches.status.shape
    searches = jax.tree.map(lambda x: x.reshape(count * starts, *x.shape[2:]), searches)
    reported = 0
    while True:
        running = searches.status == RUNNING
        finished = count - int(running.reshape(count, starts).any(1).sum())
        report(finished - reported)
        reported = finished
        if finished == count:
            break
        chosen = np.flatnonzero(running)[: stages.width]
        chunks.put(searches, chosen, stages.advance(index_tree(searches, chosen), chosen // starts))

    best = best_start(searches.value.reshape(count, starts), searches.status.reshape(count, starts))
    return stages.finish(index_tree(searches, starts * np.arange(count) + best))


@dataclasses.dataclass(frozen=True)
class JointStages(Generic[_Result]):
    """The stages of one estimate that all series make together. Its starts take turns.

    Attributes:
        begin: returns the searches, along a first axis of starts.
        move: takes one search through a round.
        end: returns the result, given the best search.
    """

    begin: Callable[[], Search]
    move: Callable[[Search], Search]
    end: Callable[[Search], _Result]
    width = 1

    def init(self) -> Search:
        return _with_first_axis(self.begin())

    def advance(self, searches: Search, owners: np.ndarray) -> Search:
        return _with_first_axis(self.move(index_tree(searches, 0)))

    def finish(self, winners: Search) -> _Result:
        return self.end(index_tree(winners, 0))


def _with_first_axis(search: Search) -> Search:
    return jax.tree.map(lambda x: np.array(x)[None], search)


# An estimator's methods as plain functions, which can key a cache of programs.


def init(estimator: Estimator, series: PyTree) -> tuple[PyTree, Search]:
    """Return `Estimator.init`."""
    return estimator.init(series)


def advance(estimator: Estimator, data: PyTree, search: Search) -> Search:
    """Return a search after one round."""
    return estimator.advance(data, search, STEPS)


def finish(estimator: Estimator, data: PyTree, search: Search) -> PyTree:
    """Return `Estimator.finish`."""
    return estimator.finish(data, search)
