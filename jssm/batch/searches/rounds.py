"""Running an estimator on one block of series, in rounds. A block needs nothing but its arrays."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jssm.batch import chunks, devices, runners
from jssm.batch.job import Job
from jssm.batch.runners import Runner, Work
from jssm.estimation.estimator import Estimate, Estimator, Search, best_start
from jssm.estimation.series import Series
from jssm.estimation.status import RUNNING
from jssm.kalman.timeline import index_tree
from jssm.typing import PyTree

# Steps between refills of a chunk: fewer waste less on finished searches, more save dispatches.
_ROUND = 6


class Stages(NamedTuple):
    """An estimator, ready to run on series of one length."""

    init: Runner
    advance: Runner  # by one round
    finish: Runner

    @classmethod
    def of(cls, estimator: Estimator, series: Series, width: int, total: int) -> "Stages":
        """Return the stages for `total` such series, which XLA would take `width` at a time."""
        init, width = Work(_init, estimator), width + -width % len(devices.local())
        data, searches = runners.zeros(init, index_tree(series, slice(1)))
        later, lanes = (data, index_tree(searches, np.s_[:, 0])), total * searches.status.shape[1]
        rounds = estimator.effort * estimator.typical_steps / _ROUND
        return cls(
            Runner.of(init, (series,), width, total, estimator.effort),
            Runner.of(Work(_advance, estimator), later, width, lanes, rounds),
            Runner.of(Work(_finish, estimator), later, width, total),
        )

    def compile(self, series: Series, job: Job) -> None:
        """Compile side by side the programs that `fit` would compile one after another."""
        data, searches = runners.zeros(self.init.work, series)
        later = data, index_tree(searches, np.s_[:, 0])  # Zero is a finished search.
        calls = [(self.advance, later), (self.init, (series,)), (self.finish, later)]
        if len(devices.local()) == 1:
            list(job.map(lambda x: x[0](*x[1]), [x for x in calls if not x[0].is_ready(*x[1])]))


def fit(
    estimator: Estimator,
    series: Series,
    width: int,
    total: int,
    report: Callable[[int], None] | None = None,
) -> tuple[Estimate, np.ndarray]:
    """Return each series' estimate, and whether its likelihood was accurate.

    `total` counts the series of all blocks.
    """
    count = len(series.y)
    with jax.enable_x64(series.y.dtype == np.float64):
        init, advance, finish = Stages.of(estimator, series, width, total)
        data, searches = init(series)
        starts, take = searches.status.shape[1], devices.resident(data)
        searches = jax.tree.map(lambda x: x.reshape(count * starts, *x.shape[2:]), searches)
        lanes, reported = np.arange(count * starts), 0
        while True:
            running = searches.status == RUNNING
            if report is not None:
                finished = count - int(running.reshape(-1, starts).any(1).sum())
                report(finished - reported)
                reported = finished
            if not running.any():
                break
            # Each round takes the first searches that still run, so a finished one frees its place.
            index = lanes[running][: advance.width]
            chunk = np.resize(index, max(len(index), advance.fewest))
            moved = advance.chunk(take(chunk // starts), index_tree(searches, chunk))
            chunks.put(searches, index, jax.tree.map(lambda x: np.asarray(x)[: len(index)], moved))  # noqa: B023

        best = best_start(searches.value.reshape(-1, starts), searches.status.reshape(-1, starts))
        winners = index_tree(searches, lanes[::starts] + best)
        return finish(data, winners)


def _init(estimator: Estimator, series: Series) -> PyTree:
    return estimator.init(series)


def _advance(estimator: Estimator, data: PyTree, search: Search) -> Search:
    return estimator.advance(data, search, _ROUND)


def _finish(estimator: Estimator, data: PyTree, search: Search) -> PyTree:
    return estimator.finish(data, search)
