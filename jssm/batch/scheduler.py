"""Running blocks of series: on the job's own threads, or on the user's executor.

All work on a batch passes through here. A block is what one thread or one worker takes. It needs
nothing but its own arrays, so it can run anywhere. A runner then takes it a chunk at a time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jssm.batch import executors
from jssm.batch.job import Job
from jssm.typing import PyTree

# Is told how many more series are finished. It raises an error if the job was interrupted.
Report = Callable[[int], None]
# Gives the arrays of some rows of a batch, padded to a length.
Arguments = Callable[[np.ndarray, int], tuple[PyTree, ...]]


class Block(NamedTuple):
    """Some series of one padded length, and what is to be done with them."""

    rows: np.ndarray
    length: int
    function: Callable[[tuple[PyTree, ...], Report], PyTree]  # of the block's arrays
    holds_python: bool = False  # as in `Runner`


def run(job: Job, blocks: Sequence[Block], arguments: Arguments) -> Iterator[tuple[Block, PyTree]]:
    """Yield each block with its result, in order, and count its series on the job's bar.

    A block's arrays are made only when its turn comes.
    """
    if job.executor is None:
        holds_python = all(block.holds_python for block in blocks)
        results = job.map(lambda block: _run_here(job, block, arguments), blocks, holds_python)
        yield from zip(blocks, results, strict=True)
        return
    calls = ((block.function, (arguments(block.rows, block.length), _ignore)) for block in blocks)
    for block, result in zip(blocks, executors.run(job.executor, calls, job.dtype), strict=True):
        job.report(len(block.rows))
        yield block, result


def _run_here(job: Job, block: Block, arguments: Arguments) -> PyTree:
    """Run a block, and at its end count the series that it has not reported on the way."""
    unreported = len(block.rows)

    def report(finished: int) -> None:
        nonlocal unreported
        unreported -= finished
        job.report(finished)

    result = block.function(arguments(block.rows, block.length), report)
    job.report(unreported)
    return result


def _ignore(finished: int) -> None:
    """Stand in for the report of a block on an executor, which cannot reach the bar."""
