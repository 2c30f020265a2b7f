"""Draws of variances and coefficients given a path of the states."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.estimation.equations import (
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
from jssm.models.model import Model, Params
from jssm.models.parameters.constraints import scatter
from jssm.models.parameters.covariance import Covariance

# A path takes two keys, and each of the three equations at most two.
_KEYS_BESIDE_VARIANCES = 8


def names(problem: Problem, priors: Mapping[str, Prior], uneven: bool) -> list[str]:
    """Return the parameters whose distribution given the states is of their prior's family."""
    model = problem.model
    candidates = list(model.separate_variances(uneven))
    general = model.equations_form
    starts_stationary = general is not None and "stationary" in general.masks
    for kind, equation in equations(model).items():
        if kind == "state" and starts_stationary:
            continue  # The first state's distribution depends on this equation too.
        # Coefficients are drawn all together, and only in rows that are known to have noise.
        is_partly_held = not set(problem.held).isdisjoint([*equation.solved, equation.cov])
        if not is_partly_held and all(isinstance(priors[x], Normal) for x in equation.solved):
            candidates += equation.solved
        constraint = problem.free.get(equation.cov)
        if isinstance(constraint, Covariance) and constraint.is_block_diagonal:
            candidates.append(equation.cov)

    def has_conjugate_prior(name: str) -> bool:
        family = InverseGamma if problem.free[name].is_variance else Normal
        return isinstance(priors[name], family)

    return [name for name in candidates if name in problem.free and has_conjugate_prior(name)]


class _Path(NamedTuple):
    """A draw of the states. The dicts have an entry each for "state", "obs" and "initial"."""

    states: Array
    noises: dict[str, Array]  # zero at the steps that an equation does not cover
    covered: dict[str, Array]


def draw(
    key: Array, problem: Problem, priors: dict[str, Any], params: Params, series: Series
) -> Params:
    """Draw a path of the states, and then the conjugate parameters given it."""
    wanted = names(problem, priors, series.inputs.gap is not None)
    model, series, lead = from_the_prior(problem.model, series)
    keys = iter(jax.random.split(key, _KEYS_BESIDE_VARIANCES + len(wanted)))
    path = _drawn_path(next(keys), next(keys), model, params, series, lead)

    new: Params = {}
    for kind, equation in equations(model).items():
        rows, noise = regressors(model, series, path.states, lead)[kind], path.noises[kind]
        if equation.solved and equation.solved[0] in wanted:
            change = _coefficients(next(keys), equation, priors, params, rows, noise)
            new |= equation.unstack(equation.stack(params, rows) + change, params)
            noise -= rows @ change.T
        constraint = problem.free.get(equation.cov)
        if equation.cov in wanted and isinstance(constraint, Covariance):
            shocks = noise @ np.linalg.pinv(equation.selection).T.astype(noise.dtype)
            new[equation.cov] = _covariance(
                next(keys),
                constraint,
                priors[equation.cov],
                params[equation.cov],
                squares=shocks.T @ shocks,
                count=path.covered[kind].sum(),
            )
    for name in wanted:
        if name not in new:
            new[name] = _variance(next(keys), name, priors[name], model, params, series, path)
    return params | new


def _laid_out(model: Model, params: Params, series: Series) -> tuple[Initial | None, Matrices]:
    system, y = model.build(params, series.inputs), series.y.reshape(len(series.y), -1)
    return system.initial, matrices_of(system, len(y), y)


def _drawn_path(
    states_key: Array, missing_key: Array, model: Model, params: Params, series: Series, lead: int
) -> _Path:
    """Draw the states, and the noise of any missing observations, given the data."""
    initial, matrices = _laid_out(model, params, series)
    y = series.y.reshape(len(series.y), -1)
    states = draw_states(states_key, Observed(initial, matrices, y))
    white = jax.random.normal(missing_key, y.shape, y.dtype)
    next_states = jnp.roll(states, -1, axis=0)
    obs_noise, state_noise = each_step(_noises, matrices, (states, next_states, y, white))
    first_mean = prior(initial, matrices)[0]
    noises = {"state": state_noise, "obs": obs_noise, "initial": states[:1] - first_mean}

    time = jnp.arange(len(y))[:, None]
    covered = {
        "state": time < series.length - 1,
        "obs": (time >= lead) & (time < series.length),
        "initial": time[:1] == 0,
    }
    noises = {kind: jnp.where(covered[kind], noise, 0) for kind, noise in noises.items()}
    return _Path(states, noises, covered)


def _variance(
    key: Array,
    name: str,
    belief: InverseGamma,
    model: Model,
    params: Params,
    series: Series,
    path: _Path,
) -> Array:
    """Draw a variance in which the covariances are linear, and whose noises no other shares."""

    def covariances(params: Params) -> dict[str, Array]:
        initial, matrices = _laid_out(model, params, series)
        first_cov = prior(initial, matrices)[1]
        return {"state": matrices.noise_cov, "obs": matrices.obs_cov, "initial": first_cov}

    # Their derivatives in the variance are what they would be if it were 1, and alone.
    tangent = jax.tree.map(jnp.zeros_like, params) | {name: jnp.ones_like(params[name])}
    _, unit_covariances = jax.jvp(covariances, (params,), (tangent,))
    dtype = series.y.dtype
    squares = count = jnp.zeros((), dtype)
    for kind, unit_cov in unit_covariances.items():
        root = jnp.vectorize(root_precision, signature="(n,n)->(n,n)")(unit_cov)
        squares += ((root @ path.noises[kind][..., None]) ** 2).sum()
        count += (path.covered[kind] & (diagonal(root) != 0)).sum()
    gamma = jax.random.gamma(key, belief.shape + count / 2, dtype=dtype)
    return ((belief.scale + squares / 2) / gamma).astype(dtype)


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
    to_prior_mean = {name: priors[name].mean - params[name] for name in solved}
    prior_precision = {
        name: priors[name].std ** -2 + jnp.zeros_like(params[name]) for name in solved
    }
    offset = equation.stack(to_prior_mean, rows)[free]
    weight = equation.stack(prior_precision, rows)[free]
    whitener = root_precision(equation.noise(params))
    slope = (whitener.T @ whitener @ noise.T @ rows)[free] + weight * offset
    # G' G is the posterior covariance, so the change is G' (G slope + white noise).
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
    key_pairs = jax.random.split(key, (len(constraint.blocks), 2))
    for block, keys in zip(constraint.blocks, key_pairs, strict=True):
        size, place = len(block), np.ix_(block, block)
        degrees = 2 * belief.shape + size - 1 + count - jnp.arange(size)
        lower = jnp.tril(jax.random.normal(keys[0], (size, size), value.dtype), -1)
        lower += jnp.diag(jnp.sqrt(2 * jax.random.gamma(keys[1], degrees / 2, dtype=value.dtype)))
        factor = root_precision(scale[place]).T @ lower
        root = root_precision(factor @ factor.T)
        value = value.at[place].set(root.T @ root)
    return value
