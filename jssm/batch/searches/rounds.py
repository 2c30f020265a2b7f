"""The loop that runs every search of a batch: in rounds of a few steps, until each has ended.

Between rounds, finished searches give up their places in the chunk to waiting ones, the bar moves,
and an interrupted job stops. The loop sees nothing of the searches but a count, so they may be
kept on the host or on a device.
"""

from __future__ import annotations

from typing import Protocol, TypeVar

from jssm.batch.scheduler import Report
from jssm.estimation.estimator import Estimator, Search
from jssm.typing import PyTree

_Result = TypeVar("_Result", covariant=True)

# Fewer steps in a round waste less on finished searches, and more save calls.
STEPS = 6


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


def advance(estimator: Estimator, data: PyTree, search: Search) -> Search:
    """Return a search after one round."""
    return estimator.advance(data, search, STEPS)


def finish(estimator: Estimator, data: PyTree, search: Search) -> PyTree:
    """Return `Estimator.finish`."""
    return estimator.finish(data, search)
