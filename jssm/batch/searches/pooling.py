"""One set of parameters for a whole batch."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.analysis import uncertainty
from jssm.batch import devices, padding, scheduler, shortage, transfers
from jssm.batch.job import Job
from jssm.batch.padding import Options, Values
from jssm.batch.programs import program
from jssm.batch.scheduler import Block, Report
from jssm.batch.searches import pool_chunks, rounds
from jssm.batch.searches.estimates import BatchEstimate
from jssm.data.dataset import Dataset, similar_lengths
from jssm.estimation import procedure, restart
from jssm.estimation.estimator import Estimate, Estimator, Search
from jssm.estimation.forms.form import LikelihoodForm
from jssm.estimation.forms.pooled import largest_value
from jssm.estimation.problem import Problem
from jssm.estimation.procedure import Mask, Searcher
from jssm.estimation.restart import Outcome, Review
from jssm.estimation.series import Series
from jssm.estimation.status import RUNNING, Status
from jssm.kalman import width
from jssm.kalman.timeline import index_tree
from jssm.models.inputs import WholeSeries
from jssm.models.model import Model
from jssm.typing import PyTree

# The collapse of many outputs cannot skip padding, so their length is only a multiple of this.
_FINE_PADDING = 8

# A pool is one program for XLA, whose series are spread over the devices.
_finish = program(static=1)(rounds.finish_best)
_review = program(static=1)(restart.review)
_errors = program(static=1)(uncertainty.standard_errors)


def estimate_all(estimator: Estimator, data: Dataset, options: Options, job: Job) -> BatchEstimate:
    """Return the pooled estimate, repeated for each series. A bad series is left out of it."""
    problem = estimator.problem
    pool = pool_of(problem.model, data, options, job.dtype)
    pooled = procedure.estimate(_PooledSeries(estimator, pool, len(data), job))
    each = BatchEstimate._make(padding.repeated((*pooled, False, np.inf), len(data)))
    each.status[padding.outside_support(problem.model, data)] = problem.outside_status
    overflows = np.abs(data.columns.y) > largest_value(problem.model, job.dtype)
    each.status[data.total(overflows) > 0] = Status.NOT_FINITE
    each.status[data.observed() == 0] = Status.EMPTY
    each.status[data.total(np.isinf(data.columns.y)) > 0] = Status.INFINITE_DATA
    return each


def standard_errors(
    problem: Problem, data: Dataset, options: Options, params: Values, dtype: np.dtype
) -> tuple[Values, Values]:
    """Return the pool's standard errors and boundary flags, repeated for each series."""
    pool = pool_of(problem.model, data, options, dtype)

    def attempt(form: LikelihoodForm) -> tuple[Values, Values]:
        return transfers.fetched(
            _errors(problem.in_form(form), index_tree(params, 0), on_devices(pool))
        )

    errors = pool_chunks.within_memory(problem, pool, 1 + problem.size, attempt)
    return padding.repeated(errors, len(data))


def review(problem: Problem, outcome: Outcome, pool: Series) -> Review:
    """Return `restart.review` for a pool."""
    return transfers.fetched(_review(problem, outcome, on_devices(pool)))


@dataclasses.dataclass(frozen=True)
class _PooledSeries(Searcher[Estimate]):
    """A pool of `count` series. It is one block, so an executor gives it to a single worker."""

    estimator: Estimator
    pool: Series
    count: int
    job: Job
    is_second_try: bool = False

    @property
    def form(self) -> LikelihoodForm:
        return self.estimator.problem.form

    @property
    def has_start(self) -> bool:
        return self.pool.start is not None

    def without_start(self) -> Self:
        return dataclasses.replace(self, pool=self.pool._replace(start=None), is_second_try=True)

    def search(self, form: LikelihoodForm, wanted: Mask) -> tuple[Estimate, Mask]:
        if self.is_second_try:
            self.job.reopen(self.count)
        function = functools.partial(_search, self.estimator.in_form(form))
        block = Block(np.arange(self.count), self.pool.y.shape[1], function)
        ((_, result),) = scheduler.run(self.job, [block], lambda rows, length: (self.pool,))
        return result

    def review(self, result: Estimate, wanted: Mask) -> Review:
        return review(self.estimator.problem, Outcome.of(result), self.pool)


def _search(
    estimator: Estimator, arguments: tuple[PyTree, ...], report: Report
) -> tuple[Estimate, np.ndarray]:
    (pool,) = arguments

    def attempt(form: LikelihoodForm) -> tuple[Estimate, np.ndarray]:
        return rounds.search(_PoolStages(estimator.in_form(form), pool), report)

    return pool_chunks.within_memory(estimator.problem, pool, estimator.copies, attempt)


class _PoolStages:
    """The `rounds.Stages` of a pool, whose data and searches stay on the devices."""

    count = 1
    _data: PyTree
    _searches: Search  # along an axis of starts, which take turns

    def __init__(self, estimator: Estimator, pool: Series) -> None:
        self._estimator, self._pool = estimator, pool

    def init(self) -> int:
        self._data, self._searches, unfinished = _init(self._estimator, on_devices(self._pool))
        if devices.are_accelerators():
            shortage.require_room(_advance.compile(self._estimator, self._data, self._searches))
        return int(transfers.fetched(unfinished))

    def advance(self) -> int:
        self._searches, unfinished = _advance(self._estimator, self._data, self._searches)
        return int(transfers.fetched(unfinished))

    def finish(self) -> tuple[Estimate, np.ndarray]:
        return transfers.fetched(_finish(self._estimator, self._data, self._searches))


@program(static=1)
def _init(estimator: Estimator, pool: Series) -> tuple[PyTree, Search, Array]:
    data, searches = rounds.init_padded(estimator, pool)
    return data, searches, (searches.status == RUNNING).any()


@program(static=1, donated=(1,))
def _advance(estimator: Estimator, data: PyTree, searches: Search) -> tuple[Search, Array]:
    """Take the first running search through a round, and tell whether any is still running."""
    start = jnp.argmax(searches.status == RUNNING)
    advanced = rounds.advance(estimator, data, index_tree(searches, start))
    searches = jax.tree.map(lambda of_all, one: of_all.at[start].set(one), searches, advanced)
    return searches, (searches.status == RUNNING).any()


def pool_of(model: Model, data: Dataset, options: Options, dtype: np.dtype) -> Series:
    """Return all series as one pool, in groups of similar lengths, with one set of options."""
    groups = [_group(model, data.subset(rows), dtype) for rows in similar_lengths(data.lengths)]
    options = options._replace(start=jax.tree.map(_typical, options.start))
    first = index_tree(padding.series(data, np.arange(1), 1, dtype, options), 0)
    return first.with_groups(groups)


def _group(model: Model, data: Dataset, dtype: np.dtype) -> Series:
    """Return series of similar lengths, padded to one length."""
    length = int(padding.padded_length(data.lengths.max()))
    if width.are_many(model.traits.outputs, model.traits.states):
        length = min(length, math.ceil(data.lengths.max() / _FINE_PADDING) * _FINE_PADDING)
    group = padding.series(data, np.arange(len(data)), length, dtype)
    if not model.traits.reads_history:
        return group
    # A single step would pass for a constant, so a series is taken to have two at least.
    lengths = np.unique(np.clip(data.lengths, 2, length))
    whole = WholeSeries(group.inputs, group.length, tuple(lengths.tolist()))
    return group._replace(inputs=group.inputs._replace(whole=whole))


def _typical(starts: np.ndarray) -> np.ndarray:
    """Return the mean of the series' finite starts, or NaN, with a series axis of length 1."""
    known = starts[np.isfinite(starts).reshape(len(starts), -1).all(1)]
    if len(known) == 0:
        return starts[:1]
    return known[:1] + (known - known[:1]).mean(0)  # Exact if all are equal.


def on_devices(pool: Series) -> Series:
    """Split a pool's series over the local devices. Empty series make the shares equal."""
    device_count = len(devices.local())
    if device_count == 1:
        return pool

    def split(group: Series) -> Series:
        count = len(group.y)
        evened = index_tree(group, np.resize(np.arange(count), count + -count % device_count))
        evened.y[count:], evened.length[count:] = np.nan, 0
        return transfers.sharded(evened)

    return pool.with_groups([split(group) for group in pool.groups])
