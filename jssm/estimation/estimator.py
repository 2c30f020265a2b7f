"""What every estimator is: an `init`, a `step` and a `finish`, for one series."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Iterable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import memory
from jssm.estimation import intercept, noise_floor, regimes
from jssm.estimation.forms import choice
from jssm.estimation.forms.form import LikelihoodForm
from jssm.estimation.outputs import arrangement, dither
from jssm.estimation.problem import Problem
from jssm.estimation.series import Prepared, Series, Survey
from jssm.estimation.status import NO_ESTIMATE, RUNNING, Status
from jssm.kalman import loops
from jssm.models.model import Params
from jssm.typing import PyTree

# Starts whose log-likelihoods are this close found the same peak.
_SAME_PEAK = 1e-6
# A search that ends behind the best by an amount in this range found a peak that may yet win.
_RIVAL_PEAKS = 1e-3, 8.0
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

    def counted(self, max_iterations: int) -> Search:
        """Return the search with one more step to its name. The last that is allowed ends it."""
        iterations = self.iterations + 1
        is_spent = (self.status == RUNNING) & (iterations >= max_iterations)
        status = jnp.where(is_spent, jnp.int32(Status.MAX_ITERATIONS), self.status)
        return self._replace(status=status, iterations=iterations)


@dataclasses.dataclass(frozen=True)
class Estimator(abc.ABC):
    """An `init`, a `step` and a `finish`, all pure and written for one series."""

    problem: Problem
    max_iterations: int

    @abc.abstractmethod
    def init(self, series: Series) -> tuple[PyTree, Search]:
        """Return what the steps need of a series, and each start's search along a leading axis."""

    @abc.abstractmethod
    def step(self, data: PyTree, search: Search) -> Search:
        """Advance one search. `advance` counts the step."""

    @abc.abstractmethod
    def finish(self, data: PyTree, search: Search) -> tuple[Estimate, Array]:
        """Return the estimate, and whether the likelihood was accurate enough to trust it."""

    def advance(
        self, data: PyTree, search: Search, limit: int | Array, may_wait_long: bool = False
    ) -> Search:
        """Take steps until the search ends, but at most `limit`.

        Under vmap, a search that has ended goes through the steps of the slowest, and their
        results are dropped. If it `may_wait_long`, those steps are made cheap.
        """

        def goes_on(carry: tuple[Array, Search]) -> Array:
            taken, search = carry
            return (taken < limit) & (search.status == RUNNING)

        def take_step(carry: tuple[Array, Search]) -> tuple[Array, Search]:
            taken, search = carry
            own_data = self.emptied(data, ~goes_on(carry)) if may_wait_long else data
            return taken + 1, self.step(own_data, search).counted(self.max_iterations)

        return loops.while_loop(goes_on, take_step, (jnp.int32(0), search))[1]

    def emptied(self, data: PyTree, where: Array) -> PyTree:
        """Return the data, or if `where` is true, any on which a step costs less."""
        return data

    def usual_search_count(self, series: Series) -> int:
        """Return how many searches `init` gives such a series, if it brings no start of its own."""
        _, _, starts = jax.eval_shape(self.opening, series._replace(start=None))
        return starts.shape[0]

    # Variants of an estimator.

    def holding(self, fixed: Iterable[str], shared: tuple[str, ...] = ()) -> Self:
        """Return the same estimator for series that bring values of these parameters."""
        return dataclasses.replace(self, problem=self.problem.holding(tuple(fixed), shared))

    def in_form(self, form: LikelihoodForm) -> Self:
        """Return the same estimator on another form of the likelihood."""
        return dataclasses.replace(self, problem=self.problem.in_form(form))

    def quickest(self, survey: Survey) -> Estimator:
        """Return the quickest estimator that does the same for some series."""
        return self.in_form(choice.quickest(self.problem, survey))

    def suited_to(self, survey: Survey) -> Estimator:
        """Return the estimator to run on some series, or raise an error if memory is short.

        A large model that no series can support gets one that only gives the statuses.
        """
        estimator, model = self.quickest(survey), self.problem.model
        observed = survey.observed * (survey.series_count if self.problem.pooled else 1)
        if self.problem.size > max(_MANY_PARAMETERS, observed):
            return Screening(estimator.problem.without_shortcut(), max_iterations=1)
        samples = model.family.samples * survey.steps * model.traits.states if model.family else 0
        working = 4 * (estimator.working_size + estimator.result_size + samples)
        remedy = "Use a smaller model, or fewer draws, samples or iterations."
        memory.require("The fit", remedy, working + survey.series_count * estimator.result_size)
        return estimator

    # Rough costs, by which a batch is cut into chunks and given to NumPy or to XLA.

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
    def working_size(self) -> int:
        """About how many floats the state of one search holds."""
        return self.problem.size**2

    @property
    def typical_steps(self) -> float:
        """About how many steps a search takes."""
        return self.max_iterations / 8

    # What the searches' `init` and `finish` have in common.

    def opening(self, series: Series) -> tuple[Series, Prepared, Array]:
        """Return a series as a search takes it, that series prepared, and the search's starts.

        Its regressors may be centred, and its outputs rearranged. `report` undoes both.
        """
        problem = self.problem
        series, data = intercept.prepared(problem, series)
        if arrangement.can_arrange(problem, data):
            series, outputs = arrangement.arranged(problem, series)
            # The status stands, since a hidden output is not a missing one.
            data = problem.prepare(series)._replace(status=data.status, outputs=outputs)
        starts = problem.starts(series, data)
        return series, dither.dithered(problem, data, starts[0]), starts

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
            params = dither.definite(problem, data, params)
        verdict, loglik = _judged(problem, data, params, status, loglik)
        status = jnp.where(failed | degenerate, status, verdict)

        if problem.model.traits.has_regimes:
            params = regimes.in_order(problem, params, data)
        if data.centred is not None:
            params = intercept.reported(problem.model, params, data.centred)
        if data.outputs is not None:
            params = problem.model.mapped(params, data.outputs)
        params |= {name: jnp.where(failed, jnp.nan, params[name]) for name in problem.free}
        loglik = jnp.where(failed | (status == Status.DEGENERATE), jnp.nan, loglik)
        return Estimate(params, loglik, status.astype(jnp.int32), search.iterations)


@dataclasses.dataclass(frozen=True)
class Screening(Estimator):
    """No search at all, for series that are known to be too short."""

    def init(self, series: Series) -> tuple[Prepared, Search]:
        data = self.problem.prepare(series)
        return data, Search(data.status[None], data.observed[None], jnp.zeros(1, jnp.int32), None)

    def step(self, data: Prepared, search: Search) -> Search:
        return search

    def finish(self, data: Prepared, search: Search) -> tuple[Estimate, Array]:
        """Return NaN for all but the parameters that are fixed."""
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
    if problem.model.traits.has_regimes:
        status = regimes.verdict(problem, params, data, status)
    if data.floor is not None:
        reason = jnp.where(data.floor.of_ties, Status.TIED, Status.DEGENERATE)
        share = noise_floor.final_share(problem, params, data, status == Status.STALLED)
        status = jnp.where(share < 1, reason, status)
        shrank = noise_floor.shrank_onto_ties(problem, params, data, share)
        status = jnp.where(shrank, Status.COLLAPSED, status)
    if data.outputs is not None:
        hid_an_output = ~data.outputs.inverse.any(1).all()
        status = jnp.where(hid_an_output, Status.COLLAPSED, status)
        loglik = jnp.where(hid_an_output, jnp.nan, loglik)
    if data.dither is not None:
        loglik, collapsed = dither.without_dither(problem, data, params, loglik)
        status = jnp.where(collapsed, Status.COLLAPSED, status)
    return status, loglik


def has_one_peak(value: _Array) -> _Array:
    """Tell whether the searches along the last axis found no rival to the best peak."""
    with np.errstate(invalid="ignore"):
        behind = value - value.min(-1, keepdims=True)
    return ~((behind > _RIVAL_PEAKS[0]) & (behind < _RIVAL_PEAKS[1])).any(-1)


def best_start(value: _Array, status: _Array) -> _Array:
    """Return the winner along the last axis, for NumPy or JAX arrays.

    Of the starts that reach the best peak, the first that converged wins. Rounding then cannot
    change the choice, so a series gets the same result in any batch.
    """
    at_best_peak = value <= value.min(-1, keepdims=True) + _SAME_PEAK
    converged_there = at_best_peak & (status == Status.CONVERGED)
    rank = at_best_peak.astype(np.int32) + converged_there
    return rank.argmax(-1)
