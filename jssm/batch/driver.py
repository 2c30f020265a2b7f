"""The one driver: it routes series to a form of the likelihood, and cuts them into blocks."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jssm.batch import chunks, devices
from jssm.batch import rounds as blocks
from jssm.batch.chunks import Job
from jssm.data.dataset import SHORTEST_BUCKET, Panel
from jssm.estimation.estimator import Estimator, has_schur_form
from jssm.estimation.problem import Problem, Series
from jssm.kalman.timeline import index_tree

# The most observations that one block holds, unless a few chunks need more.
_BLOCK_VALUES = 2**18
# The numbers of missing values for which the Schur recursion is compiled. Each costs it a column.
_GAPS = (0, 4, 8, 12, 16, 24)
# With fewer series than this, compiling for their number of gaps costs more than it saves.
_WORTH_COMPILING = 150


class Task(NamedTuple):
    """Series of one padded length, to be run in chunks of one width."""

    rows: np.ndarray
    length: int
    width: int


class Route(NamedTuple):
    """A form of the likelihood, the series as it wants them, and which of them it can take."""

    problem: Problem
    panel: Panel
    eligible: np.ndarray


def routes(problem: Problem, panel: Panel) -> list[Route]:
    """Return the ways to a likelihood, fastest first. The last, the general filter, takes all."""
    general, columns = Route(problem, panel, np.ones(len(panel), bool)), panel.columns
    if not has_schur_form(
        problem.model, columns.times is not None, columns.relative_var is not None
    ):
        return [general]
    # With unit roots and a stationary rest, NaN at either end leave the likelihood unchanged.
    trimmed, missing = panel.trimmed()
    size = np.searchsorted(_GAPS, missing)
    for i in range(1, size[size < len(_GAPS)].max(initial=0)):
        if (size == i).sum() < _WORTH_COMPILING:
            size[size == i] += 1
    schur = [dataclasses.replace(problem, schur=True, gaps=gaps) for gaps in _GAPS]
    return [*(Route(one, trimmed, size == i) for i, one in enumerate(schur)), general]


def estimate_all(estimator: Estimator, panel: Panel, job: Job) -> tuple[Any, np.ndarray]:
    """Fit each series by the first route that is accurate for it. Return also which that was."""
    results, taken = None, np.full(len(panel), -1)
    for index, route in enumerate(routes(estimator.problem, panel)):
        if route.problem.schur and not estimator.checks_accuracy:
            continue
        routed = dataclasses.replace(estimator, problem=route.problem)
        work = _blocks(route, np.flatnonzero(route.eligible & (taken < 0)), estimator.copies, job)
        for (rows, _, _), (estimate, trusted) in zip(
            work, _run(routed, route.panel, work, job), strict=True
        ):
            if results is None:
                results = index_tree(estimate, np.zeros(len(panel), int))
            chunks.put(results, rows, estimate)
            taken[rows[trusted]] = index
            job.report(len(rows) * (job.executor is not None) - int((~trusted).sum()))
    return results, taken


def _run(estimator: Estimator, panel: Panel, work: list[Task], job: Job) -> Iterator[Any]:
    def arguments(block: Task) -> tuple[Estimator, Series, int]:
        return estimator, panel.series(block.rows, block.length, job.dtype), block.width

    if job.executor is not None:
        return job.submit(blocks.fit, map(arguments, work))
    for rows, length, width in {block[1:]: block for block in work}.values():
        blocks.compile_for(estimator, panel.series(np.resize(rows, width), length, job.dtype), job)
    return job.map(lambda block: blocks.fit(*arguments(block), report=job.report), work)


def over_routes(
    function: Any,
    problem: Problem,
    panel: Panel,
    taken: np.ndarray,
    params: Any,
    job: Job,
    copies: int = 1,
) -> Any:
    """Return `function(problem, params, series)` for each series, on the route that fitted it."""

    def work(route: Route, task: Task) -> Any:
        arguments = (
            index_tree(params, task.rows),
            route.panel.series(task.rows, task.length, job.dtype),
        )
        return chunks.call_all(
            functools.partial(chunks.each, function, route.problem, ()), arguments, task.width
        )

    results = None
    for index, route in enumerate(routes(problem, panel)):
        own = tasks(route, np.flatnonzero(taken == index), copies)
        for task, found in zip(own, job.map(functools.partial(work, route), own), strict=True):
            if results is None:
                results = index_tree(found, np.zeros(len(panel), int))
            chunks.put(results, task.rows, found)
            job.report(len(task.rows))
    return results


def tasks(
    route: Route, rows: np.ndarray, copies: int, shortest: int = SHORTEST_BUCKET
) -> list[Task]:
    """Cut series into single chunks, for work that needs `copies` of a gradient's memory."""
    found = []
    for length, bucket in _buckets(route, rows, shortest):
        width = devices.width(len(bucket), copies * _gradient_memory(route.problem, length))
        found += [Task(part, length, width) for part in chunks.split(bucket, width)]
    return found


def _buckets(
    route: Route, rows: np.ndarray, shortest: int = SHORTEST_BUCKET
) -> Iterator[tuple[int, np.ndarray]]:
    """Group series by padded length, longest first: a chunk costs as much as its longest."""
    rows = rows[np.argsort(-route.panel.lengths[rows], kind="stable")]
    return route.panel.buckets(rows, route.problem.model, shortest)


def _gradient_memory(problem: Problem, length: int) -> int:
    """Return about how many floats the gradient of one series needs."""
    states = problem.model.traits.states + problem.model.traits.outputs
    if problem.schur:
        # Counted generously for gaps, whose columns run faster in chunks that fit in the cache.
        return 3 * length * (states + 30 * problem.gaps)
    # Checkpoints cut the history of covariances short.
    history = min(length, max(2**18 // states**2, 2 * math.isqrt(length)))
    return (
        6 * length * states * problem.model.traits.outputs
        + 8 * history * states**2
        + 4 * problem.size**2
    )


def _blocks(route: Route, rows: np.ndarray, copies: int, job: Job) -> list[Task]:
    found, workers, starts = [], job.workers, 2 if copies == 1 else 1
    for length, bucket in _buckets(route, rows):
        lanes = starts * len(bucket)
        width = devices.width(
            lanes // min(workers, len(bucket)), copies * _gradient_memory(route.problem, length)
        )
        rounds = math.ceil(
            len(bucket)
            / max(_BLOCK_VALUES / (length + route.problem.size**2 // 8), 4 * width)
            / workers
        )
        count = min(rounds * workers, math.ceil(lanes / width), len(bucket))
        # Dealt in turn, so that every block gets its share of the hard series.
        found += [Task(bucket[i::count], length, width) for i in range(count)]
    return found
