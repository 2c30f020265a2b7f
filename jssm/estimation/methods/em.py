"""The EM algorithm, with safeguarded quasi-Newton acceleration (Jamshidian and Jennrich 1997).

An EM step e is the gradient g times a positive definite matrix. The accelerated step is e + S g,
where S learns from each step what that matrix lacks to be the inverse Hessian. A parameter with
no closed form moves along its gradient. No step is kept that lowers the likelihood: it is halved.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm import checks
from jssm.errors import InputError
from jssm.estimation import given, pure
from jssm.estimation.arguments import one_series
from jssm.estimation.estimator import Estimate, Estimator, Search
from jssm.estimation.methods import m_step
from jssm.estimation.minimisers.bfgs import (
    TOLERANCE,
    Tolerances,
    secant_update,
    slack,
    within_trust_region,
)
from jssm.estimation.penalties import with_objective
from jssm.estimation.problem import Problem
from jssm.estimation.series import Prepared, Series
from jssm.estimation.status import RUNNING, Status
from jssm.kalman import loops
from jssm.kalman.engine import Likelihood
from jssm.kalman.timeline import where_tree
from jssm.models.model import Model, Params
from jssm.typing import ArrayLike, Table

# With a gradient finish, EM hands over once a step gains less than this, or after so many steps.
_HANDOVER_GAIN, _HANDOVER_STEPS = 1e-2, 50
_TYPICAL_STEPS = 125  # of accelerated EM


def em(
    model: Model,
    y: ArrayLike,
    *,
    exog: Mapping[str, ArrayLike] | Table | None = None,
    times: ArrayLike | None = None,
    relative_var: ArrayLike | None = None,
    start: Mapping[str, ArrayLike] | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    accelerate: bool = True,
    finish: bool = False,
    max_iterations: int | None = None,
    pooled: bool = False,
) -> Estimate:
    """Fit one series by EM. The function is pure: it works under jit and vmap.

    Args:
        model, y, exog, times, relative_var, start, fixed, pooled: as in `mle`.
        accelerate: False gives plain EM.
        finish: hand over to BFGS on the gradient once EM slows down.
        max_iterations: the limit on steps from each start; 1,000 if left out.

    Returns:
        What `mle` does, and `trace`: the log-likelihood at the start and after each step, with
        the last value repeated up to `max_iterations`.

    Example:
        >>> model = jssm.Level() + jssm.Noise()
        >>> y = np.array([1.0, 2.0, 4.0, 3.0, 5.0])
        >>> estimate = jssm.em(model, y)
        >>> print(estimate.converged, round(float(estimate.params["level.var"]), 1))
        True 1.7
        >>> print((np.diff(estimate.trace) >= 0).all())
        True
    """
    model, series = one_series(model, y, exog, times, relative_var, pooled=pooled)
    series = series._replace(start=given.for_one("start", model, start))
    estimator = expectation_maximisation(model, accelerate, finish, max_iterations, pooled)
    return pure.estimate(*with_objective(estimator, series, fixed, None, None))


def em_step(
    model: Model,
    params: Mapping[str, ArrayLike],
    y: ArrayLike,
    *,
    exog: Mapping[str, ArrayLike] | Table | None = None,
    times: ArrayLike | None = None,
    relative_var: ArrayLike | None = None,
) -> Params:
    """Return the parameters after one step of plain EM. Their likelihood is never lower.

    Args:
        model: what to fit.
        params: the values to step from, by name.
        y: `(time,)` or `(time, outputs)`, with NaN for missing values.
        exog, times, relative_var: as in `mle`.

    Returns:
        All parameters by name, each in its own shape.

    Example:
        >>> model = jssm.Level() + jssm.Noise()
        >>> y = np.array([1.0, 2.0, 4.0, 3.0, 5.0])
        >>> params = jssm.em_step(model, {"level.var": 1.0, "noise.var": 1.0}, y)
        >>> print({name: round(float(value), 2) for name, value in params.items()})
        {'level.var': 1.08, 'noise.var': 0.9}
    """
    model, series = one_series(model, y, exog, times, relative_var, params)
    estimator = EM(Problem(model), 40, accelerate=False, then_gradient=False, once=True)
    if model.centring is not None:  # The likelihood that must not fall is that at these values.
        known, given = model.centring.parameters().items(), series.start or {}
        held = {name: given.get(name, np.zeros(p.constraint.shape)) for name, p in known}
        return pure.estimate_once(*with_objective(estimator, series, held, None, None)).params
    return pure.estimate_once(estimator, loops.varying_alike(series)).params


def expectation_maximisation(
    model: Model, accelerate: bool, finish: bool, max_iterations: int | None, pooled: bool = False
) -> Estimator:
    """Return the estimator for the arguments of `em`."""
    limit = checks.whole_number(
        "max_iterations", 1000 if max_iterations is None else max_iterations, 1
    )
    # Evaluating the start counts as a step.
    return EM(Problem.of(model, pooled), limit + 1, bool(accelerate), bool(finish))


class EMData(NamedTuple):
    """A prepared series, and how many disturbances each variance drives."""

    data: Prepared
    counts: Params


class EMPoint(NamedTuple):
    """What the E and M steps at a position showed."""

    position: Array
    loglik: Array
    gradient: Array
    step: Array  # of plain EM
    sensitivity: Array


class EMState(NamedTuple):
    """The best point so far, and the next one to evaluate."""

    best: EMPoint
    trial: Array
    learned: Array  # S
    handed_over: Array
    trace: Array


@dataclasses.dataclass(frozen=True)
class EM(Estimator):
    """One E step and one M step for each step of the search."""

    accelerate: bool
    then_gradient: bool
    once: bool = False

    def __post_init__(self) -> None:
        if self.problem.model.traits.is_nonlinear:
            raise InputError("EM needs a linear system. Fit a nonlinear one by 'mle'.")

    @property
    def typical_steps(self) -> float:
        crawls = not (self.accelerate or self.then_gradient)
        return self.max_iterations if crawls else min(self.max_iterations, _TYPICAL_STEPS)

    @property
    def result_size(self) -> int:
        return self.problem.size + 4 * self.max_iterations  # a trace for each start

    def init(self, series: Series) -> tuple[EMData, Search]:
        problem = self.problem
        series, data, starts = self.opening(series)
        params = problem.params(starts[0], data)
        counts = problem.form.total(
            lambda one: m_step.disturbance_counts(problem, params, one),
            data.series if problem.pooled else series,
        )

        def begin(position: Array) -> Search:
            lowest, zeros = jnp.array(-jnp.inf, position.dtype), jnp.zeros_like(position)
            trace = jnp.full(self.max_iterations, jnp.nan, position.dtype)
            best = EMPoint(position, lowest, zeros, zeros, lowest * jnp.nan)
            state = EMState(best, position, jnp.outer(zeros, zeros), jnp.array(False), trace)
            return Search(problem.form.opening_status(data), -lowest, jnp.int32(0), state)

        return EMData(data, counts), jax.vmap(begin)(starts)

    def _evaluate(
        self, data: Prepared, counts: Params, position: Array
    ) -> tuple[EMPoint, Likelihood, Array]:
        """Return a point, its likelihood, and whether the noise has collapsed there."""
        problem = self.problem
        params, to_position = jax.vjp(lambda x: problem.params(x, data), position)

        def loglik(free: Params, added_noise: Array) -> tuple[Array, Likelihood]:
            result = problem.likelihood(
                params | free, data, added_noise=added_noise, newton_steps=1
            )
            return result.value - problem.penalty(params | free, data), result

        evaluate = jax.value_and_grad(loglik, (0, 1), has_aux=True)
        (value, likelihood), (slopes, sensitivity) = evaluate(
            {n: params[n] for n in problem.free}, jnp.zeros_like(data.observed)
        )
        (gradient,) = to_position(jax.tree.map(jnp.zeros_like, params) | slopes)
        moments = problem.form.total(
            lambda one: m_step.smoothed_moments(problem.model, params, one), data.series
        )
        new = m_step.maximise(problem, params, slopes, counts, moments)
        plain = within_trust_region(gradient / data.observed, position)
        parts = [
            constraint.unconstrain(new[name], data.units) - here if name in new else otherwise
            for (name, constraint, here), (_, _, otherwise) in zip(
                problem.split(position), problem.split(plain), strict=True
            )
        ]
        step = jnp.concatenate([position[:0], *parts])

        # A variance that has gone to zero takes the likelihood to infinity, and ends in rounding.
        terms = likelihood.terms
        variance = jnp.exp(terms.log_det / terms.observed - 2 * jnp.log(data.units.scale).mean())
        vanished = (
            problem.noise_can_vanish(data.fixed)
            & (variance < (100 * data.resolution) ** 2)
            & (terms.squares < 2 * terms.observed)
        )
        step = jnp.where(step @ gradient > 0, step, plain)
        point = EMPoint(position, value, gradient, step, sensitivity)
        return point, likelihood, vanished | likelihood.collinear

    def step(self, prepared: EMData, search: Search) -> Search:
        (data, counts), steps = prepared, search.iterations
        old, trial, learned, handed_over, trace = search.inner
        # Fused into several places, a value can round differently in each.
        new, likelihood, collapsed = lax.optimization_barrier(self._evaluate(data, counts, trial))
        collapsed &= (steps > 0) & ~(new.loglik < old.loglik) & jnp.isfinite(new.loglik)
        gain, move = new.loglik - old.loglik, trial - old.position
        slope = move @ old.gradient
        accept = jnp.isfinite(new.loglik + new.gradient.sum()) & (gain >= 0) & ~collapsed

        switch = (
            self.then_gradient
            & accept
            & ~handed_over
            & ((gain < _HANDOVER_GAIN) | (steps >= _HANDOVER_STEPS))
        )
        handed_over |= switch
        new = new._replace(step=jnp.where(handed_over, new.gradient / data.observed, new.step))
        best = where_tree(accept, new, old)
        # The update is that of the whole inverse Hessian, of which only the part S is held.
        change = old.gradient - new.gradient
        update = secant_update(move, change, old.step - new.step + learned @ change, -slope)
        learned = jnp.where(accept & (self.accelerate | handed_over), learned + update, learned)
        onward = best.step + learned @ best.gradient
        learned = jnp.where(~switch & (onward @ best.gradient > 0), learned, 0)
        onward = best.step + learned @ best.gradient
        promise = onward @ best.gradient
        # Variances stay on their side of zero, where the M step expects them.
        lowest = jnp.where(self.problem.positive, -0.9 * best.position, -jnp.inf)
        bold = jnp.maximum(within_trust_region(onward, best.position), lowest)
        onward = jnp.where(
            learned.any() | handed_over,
            jnp.where(bold @ best.gradient > 0, bold, best.step),
            best.step,
        )

        loose = slack(steps.astype(gain.dtype), len(move))
        promise = jnp.maximum(
            promise, 1e-3 * (best.gradient @ best.gradient) / (data.observed * loose)
        )
        limits = Tolerances.of(loose, jnp.maximum(data.observed, jnp.abs(best.loglik)), gain.dtype)
        if not (self.accelerate or self.then_gradient):
            # Plain EM can crawl with far to go, so only the gradient can tell that it has arrived.
            promise = jnp.maximum(promise, best.gradient @ best.gradient / data.observed)
            limits = limits._replace(promise=jnp.maximum(10 * TOLERANCE, limits.rounding))
        stuck = ~accept & (steps > 0) & (slope < limits.slope)
        settled = accept & (
            ((gain < limits.gain) & (promise < limits.promise)) | (self.once & (steps > 0))
        )
        converged = (
            settled | (stuck & (promise < limits.stuck_promise)) | (accept & (len(move) == 0))
        )
        status = jnp.where(converged, Status.CONVERGED, jnp.where(stuck, Status.STALLED, RUNNING))
        status = jnp.where(
            collapsed, Status.COLLAPSED, self.problem.verdict(status, likelihood, data)
        )
        status = jnp.where(jnp.isinf(best.loglik), Status.NOT_FINITE, status).astype(jnp.int32)
        trace = jnp.where(jnp.arange(len(trace)) >= steps, best.loglik, trace)
        trial = best.position + jnp.where(accept, onward, move / 2)
        return Search(
            status, -best.loglik, steps, EMState(best, trial, learned, handed_over, trace)
        )

    def finish(self, prepared: EMData, search: Search) -> tuple[Estimate, Array]:
        data, best = prepared.data, search.inner.best
        penalty = self.problem.penalty(self.problem.params(best.position, data), data)
        result = self.report(data, search, best.position, best.loglik + penalty)
        result = result._replace(
            iterations=jnp.maximum(result.iterations - 1, 0), trace=search.inner.trace
        )
        return result, self.problem.form.is_accurate(best.sensitivity, data) | (
            data.status != RUNNING
        )
