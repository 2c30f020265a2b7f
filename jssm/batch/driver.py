"""The one loop that runs any estimator on any number of series."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jssm.batch import chunks
from jssm.batch.chunks import Job
from jssm.batch.panel import SHORTEST_BUCKET, Panel
from jssm.estimation.estimator import Estimate, Estimator, best_start, can_be_tuned
from jssm.estimation.problem import Problem, Series
from jssm.estimation.status import RUNNING
from jssm.kalman.timeline import pick
from jssm.models.model import Model

# Steps between refills of a chunk: fewer waste less on finished searches, more save dispatches.
_ROUND = 6
# The most observations that one task holds.
_BLOCK_VALUES = 2**18
# The numbers of missing values for which the tuned path is compiled. Each costs it a column.
_GAPS = (0, 4, 16)

_compiled: set[int] = set()


class Block(NamedTuple):
    """Series of one padded length, for one worker."""

    rows: np.ndarray
    length: int
    width: int


class Route(NamedTuple):
    """A form of the likelihood, the series as it wants them, and which of them it can take."""

    problem: Problem
    panel: Panel
    eligible: np.ndarray


def routes(model: Model, panel: Panel) -> list[Route]:
    """Return the ways to a likelihood, fastest first. The last, the general filter, takes all."""
    general, columns = Route(Problem(model), panel, np.ones(len(panel), bool)), panel.columns
    if not can_be_tuned(model, columns.times is not None, columns.relative_var is not None):
        return [general]
    # With unit roots and a stationary rest, NaN at either end leave the likelihood unchanged.
    trimmed, missing = panel.trimmed()
    size = np.searchsorted(_GAPS, missing)
    return [
        *(Route(Problem(model, True, gaps), trimmed, size == i) for i, gaps in enumerate(_GAPS)),
        general,
    ]


def estimate_all(estimator: Estimator, panel: Panel, job: Job) -> tuple[Estimate, np.ndarray]:
    """Fit each series by the first route that is accurate for it. Return also which that was."""
    results, taken = None, np.full(len(panel), -1)
    for index, route in enumerate(routes(estimator.problem.model, panel)):
        routed = dataclasses.replace(estimator, problem=route.problem)
        blocks = _blocks(route, np.flatnonzero(route.eligible & (taken < 0)), estimator.copies)
        _compile(routed, route.panel, blocks, job)
        work = functools.partial(_fit_block, routed, route.panel, job)
        for block, (estimate, trusted) in zip(blocks, job.map(work, blocks), strict=True):
            if results is None:
                results = pick(estimate, np.zeros(len(panel), int))
            chunks.put(results, block.rows, estimate)
            taken[block.rows[trusted]] = index
            job.report(-int((~trusted).sum()))
    assert results is not None
    return results, taken


def buckets(route: Route, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Group series by padded length, longest first: a chunk costs as much as its longest."""
    rows = rows[np.argsort(-route.panel.lengths[rows], kind="stable")]
    return route.panel.buckets(rows, max(SHORTEST_BUCKET, route.problem.model._diffuse_states + 1))


def gradient_memory(problem: Problem, length: int) -> int:
    """Return about how many floats the gradient of one series needs."""
    states = problem.model._states + problem.model._outputs
    if problem.tuned:
        return 3 * length * (states + 3 * problem.gaps)
    # Checkpoints cut the history of covariances short.
    history = min(length, max(2**18 // states**2, 2 * math.isqrt(length)))
    return 6 * length * states * problem.model._outputs + 8 * history * states**2


def _blocks(route: Route, rows: np.ndarray, copies: int) -> list[Block]:
    blocks, cores, starts = [], chunks.cores(), 2 if copies == 1 else 1
    for length, bucket in buckets(route, rows):
        width = chunks.width(
            starts * len(bucket) // min(cores, len(bucket)),
            copies * gradient_memory(route.problem, length),
        )
        count = min(
            math.ceil(len(bucket) * length / _BLOCK_VALUES / cores) * cores,
            math.ceil(starts * len(bucket) / width),
            len(bucket),
        )
        # Dealt in turn, so that every block gets its share of the hard series.
        blocks += [Block(bucket[i::count], length, width) for i in range(count)]
    return blocks


def _compile(estimator: Estimator, panel: Panel, blocks: list[Block], job: Job) -> None:
    """Compile side by side the programs that the blocks would compile one after another."""

    def zeros(tree: Any) -> Any:
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), tree)

    def run(task: tuple[Any, Any]) -> None:
        program, series = task
        if program is _init:
            _init(estimator, series)
        else:
            data, searches = zeros(_init.eval_shape(estimator, series))
            program(estimator, data, pick(searches, np.s_[:, 0]))  # zero is a finished search

    for rows, length, width in blocks:
        if (
            key := hash(
                (
                    estimator,
                    length,
                    width,
                    job.dtype,
                    jax.tree.structure((panel.columns, panel.start)),
                )
            )
        ) not in _compiled:
            series = panel.series(np.resize(rows, width), length, job.dtype)
            list(job.map(run, [(program, series) for program in (_advance, _init, _finish)]))
            _compiled.add(key)


def _fit_block(
    estimator: Estimator, panel: Panel, job: Job, block: Block
) -> tuple[Estimate, np.ndarray]:
    rows, length, width = block
    series = panel.series(rows, length, job.dtype)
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
