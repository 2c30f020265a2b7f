"""Maximum likelihood by gradient."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm import checks
from jssm.errors import InputTypeError
from jssm.estimation import given
from jssm.estimation.arguments import one_series
from jssm.estimation.estimator import Estimate, Estimator, Search
from jssm.estimation.forms.collapsed import CollapsedForm
from jssm.estimation.implicit import optimum
from jssm.estimation.methods.factor_search import FactorSearch
from jssm.estimation.minimisers.bfgs import BFGS
from jssm.estimation.minimisers.newton import Newton
from jssm.estimation.penalties import with_objective
from jssm.estimation.priors import Prior
from jssm.estimation.problem import Problem
from jssm.estimation.series import Prepared, Series, Survey
from jssm.estimation.status import RUNNING, Status
from jssm.kalman.engine import Likelihood
from jssm.kalman.laplace import Mode
from jssm.kalman.timeline import where_tree
from jssm.models.model import Model, Params
from jssm.typing import ArrayLike, PyTree, Table

# The likelihood is flat in the common size of the variances once that is concentrated out, and a
# search would drift along it without end. This penalty has about one observation's curvature.
_TETHER = 0.1


class Optimizer(Protocol):
    """An optax optimiser, described without importing optax."""

    @property
    def init(self) -> Callable[..., PyTree]: ...

    @property
    def update(self) -> Callable[..., tuple[PyTree, PyTree]]: ...


class Minimiser(Protocol):
    """A search that is told of one trial a step; see `BFGS`. Its state has `value` and `trial`."""

    def patience(self, size: int) -> int: ...

    def init(self, position: Array, count: Array) -> PyTree: ...

    def tell(
        self,
        state: PyTree,
        value: Array,
        gradient: Array,
        count: Array,
        objective: Callable[[Array], Array],
    ) -> tuple[PyTree, Array, Array]: ...


def mle(
    model: Model,
    y: ArrayLike,
    *,
    exog: Mapping[str, ArrayLike] | Table | None = None,
    times: ArrayLike | None = None,
    relative_var: ArrayLike | None = None,
    start: Mapping[str, ArrayLike] | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    priors: Mapping[str, Prior] | None = None,
    penalty: Callable[[Params], Array] | None = None,
    optimizer: Optimizer | str | None = None,
    max_iterations: int | None = None,
    pooled: bool = False,
) -> Estimate:
    """Fit one series by maximum likelihood. The function is pure: it works under jit and vmap.

    Several fixed starts, scaled to the data, are searched, and the best is kept. The
    parameters and the log-likelihood have derivatives in the data, in `fixed`, and in whatever
    `priors` and `penalty` depend on. Those of a fit that did not converge are zero.

    Args:
        model: what to fit.
        y: `(time,)` or `(time, outputs)`, with NaN for missing values. It sets the dtype.
        exog, times, relative_var: as in `Model.system`.
        start: values of any parameters, for a single search from there. The usual starts are
            searched too if it is NaN, on a boundary or far off, or leads to no interior maximum.
        fixed: values at which to hold any parameters. Unlike a model's own, they may be traced.
        priors: as in `gibbs`, but with no defaults. The result is then the posterior mode.
        penalty: a function of the parameters, which is taken off the log-likelihood.
        optimizer: "bfgs", the default; "newton"; or an optax optimiser.
        max_iterations: the limit on steps from each start.
        pooled: `y` has a leading axis of series, which share one set of parameters.

    Returns:
        An `Estimate`: `params` by name, and the scalars `loglik`, `status` and `iterations`.

    Example:
        >>> model = jssm.Level() + jssm.Noise()
        >>> y = np.array([1.0, 2.0, 4.0, 3.0, 5.0])
        >>> estimate = jssm.mle(model, y)
        >>> print(estimate.converged, round(float(estimate.params["level.var"]), 1))
        True 1.7
    """
    model, series = one_series(model, y, exog, times, relative_var, pooled=pooled)
    series = series._replace(start=given.for_one("start", model, start))
    estimator = maximum_likelihood(model, optimizer, max_iterations, pooled)
    return optimum(*with_objective(estimator, series, fixed, priors, penalty))


def maximum_likelihood(
    model: Model,
    optimizer: Optimizer | str | None,
    max_iterations: int | None,
    pooled: bool = False,
) -> Estimator:
    """Return the estimator for the arguments of `mle`."""
    minimiser: Minimiser
    if hasattr(optimizer, "init") and hasattr(optimizer, "update"):
        from jssm.estimation.minimisers.optax_search import OptaxSearch  # optax is slow to import

        minimiser = OptaxSearch(optimizer)
    elif optimizer in (None, "bfgs", "newton"):
        minimiser = Newton() if optimizer == "newton" else BFGS()
    else:
        raise InputTypeError(
            "optimizer must be an optax optimiser, like optax.adam(0.02), or 'bfgs' or 'newton'; "
            f"got {optimizer!r}."
        )
    problem = Problem.of(model, pooled)
    if max_iterations is None:
        max_iterations = minimiser.patience(problem.size)
    limit = checks.whole_number("max_iterations", max_iterations, 1)
    return MaximumLikelihood(problem, limit, minimiser)


class Point(NamedTuple):
    """What the evaluation of a position showed."""

    position: Array
    factor: Array  # the concentrated scale, by which its variances are to be multiplied
    loglik: Array
    sensitivity: Array  # of `loglik` to rounding
    collinear: Array  # whether some output is all but fixed by the others
    mode: Mode | None  # of a family's signal, where the next point's search begins


class MLEState(NamedTuple):
    """The minimiser's own state, and the best point so far."""

    minimiser: PyTree
    best: Point


@dataclasses.dataclass(frozen=True)
class MaximumLikelihood(Estimator):
    """A minimiser on the negative log-likelihood, with the scale concentrated out if it can be."""

    minimiser: Minimiser

    @property
    def needs_only_scores(self) -> bool:
        return not isinstance(self.minimiser, Newton)

    def quickest(self, survey: Survey) -> Estimator:
        # A large factor model has a search of its own, unless the user has asked for more.
        is_plain = self.minimiser == BFGS() and not survey.penalised
        collapsed = CollapsedForm.suited_to(self.problem, survey) if is_plain else None
        if collapsed is None:
            return super().quickest(survey)
        return FactorSearch(self.problem.in_form(collapsed), self.max_iterations)

    def init(self, series: Series) -> tuple[Prepared, Search]:
        problem = self.problem
        series, data, starts = self.opening(series)
        status = problem.form.opening_status(data)

        mode = None
        if problem.model.family and not problem.pooled:
            unknown_signal = series.y.reshape(len(series.y), -1) * jnp.nan
            mode = Mode(unknown_signal, unknown_signal)

        def begin(position: Array) -> Search:
            if series.start is not None:  # A variance of exactly zero has no gradient.
                position = jnp.where(problem.positive, jnp.maximum(position, 1e-3), position)
            scaled = problem.variances & problem.scalable(data)
            position *= jnp.where(scaled, lax.rsqrt(self._size(position)), 1)
            state = self.minimiser.init(position, data.observed)
            unknown = jnp.full_like(data.observed, jnp.nan)
            point = Point(position, unknown, unknown, unknown, jnp.array(True), mode)
            return Search(status, state.value, jnp.int32(0), MLEState(state, point))

        return data, jax.vmap(begin)(starts)

    def _size(self, position: Array) -> Array:
        return (self.problem.variances * position**2).sum()

    def step(self, data: Prepared, search: Search) -> Search:
        problem, state, best = self.problem, search.inner.minimiser, search.inner.best
        scalable = problem.scalable(data)

        def objective(
            position: Array, added_noise: Array | float = 0.0
        ) -> tuple[Array, Likelihood]:
            params = problem.params(position, data)
            result = problem.likelihood(
                params,
                data,
                concentrate=True,
                added_noise=added_noise,
                newton_steps=1,
                near=best.mode,
            )
            # Units are taken out, so that the value is small and keeps its digits.
            value = (
                problem.penalty(params, data)
                - result.value
                - data.observed * jnp.log(data.units.scale).mean()
            )
            size = jnp.where(scalable, self._size(position), 1)
            value += _TETHER * data.observed * jnp.log(size) ** 2
            return value, result

        evaluate = jax.value_and_grad(objective, argnums=(0, 1), has_aux=True)
        (value, result), (gradient, sensitivity) = evaluate(
            state.trial, jnp.zeros_like(data.observed)
        )
        value, gradient = lax.optimization_barrier((value, gradient))
        mode = None if best.mode is None else result.mode
        point = Point(state.trial, result.scale, result.value, sensitivity, result.collinear, mode)
        state, status, won = self.minimiser.tell(
            state, value, gradient, data.observed, lambda x: objective(x)[0]
        )
        # Innovations no larger than the data's rounding: the likelihood has no maximum.
        exact = scalable & (jnp.abs(result.scale) <= data.resolution**2)
        status = jnp.where(exact, Status.DEGENERATE, problem.verdict(status, result, data))
        if problem.model.traits.outputs > 1:
            # Past this point the likelihood rests on rounding. Outputs that are collinear from
            # the start are so by the model's design.
            collapsed = won & result.collinear & ~best.collinear & ~exact
            status, won = (
                jnp.where(collapsed, jnp.int32(Status.COLLAPSED), status),
                won & ~collapsed,
            )
        value = jnp.where(exact, -jnp.inf, state.value)
        return Search(
            status, value, search.iterations, MLEState(state, where_tree(won | exact, point, best))
        )

    def finish(self, data: Prepared, search: Search) -> tuple[Estimate, Array]:
        problem, best = self.problem, search.inner.best
        position = best.position * jnp.where(problem.variances, jnp.sqrt(best.factor), 1)
        position = jnp.where(search.status == Status.DEGENERATE, best.position, position)
        estimate = self.report(data, search, position, best.loglik)
        settled = (search.status == Status.DEGENERATE) | (data.status != RUNNING)
        return estimate, problem.form.is_accurate(best.sensitivity, data) | settled
