"""Maximum likelihood by gradient."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm import checks
from jssm.errors import InputTypeError
from jssm.estimation import given, regimes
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
from jssm.typing import ArrayLike, PyTree, Regressors

# The likelihood is flat in the common size of the variances once that is concentrated out, and a
# search would drift along it without end. This penalty has about one observation's curvature.
_TETHER = 0.1
# The least free number of a variance at a user's start.
_LEAST_START = 1e-3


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
    exog: Regressors | None = None,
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
    scale: Array  # the concentrated one, by which its variances are to be multiplied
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
        series, data, starts = self.opening(series)
        return data, self.searches_from(starts, series, data)

    def searches_from(self, starts: Array, series: Series, data: Prepared) -> Search:
        """Return a search from each of the starts that `opening` gave."""
        problem = self.problem
        status = problem.form.opening_status(data)

        mode = None
        if problem.model.family and not problem.pooled:
            unknown_signal = series.y.reshape(len(series.y), -1) * jnp.nan
            mode = Mode(unknown_signal, unknown_signal)

        def begin(position: Array) -> Search:
            if series.start:  # A variance that was given as exactly zero has no gradient.
                position = jnp.where(
                    problem.positive, jnp.maximum(position, _LEAST_START), position
                )
            is_scaled = problem.variances & problem.scalable(data)
            position *= jnp.where(is_scaled, lax.rsqrt(self._total_variance(position)), 1)
            state = self.minimiser.init(position, data.observed)
            unknown = jnp.full_like(data.observed, jnp.nan)
            point = Point(position, unknown, unknown, unknown, jnp.array(True), mode)
            return Search(status, state.value, jnp.int32(0), MLEState(state, point))

        return jax.vmap(begin)(starts)

    def _total_variance(self, position: Array) -> Array:
        """Return the sum of the variances, in the series' units. Free numbers are their roots."""
        return (self.problem.variances * position**2).sum()

    def _objective(
        self, data: Prepared, near: Mode | None, position: Array, added_noise: Array | float = 0.0
    ) -> tuple[Array, Likelihood]:
        """Return what the search minimises, and the likelihood that is part of it."""
        problem = self.problem
        params = problem.params(position, data)
        likelihood = problem.likelihood(
            params, data, concentrate=True, added_noise=added_noise, newton_steps=1, near=near
        )
        # The data's units are taken out, so that the value is small and keeps its digits.
        of_units = data.observed * jnp.log(data.units.scale).mean()
        value = problem.penalty(params, data) - likelihood.value - of_units
        total_variance = jnp.where(problem.scalable(data), self._total_variance(position), 1)
        return value + _TETHER * data.observed * jnp.log(total_variance) ** 2, likelihood

    def step(self, data: Prepared, search: Search) -> Search:
        problem, state, best = self.problem, search.inner.minimiser, search.inner.best
        objective = functools.partial(self._objective, data, best.mode)
        evaluate = jax.value_and_grad(objective, argnums=(0, 1), has_aux=True)
        no_noise = jnp.zeros_like(data.observed)
        (value, likelihood), (gradient, sensitivity) = evaluate(state.trial, no_noise)
        # Fused into several places, a value can round differently in each.
        value, gradient = lax.optimization_barrier((value, gradient))
        point = Point(
            position=state.trial,
            scale=likelihood.scale,
            loglik=likelihood.value,
            sensitivity=sensitivity,
            collinear=likelihood.collinear,
            mode=None if best.mode is None else likelihood.mode,
        )
        state, status, won = self.minimiser.tell(
            state, value, gradient, data.observed, lambda position: objective(position)[0]
        )

        # If the innovations are no larger than the data's rounding, there is no maximum.
        fits_exactly = problem.scalable(data) & (jnp.abs(likelihood.scale) <= data.resolution**2)
        status = problem.verdict(status, likelihood, data)
        status = jnp.where(fits_exactly, Status.DEGENERATE, status)
        if problem.model.traits.outputs > 1:
            # Once outputs become collinear, the likelihood rests on rounding. Those that are
            # collinear from the start are so by the model's design.
            collapsed = won & likelihood.collinear & ~best.collinear & ~fits_exactly
            status = jnp.where(collapsed, jnp.int32(Status.COLLAPSED), status)
            won &= ~collapsed
        value = jnp.where(fits_exactly, -jnp.inf, state.value)
        if likelihood.visits is not None:
            params = problem.params(point.position, data)
            status, value = regimes.after_step(params, likelihood.visits, data, won, status, value)
        best = where_tree(won | fits_exactly, point, best)
        return Search(status, value, search.iterations, MLEState(state, best))

    def emptied(self, data: Prepared, where: Array) -> Prepared:
        return self.problem.form.emptied(data, where)

    def finish(self, data: Prepared, search: Search) -> tuple[Estimate, Array]:
        problem, best = self.problem, search.inner.best
        is_degenerate = search.status == Status.DEGENERATE
        at_best_scale = best.position * jnp.where(problem.variances, jnp.sqrt(best.scale), 1)
        position = jnp.where(is_degenerate, best.position, at_best_scale)
        estimate = self.report(data, search, position, best.loglik)
        # No other form would change the verdict on a series that has no maximum to find.
        is_settled = is_degenerate | (data.status != RUNNING)
        return estimate, problem.form.is_accurate(best.sensitivity, data) | is_settled
