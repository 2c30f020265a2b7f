"""Estimating each series on its own: by the fastest form of the likelihood that is accurate."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator

import numpy as np

from jssm.batch import chunks, devices, padding, runners
from jssm.batch.chunks import Task
from jssm.batch.job import Job
from jssm.batch.padding import Options
from jssm.batch.runners import Work
from jssm.batch.searches import rounds
from jssm.batch.searches.estimates import BatchEstimate
from jssm.data.dataset import Dataset
from jssm.estimation.estimator import Estimate, Estimator, has_schur_form
from jssm.estimation.problem import Problem
from jssm.estimation.series import Series
from jssm.kalman.timeline import index_tree
from jssm.typing import PyTree

# The most observations that one block holds, unless a few chunks need more.
_BLOCK_VALUES = 2**18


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
        chosen = np.flatnonzero(own.observed() == own.lengths if schur else ~by_schur)
        each = _run(dataclasses.replace(estimator, problem=problem), own, chosen, options, job)
        for rows, (estimate, trusted) in each:
            results = chunks.stored(results, len(data), rows, estimate)
            by_schur[rows] = schur & trusted
            job.report(len(rows) * (job.executor is not None) - int((~trusted).sum()))
    return BatchEstimate._make((*(results or ()), by_schur))


def _run(
    estimator: Estimator, data: Dataset, rows: np.ndarray, options: Options, job: Job
) -> Iterator[tuple[np.ndarray, tuple[Estimate, np.ndarray]]]:
    """Yield the rows of each block, with what `rounds.fit` returns for them."""
    problem, blocks, on_host = estimator.problem, [], True
    spare = padding.spare_steps(problem.model, data) * estimator.needs_only_scores
    for length, bucket in padding.buckets(data, rows, problem.model, spare=spare):
        width, workers = _width(estimator, data, length, len(bucket), job.workers), job.workers
        if job.executor is None:
            first = padding.series(data, bucket[:1], length, job.dtype, options)
            stages = rounds.Stages.of(estimator, first, width, len(bucket))
            stages.compile(first, job)
            on_host &= stages.advance.on_host
            workers = 1 if stages.advance.on_host else workers
        most = max(_BLOCK_VALUES / (length + problem.size**2 // 8), 4 * width)
        count = math.ceil(len(bucket) / most / workers) * workers
        count = min(count, math.ceil(_lanes(estimator, len(bucket)) / width), len(bucket))
        # Dealt in turn, so that every block gets its share of the hard series.
        blocks += [(Task(bucket[i::count], length, width), len(bucket)) for i in range(count)]

    def arguments(block: Task, total: int) -> tuple[Estimator, Series, int, int]:
        series = padding.series(data, block.rows, block.length, job.dtype, options)
        return estimator, series, block.width, total

    if job.executor is None:
        results = job.map(lambda x: rounds.fit(*arguments(*x), job.report), blocks, on_host)
    else:
        results = job.submit(rounds.fit, itertools.starmap(arguments, blocks))
    return zip((block.rows for block, _ in blocks), results, strict=True)


def over_forms(
    function: Callable[..., PyTree],
    problem: Problem,
    data: Dataset,
    options: Options,
    by_schur: np.ndarray,
    point: PyTree,
    job: Job,
    copies: int = 1,
    static: tuple[Hashable, ...] = (),
) -> PyTree:
    """Return `function(problem, point, series, *static)` for each series, in its fitted form."""

    def arguments(data: Dataset, rows: np.ndarray, length: int) -> tuple[PyTree, Series]:
        return index_tree(point, rows), padding.series(data, rows, length, job.dtype, options)

    results = None
    for schur in set(by_schur.tolist()):
        form, own = _in_form(problem, data, schur)
        for rows, _, part in runners.over_buckets(
            job,
            Work(function, form, static),
            padding.buckets(own, np.flatnonzero(by_schur == schur), problem.model),
            functools.partial(arguments, own),
            functools.partial(gradient_memory, form, copies),
        ):
            results = chunks.stored(results, len(data), rows, part)
    return results


def gradient_memory(problem: Problem, copies: int, length: int) -> int:
    """Return about how many floats `copies` of the gradient of one series need."""
    outputs = problem.model.traits.outputs
    states = problem.model.traits.states + outputs
    if problem.schur:
        return copies * 3 * length * states
    # Checkpoints cut the history of covariances short.
    history = min(length, max(2**18 // states**2, 2 * math.isqrt(length)))
    return copies * (6 * length * states * outputs + 8 * history * states**2 + 4 * problem.size**2)


def _native_memory(problem: Problem, length: int, uneven: bool) -> int:
    """Return about how many floats XLA holds for a series, when the kernel finds the gradient."""
    states, outputs, diffuse = problem.model.traits[:3]
    if problem.schur:
        return 20 * length + 6 * (states - diffuse) ** 2 + 4 * problem.size**2
    # Only sums of components on even steps are known to have constant square matrices.
    steps = length if uneven or not problem.model.components else 8
    return 4 * (length * states * outputs + steps * (states + outputs) ** 2 + problem.size**2)


def _lanes(estimator: Estimator, count: int) -> int:
    """Return about how many searches `count` series make."""
    return count * (2 if estimator.copies == 1 else 1)


def _width(estimator: Estimator, data: Dataset, length: int, count: int, workers: int) -> int:
    """Return the width of XLA's chunks for a bucket of `count` series."""
    problem = estimator.problem
    numbers = gradient_memory(problem, estimator.copies, length)
    if estimator.copies == 1 and devices.backend() == "native":
        numbers = _native_memory(problem, length, data.columns.times is not None)
    each = _lanes(estimator, count) // min(workers, count)
    return devices.width(each, numbers, problem.model.family is not None)
