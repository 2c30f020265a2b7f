"""Estimating each series on its own: by the fastest form of the likelihood that is accurate."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jssm.batch import chunks, devices, padding, rounds
from jssm.batch.chunks import Job, Task
from jssm.batch.padding import Options, Values
from jssm.data.dataset import Dataset
from jssm.estimation.estimator import Estimate, Estimator, has_schur_form
from jssm.estimation.problem import Problem, Series
from jssm.estimation.status import NO_ESTIMATE, Status
from jssm.kalman.timeline import index_tree
from jssm.typing import PyTree

# The most observations that one block holds, unless a few chunks need more.
_BLOCK_VALUES = 2**18
# The numbers of missing values for which the Schur recursion is compiled. Each costs it a column.
_GAPS = (0, 4, 8, 12, 16, 24)
# With fewer series than this, compiling for their number of gaps costs more than it saves.
_WORTH_COMPILING = 150


class BatchEstimate(NamedTuple):
    """The fields of `Estimate` with a series axis, and each series' place in `routes`."""

    params: Values
    loglik: np.ndarray
    status: np.ndarray
    iterations: np.ndarray
    trace: np.ndarray | None
    draws: Values | None
    rhat: Values | None
    ess: Values | None
    route: np.ndarray

    @property
    def converged(self) -> np.ndarray:
        """Which searches reached a maximum."""
        return self.status == Status.CONVERGED

    @property
    def failed(self) -> np.ndarray:
        """Which series have no parameters."""
        return np.isin(self.status, NO_ESTIMATE)


class Route(NamedTuple):
    """A form of the likelihood, the series as it wants them, and which of them it can take."""

    problem: Problem
    data: Dataset
    eligible: np.ndarray


def routes(problem: Problem, data: Dataset) -> list[Route]:
    """Return the ways to a likelihood, slowest first. That one, the general filter, takes all."""
    general, columns = Route(problem, data, np.ones(len(data), bool)), data.columns
    if not has_schur_form(
        problem.model, columns.times is not None, columns.relative_var is not None
    ):
        return [general]
    # With unit roots and a stationary rest, NaN at either end leave the likelihood unchanged.
    trimmed, missing = data.trimmed()
    size = np.searchsorted(_GAPS, missing)
    for i in range(1, size[size < len(_GAPS)].max(initial=0)):
        if (size == i).sum() < _WORTH_COMPILING:
            size[size == i] += 1
    schur = [dataclasses.replace(problem, schur=True, gaps=gaps) for gaps in _GAPS]
    return [general, *(Route(one, trimmed, size == i) for i, one in enumerate(schur))]


def estimate_all(estimator: Estimator, data: Dataset, options: Options, job: Job) -> BatchEstimate:
    """Fit each series by the fastest route that is accurate for it."""
    results, taken = None, np.full(len(data), -1)
    for index, route in reversed(list(enumerate(routes(estimator.problem, data)))):
        if route.problem.schur and not estimator.checks_accuracy:
            continue
        routed = dataclasses.replace(estimator, problem=route.problem)
        blocks = _blocks(route, np.flatnonzero(route.eligible & (taken < 0)), estimator.copies, job)
        each = _run(routed, route.data, options, blocks, job)
        for (rows, _, _), (estimate, trusted) in zip(blocks, each, strict=True):
            results = chunks.stored(results, len(data), rows, estimate)
            taken[rows[trusted]] = index
            job.report(len(rows) * (job.executor is not None) - int((~trusted).sum()))
    return BatchEstimate._make((*(results or ()), taken))


def _run(
    estimator: Estimator, data: Dataset, options: Options, blocks: list[Task], job: Job
) -> Iterator[tuple[Estimate, np.ndarray]]:
    def arguments(block: Task) -> tuple[Estimator, Series, int]:
        series = padding.series(data, block.rows, block.length, job.dtype, options)
        return estimator, series, block.width

    if job.executor is not None:
        return job.submit(rounds.fit, map(arguments, blocks))
    for block in {block[1:]: block for block in blocks}.values():
        chunk = arguments(block._replace(rows=np.resize(block.rows, block.width)))[1]
        rounds.compile_for(estimator, chunk, job)
    return job.map(lambda block: rounds.fit(*arguments(block), report=job.report), blocks)


def over_routes(
    function: Callable[[Problem, PyTree, Series], PyTree],
    problem: Problem,
    data: Dataset,
    options: Options,
    taken: np.ndarray,
    point: PyTree,
    job: Job,
    copies: int = 1,
) -> PyTree:
    """Return `function(problem, point, series)` for each series, on the route that fitted it."""

    def work(route: Route, task: Task) -> PyTree:
        series = padding.series(route.data, task.rows, task.length, job.dtype, options)
        program = functools.partial(chunks.each, function, route.problem, ())
        return chunks.call_all(program, (index_tree(point, task.rows), series), task.width)

    results = None
    for index, route in enumerate(routes(problem, data)):
        own = tasks(route.problem, route.data, np.flatnonzero(taken == index), copies)
        for task, part in zip(own, job.map(functools.partial(work, route), own), strict=True):
            results = chunks.stored(results, len(data), task.rows, part)
            job.report(len(task.rows))
    return results


def tasks(
    problem: Problem,
    data: Dataset,
    rows: np.ndarray,
    copies: int,
    shortest: int = padding.SHORTEST_BUCKET,
) -> list[Task]:
    """Cut series into single chunks, for work that needs `copies` of a gradient's memory."""
    buckets = padding.buckets(data, rows, problem.model, shortest)
    return chunks.tasks(buckets, lambda length: copies * _gradient_memory(problem, length))


def _gradient_memory(problem: Problem, length: int) -> int:
    """Return about how many floats the gradient of one series needs."""
    outputs = problem.model.traits.outputs
    states = problem.model.traits.states + outputs
    if problem.schur:
        # Counted generously for gaps, whose columns run faster in chunks that fit in the cache.
        return 3 * length * (states + 30 * problem.gaps)
    # Checkpoints cut the history of covariances short.
    history = min(length, max(2**18 // states**2, 2 * math.isqrt(length)))
    return 6 * length * states * outputs + 8 * history * states**2 + 4 * problem.size**2


def _blocks(route: Route, rows: np.ndarray, copies: int, job: Job) -> list[Task]:
    blocks, problem, workers, starts = [], route.problem, job.workers, 2 if copies == 1 else 1
    for length, bucket in padding.buckets(route.data, rows, problem.model):
        lanes, numbers = starts * len(bucket), copies * _gradient_memory(problem, length)
        width = devices.width(lanes // min(workers, len(bucket)), numbers)
        most = max(_BLOCK_VALUES / (length + problem.size**2 // 8), 4 * width)
        count = math.ceil(len(bucket) / most / workers) * workers
        count = min(count, math.ceil(lanes / width), len(bucket))
        # Dealt in turn, so that every block gets its share of the hard series.
        blocks += [Task(bucket[i::count], length, width) for i in range(count)]
    return blocks
