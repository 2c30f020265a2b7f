"""The form that every estimator takes, and the loop that runs one on a single series."""

import abc
import dataclasses
from collections.abc import Callable, Iterable
from typing import (
    ClassVar,
    NamedTuple,
    Self,
    TypeVar,
)

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks, memory
from jssm.estimation import arrangement, intercept, noise_floor
from jssm.estimation.problem import Problem
from jssm.estimation.series import Prepared, Series
from jssm.estimation.status import NO_ESTIMATE, RUNNING, Status
from jssm.kalman import loops
from jssm.kalman.linalg import precise
from jssm.kalman.timeline import index_tree, kernel
from jssm.models.model import Model, Params
from jssm.typing import PyTree, Tree

# Starts whose log-likelihoods are this close found the same peak.
_SAME_PEAK = 1e-6
# Beyond this, merely setting up a search takes long.
_MANY_PARAMETERS = 100
# A nonlinear filter has lost track if its squared standardised innovations have this mean.
_ASTRAY = 25

_Array = TypeVar("_Array", Array, np.ndarray)


class Estimate(NamedTuple):
    """The result of fitting one series.

    Attributes:
        params: all parameters, the fixed ones too; NaN if the series could not be fitted.
        loglik: the log-likelihood at `params`.
        status: a code of `jssm.Status`.
        iterations: the steps taken from the start that won.
        trace: `(max_iterations + 1,)`, the log-likelihood after each step; from EM only.
        draws, rhat, ess: by name, with draws as `(chain, draw, ...)`; from the sampler only.
    """

    params: Params
    loglik: Array
    status: Array
    iterations: Array
    trace: Array | None = None
    draws: Params | None = None
    rhat: Params | None = None
    ess: Params | None = None

    @property
    def converged(self) -> Array:
        """Whether the search reached a maximum."""
        return self.status == Status.CONVERGED


class Search(NamedTuple):
    """A search from one start."""

    status: Array
    value: Array  # lower is better, among the starts of one series
    iterations: Array
    inner: PyTree  # the estimator's own state


@dataclasses.dataclass(frozen=True)
class Estimator(abc.ABC):
    """An `init`, a `step` and a `finish`, all pure and written for one series."""

    problem: Problem
    max_iterations: int

    # The Schur form is checked at the estimate alone, which is not enough for a sampler.
    checks_accuracy: ClassVar[bool] = True

    @property
    def copies(self) -> int:
        """About how many times the memory of one gradient a search needs."""
        return 1

    @property
    def needs_only_scores(self) -> bool:
        """Whether a step asks for nothing but the likelihood and its gradient."""
        return False

    @property
    def result_size(self) -> int:
        """About how many floats the estimate of one series holds."""
        return self.problem.size

    @property
    def typical_steps(self) -> float:
        """About how many steps a search takes."""
        return self.max_iterations / 8

    @property
    def effort(self) -> float:
        """A factor on the time that the host is estimated to take over its stages."""
        return 1

    @property
    def working_size(self) -> int:
        """About how many floats the state of one search holds."""
        return self.problem.size**2

    def suited_to(self, values: Iterable[Array | np.ndarray]) -> "Estimator":
        """Return the estimator for these arrays of values, if a quicker one does the same."""
        return self

    def sized(self, count: int, steps: int, values: int) -> "Estimator":
        """Return the estimator for `count` series of at most so many steps and values.

        A large model that no series can support gets one that only gives the statuses.
        """
        problem, model = self.problem, self.problem.model
        if problem.size > max(_MANY_PARAMETERS, values * (count if problem.pooled else 1)):
            return Screening(problem, 1)
        remedy = "Use a smaller model, or fewer draws, samples or iterations."
        samples = model.family.samples * steps * model.traits.states if model.family else 0
        working = 4 * (self.working_size + self.result_size + samples)
        memory.require("The fit", remedy, working + count * self.result_size)
        return self

    @abc.abstractmethod
    def init(self, series: Series) -> tuple[PyTree, Search]:
        """Return what the steps need of a series, and each start's search along a leading axis."""

    @abc.abstractmethod
    def step(self, data: PyTree, search: Search) -> Search:
        """Advance one search."""

    @abc.abstractmethod
    def finish(self, data: PyTree, search: Search) -> tuple[Estimate, Array]:
        """Return the estimate, and whether the likelihood was accurate enough to trust it."""

    def opening(self, series: Series) -> tuple[Series, Prepared, Array]:
        """Return a series in the form in which a search takes it, and the search's starts.

        `report` takes the estimate back to the series' own form.
        """
        problem = self.problem
        series, data = intercept.prepared(problem, series)
        if arrangement.can_arrange(problem):
            series, outputs = arrangement.arranged(problem, series)
            # The status stands, since a hidden output is not a missing one.
            data = problem.prepare(series)._replace(status=data.status, outputs=outputs)
        starts = problem.starts(series, data)
        return series, arrangement.dithered(problem, data, starts[0]), starts

    def report(self, data: Prepared, search: Search, position: Array, loglik: Array) -> Estimate:
        """Return the estimate at `position`, with what its status implies."""
        problem, status = self.problem, search.status
        if problem.model.traits.is_nonlinear:
            terms = problem.likelihood(problem.params(position, data), data).terms
            astray = (terms.squares > _ASTRAY * terms.observed) & (data.status == RUNNING)
            status = jnp.where(astray, Status.DIVERGED, status)
        status = jnp.where(status == Status.NOT_FINITE, problem.lost_status, status)
        failed, degenerate = jnp.isin(status, jnp.array(NO_ESTIMATE)), status == Status.DEGENERATE
        # Variances of exactly zero would make the filter deaf to all later data.
        position *= jnp.where(degenerate & problem.variances, data.resolution, 1)
        params = problem.params(position, data)
        if data.dither is not None:
            params = arrangement.definite(problem, data, params)
        verdict, loglik = _judged(problem, data, params, status, loglik)
        status = jnp.where(failed | degenerate, status, verdict)
        if data.centred is not None:
            params = intercept.reported(problem.model, params, data.centred)
        if data.outputs is not None:
            params = problem.model.mapped(params, data.outputs)
        params |= {name: jnp.where(failed, jnp.nan, params[name]) for name in problem.free}
        loglik = jnp.where(failed | (status == Status.DEGENERATE), jnp.nan, loglik)
        return Estimate(params, loglik, status.astype(jnp.int32), search.iterations)

    def given(self, fixed: Iterable[str], penalty: object, shared: tuple[str, ...] = ()) -> Self:
        """Return the same estimator for series that fix some parameters, or carry a penalty."""
        held = tuple(sorted((*fixed, *shared)))
        problem = dataclasses.replace(
            self.problem,
            model=self.problem.model.with_free(held),
            held=held,
            penalised=bool(penalty),
            shared=shared,
        )
        return dataclasses.replace(self, problem=problem)

    def with_schur(self, schur: bool) -> Self:
        """Return the same estimator on the Schur recursion, or on the general filter."""
        problem = dataclasses.replace(self.problem, schur=schur)
        return dataclasses.replace(self, problem=problem)

    def advance(self, data: PyTree, search: Search, limit: int | Array) -> Search:
        """Take steps until the search ends, but at most `limit`."""

        def step(carry: tuple[Array, Search]) -> tuple[Array, Search]:
            search = self.step(data, carry[1])
            iterations = carry[1].iterations + 1
            spent = (search.status == RUNNING) & (iterations >= self.max_iterations)
            status = jnp.where(spent, jnp.int32(Status.MAX_ITERATIONS), search.status)
            return carry[0] + 1, search._replace(status=status, iterations=iterations)

        def running(carry: tuple[Array, Search]) -> Array:
            return (carry[0] < limit) & (carry[1].status == RUNNING)

        return loops.while_loop(running, step, (jnp.int32(0), search))[1]


@dataclasses.dataclass(frozen=True)
class Screening(Estimator):
    """No search at all, for series that are known to be too short."""

    checks_accuracy = False

    def init(self, series: Series) -> tuple[Prepared, Search]:
        data = self.problem.prepare(series)
        return data, Search(data.status[None], data.observed[None], jnp.zeros(1, jnp.int32), None)

    def step(self, data: Prepared, search: Search) -> Search:
        return search

    def finish(self, data: Prepared, search: Search) -> tuple[Estimate, Array]:
        unknown, params = search.value * jnp.nan, {}
        for name, (constraint, fixed) in self.problem.model.parameters().items():
            value = (data.fixed or {}).get(name, unknown if fixed is None else fixed)
            params[name] = jnp.broadcast_to(jnp.asarray(value, unknown.dtype), constraint.shape)
        return Estimate(params, unknown, search.status, search.iterations), jnp.array(True)


def _judged(
    problem: Problem, data: Prepared, params: Params, status: Array, loglik: Array
) -> tuple[Array, Array]:
    """Return a search's status and log-likelihood, unless its estimate is no ordinary maximum."""
    if not problem.held:  # A held root is the user's choice.
        at_rest = (status == Status.CONVERGED) | (status == Status.STALLED)
        lost = at_rest & problem.model.lost_invertibility(params)
        status = jnp.where(lost, Status.NOT_INVERTIBLE, status)
    if data.floor is not None:
        reason = jnp.where(data.floor.of_ties, Status.TIED, Status.DEGENERATE)
        share = noise_floor.share(problem, params, data)
        status = jnp.where(share < 1, reason, status)
        shrank = noise_floor.shrank_onto_ties(problem, params, data, share)
        status = jnp.where(shrank, Status.COLLAPSED, status)
    if data.outputs is not None:
        hidden = ~data.outputs.inverse.any(1).all()
        status = jnp.where(hidden, Status.COLLAPSED, status)
        loglik = jnp.where(hidden, jnp.nan, loglik)
    if data.dither is not None:
        loglik, collapsed = arrangement.without_dither(problem, data, params, loglik)
        status = jnp.where(collapsed, Status.COLLAPSED, status)
    return status, loglik


def best_start(value: _Array, status: _Array) -> _Array:
    """Return the winner along the last axis, for NumPy or JAX arrays.

    Of the starts that reach the best peak, the first that converged wins. Rounding then cannot
    change the choice, so a series gets the same result in any batch.
    """
    top = value <= value.min(-1, keepdims=True) + _SAME_PEAK
    return (top * (1 + (status == Status.CONVERGED))).argmax(-1)


def has_schur_form(model: Model, uneven: bool, weighted: bool) -> bool:
    """Tell whether the Schur recursion can serve complete series."""
    return not (uneven or weighted or model.reduced_form is None)


@precise
def estimate(estimator: Estimator, series: Series) -> Estimate:
    """Run an estimator on one series, by the Schur recursion where that applies and is accurate."""
    pooled, inputs = estimator.problem.pooled, series.inputs
    count, steps = series.y.shape[:2] if pooled else (1, len(series.y))
    estimator = estimator.suited_to([series.y]).sized(count, steps, series.y.size // count)
    uneven, weighted = inputs.gap is not None, inputs.relative_var is not None
    schur_applies = estimator.checks_accuracy and has_schur_form(
        estimator.problem.model, uneven, weighted
    )
    if pooled or not schur_applies:
        return _run(estimator, series, True)[0]
    complete = ~(jnp.isnan(series.y) & (jnp.arange(len(series.y)) < series.length)).any()
    if not checks.is_traced(complete) and not complete:
        return _run(estimator, series, True)[0]
    fast, trusted = _run(estimator.with_schur(schur=True), series, complete)
    redo = ~(complete & trusted)
    return _choose(redo, lambda: _run(estimator, series, redo)[0], lambda: fast)


def _choose(condition: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """Like `lax.cond`, but a branch that is known to be unused is not even compiled."""
    if checks.is_traced(condition):
        return loops.switch(condition.astype(jnp.int32), [if_false, if_true])
    return if_true() if condition else if_false()


@kernel("estimator")
def _run(estimator: Estimator, series: Series, wanted: Array | bool) -> tuple[Estimate, Array]:
    # Under vmap both recursions run for every series. One that is not `wanted` takes no steps.
    data, searches = estimator.init(series)
    limit = jnp.where(wanted, estimator.max_iterations, 0)
    searches = jax.vmap(lambda search: estimator.advance(data, search, limit))(searches)
    best = best_start(searches.value, searches.status)
    return estimator.finish(data, index_tree(searches, best))
