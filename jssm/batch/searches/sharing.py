"""Some parameters shared by all series, and the rest for each.

The shared ones maximise the sum of the series' own maxima. At those maxima the other parameters
have no gradient, so the sum's gradient is that of the likelihoods with them held still.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.analysis import uncertainty
from jssm.batch import padding, transfers
from jssm.batch.job import Job
from jssm.batch.padding import Options, Values
from jssm.batch.programs import program
from jssm.batch.searches import descent, pooling, rounds
from jssm.batch.searches.descent import Evaluation
from jssm.batch.searches.estimates import BatchEstimate
from jssm.batch.searches.fitted_series import FittedSeries
from jssm.batch.searches.separate import SeparateSeries
from jssm.data.dataset import Dataset
from jssm.estimation import intercept, procedure
from jssm.estimation.estimator import Estimator, Search
from jssm.estimation.forms.form import LikelihoodForm
from jssm.estimation.minimisers.bfgs import BFGS
from jssm.estimation.problem import Problem
from jssm.estimation.procedure import Mask, Searcher
from jssm.estimation.restart import Outcome, Review
from jssm.estimation.series import Series
from jssm.estimation.status import RUNNING, Status
from jssm.kalman.linalg import precise
from jssm.kalman.timeline import index_tree
from jssm.models.inputs import Units
from jssm.models.model import Params

_SAMPLE = 256  # series at most set the units and the start of the shared parameters
_MINIBATCH_STEPS, _MINIBATCH_RATE = 100, 0.1


@precise
def estimate_all(
    estimator: Estimator, data: Dataset, options: Options, job: Job, batch_size: int | None
) -> tuple[BatchEstimate, Options]:
    """Return the estimates, and the options that hold the shared values fixed.

    With `batch_size`, steps on minibatches come first, and passes over all series finish the work.
    """
    shared, start = estimator.problem.shared, options.start or {}
    own_start = {name: value for name, value in start.items() if name not in shared}
    shared_start = {name: value for name, value in start.items() if name in shared}
    options = options._replace(start=own_start or None)
    passes = _Passes(estimator, data, options, job)
    searcher = _SharedParameters(passes, shared_start or None, batch_size)
    is_constant = ~data.varies(data.columns.y).reshape(len(data), -1).any(1)
    passes.set_aside_degenerate(np.flatnonzero(is_constant))
    estimate = procedure.estimate(searcher)
    # Other series that the model fits exactly take a whole pass to find, so they are sought only
    # if the search has failed.
    if not estimate.converged.any() and passes.set_aside_degenerate(np.arange(len(data))):
        estimate = procedure.estimate(searcher)
    estimate.status[passes.set_aside] = Status.DEGENERATE
    estimate.loglik[passes.set_aside] = np.nan
    values = {name: estimate.params[name] for name in shared}
    return estimate, options._replace(fixed=(options.fixed or {}) | values)


def standard_errors(
    fitted: FittedSeries, estimate: BatchEstimate, job: Job
) -> tuple[Values, Values]:
    """Return standard errors and boundary flags that allow for the shared parameters' error."""
    problem, data = fitted.problem, fitted.data
    sample = pooling.on_devices(_sample(problem, data, job))
    units, _ = transfers.fetched(_units_and_start(problem.pool, sample))
    point = estimate.params, padding.repeated(units, len(data))
    copies = 1 + problem.size + problem.pool.size
    each = fitted.apply(uncertainty.profile, point, job, copies=copies)
    each = each._replace(information=each.information[estimate.converged].sum(0))
    combined = _with_shared_error(problem, each, index_tree(estimate.params, 0), units)
    return jax.tree.map(np.array, transfers.fetched(combined))


class _Pass(NamedTuple):
    """The fits of some series at one position of the shared parameters."""

    evaluation: Evaluation
    estimate: BatchEstimate


class _Passes:
    """Fits the series at given values of the shared parameters. The bar shows one such pass."""

    def __init__(self, estimator: Estimator, data: Dataset, options: Options, job: Job) -> None:
        self.estimator, self.data, self.options, self.job = estimator, data, options, job
        self.set_aside = np.zeros(len(data), bool)  # the series that have no say
        self._counted = 0

    def set_aside_degenerate(self, rows: np.ndarray) -> bool:
        """Set aside those of some rows that have no maximum, and tell whether any is new.

        The likelihood of such a series grows without bound as a shared variance goes to zero, so
        it would overrule all the others.
        """
        problem = self.estimator.problem
        if len(rows) == 0 or not problem.pool.variances.any():
            return False
        all_free = self.estimator.holding(self.options.fixed or ())
        data, options = self.data.subset(rows), index_tree(self.options, rows)
        alone = procedure.estimate(SeparateSeries.of(all_free, data, options, self.job.uncounted()))
        found = rows[(alone.status == Status.DEGENERATE) & ~self.set_aside[rows]]
        self.set_aside[found] = True
        return len(found) > 0

    def at(self, position: Array, units: Units, rows: np.ndarray) -> _Pass:
        """Fit some rows at a vector of the shared parameters' free numbers."""
        problem = self.estimator.problem
        values = transfers.fetched(_values_at(problem.pool, position, units))
        data, options = self.data.subset(rows), index_tree(self.options, rows)
        fixed = (options.fixed or {}) | padding.repeated(values, len(rows))
        options = options._replace(fixed=fixed)
        self.job.reopen(self._counted)
        self._counted = len(rows)
        estimate = procedure.estimate(SeparateSeries.of(self.estimator, data, options, self.job))

        fitted = FittedSeries(problem, data, options, estimate.by_shortcut)
        own_losses, slopes = fitted.apply(_loss_and_slopes, estimate.params, self.job.uncounted())
        scored = np.isfinite(estimate.loglik) & ~self.set_aside[rows]
        losses = np.full(len(self.data), np.nan)
        losses[rows] = np.where(scored, own_losses, np.inf)
        total_slopes = {name: slopes[name][scored].sum(0) for name in problem.shared}
        gradient = _in_free_numbers(problem.pool, position, units, total_slopes)
        return _Pass(Evaluation(losses, gradient), estimate)


@dataclasses.dataclass(frozen=True)
class _SharedParameters(Searcher[BatchEstimate]):
    """The search for the shared parameters, each of whose steps is a pass over the series."""

    passes: _Passes
    start: Values | None
    batch_size: int | None

    @property
    def _problem(self) -> Problem:
        return self.passes.estimator.problem

    @property
    def _sample(self) -> Series:
        return _sample(self._problem, self.passes.data, self.passes.job, self.start)

    @property
    def form(self) -> LikelihoodForm:
        return self._problem.pool.form

    @property
    def has_start(self) -> bool:
        return self.start is not None

    def without_start(self) -> Self:
        return dataclasses.replace(self, start=None)

    def search(self, form: LikelihoodForm, wanted: Mask) -> tuple[BatchEstimate, Mask]:
        units, position = _units_and_start(self._problem.pool, pooling.on_devices(self._sample))
        if self.batch_size is not None and self.batch_size < len(self.passes.data):
            position = self._after_minibatches(position, units, self.batch_size)
        stages = _QuasiNewton(self.passes, units, position)
        return rounds.search(stages, self.passes.job.uncounted().report), np.True_

    def _after_minibatches(self, position: Array, units: Units, size: int) -> Array:
        import optax  # slow to import

        def objective(position: Array, rows: np.ndarray) -> Evaluation:
            return transfers.fetched(self.passes.at(position, units, rows).evaluation)

        optimizer = optax.adam(optax.cosine_decay_schedule(_MINIBATCH_RATE, _MINIBATCH_STEPS))
        generator = np.random.default_rng(0)
        samples = descent.samples(len(self.passes.data), size, _MINIBATCH_STEPS, generator)
        start = transfers.fetched(position)
        visits = descent.descend(objective, optimizer, start, samples, may_search_lines=False)
        *_, (last_position, _) = visits
        return last_position

    def review(self, result: BatchEstimate, wanted: Mask) -> Review:
        outcome = index_tree(Outcome.of(result), int(result.converged.argmax()))
        review = pooling.review(self._problem.pool, outcome, self._sample)
        # Two searches may have scored different series, so their sums cannot be compared. A
        # doubtful one is simply replaced.
        return review._replace(value=np.full_like(review.value, np.inf))


class _QuasiNewton:
    """The `rounds.Stages` of BFGS on the shared parameters. A round is a pass over all series."""

    count = 1
    _search: Search  # on the devices

    def __init__(self, passes: _Passes, units: Units, start: Array) -> None:
        data = passes.data
        self._passes, self._units, self._start = passes, units, start
        self._observed = np.asarray(max(np.isfinite(data.columns.y).sum(), 1), passes.job.dtype)
        self._ever_scored = np.zeros(len(data), bool)
        self._best: BatchEstimate | None = None
        self._status = RUNNING

    def init(self) -> int:
        self._search = _begin(self._start, self._observed)
        return 1

    def advance(self) -> int:
        rows = np.arange(len(self._passes.data))
        (losses, gradient), estimate = self._passes.at(self._search.inner.trial, self._units, rows)
        scored = ~np.isinf(losses)
        # A series that drops out must not pass for a gain.
        total = np.inf if (self._ever_scored & ~scored).any() else losses[scored].sum()
        self._ever_scored |= scored
        value = np.asarray(total, self._observed.dtype)
        self._search, won = _tell(self._search, value, gradient, self._observed)
        status, won = transfers.fetched((self._search.status, won))
        self._status = int(status)
        if won or self._best is None:
            self._best = estimate
        return int(self._status == RUNNING)

    def finish(self) -> BatchEstimate:
        assert self._best is not None
        self._best.status[self._best.converged] = self._status
        return self._best


@program(static=0)
def _begin(position: Array, observed: Array) -> Search:
    state = BFGS().init(position, observed)
    return Search(jnp.int32(RUNNING), state.value, jnp.int32(0), state)


@program(static=0)
def _tell(search: Search, value: Array, gradient: Array, observed: Array) -> tuple[Search, Array]:
    """Return the search after it is told of its trial, and whether that is now its best point."""
    # BFGS never calls the objective that it is given, so any function stands in for it.
    state, status, won = BFGS().tell(search.inner, value, gradient, observed, jnp.sum)
    search = Search(status.astype(jnp.int32), state.value, search.iterations, state)
    return search.counted(BFGS().patience(len(gradient))), won


def _sample(problem: Problem, data: Dataset, job: Job, start: Values | None = None) -> Series:
    """Return a pool of some series, spread through the batch."""
    rows = np.arange(0, len(data), math.ceil(len(data) / _SAMPLE))
    return pooling.pool_of(problem.model, data.subset(rows), Options(start), job.dtype)


@program(static=1)
def _units_and_start(problem: Problem, sample: Series) -> tuple[Units, Array]:
    """Return the units of a pool, and the free numbers at which its parameters start."""
    prepared = problem.prepare(sample)
    return prepared.units, problem.starts(sample, prepared)[0]


@program(static=1)
def _values_at(pool: Problem, position: Array, units: Units) -> Params:
    """Return the shared parameters at a vector of their free numbers."""
    return pool.free_params(position, units)


@program(static=1)
def _in_free_numbers(pool: Problem, position: Array, units: Units, slopes: Params) -> Array:
    """Turn a gradient in the shared parameters into one in their free numbers."""
    _, pull_back = jax.vjp(lambda x: pool.free_params(x, units), position)
    return pull_back(slopes)[0]


_with_shared_error = program(static=1)(uncertainty.with_shared_error)


def _loss_and_slopes(problem: Problem, params: Params, series: Series) -> tuple[Array, Params]:
    """Return what a series' own search minimised, and its gradient in the held parameters."""
    data = problem.prepare(intercept.as_fitted(problem.model, series, params))

    def loss(held: Params) -> Array:
        loglik = problem.likelihood(params | held, data, newton_steps=1).value
        return problem.penalty(params | held, data) - loglik

    return jax.value_and_grad(loss)({name: params[name] for name in problem.held})
