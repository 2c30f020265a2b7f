"""The closed-form updates of EM, written with the gradient g of the log-likelihood.

By Fisher's identity g is also the gradient of the expected complete log-likelihood. The update of
a covariance from N disturbances w (Koopman 1993) is therefore

    mean of E(w w' | y)  =  Q + Q (mean of r r' - N[t]) Q  =  Q + 2 Q g Q / N

and that of coefficients is a Newton step with the smoothed states' moments. Written so, the
variance updates hold for every start, gap and time step, and suit the Schur recursion too.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.estimation.methods.equations import equations, from_the_prior, precision, regressors
from jssm.estimation.problem import Problem
from jssm.estimation.series import Series
from jssm.kalman import engine
from jssm.kalman.linalg import diagonal, symmetric
from jssm.kalman.start import prior
from jssm.kalman.timeline import matrices_of
from jssm.models.model import Model, Params
from jssm.models.parameters.constraints import scatter
from jssm.models.parameters.covariance import Covariance


def closed_variances(problem: Problem) -> list[str]:
    """Return the free variances that have a closed-form update."""
    return [
        name
        for name, c in problem.free.items()
        if c.is_variance and (not isinstance(c, Covariance) or c.is_block_diagonal)
    ]


def disturbance_counts(problem: Problem, params: Params, series: Series) -> Params:
    """Return N for each variance: how many of the series' noises it drives."""
    model, series, lead = from_the_prior(problem.model, series)
    time, counts = jnp.arange(len(series.y))[:, None], {}

    def variances(params: Params) -> tuple[Array, ...]:
        system = model.build(params, series.inputs)
        matrices = matrices_of(system, len(time), series.y)
        return (
            diagonal(matrices.state_cov),
            diagonal(matrices.obs_cov),
            diagonal(prior(system.initial, matrices)[1]),
        )

    for name in closed_variances(problem):
        value, constraint = params[name], problem.free[name]
        direction = (
            np.diag(constraint.free.diagonal())
            if isinstance(constraint, Covariance)
            else np.ones(value.shape)
        )
        tangent = jax.tree.map(jnp.zeros_like, params)  # Under shard_map, these vary as params do.
        tangent[name] += direction.astype(value.dtype)
        state, obs, first = (x != 0 for x in jax.jvp(variances, (params,), (tangent,))[1])
        steps = (state & (time < series.length - 1)).sum() + (
            obs & (time >= lead) & (time < series.length)
        ).sum()
        counts[name] = ((steps + first.sum()) / direction.sum()).astype(value.dtype)
    return counts


def smoothed_moments(model: Model, params: Params, series: Series) -> dict[str, Array]:
    """Return the expected sums of products of each equation's regressors."""
    wanted = [kind for kind, equation in equations(model).items() if equation.solved]
    if not wanted:
        return {}
    model, series, lead = from_the_prior(model, series)
    mean, cov, *_ = engine.smooth_states(
        model.gaussian_form(params, series.y, series.inputs, 0).data
    )
    moments = {}
    for kind, rows in regressors(model, series, mean, lead).items():
        if kind in wanted:
            moments[kind] = rows.T @ rows
            if kind != "initial":
                covered, size = rows[:, len(mean[0])], len(mean[0])
                moments[kind] = moments[kind].at[:size, :size].add(jnp.tensordot(covered, cov, 1))
    return moments


def maximise(
    problem: Problem, params: Params, gradient: Params, counts: Params, moments: dict[str, Array]
) -> Params:
    """Return new values for the parameters that have a closed-form update."""
    new: Params = {}
    explained: Params = {}
    for kind, equation in equations(problem.model).items():
        if kind not in moments or set(equation.solved) & set(problem.held):
            continue
        S = moments[kind]
        slope = equation.stack(gradient, S)
        change = scatter(
            precision(equation.information(params, S)) @ slope[equation.free], equation.free
        )
        new |= equation.unstack(equation.stack(params, S) + change, params)
        # The new coefficients leave smaller residuals than those that the gradient speaks of.
        cross = change @ (equation.noise(params) @ slope).T
        back = jnp.asarray(np.linalg.pinv(equation.selection), S.dtype)
        explained[equation.cov] = back @ (cross + cross.T - change @ S @ change.T) @ back.T
    for name, count in counts.items():
        value, slope, constraint = params[name], gradient[name], problem.free[name]
        if isinstance(constraint, Covariance):
            change = 2 * value @ symmetric(slope) @ value - explained.get(name, 0)
            change = jnp.where(constraint.free, symmetric(change), 0)
        else:
            change = 2 * value**2 * slope
        new[name] = value + change / jnp.maximum(count, 1)
    return new
