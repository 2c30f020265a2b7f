"""Searches of separate series, dealt into blocks, with a runner for each of their stages."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from jssm.batch import chunks, devices, padding, runners
from jssm.batch.job import Job
from jssm.batch.runners import Runner, Work
from jssm.batch.scheduler import Arguments, Block, Report
from jssm.batch.searches import rounds
from jssm.data.dataset import Dataset
from jssm.estimation.estimator import Estimate, Estimator, Search, best_start
from jssm.estimation.series import Series
from jssm.estimation.status import RUNNING
from jssm.kalman.timeline import index_tree
from jssm.typing import PyTree

# A block holds at most this many observations, unless that would leave it under so many chunks.
_BLOCK_VALUES, _FEWEST_CHUNKS = 2**18, 4


def blocks_of(
    estimator: Estimator, data: Dataset, rows: np.ndarray, arguments: Arguments, job: Job
) -> list[Block]:
    """Return the blocks that search these rows.

    The result of each is its series' estimates, and whether each one's likelihood was accurate.
    """
    model, blocks = estimator.problem.model, []
    spare = padding.spare_steps(model, data) if estimator.needs_only_scores else 0
    for length, bucket in padding.buckets(data, rows, model, spare=spare):
        width = _width(estimator, data, length, len(bucket), job.workers)
        holds_python = False
        if job.executor is None:
            (example,) = arguments(bucket[:1], length)
            own_runners = Runners.of(estimator, example, width, len(bucket))
            own_runners.compile(example, job)
            holds_python = own_runners.advance.holds_python
        count = _block_count(
            estimator, len(bucket), length, width, 1 if holds_python else job.workers
        )
        function = functools.partial(_search, estimator, width, len(bucket))
        # The rows are dealt in turn, so that every block gets its share of the hard series.
        blocks += [Block(bucket[i::count], length, function, holds_python) for i in range(count)]
    return blocks


def _search_count(estimator: Estimator, count: int) -> int:
    """Return about how many searches `count` series make: two starts each, or one set of chains."""
    return 2 * count if estimator.copies == 1 else count


def _width(estimator: Estimator, data: Dataset, length: int, count: int, workers: int) -> int:
    """Return the width of XLA's chunks for a bucket of `count` series."""
    problem = estimator.problem
    if estimator.copies == 1 and devices.backend() == "native":
        floats = problem.form.native_memory(problem, length, data.columns.times is not None)
    else:
        floats = problem.scan_memory(estimator.copies, length)
    searches_each = _search_count(estimator, count) // min(workers, count)
    return devices.width(searches_each, floats, inner_search=problem.model.family is not None)


def _block_count(estimator: Estimator, count: int, length: int, width: int, workers: int) -> int:
    """Return into how many blocks to deal `count` series: as many for each worker, if possible."""
    # The matrix that a search keeps counts toward the size of its series.
    size = length + estimator.problem.size**2 // 8
    largest = max(_BLOCK_VALUES / size, _FEWEST_CHUNKS * width)
    evenly = math.ceil(count / largest / workers) * workers
    chunk_count = math.ceil(_search_count(estimator, count) / width)
    return min(evenly, chunk_count, count)


class Runners(NamedTuple):
    """The runner of each of an estimator's stages, for series of one length."""

    init: Runner
    advance: Runner
    finish: Runner

    @classmethod
    def of(cls, estimator: Estimator, series: Series, width: int, total: int) -> Runners:
        """Return the runners for `total` such series, which XLA would take `width` at a time."""
        device_count = len(devices.local())
        width = math.ceil(width / device_count) * device_count
        init = Work(rounds.init, estimator)
        data, searches = runners.zeros(init, index_tree(series, slice(1)))
        example = data, index_tree(searches, np.s_[:, 0])
        search_count = total * searches.status.shape[1]
        round_count = estimator.effort * estimator.typical_steps / rounds.STEPS
        return cls(
            Runner.of(init, (series,), width, total, estimator.effort),
            Runner.of(Work(rounds.advance, estimator), example, width, search_count, round_count),
            Runner.of(Work(rounds.finish, estimator), example, width, total),
        )

    def compile(self, series: Series, job: Job) -> None:
        """Compile side by side the programs that a search would compile one after another."""
        if len(devices.local()) > 1:
            return
        data, searches = runners.zeros(self.init.work, series)
        ended = index_tree(searches, np.s_[:, 0])  # A status of zero is CONVERGED.
        calls = [
            (self.advance, (data, ended)),
            (self.init, (series,)),
            (self.finish, (data, ended)),
        ]
        first_calls = [
            functools.partial(runner, *arguments)
            for runner, arguments in calls
            if not runner.is_ready(*arguments)
        ]
        list(job.map(lambda call: call(), first_calls))


class _BlockStages:
    """The `rounds.Stages` of one block, whose data and searches are NumPy's arrays."""

    _data: PyTree
    _searches: Search  # of all series, along one axis

    def __init__(self, own_runners: Runners, series: Series) -> None:
        self.count = len(series.y)
        self._runners, self._series = own_runners, series

    def init(self) -> int:
        self._data, searches = self._runners.init(self._series)
        total = searches.status.size
        self._searches = jax.tree.map(lambda x: x.reshape(total, *x.shape[2:]), searches)
        return self._unfinished()

    def advance(self) -> int:
        runner, status = self._runners.advance, self._searches.status
        chosen = np.flatnonzero(status == RUNNING)[: runner.width]
        places = chunks.filled(chosen, runner.fewest)
        owners = places // self._starts
        advanced = runner.chunk(index_tree(self._data, owners), index_tree(self._searches, places))
        chunks.put(self._searches, chosen, index_tree(advanced, slice(len(chosen))))
        return self._unfinished()

    def finish(self) -> tuple[Estimate, np.ndarray]:
        searches, shape = self._searches, (self.count, self._starts)
        best = best_start(searches.value.reshape(shape), searches.status.reshape(shape))
        winners = index_tree(searches, self._starts * np.arange(self.count) + best)
        return self._runners.finish(self._data, winners)

    @property
    def _starts(self) -> int:
        return len(self._searches.status) // self.count

    def _unfinished(self) -> int:
        return int((self._searches.status == RUNNING).reshape(self.count, -1).any(1).sum())


def _search(
    estimator: Estimator, width: int, total: int, arguments: tuple[PyTree, ...], report: Report
) -> tuple[Estimate, np.ndarray]:
    """Search one block of `total` series, by the runners that suit them all."""
    (series,) = arguments
    return rounds.search(_BlockStages(Runners.of(estimator, series, width, total), series), report)
