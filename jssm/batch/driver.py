"""The one loop that runs any estimator on any number of series."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jssm.batch import chunks
from jssm.batch.chunks import Job
from jssm.batch.panel import Panel
from jssm.estimation.estimator import Estimate, Estimator, best_start
from jssm.estimation.problem import Series
from jssm.estimation.status import RUNNING
from jssm.kalman.timeline import pick

# Steps between refills of a chunk: fewer waste less on finished searches, more save dispatches.
_ROUND = 6
# The most observations that one task holds.
_BLOCK_VALUES = 2**18


class Block(NamedTuple):
    """Series of one padded length, for one worker."""

    rows: np.ndarray
    length: int
    width: int


def estimate_all(estimator: Estimator, panel: Panel, job: Job) -> Estimate:
    """Fit every series: on the tuned path where it applies and is accurate, else in general."""
    pending = np.ones(len(panel), bool)
    paths = [(estimator, panel, pending)]
    if estimator.problem.model._reduced_form is not None:
        # With unit roots and a stationary rest, NaN at either end leave the likelihood unchanged.
        paths.insert(0, (estimator.on_path(tuned=True), *panel.trimmed()))
    results = None
    for path, source, eligible in paths:
        blocks = _blocks(path, source, np.flatnonzero(eligible))
        list(job.map(lambda task: task(), _compilations(path, blocks, job.dtype)))
        work = functools.partial(_fit_block, path, source, job)
        for block, (estimate, trusted) in zip(blocks, job.map(work, blocks), strict=True):
            if results is None:
                results = pick(estimate, np.zeros(len(panel), int))
            chunks.put(results, block.rows, estimate)
            pending[block.rows] = ~trusted
            job.report(-int((~trusted).sum()))
    assert results is not None
    return results


def _blocks(estimator: Estimator, panel: Panel, rows: np.ndarray) -> list[Block]:
    problem, blocks = estimator.problem, []
    states = problem.model._states + 1
    # Longest first: a chunk costs as much as its longest series.
    rows = rows[np.argsort(-panel.lengths[rows], kind="stable")]
    for length, bucket in panel.buckets(rows, problem.model._diffuse_states + 1):
        # What a gradient stores. The general filter's history is cut short by checkpoints.
        history = min(length, max(2**18 // states**2, 2 * math.isqrt(length)))
        numbers = 6 * length * states + (0 if problem.tuned else 8 * history * states**2)
        width = chunks.width(2 * len(bucket), numbers)
        count = max(
            min(chunks.cores(), math.ceil(len(bucket) / width)),
            math.ceil(len(bucket) * length / _BLOCK_VALUES / chunks.cores()) * chunks.cores(),
        )
        count = 1 if len(bucket) < width else min(count, len(bucket))
        # Dealt in turn, so that every block gets its share of the hard series.
        blocks += [Block(bucket[i::count], length, width) for i in range(count)]
    return blocks


def _compilations(
    estimator: Estimator, blocks: list[Block], dtype: Any
) -> list[Callable[[], None]]:
    """Return a task for each program that the blocks need, so that these compile side by side."""
    return [
        functools.partial(_compile, program, estimator, length, width, dtype)
        for length, width in {(block.length, block.width) for block in blocks}
        for program in (_init, _advance, _finish)
    ]


@functools.lru_cache(maxsize=1024)
def _compile(program: Any, estimator: Estimator, length: int, width: int, dtype: Any) -> None:
    arguments: Any = [Series(np.zeros((width, length), dtype), np.zeros(width, np.int32))]
    if program is not _init:
        data, searches = jax.tree.map(
            lambda x: np.zeros(x.shape, x.dtype), _init.eval_shape(estimator, *arguments)
        )
        arguments = data, pick(searches, np.s_[:, 0])
    program(estimator, *arguments)


def _fit_block(
    estimator: Estimator, panel: Panel, job: Job, block: Block
) -> tuple[Estimate, np.ndarray]:
    rows, length, width = block
    with np.errstate(over="ignore"):
        y = panel.padded(rows, length).astype(job.dtype)
    series = Series(y, panel.lengths[rows].astype(np.int32))
    data, searches = chunks.call_all(functools.partial(_init, estimator), (series,), width)
    starts = searches.status.shape[1]
    searches = jax.tree.map(lambda x: x.reshape(len(rows) * starts, *x.shape[2:]), searches)

    # Each round takes the first searches that still run, so a finished one frees its place.
    def advance(index: np.ndarray, search: Any) -> Any:
        return _advance(estimator, pick(data, index // starts), search)

    lanes, reported = np.arange(len(searches.status)), 0
    while True:
        running = searches.status == RUNNING
        finished = len(rows) - int(running.reshape(-1, starts).any(1).sum())
        job.report(finished - reported)
        reported = finished
        if not running.any():
            break
        index = lanes[running][:width]
        chunks.put(searches, index, chunks.call(advance, (lanes, searches), index, width))

    best = best_start(searches.value.reshape(-1, starts), searches.status.reshape(-1, starts))
    winners = pick(searches, lanes[::starts] + best)
    return chunks.call_all(functools.partial(_finish, estimator), (data, winners), width)


@chunks.program("estimator")
def _init(estimator: Estimator, series: Series) -> Any:
    return jax.vmap(estimator.init)(series)


@chunks.program("estimator")
def _advance(estimator: Estimator, data: Any, search: Any) -> Any:
    return jax.vmap(functools.partial(estimator.advance, limit=_ROUND))(data, search)


@chunks.program("estimator")
def _finish(estimator: Estimator, data: Any, search: Any) -> Any:
    return jax.vmap(estimator.finish)(data, search)
