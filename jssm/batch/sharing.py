"""Some parameters shared by all series, and the rest for each.

The shared ones maximise the sum of the series' own maxima. At those maxima the other parameters
have no gradient, so the sum's gradient is that of the likelihoods with them held still.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jssm.analysis import uncertainty
from jssm.batch import chunks, driver, pooling
from jssm.data.dataset import Panel
from jssm.estimation.bfgs import BFGS
from jssm.estimation.estimator import Estimator
from jssm.estimation.problem import Problem, Series
from jssm.estimation.status import RUNNING, Status
from jssm.kalman.linalg import precise
from jssm.kalman.timeline import index_tree
from jssm.models.model import Params

_SAMPLE = 256  # of series, to set the units and the start
_MINIBATCH_STEPS = 100


@precise
def estimate_all(
    estimator: Estimator,
    panel: Panel,
    job: chunks.Job,
    batch_size: int | None,
) -> tuple[Any, np.ndarray, Panel]:
    """Return the estimates, their routes, and the panel with the shared values held fixed.

    With `batch_size`, steps on minibatches come first, and passes over all series finish the work.
    """
    problem = estimator.problem
    outer, rows, shared = problem.pool, np.arange(len(panel)), problem.shared
    data, position = _measure(outer, panel, job)
    observed, scored = panel.total(np.isfinite(panel.columns.y)), np.zeros(len(panel), bool)

    def constrain(position: Any) -> Params:
        return {name: c.constrain(part, data.units) for name, c, part in outer.split(position)}

    def evaluate(position: Any, rows: np.ndarray) -> tuple[Any, Any, Any]:
        values, pull_back = jax.vjp(constrain, position)
        part = panel.subset(rows)
        held = {name: np.broadcast_to(x, (len(rows), *x.shape)) for name, x in values.items()}
        part = dataclasses.replace(
            part, options=part.options | {"fixed": (part.options.get("fixed") or {}) | held}
        )
        found, taken = driver.estimate_all(estimator, part, job)
        value, slopes = driver.over_routes(_objective, problem, part, taken, found.params, job)
        job.report(-2 * len(rows))  # The bar shows one pass at a time.
        good = np.isfinite(found.loglik)
        # A series that drops out must not pass for a gain.
        total = np.inf if (scored[rows] & ~good).any() else value[good].sum()
        scored[rows] |= good
        (gradient,) = pull_back({name: slopes[name][good].sum(0) for name in shared})
        return jnp.asarray(total, job.dtype), gradient, (found, taken, part)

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
    state, tell = (
        minimiser.init(position, count),
        jax.jit(
            lambda state, value, gradient: minimiser.tell(state, value, gradient, count, jnp.sum)
        ),
    )
    for _ in range(minimiser.patience(outer.size)):
        value, gradient, result = evaluate(state.trial, rows)
        state, status, won = tell(state, value, gradient)
        best = result if won or best is None else best
        if status != RUNNING:
            break
    assert best is not None
    job.report(len(rows))
    best[0].status[best[0].converged] = Status.MAX_ITERATIONS if status == RUNNING else int(status)
    return best


def standard_errors(
    problem: Problem, panel: Panel, routes: np.ndarray, found: Any, job: chunks.Job
) -> tuple[Params, Params]:
    """Return standard errors and boundary flags that allow for the shared parameters' error."""
    with jax.enable_x64(job.dtype == np.float64):
        units = _measure(problem.pool, panel, job)[0].units
        arguments = found.params, pooling.repeated(jax.device_get(units), len(panel))
        copies = 1 + problem.size + problem.pool.size
        each = driver.over_routes(
            uncertainty.profile, problem, panel, routes, arguments, job, copies
        )
        total = each.information[found.converged].sum(0)
        return jax.tree.map(
            np.array,
            _combine(problem, each._replace(information=total), index_tree(found.params, 0), units),
        )


_combine = chunks.program("problem")(uncertainty.with_shared_error)


def _measure(outer: Problem, panel: Panel, job: chunks.Job) -> Any:
    """Return the pool's units, and where the shared parameters start, from a sample of series."""
    rows = np.arange(0, len(panel), -(-len(panel) // _SAMPLE))
    sample = pooling.whole(outer.model, panel.subset(rows), job.dtype)
    return _begin(outer, Series(sample.y, sample.length, sample.inputs))


@chunks.program("outer")
def _begin(outer: Problem, sample: Series) -> Any:
    data = outer.prepare(sample)
    return data._replace(series=None), outer.starts(sample, data)[0]


def _objective(problem: Problem, params: Params, series: Series) -> Any:
    data = problem.prepare(series)

    def objective(held: Params) -> Any:
        return (
            problem.penalty(params | held, data)
            - problem.likelihood(params | held, data, newton_steps=1).value
        )

    return jax.value_and_grad(objective)({name: params[name] for name in problem.held})
