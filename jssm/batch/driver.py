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


class BatchEstimate(NamedTuple):
    """The fields of `Estimate` with a series axis, and which form fitted each series."""

    params: Values
    loglik: np.ndarray
    status: np.ndarray
    iterations: np.ndarray
    trace: np.ndarray | None
    draws: Values | None
    rhat: Values | None
    ess: Values | None
    by_schur: np.ndarray

    @property
    def converged(self) -> np.ndarray:
        """Which searches reached a maximum."""
        return self.status == Status.CONVERGED

    @property
    def failed(self) -> np.ndarray:
        """Which series have no parameters."""
        return np.isin(self.status, NO_ESTIMATE)


def _in_form(problem: Problem, data: Dataset, schur: bool) -> tuple[Problem, Dataset]:
    """Return a problem and its data as the Schur recursion wants them, or the general filter."""
    # With unit roots and a stationary rest, NaN at either end leave the likelihood unchanged.
    return dataclasses.replace(problem, schur=schur), data.trimmed() if schur else data


def estimate_all(estimator: Estimator, data: Dataset, options: Options, job: Job) -> BatchEstimate:
    """Fit complete series by the Schur recursion where it is accurate, and others by the filter."""
    results, by_schur, columns = None, np.zeros(len(data), bool), data.columns
    forms = [False]
    if estimator.checks_accuracy and has_schur_form(
        estimator.problem.model, columns.times is not None, columns.relative_var is not None
    ):
        forms = [True, False]
    for schur in forms:
        problem, own = _in_form(estimator.problem, data, schur)
        rows = np.flatnonzero(own.observed() == own.lengths if schur else ~by_schur)
        blocks = _blocks(problem, own, rows, estimator.copies, job)
        each = _run(dataclasses.replace(estimator, problem=problem), own, options, blocks, job)
        for (rows, _, _), (estimate, trusted) in zip(blocks, each, strict=True):
            results = chunks.stored(results, len(data), rows, estimate)
            by_schur[rows] = schur & trusted
            job.report(len(rows) * (job.executor is not None) - int((~trusted).sum()))
    return BatchEstimate._make((*(results or ()), by_schur))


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


def over_forms(
    function: Callable[[Problem, PyTree, Series], PyTree],
    problem: Problem,
    data: Dataset,
    options: Options,
    by_schur: np.ndarray,
    point: PyTree,
    job: Job,
    copies: int = 1,
) -> PyTree:
    """Return `function(problem, point, series)` for each series, in the form that fitted it."""

    def work(problem: Problem, data: Dataset, task: Task) -> PyTree:
        series = padding.series(data, task.rows, task.length, job.dtype, options)
        program = functools.partial(chunks.each, function, problem, ())
        return chunks.call_all(program, (index_tree(point, task.rows), series), task.width)

    results = None
    for schur in set(by_schur.tolist()):
        form = _in_form(problem, data, schur)
        own = tasks(*form, np.flatnonzero(by_schur == schur), copies)
        for task, part in zip(own, job.map(functools.partial(work, *form), own), strict=True):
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
        return 3 * length * states
    # Checkpoints cut the history of covariances short.
    history = min(length, max(2**18 // states**2, 2 * math.isqrt(length)))
    return 6 * length * states * outputs + 8 * history * states**2 + 4 * problem.size**2


def _native_memory(problem: Problem, length: int, uneven: bool) -> int:
    """Return about how many floats XLA holds for a series, when the kernel finds the gradient."""
    states, outputs, diffuse = problem.model.traits[:3]
    if problem.schur:
        return 20 * length + 6 * (states - diffuse) ** 2 + 4 * problem.size**2
    # Only sums of components on even steps are known to have constant square matrices.
    steps = length if uneven or not problem.model.components else 8
    return 4 * (length * states * outputs + steps * (states + outputs) ** 2 + problem.size**2)


def _blocks(problem: Problem, data: Dataset, rows: np.ndarray, copies: int, job: Job) -> list[Task]:
    blocks, workers, starts = [], job.workers, 2 if copies == 1 else 1
    for length, bucket in padding.buckets(data, rows, problem.model):
        lanes, numbers = starts * len(bucket), copies * _gradient_memory(problem, length)
        if copies == 1 and devices.backend() == "native":
            numbers = _native_memory(problem, length, data.columns.times is not None)
        width = devices.width(
            lanes // min(workers, len(bucket)), numbers, problem.model.family is not None
        )
        most = max(_BLOCK_VALUES / (length + problem.size**2 // 8), 4 * width)
        count = math.ceil(len(bucket) / most / workers) * workers
        count = min(count, math.ceil(lanes / width), len(bucket))
        # Dealt in turn, so that every block gets its share of the hard series.
        blocks += [Task(bucket[i::count], length, width) for i in range(count)]
    return blocks
