"""Maximum likelihood by gradient."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm.estimation.bfgs import BFGS
from jssm.estimation.estimator import Estimate, Estimator, Search, estimate
from jssm.estimation.problem import Data, Problem, Series
from jssm.estimation.status import NO_ESTIMATE, RUNNING, Status
from jssm.kalman import checks
from jssm.kalman.timeline import float_type, where
from jssm.models.model import Model


def mle(
    model: Model, y: Any, *, optimizer: Any = None, max_iterations: int | None = None
) -> Estimate:
    """Fit one series by maximum likelihood. The function is pure: it works under jit and vmap.

    Several fixed starts, scaled to the data, are searched, and the best is kept.

    Args:
        model: what to fit.
        y: `(time,)`, with NaN for missing values. The search runs in its dtype.
        optimizer: an optax optimiser, in place of the default BFGS.
        max_iterations: the limit on steps from each start.
    """
    estimator = maximum_likelihood(model, optimizer, max_iterations)
    y = checks.real_array("y", y)
    if y.ndim != 1:
        raise ValueError(
            f"y must have shape (time,), got {y.shape}. Use jax.vmap or jssm.fit for many series."
        )
    return estimate(estimator, jnp.asarray(y, float_type(y)))


def maximum_likelihood(model: Model, optimizer: Any, max_iterations: int | None) -> Estimator:
    """Return the estimator for the arguments of `mle`."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a jssm model, such as jssm.Level() + jssm.Noise(), got {model!r:.60}."
        )
    minimiser: Any = BFGS()
    if optimizer is not None:
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise TypeError(
                f"optimizer must be an optax optimiser, like optax.adam(0.02), got {optimizer!r}."
            )
        from jssm.estimation.optax_search import OptaxSearch  # optax is slow to import

        minimiser = OptaxSearch(optimizer)
    problem = Problem(model)
    if max_iterations is None:
        max_iterations = minimiser.patience(problem.size)
    limit = checks.whole_number("max_iterations", max_iterations, 1)
    return MaximumLikelihood(problem, limit, minimiser)


class Point(NamedTuple):
    """What the evaluation of a position showed."""

    position: Array
    factor: Array  # the concentrated scale, by which its variances are to be multiplied
    loglik: Array
    error: Array  # an estimate of the rounding error in `loglik`


@dataclasses.dataclass(frozen=True)
class MaximumLikelihood(Estimator):
    """A minimiser on the negative log-likelihood, with the scale concentrated out if it can be."""

    minimiser: Any

    def init(self, series: Series) -> tuple[Data, Search]:
        problem = self.problem
        data = problem.prepare(series)
        guesses = problem.model._guesses(series.y, data.scale)[: None if problem.size else 1]

        def begin(guess: dict[str, Array]) -> Search:
            state = self.minimiser.init(problem.position(guess, data), data.observed)
            point = Point(state.position, *[jnp.full_like(data.scale, jnp.nan)] * 3)
            return Search(data.status, state.value, jnp.int32(0), (state, point))

        return data, jax.vmap(begin)(jax.tree.map(lambda *x: jnp.stack(x), *guesses))

    def step(self, data: Data, search: Search) -> Search:
        problem, (state, best) = self.problem, search.inner

        def objective(position: Array, nudge: Array | float = 0.0) -> tuple[Array, Any]:
            terms = problem.terms(problem.params(position, data), data, nudge)
            factor = terms.best_scale() if problem.model._scalable else jnp.ones_like(data.scale)
            loglik = terms.loglik(factor)
            # Units are taken out, so that the value is small and keeps its digits.
            value = -loglik - (terms.observed - terms.diffuse) * jnp.log(data.scale)
            return value + problem.tether(position) * data.observed, (factor, loglik)

        evaluate = jax.value_and_grad(objective, argnums=(0, 1), has_aux=True)
        (value, (factor, loglik)), (gradient, sensitivity) = evaluate(
            state.trial, jnp.zeros_like(data.scale)
        )
        value, gradient = lax.optimization_barrier((value, gradient))
        error = jnp.abs(sensitivity) * jnp.finfo(value.dtype).eps
        point = Point(state.trial, factor, loglik, error)
        state, status, won = self.minimiser.tell(
            state, value, gradient, data.observed, lambda x: objective(x)[0]
        )
        # Innovations no larger than the data's rounding: the likelihood has no maximum.
        exact = problem.model._scalable & (jnp.sqrt(point.factor) * data.scale <= data.resolution)
        best = where(won | exact, point, best)
        status = jnp.where(exact, Status.DEGENERATE, status).astype(jnp.int32)
        return Search(
            status, jnp.where(exact, -jnp.inf, state.value), search.iterations, (state, best)
        )

    def finish(self, data: Data, search: Search) -> tuple[Estimate, Array]:
        problem, best = self.problem, search.inner[1]
        degenerate = search.status == Status.DEGENERATE
        failed = jnp.isin(search.status, jnp.array(NO_ESTIMATE))
        # Variances of exactly zero would make the filter deaf to all later data.
        factor = jnp.where(degenerate, (data.resolution / data.scale) ** 2, best.factor)
        params = problem.rescaled(problem.params(best.position, data), factor)
        params |= {name: jnp.where(failed, jnp.nan, params[name]) for name in problem.free}
        loglik = jnp.where(failed | degenerate, jnp.nan, best.loglik)
        half_the_digits = float(jnp.finfo(loglik.dtype).eps) ** 0.5 * data.observed
        trusted = (best.error < half_the_digits / 10) | degenerate | (data.status != RUNNING)
        return Estimate(params, loglik, search.status, search.iterations), trusted | (
            not problem.tuned
        )
