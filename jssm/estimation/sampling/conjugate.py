"""Draws of variances and coefficients given a path of the states."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.estimation.methods.equations import (
    Equation,
    equations,
    from_the_prior,
    regressors,
    root_precision,
)
from jssm.estimation.priors import InverseGamma, Normal, Prior
from jssm.estimation.problem import Problem
from jssm.estimation.series import Series
from jssm.kalman.linalg import diagonal, negligible, psd_factor, whiten
from jssm.kalman.sampling import draw_states
from jssm.kalman.start import prior
from jssm.kalman.system import Initial
from jssm.kalman.timeline import Matrices, Observed, each_step, matrices_of
from jssm.models.model import Params
from jssm.models.parameters.constraints import scatter
from jssm.models.parameters.covariance import Covariance


def names(problem: Problem, priors: Mapping[str, Prior], uneven: bool) -> list[str]:
    """Return the parameters whose distribution given the states is of their prior's family."""
    model = problem.model
    candidates = list(model.separate_variances(uneven))
    for kind, equation in equations(model).items():
        if kind == "state" and "stationary" in getattr(model, "masks", ()):
            continue  # the first state's distribution depends on this equation too
        # Coefficients are drawn all together, and only in rows that are known to have noise.
        is_partly_held = not set(problem.held).isdisjoint([*equation.solved, equation.cov])
        if not is_partly_held and all(isinstance(priors[x], Normal) for x in equation.solved):
            candidates += equation.solved
        constraint = problem.free.get(equation.cov)
        if isinstance(constraint, Covariance) and constraint.is_block_diagonal:
            candidates.append(equation.cov)
    wanted = {name: InverseGamma if c.is_variance else Normal for name, c in problem.free.items()}
    return [
        name for name in candidates if name in wanted and isinstance(priors[name], wanted[name])
    ]


def draw(
    key: Array, problem: Problem, priors: dict[str, Any], params: Params, series: Series
) -> Params:
    """Draw a path of the states, and then the conjugate parameters given it."""
    wanted = names(problem, priors, series.inputs.gap is not None)
    model, series, lead = from_the_prior(problem.model, series)
    keys = iter(jax.random.split(key, 8 + len(wanted)))
    y, time = series.y.reshape(len(series.y), -1), jnp.arange(len(series.y))[:, None]

    def laid_out(params: Params) -> tuple[Initial | None, Matrices]:
        system = model.build(params, series.inputs)
        return system.initial, matrices_of(system, len(y), y)

    initial, matrices = laid_out(params)
    states = draw_states(next(keys), Observed(initial, matrices, y))
    white = jax.random.normal(next(keys), y.shape, y.dtype)
    obs, state = each_step(_noises, matrices, (states, jnp.roll(states, -1, axis=0), y, white))
    covered = {
        "state": time < series.length - 1,
        "obs": (time >= lead) & (time < series.length),
        "initial": time[:1] == 0,
    }
    noises = {"state": state, "obs": obs, "initial": states[:1] - prior(initial, matrices)[0]}
    noises = {kind: jnp.where(covered[kind], noise, 0) for kind, noise in noises.items()}

    def covariances(params: Params) -> dict[str, Array]:
        initial, matrices = laid_out(params)
        return {
            "state": matrices.noise_cov,
            "obs": matrices.obs_cov,
            "initial": prior(initial, matrices)[1],
        }

    new: Params = {}
    for kind, equation in equations(model).items():
        rows, noise = regressors(model, series, states, lead)[kind], noises[kind]
        if equation.solved and equation.solved[0] in wanted:
            change = _coefficients(next(keys), equation, priors, params, rows, noise)
            new |= equation.unstack(equation.stack(params, y) + change, params)
            noise -= rows @ change.T
        constraint = problem.free.get(equation.cov)
        if equation.cov in wanted and isinstance(constraint, Covariance):
            shocks = noise @ np.linalg.pinv(equation.selection).T.astype(y.dtype)
            arguments = constraint, priors[equation.cov], params[equation.cov]
            new[equation.cov] = _covariance(
                next(keys), *arguments, shocks.T @ shocks, covered[kind].sum()
            )
    for name in wanted:
        if name not in new:
            tangent = jax.tree.map(jnp.zeros_like, params) | {name: jnp.ones_like(params[name])}
            squares = count = jnp.zeros((), y.dtype)
            # The covariances are linear in this variance, and no other shares its noises.
            for kind, unit in jax.jvp(covariances, (params,), (tangent,))[1].items():
                root = jnp.vectorize(root_precision, signature="(n,n)->(n,n)")(unit)
                squares += ((root @ noises[kind][..., None]) ** 2).sum()
                count += (covered[kind] & (diagonal(root) != 0)).sum()
            gamma = jax.random.gamma(next(keys), priors[name].shape + count / 2, dtype=y.dtype)
            new[name] = ((priors[name].scale + squares / 2) / gamma).astype(y.dtype)
    return params | new


def _noises(now: Matrices, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
    """Return e[t], with its missing elements drawn given the others, and R w[t]."""
    state, later, y, white = inputs
    H = now.obs_cov
    whitener = whiten(H, ~jnp.isnan(y), negligible(H) * diagonal(H))[0]
    fresh, seen = psd_factor(H) @ white, jnp.nan_to_num(y - now.obs_intercept - now.design @ state)
    obs_noise = fresh + H @ whitener.T @ whitener @ (seen - fresh)
    return obs_noise, later - now.state_intercept - now.transition @ state


def _coefficients(
    key: Array,
    equation: Equation,
    priors: Mapping[str, Normal],
    params: Params,
    rows: Array,
    noise: Array,
) -> Array:
    """Draw the change in an equation's free coefficients."""
    solved, free = equation.solved, equation.free
    offset = equation.stack({name: priors[name].mean - params[name] for name in solved}, rows)[free]
    weight = equation.stack(
        {name: priors[name].std ** -2 + 0 * params[name] for name in solved}, rows
    )[free]
    root = root_precision(equation.noise(params))
    slope = (root.T @ root @ noise.T @ rows)[free] + weight * offset
    root = root_precision(equation.information(params, rows.T @ rows) + jnp.diag(weight))
    return scatter(root.T @ (root @ slope + jax.random.normal(key, slope.shape, slope.dtype)), free)


def _covariance(
    key: Array,
    constraint: Covariance,
    belief: InverseGamma,
    value: Array,
    squares: Array,
    count: Array,
) -> Array:
    """Draw each free block from its inverse Wishart distribution, by Bartlett's decomposition."""
    scale = squares + 2 * jnp.diag(jnp.broadcast_to(belief.scale, len(value))).astype(value.dtype)
    for block, keys in zip(
        constraint.blocks, jax.random.split(key, (len(constraint.blocks), 2)), strict=True
    ):
        size, place = len(block), np.ix_(block, block)
        degrees = 2 * belief.shape + size - 1 + count - jnp.arange(size)
        lower = jnp.tril(jax.random.normal(keys[0], (size, size), value.dtype), -1)
        lower += jnp.diag(jnp.sqrt(2 * jax.random.gamma(keys[1], degrees / 2, dtype=value.dtype)))
        factor = root_precision(scale[place]).T @ lower
        root = root_precision(factor @ factor.T)
        value = value.at[place].set(root.T @ root)
    return value
