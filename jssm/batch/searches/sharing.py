"""Some parameters shared by all series, and the rest for each.

The shared ones maximise the sum of the series' own maxima. At those maxima the other parameters
have no gradient, so the sum's gradient is that of the likelihoods with them held still.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.analysis import uncertainty
from jssm.batch import padding
from jssm.batch.job import Job
from jssm.batch.padding import Options, Values
from jssm.batch.programs import program
from jssm.batch.searches import driver, pooling, warm
from jssm.batch.searches.estimates import BatchEstimate
from jssm.data.dataset import Dataset
from jssm.estimation import intercept, restart
from jssm.estimation.estimator import Estimator
from jssm.estimation.minimisers.bfgs import BFGS
from jssm.estimation.problem import Problem
from jssm.estimation.series import Series
from jssm.estimation.status import RUNNING, Status
from jssm.kalman.linalg import precise
from jssm.kalman.timeline import index_tree
from jssm.models.inputs import Units
from jssm.models.model import Params

_SAMPLE = 256  # of series, to set the units and the start
_MINIBATCH_STEPS = 100


@precise
def estimate_all(
    estimator: Estimator, data: Dataset, options: Options, job: Job, batch_size: int | None
) -> tuple[BatchEstimate, Options]:
    """Return the estimates, and the options that hold the shared values fixed.

    With `batch_size`, steps on minibatches come first, and passes over all series finish the work.
    If a search from the user's start for the shared values is in doubt, the usual one replaces it.
    """
    problem, start = estimator.problem, options.start or {}
    own = {name: x for name, x in start.items() if name not in problem.shared}
    shared = {name: x for name, x in start.items() if name in problem.shared}
    options = options._replace(start=own or None)
    if shared:
        sample = _sample(problem.pool, data, job, shared)
        estimate, held = _search(estimator, data, options, job, batch_size, sample)
        outcome = index_tree(restart.Outcome.of(estimate), int(estimate.converged.argmax()))
        if not pooling.review(problem.pool, outcome, sample).doubtful:
            return estimate, held
        job.report(-len(data))
    return _search(estimator, data, options, job, batch_size, _sample(problem.pool, data, job))


def _search(
    estimator: Estimator,
    data: Dataset,
    options: Options,
    job: Job,
    batch_size: int | None,
    sample: Series,
) -> tuple[BatchEstimate, Options]:
    problem, outer, rows = estimator.problem, estimator.problem.pool, np.arange(len(data))
    units, position = _begin(outer, sample)
    observed, scored = data.total(np.isfinite(data.columns.y)), np.zeros(len(data), bool)

    def constrain(position: Array) -> Params:
        return {name: c.constrain(part, units) for name, c, part in outer.split(position)}

    def evaluate(position: Array, rows: np.ndarray) -> tuple[Array, Array, BatchEstimate, Options]:
        values, pull_back = jax.vjp(constrain, position)
        part, own = data.subset(rows), index_tree(options, rows)
        own = own._replace(fixed=(own.fixed or {}) | padding.repeated(values, len(rows)))
        each = warm.estimate_all(estimator, part, own, job)
        value, slopes = driver.over_forms(
            _objective, problem, part, own, each.by_schur, each.params, job
        )
        job.report(-2 * len(rows))  # The bar shows one pass at a time.
        good = np.isfinite(each.loglik)
        # A series that drops out must not pass for a gain.
        total = np.inf if (scored[rows] & ~good).any() else value[good].sum()
        scored[rows] |= good
        (gradient,) = pull_back({name: slopes[name][good].sum(0) for name in problem.shared})
        return jnp.asarray(total, job.dtype), gradient, each, own

    if batch_size is not None and batch_size < len(rows):
        import optax  # slow to import

        optimizer, rng = (
            optax.adam(optax.cosine_decay_schedule(0.1, _MINIBATCH_STEPS)),
            np.random.default_rng(0),
        )
        moments = optimizer.init(position)
        for _ in range(_MINIBATCH_STEPS):
            gradient = evaluate(position, np.sort(rng.choice(rows, batch_size, replace=False)))[1]
            if jnp.isfinite(gradient).all():
                update, moments = optimizer.update(gradient, moments)
                position += update
        scored[:] = False

    minimiser, count, best = BFGS(), jnp.asarray(max(observed.sum(), 1), job.dtype), None
    state, tell = minimiser.init(position, count), jax.jit(minimiser.tell, static_argnums=4)
    for _ in range(minimiser.patience(outer.size)):
        value, gradient, each, own = evaluate(state.trial, rows)
        state, status, won = tell(state, value, gradient, count, jnp.sum)
        best = (each, own) if won or best is None else best
        if status != RUNNING:
            break
    assert best is not None
    job.report(len(rows))
    best[0].status[best[0].converged] = Status.MAX_ITERATIONS if status == RUNNING else int(status)
    return best


def standard_errors(
    problem: Problem, data: Dataset, options: Options, estimate: BatchEstimate, job: Job
) -> tuple[Values, Values]:
    """Return standard errors and boundary flags that allow for the shared parameters' error."""
    units = _begin(problem.pool, _sample(problem.pool, data, job))[0]
    copies = 1 + problem.size + problem.pool.size
    point = estimate.params, padding.repeated(units, len(data))
    each = driver.over_forms(
        uncertainty.profile, problem, data, options, estimate.by_schur, point, job, copies
    )
    each = each._replace(information=each.information[estimate.converged].sum(0))
    return jax.tree.map(np.array, _combine(problem, each, index_tree(point, 0)[0], units))


_combine = program(static=1)(uncertainty.with_shared_error)


def _sample(outer: Problem, data: Dataset, job: Job, start: Values | None = None) -> Series:
    """Return a pool of some series, spread through the batch."""
    rows = np.arange(0, len(data), -(-len(data) // _SAMPLE))
    return pooling.whole(outer.model, data.subset(rows), Options(start), job.dtype)


@program(static=1)
def _begin(outer: Problem, sample: Series) -> tuple[Units, Array]:
    """Return the pool's units, and where the shared parameters start."""
    prepared = outer.prepare(sample)
    return prepared.units, outer.starts(sample, prepared)[0]


def _objective(problem: Problem, params: Params, series: Series) -> tuple[Array, Params]:
    data = problem.prepare(intercept.as_fitted(problem.model, series, params))

    def objective(held: Params) -> Array:
        loglik = problem.likelihood(params | held, data, newton_steps=1).value
        return problem.penalty(params | held, data) - loglik

    return jax.value_and_grad(objective)({name: params[name] for name in problem.held})
