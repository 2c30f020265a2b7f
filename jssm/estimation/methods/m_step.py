"""The closed-form updates of EM, written with the gradient g of the log-likelihood.

By Fisher's identity g is also the gradient of the expected complete log-likelihood. The update of
a covariance from N disturbances w (Koopman 1993) is therefore

    mean of E(w w' | y)  =  Q + Q (mean of r r' - N[t]) Q  =  Q + 2 Q g Q / N

and that of coefficients is a Newton step with the smoothed states' moments. Written so, the
variance updates hold for every start, gap and time step, and suit the Schur recursion too.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.estimation.equations import (
    Equation,
    equations,
    from_the_prior,
    precision,
    regressors,
)
from jssm.estimation.problem import Problem
from jssm.estimation.series import Series
from jssm.kalman import engine
from jssm.kalman.linalg import diagonal, symmetric
from jssm.kalman.start import prior
from jssm.kalman.timeline import matrices_of
from jssm.models.model import Model, Params
from jssm.models.parameters.constraints import Constraint, scatter
from jssm.models.parameters.covariance import Covariance


def closed_variances(problem: Problem) -> list[str]:
    """Return the free variances that have a closed-form update."""
    return [name for name, constraint in problem.free.items() if _has_closed_form(constraint)]


def _has_closed_form(constraint: Constraint) -> bool:
    if isinstance(constraint, Covariance) and not constraint.is_block_diagonal:
        return False
    return constraint.is_variance


def disturbance_counts(problem: Problem, params: Params, series: Series) -> Params:
    """Return N for each variance: how many of the series' noises it drives.

    A variance drives a noise if the derivative of that noise's variance in it is not zero.
    """
    model, series, lead = from_the_prior(problem.model, series)
    time = jnp.arange(len(series.y))[:, None]

    def noise_variances(params: Params) -> tuple[Array, Array, Array]:
        """Return the variances of the state noises, the observation noises and the first state."""
        system = model.build(params, series.inputs)
        matrices = matrices_of(system, len(time), series.y)
        initial_cov = prior(system.initial, matrices)[1]
        return diagonal(matrices.state_cov), diagonal(matrices.obs_cov), diagonal(initial_cov)

    counts = {}
    for name in closed_variances(problem):
        value, constraint = params[name], problem.free[name]
        # The direction raises each free variance of this parameter by 1.
        if isinstance(constraint, Covariance):
            direction = np.diag(constraint.free.diagonal())
        else:
            direction = np.ones(value.shape)
        tangent = jax.tree.map(jnp.zeros_like, params)  # Under shard_map, these vary as params do.
        tangent[name] += direction.astype(value.dtype)
        _, derivatives = jax.jvp(noise_variances, (params,), (tangent,))
        drives_state, drives_obs, drives_initial = (x != 0 for x in derivatives)
        state_count = (drives_state & (time < series.length - 1)).sum()
        obs_count = (drives_obs & (time >= lead) & (time < series.length)).sum()
        total = state_count + obs_count + drives_initial.sum()
        counts[name] = (total / direction.sum()).astype(value.dtype)
    return counts


def smoothed_moments(model: Model, params: Params, series: Series) -> dict[str, Array]:
    """Return the expected sums of products of the regressors, for each kind of equation."""
    kinds = [kind for kind, equation in equations(model).items() if equation.solved]
    if not kinds:
        return {}
    model, series, lead = from_the_prior(model, series)
    form = model.gaussian_form(params, series.y, series.inputs, newton_steps=0)
    mean, cov, *_ = engine.smooth_states(form.data)
    states = mean.shape[1]
    rows_by_kind = regressors(model, series, mean, lead)
    moments = {}
    for kind in kinds:
        rows = rows_by_kind[kind]
        moments[kind] = rows.T @ rows
        if kind != "initial":
            # E(x x') is the product of the means plus the covariance. The column of the constant
            # regressor is 1 at the steps that the equation covers, and 0 at the others.
            is_covered = rows[:, states]
            summed_cov = jnp.tensordot(is_covered, cov, 1)
            moments[kind] = moments[kind].at[:states, :states].add(summed_cov)
    return moments


def maximise(
    problem: Problem, params: Params, gradient: Params, counts: Params, moments: dict[str, Array]
) -> Params:
    """Return new values for the parameters that have a closed-form update.

    `counts` is from `disturbance_counts`, and `moments` from `smoothed_moments`.
    """
    new: Params = {}
    explained: Params = {}
    for kind, equation in equations(problem.model).items():
        if kind in moments and set(equation.solved).isdisjoint(problem.held):
            coefficients, explained[equation.cov] = _solve(
                equation, params, gradient, moments[kind]
            )
            new |= coefficients
    for name, count in counts.items():
        Q, g, constraint = params[name], gradient[name], problem.free[name]
        if isinstance(constraint, Covariance):
            change = 2 * Q @ symmetric(g) @ Q - explained.get(name, 0)
            change = jnp.where(constraint.free, symmetric(change), 0)
        else:
            change = 2 * Q**2 * g
        new[name] = Q + change / jnp.maximum(count, 1)
    return new


def _solve(equation: Equation, params: Params, gradient: Params, S: Array) -> tuple[Params, Array]:
    """Return an equation's new coefficients, given the moments S of its regressors.

    Also return by how much they lower the noises' sums of products. The update of the covariance
    must take that off, since its gradient was found at the old coefficients.
    """
    g = equation.stack(gradient, S)
    newton_step = precision(equation.information(params, S)) @ g[equation.free]
    change = scatter(newton_step, equation.free)
    coefficients = equation.unstack(equation.stack(params, S) + change, params)

    residuals_by_regressors = equation.noise(params) @ g
    cross = change @ residuals_by_regressors.T
    to_noise = jnp.asarray(np.linalg.pinv(equation.selection), S.dtype)
    return coefficients, to_noise @ (cross + cross.T - change @ S @ change.T) @ to_noise.T
