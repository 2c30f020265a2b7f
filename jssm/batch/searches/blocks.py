"""Searches of separate series, dealt into blocks.

On a single CPU, a block's searches are kept in NumPy (`hosted.py`), which leaves least to compile.
On an accelerator, or on several devices, they stay there (`resident.py`).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jssm.batch import chunks, devices, padding, shortage
from jssm.batch.job import Job
from jssm.batch.scheduler import Arguments, Block, Report
from jssm.batch.searches import resident, rounds
from jssm.batch.searches.hosted import HostedStages, Runners
from jssm.batch.searches.resident import Layout, ResidentStages
from jssm.data.dataset import Dataset
from jssm.estimation.estimator import Estimator
from jssm.estimation.series import Series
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
    for length, own_rows in padding.buckets(data, rows, model, spare=spare):
        is_uneven = data.columns.times is not None
        bucket = _Bucket(estimator, len(own_rows), length, is_uneven, job.workers)
        width, holds_python = bucket.width(), False
        if job.executor is None:
            (example,) = arguments(own_rows[:1], length)
            width = shortage.affordable(shortage.Task(estimator, example), width)
            holds_python = bucket.prepare(example, width, job)
        count = bucket.block_count(width, 1 if holds_python else job.workers)
        # The rows are dealt in turn, so that every block gets its share of the hard series.
        for i in range(count):
            blocks.append(Block(own_rows[i::count], length, bucket.search, holds_python))
    return blocks


class _Bucket(NamedTuple):
    """The search of `total` series of one padded length. All its blocks use the same programs.

    Its methods go by the devices where they are called, which may be on an executor's worker.
    """

    estimator: Estimator
    total: int
    length: int
    is_uneven: bool
    workers: int

    @property
    def _search_count(self) -> int:
        """About how many searches there are: two starts for each series, or one set of chains."""
        return 2 * self.total if self.estimator.copies == 1 else self.total

    def width(self) -> int:
        """Return the width of XLA's chunks, unless memory should prove short."""
        problem, copies = self.estimator.problem, self.estimator.copies
        if copies == 1 and devices.backend() == "native":
            floats = problem.form.native_memory(problem, self.length, self.is_uneven)
        else:
            floats = problem.scan_memory(copies, self.length)
        searches_each = self._search_count // min(self.workers, self.total)
        return devices.width(searches_each, floats, inner_search=problem.model.family is not None)

    def layout(self, width: int) -> Layout:
        """Return what each device holds of a block: one chunk of series, or else a few."""
        # At a width of 1, no search waits for another, and memory may be short.
        needs_one_chunk = width == 1 or self.total <= width * len(devices.local())
        return Layout(width, places=width if needs_one_chunk else _FEWEST_CHUNKS * width)

    def block_count(self, width: int, workers: int) -> int:
        """Return into how many blocks to deal the series: as many for each worker, if possible."""
        if devices.is_host():
            # The matrix that a search keeps counts toward the size of its series.
            size = self.length + self.estimator.problem.size**2 // 8
            largest = max(_BLOCK_VALUES / size, _FEWEST_CHUNKS * width)
        else:
            largest = self.layout(width).capacity
        evenly = math.ceil(self.total / largest / workers) * workers
        chunk_count = math.ceil(self._search_count / (width * len(devices.local())))
        return min(evenly, chunk_count, self.total)

    def prepare(self, example: Series, width: int, job: Job) -> bool:
        """Compile side by side the programs that a search would compile one after another.

        Returns:
            Whether the search `holds_python`, as a `Runner` may.
        """
        if devices.is_host():
            own_runners = Runners.of(self.estimator, example, width, self.total)
            calls = own_runners.first_calls(example)
            holds_python = own_runners.advance.holds_python
        else:
            calls = resident.first_calls(self.estimator, self.layout(width), example)
            holds_python = False
        with shortage.ignored():  # The first block meets it again, and narrows its chunks.
            list(job.map(lambda call: call(), calls))
        return holds_python

    def search(self, arguments: tuple[PyTree, ...], report: Report) -> rounds.Finished:
        """Search one block, in chunks as wide as memory allows."""
        (series,) = arguments
        reported = 0

        def count(finished: int) -> None:
            nonlocal reported
            reported += finished
            report(finished)

        def attempt(width: int) -> rounds.Finished:
            if reported:  # An attempt that ran out of memory has finished nothing.
                count(-reported)
            return self._search_at(width, series, count)

        return shortage.narrowing(shortage.Task(self.estimator, series), self.width(), attempt)

    def _search_at(self, width: int, series: Series, report: Report) -> rounds.Finished:
        estimator = self.estimator
        if devices.is_host():
            own_runners = Runners.of(estimator, series, width, self.total)
            return rounds.search(HostedStages(own_runners, series), report)
        layout = self.layout(width)
        resident.require_room(estimator, layout, series)
        # There are several parts only if the block was cut for a wider chunk, or for other devices.
        parts = chunks.split(np.arange(len(series.y)), layout.capacity)
        return chunks.joined(
            rounds.search(ResidentStages(estimator, layout, index_tree(series, rows)), report)
            for rows in parts
        )
