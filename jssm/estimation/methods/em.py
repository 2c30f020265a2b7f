"""The EM algorithm, with safeguarded quasi-Newton acceleration (Jamshidian and Jennrich 1997).

An EM step e is the gradient g times a positive definite matrix. The accelerated step is e + S g,
where S learns from each step what that matrix lacks to be the inverse Hessian. A parameter with
no closed form moves along its gradient. No step is kept that lowers the likelihood: it is halved.
"""

from __future__ import annotations

import dataclasses
import functools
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
from jssm.estimation.forms import choice
from jssm.estimation.methods import acceleration, m_step
from jssm.estimation.methods.acceleration import Acceleration
from jssm.estimation.minimisers.bfgs import (
    TOLERANCE,
    Tolerances,
    secant_vector,
    slack,
    within_trust_region,
)
from jssm.estimation.penalties import with_objective
from jssm.estimation.problem import Problem
from jssm.estimation.series import Prepared, Series, Survey
from jssm.estimation.status import RUNNING, Status
from jssm.kalman import loops
from jssm.kalman.engine import Likelihood
from jssm.kalman.timeline import where_tree
from jssm.models.model import Model, Params
from jssm.typing import ArrayLike, Regressors

# With a gradient finish, EM hands over once a step gains less than this, or after so many steps.
_HANDOVER_GAIN, _HANDOVER_STEPS = 1e-2, 50
_TYPICAL_STEPS = 125  # of accelerated EM
_DEFAULT_STEPS = 1000
_HALVINGS = 40  # the most trials that a single step of EM may take


def em(
    model: Model,
    y: ArrayLike,
    *,
    exog: Regressors | None = None,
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
    exog: Regressors | None = None,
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
    estimator = EM(Problem(model), _HALVINGS, accelerate=False, then_gradient=False, once=True)
    if model.centring is None:
        return pure.estimate_once(estimator, loops.varying_alike(series)).params
    # The likelihood that must not fall is that at the centre and offset given, so they are held.
    start = series.start or {}
    held = {
        name: start.get(name, np.zeros(parameter.constraint.shape))
        for name, parameter in model.centring.parameters().items()
    }
    return pure.estimate_once(*with_objective(estimator, series, held, None, None)).params


def expectation_maximisation(
    model: Model, accelerate: bool, finish: bool, max_iterations: int | None, pooled: bool = False
) -> Estimator:
    """Return the estimator for the arguments of `em`."""
    if max_iterations is None:
        max_iterations = _DEFAULT_STEPS
    limit = checks.whole_number("max_iterations", max_iterations, 1)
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
    sensitivity: Array  # of `loglik` to rounding


class EMState(NamedTuple):
    """The best point so far, and the next one to evaluate."""

    best: EMPoint
    trial: Array
    learned: Acceleration | None  # S, which plain EM does without
    handed_over: Array  # whether the gradient has taken the place of EM's step
    trace: Array


class _Trial(NamedTuple):
    """How an evaluated trial compares with the best point before it."""

    move: Array
    slope: Array  # the gain that the old gradient foretold
    gain: Array
    accepted: Array


@dataclasses.dataclass(frozen=True)
class EM(Estimator):
    """One E step and one M step for each step of the search.

    Attributes:
        then_gradient: whether to hand over to BFGS once EM slows down.
        once: whether to stop at the first step that does not lower the likelihood.
    """

    accelerate: bool
    then_gradient: bool
    once: bool = False

    def __post_init__(self) -> None:
        if self.problem.model.traits.is_nonlinear:
            raise InputError("EM needs a linear system. Fit a nonlinear one by 'mle'.")
        if self.problem.model.traits.has_regimes:
            raise InputError("EM needs a model without regimes. Fit a Switching model by 'mle'.")

    @property
    def _is_plain(self) -> bool:
        return not (self.accelerate or self.then_gradient)

    @property
    def typical_steps(self) -> float:
        return self.max_iterations if self._is_plain else min(self.max_iterations, _TYPICAL_STEPS)

    @property
    def result_size(self) -> int:
        return self.problem.size + 4 * self.max_iterations  # a trace for each start

    @property
    def working_size(self) -> int:
        size = self.problem.size
        return 4 * size + (0 if self._is_plain else acceleration.floats(size))

    def quickest(self, survey: Survey) -> Estimator:
        return self.in_form(choice.quickest_for_em(self.problem, survey))

    def init(self, series: Series) -> tuple[EMData, Search]:
        problem = self.problem
        series, data, starts = self.opening(series)
        count = functools.partial(
            m_step.disturbance_counts, problem, problem.params(starts[0], data)
        )
        # A prepared pool has lost its bad series, which must not be counted.
        counts = problem.form.total(count, data.series if problem.pooled else series)

        def begin(position: Array) -> Search:
            lowest, zeros = jnp.array(-jnp.inf, position.dtype), jnp.zeros_like(position)
            state = EMState(
                best=EMPoint(position, lowest, zeros, zeros, sensitivity=lowest * jnp.nan),
                trial=position,
                learned=None if self._is_plain else acceleration.zero(position),
                handed_over=jnp.array(False),
                trace=jnp.full(self.max_iterations, jnp.nan, position.dtype),
            )
            return Search(problem.form.opening_status(data), -lowest, jnp.int32(0), state)

        return EMData(data, counts), jax.vmap(begin)(starts)

    def step(self, prepared: EMData, search: Search) -> Search:
        data, steps, state = prepared.data, search.iterations, search.inner
        old = state.best
        # Fused into several places, a value can round differently in each.
        new, likelihood, collapsed = lax.optimization_barrier(self._evaluate(prepared, state.trial))
        collapsed &= (steps > 0) & ~(new.loglik < old.loglik) & jnp.isfinite(new.loglik)
        move, gain = state.trial - old.position, new.loglik - old.loglik
        accepted = jnp.isfinite(new.loglik + new.gradient.sum()) & (gain >= 0) & ~collapsed
        trial = _Trial(move, move @ old.gradient, gain, accepted)

        has_slowed = (gain < _HANDOVER_GAIN) | (steps >= _HANDOVER_STEPS)
        hands_over = self.then_gradient & accepted & ~state.handed_over & has_slowed
        handed_over = state.handed_over | hands_over
        new = new._replace(step=jnp.where(handed_over, new.gradient / data.observed, new.step))
        best = where_tree(accepted, new, old)

        learned, accelerated, onward = state.learned, best.step, best.step
        if learned is not None:
            learns = accepted & (self.accelerate | handed_over)
            learned = where_tree(learns, _updated(learned, old, new, trial), learned)
            accelerated = best.step + learned.times(best.gradient)
            # S starts afresh at the handover, and whenever its step would go downhill.
            is_kept = (accelerated @ best.gradient > 0) & ~hands_over
            learned = where_tree(is_kept, learned, acceleration.zero(move))
            accelerated = jnp.where(is_kept, accelerated, best.step)
            is_own_step = learned.is_zero() & ~handed_over
            onward = jnp.where(is_own_step, best.step, self._bounded(accelerated, best))

        status = self._status(data, best, trial, accelerated @ best.gradient, steps)
        status = self.problem.verdict(status, likelihood, data)
        status = jnp.where(collapsed, Status.COLLAPSED, status)
        status = jnp.where(jnp.isinf(best.loglik), Status.NOT_FINITE, status).astype(jnp.int32)
        state = EMState(
            best=best,
            trial=best.position + jnp.where(accepted, onward, move / 2),
            learned=learned,
            handed_over=handed_over,
            trace=jnp.where(jnp.arange(len(state.trace)) >= steps, best.loglik, state.trace),
        )
        return Search(status, -best.loglik, steps, state)

    def _evaluate(self, prepared: EMData, position: Array) -> tuple[EMPoint, Likelihood, Array]:
        """Return a point, its likelihood, and whether the noise has collapsed there."""
        problem, data = self.problem, prepared.data
        params, to_position = jax.vjp(lambda x: problem.params(x, data), position)

        def loglik(free: Params, added_noise: Array) -> tuple[Array, Likelihood]:
            result = problem.likelihood(
                params | free, data, added_noise=added_noise, newton_steps=1, with_moments=True
            )
            return result.value - problem.penalty(params | free, data), result

        evaluate = jax.value_and_grad(loglik, (0, 1), has_aux=True)
        free, no_noise = (
            {name: params[name] for name in problem.free},
            jnp.zeros_like(data.observed),
        )
        (value, likelihood), (slopes, sensitivity) = evaluate(free, no_noise)
        (gradient,) = to_position(jax.tree.map(jnp.zeros_like, params) | slopes)
        moments = likelihood.sums or {}
        maximised = m_step.maximise(problem, params, slopes, prepared.counts, moments)
        step = self._step_toward(maximised, position, gradient, data)
        point = EMPoint(position, value, gradient, step, sensitivity)
        return point, likelihood, self._has_vanished(likelihood, data) | likelihood.collinear

    def _step_toward(
        self, maximised: Params, position: Array, gradient: Array, data: Prepared
    ) -> Array:
        """Return the move to the M step's values. A parameter without one follows its gradient."""
        along_gradient = within_trust_region(gradient / data.observed, position)
        gradient_parts = {name: part for name, _, part in self.problem.split(along_gradient)}
        parts = [position[:0]]
        for name, constraint, here in self.problem.split(position):
            if name in maximised:
                parts.append(constraint.unconstrain(maximised[name], data.units) - here)
            else:
                parts.append(gradient_parts[name])
        step = jnp.concatenate(parts)
        return jnp.where(step @ gradient > 0, step, along_gradient)

    def _has_vanished(self, likelihood: Likelihood, data: Prepared) -> Array:
        """Tell whether the noise has shrunk to the data's rounding, where no maximum lies."""
        terms = likelihood.terms
        variance = jnp.exp(terms.log_det / terms.observed - 2 * jnp.log(data.units.scale).mean())
        is_tiny = variance < (100 * data.resolution) ** 2
        suits_the_errors = terms.squares < 2 * terms.observed
        return self.problem.noise_can_vanish(data.fixed) & is_tiny & suits_the_errors

    def _bounded(self, accelerated: Array, best: EMPoint) -> Array:
        """Return an accelerated step cut to a safe size, or EM's own if that spoils it."""
        # Variances stay on their side of zero, where the M step expects them.
        lowest = jnp.where(self.problem.positive, -0.9 * best.position, -jnp.inf)
        bounded = jnp.maximum(within_trust_region(accelerated, best.position), lowest)
        return jnp.where(bounded @ best.gradient > 0, bounded, best.step)

    def _status(
        self, data: Prepared, best: EMPoint, trial: _Trial, promise: Array, steps: Array
    ) -> Array:
        """Return CONVERGED, STALLED or RUNNING, given the gain that the next step promises."""
        dtype, size = trial.gain.dtype, len(trial.move)
        loose = slack(steps.astype(dtype), size)
        squared_gradient = best.gradient @ best.gradient
        promise = jnp.maximum(promise, 1e-3 * squared_gradient / (data.observed * loose))
        limits = Tolerances.of(loose, jnp.maximum(data.observed, jnp.abs(best.loglik)), dtype)
        if self._is_plain:
            # Plain EM can crawl with far to go, so only the gradient can tell that it has arrived.
            promise = jnp.maximum(promise, squared_gradient / data.observed)
            limits = limits._replace(promise=jnp.maximum(10 * TOLERANCE, limits.rounding))

        has_arrived = (trial.gain < limits.gain) & (promise < limits.promise)
        is_done = has_arrived | (self.once & (steps > 0)) | (size == 0)
        stuck = ~trial.accepted & (steps > 0) & (trial.slope < limits.slope)
        converged = (trial.accepted & is_done) | (stuck & (promise < limits.stuck_promise))
        return jnp.where(converged, Status.CONVERGED, jnp.where(stuck, Status.STALLED, RUNNING))

    def finish(self, prepared: EMData, search: Search) -> tuple[Estimate, Array]:
        problem, data, best = self.problem, prepared.data, search.inner.best
        penalty = problem.penalty(problem.params(best.position, data), data)
        estimate = self.report(data, search, best.position, best.loglik + penalty)
        steps_after_start = jnp.maximum(estimate.iterations - 1, 0)
        estimate = estimate._replace(iterations=steps_after_start, trace=search.inner.trace)
        is_accurate = problem.form.is_accurate(best.sensitivity, data)
        return estimate, is_accurate | (data.status != RUNNING)


def _updated(learned: Acceleration, old: EMPoint, new: EMPoint, trial: _Trial) -> Acceleration:
    """Return S after the secant update of the whole inverse Hessian, of which it is a part."""
    change = old.gradient - new.gradient
    image = old.step - new.step + learned.times(change)  # the inverse Hessian times the change
    return learned.plus(trial.move, secant_vector(trial.move, change, image, -trial.slope))
