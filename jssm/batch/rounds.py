"""Running an estimator on one block of series, in rounds. A block needs nothing but its arrays."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from jssm.batch import chunks, devices
from jssm.batch.programs import Program, program
from jssm.estimation.estimator import Estimate, Estimator, Search, best_start
from jssm.estimation.problem import Series
from jssm.estimation.status import RUNNING
from jssm.kalman.timeline import index_tree
from jssm.typing import PyTree

# Steps between refills of a chunk: fewer waste less on finished searches, more save dispatches.
_ROUND = 6


def fit(
    estimator: Estimator, series: Series, width: int, report: Callable[[int], None] | None = None
) -> tuple[Estimate, np.ndarray]:
    """Return each series' estimate, and whether its likelihood was accurate."""
    count, width = len(series.y), width + -width % len(devices.local())
    with jax.enable_x64(series.y.dtype == np.float64):
        data, searches = chunks.call_all(functools.partial(_init, estimator), (series,), width)
        starts, take = searches.status.shape[1], devices.resident(data)
        searches = jax.tree.map(lambda x: x.reshape(count * starts, *x.shape[2:]), searches)

        def advance(index: np.ndarray, search: Search) -> PyTree:
            return _advance(estimator, take(index // starts), search)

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
            index = lanes[running][:width]
            chunks.put(searches, index, chunks.call(advance, (lanes, searches), index, width))

        best = best_start(searches.value.reshape(-1, starts), searches.status.reshape(-1, starts))
        winners = index_tree(searches, lanes[::starts] + best)
        return chunks.call_all(functools.partial(_finish, estimator), (data, winners), width)


def compile_for(estimator: Estimator, chunk: Series, job: chunks.Job) -> None:
    """Compile side by side the programs that `fit` would compile one after another."""

    def run(stage: Program[PyTree]) -> None:
        if stage is _init:
            _init(estimator, chunk)
            return
        data, searches = _init.zeros(estimator, chunk)
        stage(estimator, data, index_tree(searches, np.s_[:, 0]))  # zero is a finished search

    if len(devices.local()) == 1 and not _init.is_known(estimator, chunk):
        list(job.map(run, [_advance, _init, _finish]))


@program(static=1)
def _init(estimator: Estimator, series: Series) -> PyTree:
    return devices.over_series(estimator.init)(series)


@program(static=1)
def _advance(estimator: Estimator, data: PyTree, search: Search) -> PyTree:
    return devices.over_series(functools.partial(estimator.advance, limit=_ROUND))(data, search)


@program(static=1)
def _finish(estimator: Estimator, data: PyTree, search: Search) -> PyTree:
    return devices.over_series(estimator.finish)(data, search)
