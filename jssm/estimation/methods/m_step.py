"""The closed-form updates of EM, written with the gradient g of the log-likelihood.

By Fisher's identity g is also the gradient of the expected complete log-likelihood. The update of
a covariance from N disturbances w (Koopman 1993) is therefore

    mean of E(w w' | y)  =  Q + Q (mean of r r' - N[t]) Q  =  Q + 2 Q g Q / N

and that of coefficients is a regression of the smoothed residuals on the smoothed states. So g is
the sums of the disturbance smoother, whose one pass also sums the states' moments. Written so, the
updates hold for every start, gap and time step, and those of variances suit the Schur recursion.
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
)
from jssm.estimation.problem import Problem
from jssm.estimation.series import Series
from jssm.kalman.linalg import diagonal, symmetric
from jssm.kalman.start import prior
from jssm.kalman.timeline import matrices_of
from jssm.models.model import Params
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
        total = state_count + obs_count + (drives_initial & (series.length > 0)).sum()
        counts[name] = (total / direction.sum()).astype(value.dtype)
    return counts


def maximise(
    problem: Problem, params: Params, gradient: Params, counts: Params, moments: dict[str, Array]
) -> Params:
    """Return new values for the parameters that have a closed-form update.

    `counts` is from `disturbance_counts`, and `moments` from `equations.moments`.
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
            change = 2 * (Q**2 * g if constraint.is_diagonal else Q @ symmetric(g) @ Q)
            change = jnp.where(constraint.free, symmetric(change - explained.get(name, 0)), 0)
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
    residuals_by_regressors = equation.noise(params) @ g
    if equation.separates:
        change = _least_squares(residuals_by_regressors, S, equation.free)
    else:
        newton_step = precision(equation.information(params, S)) @ g[equation.free]
        change = scatter(newton_step, equation.free)
    coefficients = equation.unstack(equation.stack(params, S) + change, params)

    cross = change @ (residuals_by_regressors - change @ S / 2).T
    if equation.has_plain_noise:
        return coefficients, cross + cross.T
    to_noise = jnp.asarray(np.linalg.pinv(equation.selection), S.dtype)
    return coefficients, to_noise @ (cross + cross.T) @ to_noise.T


def _least_squares(residuals_by_regressors: Array, S: Array, free: np.ndarray) -> Array:
    """Return each row's regression of its residuals on its own regressors."""
    patterns, of_row = np.unique(free, axis=0, return_inverse=True)
    inverses = jax.vmap(precision, (None, 0))(S, jnp.asarray(patterns))
    if len(patterns) == 1:
        return residuals_by_regressors @ inverses[0]
    return (inverses[of_row.ravel()] * residuals_by_regressors[:, None]).sum(2)
