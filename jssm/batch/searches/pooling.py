"""One set of parameters for a whole batch."""

import jax
import numpy as np

from jssm.analysis import uncertainty
from jssm.batch import devices, padding
from jssm.batch.job import Job
from jssm.batch.padding import Options, Values, outside_support
from jssm.batch.programs import program
from jssm.batch.searches.estimates import BatchEstimate
from jssm.data.dataset import Dataset, similar_lengths
from jssm.estimation import restart
from jssm.estimation.estimator import Estimate, Estimator, Search, best_start
from jssm.estimation.problem import Problem
from jssm.estimation.series import Prepared, Series
from jssm.estimation.status import RUNNING, Status
from jssm.kalman.timeline import index_tree
from jssm.models.inputs import WholeSeries
from jssm.models.model import Model


def whole(model: Model, data: Dataset, options: Options, dtype: np.dtype) -> Series:
    """Return all series as one pool, in groups of similar lengths."""
    longest, *others = (
        _group(model, data.subset(rows), options, dtype) for rows in similar_lengths(data.lengths)
    )
    return longest._replace(shorter=tuple(other.groups[0] for other in others))


def _group(model: Model, data: Dataset, options: Options, dtype: np.dtype) -> Series:
    """Return a pool of one padded length, split over the devices. Empty series even that out."""
    count, length = len(data), int(padding.padded_length(data.lengths.max()))
    filled = data.subset(np.resize(np.arange(count), count + -count % len(devices.local())))
    filled.lengths[count:] = 0
    pool = padding.series(filled, np.arange(len(filled)), length, dtype)
    if model.traits.reads_history:
        # A single step would pass for a constant, so a series is taken to have two at least.
        lengths = np.unique(np.clip(data.lengths, 2, length))
        each = WholeSeries(pool.inputs, pool.length, tuple(lengths.tolist()))
        pool = pool._replace(inputs=pool.inputs._replace(whole=each))
    options = options._replace(start=jax.tree.map(_typical, options.start))
    first = index_tree(padding.series(data, np.arange(1), 1, dtype, options), 0)
    return Series._make((*devices.sharded(pool[:3]), *first[3:]))


def _typical(starts: np.ndarray) -> np.ndarray:
    """Return the mean of the series' finite starts, or NaN, with a series axis of length 1."""
    known = starts[np.isfinite(starts).reshape(len(starts), -1).all(1)]
    if len(known) == 0:
        return starts[:1]
    return known[:1] + (known - known[:1]).mean(0)  # Exact if all are equal.


def standard_errors(
    problem: Problem, data: Dataset, options: Options, params: Values, dtype: np.dtype
) -> tuple[Values, Values]:
    """Return the pool's standard errors and boundary flags, repeated for each series."""
    pool = whole(problem.model, data, options, dtype)
    return padding.repeated(_errors(problem, jax.tree.map(lambda x: x[0], params), pool), len(data))


_errors = program(static=1)(uncertainty.standard_errors)


review = program(static=1)(restart.review)


def _estimate(estimator: Estimator, pool: Series, job: Job) -> Estimate:
    """Do as `restart.estimate` does."""
    first = _search(estimator, pool, job)
    if pool.start is None:
        return first
    value, doubtful = review(estimator.problem, restart.Outcome.of(first), pool)
    if not doubtful:
        return first
    second = _search(estimator, pool._replace(start=None), job)
    other = review(estimator.problem, restart.Outcome.of(second), pool).value
    wins = restart.second_wins(np.array([value, other]), np.array([first.status, second.status]))
    return second if wins else first


def _search(estimator: Estimator, pool: Series, job: Job) -> Estimate:
    """Search a step at a time, so that an interrupted job can stop."""
    data, searches = _init(estimator, pool)
    while (np.asarray(searches.status) == RUNNING).any():
        searches = _step(estimator, data, searches)
        job.report(0)
    return jax.device_get(_finish(estimator, data, searches))


@program(static=1)
def _init(estimator: Estimator, pool: Series) -> tuple[Prepared, Search]:
    return estimator.init(pool)


@program(static=1)
def _step(estimator: Estimator, data: Prepared, searches: Search) -> Search:
    return jax.vmap(lambda search: estimator.advance(data, search, 1))(searches)


@program(static=1)
def _finish(estimator: Estimator, data: Prepared, searches: Search) -> Estimate:
    best = best_start(searches.value, searches.status)
    return estimator.finish(data, index_tree(searches, best))[0]


def estimate_all(estimator: Estimator, data: Dataset, options: Options, job: Job) -> BatchEstimate:
    """Return the pooled estimate, repeated for each series. A bad series is left out of it."""
    y, model = data.columns.y, estimator.problem.model
    (pooled,) = job.map(
        lambda pool: _estimate(estimator, pool, job), [whole(model, data, options, job.dtype)]
    )
    job.report(len(data))
    each = BatchEstimate._make(padding.repeated((*pooled, False), len(data)))
    each.status[outside_support(model, data)] = estimator.problem.outside_status
    each.status[data.observed() == 0] = Status.EMPTY
    each.status[data.total(np.isinf(y)) > 0] = Status.INFINITE_DATA
    return each
