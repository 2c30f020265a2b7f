"""Searches of separate series, dealt into blocks, with a runner for each of their stages."""

from __future__ import annotations

import functools
import math

import numpy as np

from jssm.batch import devices, padding
from jssm.batch.job import Job
from jssm.batch.scheduler import Arguments, Block, Report
from jssm.batch.searches import rounds
from jssm.batch.searches.hosted import HostedStages, Runners
from jssm.data.dataset import Dataset
from jssm.estimation.estimator import Estimate, Estimator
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


def _search(
    estimator: Estimator, width: int, total: int, arguments: tuple[PyTree, ...], report: Report
) -> tuple[Estimate, np.ndarray]:
    """Search one block of `total` series, by the runners that suit them all."""
    (series,) = arguments
    return rounds.search(HostedStages(Runners.of(estimator, series, width, total), series), report)
