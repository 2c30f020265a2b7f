"""Applying a function of one series, once, to each series of a batch."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from jssm.batch import chunks, devices, runners, scheduler, shortage
from jssm.batch.job import Job
from jssm.batch.runners import Runner, Work
from jssm.batch.scheduler import Arguments, Block, Report
from jssm.typing import PyTree

# A block for an executor works through about this many floats.
_BLOCK_FLOATS = 2**24


def over_buckets(
    job: Job,
    work: Work,
    buckets: Iterable[tuple[int, np.ndarray]],
    arguments: Arguments,
    floats: Callable[[int], int],
    unwanted: np.ndarray | None = None,
) -> Iterator[tuple[Block, PyTree]]:
    """Yield blocks of series, each with the work's results for it, until all are done.

    Args:
        buckets: each padded length, with its rows.
        arguments: gives those of the work, for some rows and their length.
        floats: gives the memory that XLA needs for a series of some length.
        unwanted: a mask of the rows whose results may be zeros.
    """
    blocks = []
    for length, rows in buckets:
        width = devices.width(len(rows), floats(length))
        apply = functools.partial(_apply, work, floats(length), len(rows))
        if job.executor is None:
            runner = Runner.of(work, arguments(rows[:1], length), width, len(rows))
            size, holds_python = runner.width, runner.holds_python
        else:
            even_share = math.ceil(len(rows) / job.workers)
            size, holds_python = max(min(even_share, _BLOCK_FLOATS // floats(length)), width), False
        for part in chunks.split(rows, size):
            is_idle = unwanted is not None and unwanted[part].all()
            function = functools.partial(_zeros, work) if is_idle else apply
            blocks.append(Block(part, length, function, holds_python))
    return scheduler.run(job, blocks, arguments)


def _apply(work: Work, floats: int, total: int, arguments: tuple[PyTree, ...], _: Report) -> PyTree:
    """Return the results of one block of `total` series, by the runner that suits them all."""

    def attempt(width: int) -> PyTree:
        runner = Runner.of(work, arguments, width, total)
        runner.require_room(*arguments)
        return runner(*arguments)

    return shortage.narrowing(shortage.Task(work, arguments), devices.width(total, floats), attempt)


def _zeros(work: Work, arguments: tuple[PyTree, ...], _: Report) -> PyTree:
    return runners.zeros(work, *arguments)
