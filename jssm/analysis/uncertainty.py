"""Standard errors of estimates.

With H minus the Hessian of the log-likelihood, and B the sum over steps of the outer products of
their gradients, the covariance is H^-1 ("hessian"), B^-1 ("opg") or H^-1 B H^-1 ("sandwich").
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.estimation import intercept, regimes
from jssm.estimation.problem import Problem, finite_position
from jssm.estimation.series import Series
from jssm.kalman import loops
from jssm.kalman.linalg import diagonal, symmetric, triangle, whiten
from jssm.kalman.timeline import index_tree
from jssm.models.inputs import Units
from jssm.models.model import Params

# An estimate this few standard errors from the edge of its range is on it.
_ON_THE_EDGE = 0.01
KINDS = "hessian", "opg", "sandwich"
_COLUMNS_AT_ONCE = 32  # of a derivative, which bounds the memory of a large model


class Profile(NamedTuple):
    """What one series says of its own parameters, and of the free numbers of shared ones."""

    errors: Params  # with the shared parameters known
    on_boundary: Params
    slopes: Params  # of each estimate in each shared free number, on a leading axis
    information: Array  # about the shared free numbers, with the others at their best
    directions: Params  # on a leading axis: changes whose outer products add up to the covariance


def standard_errors(
    problem: Problem, params: Params, series: Series, kind: str = "hessian"
) -> tuple[Params, Params]:
    """Return the standard errors of the free parameters, and which estimates lie on a boundary.

    Those get none, and the others are taken with them held fixed. Where the Hessian is not
    negative definite, as on a ridge, there is none at all.
    """
    found = profile(problem, (params, None), series, kind)
    return found.errors, found.on_boundary


def directions(problem: Problem, params: Params, series: Series, kind: str) -> Params:
    """Return `Profile.directions`."""
    return profile(problem, (params, None), series, kind).directions


def _jacobian(function: Callable[[Array], Array], position: Array) -> Array:
    """Return the derivative in each free number, on a leading axis."""

    def column(direction: Array) -> Array:
        return jax.jvp(function, (position,), (direction,))[1]

    eye = jnp.eye(len(position), dtype=position.dtype)
    if len(eye) <= 2 * _COLUMNS_AT_ONCE:
        return jax.vmap(column)(eye)
    pieces = jnp.pad(eye, ((0, -len(eye) % _COLUMNS_AT_ONCE), (0, 0)))
    found = loops.each(jax.vmap(column), pieces.reshape(-1, _COLUMNS_AT_ONCE, len(eye)))
    return found.reshape(len(pieces), -1)[: len(eye)]


def _differences(function: Callable[[Array], Array], position: Array) -> Array:
    """Return what `_jacobian` does, by central differences."""
    steps = float(jnp.finfo(position.dtype).eps) ** (1 / 3) * jnp.maximum(jnp.abs(position), 0.01)
    points = position + jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)])
    above, below = jnp.split(loops.each(function, points), 2)
    return (above - below) / (2 * steps[:, None])


def profile(
    problem: Problem, point: tuple[Params, Units | None], series: Series, kind: str = "hessian"
) -> Profile:
    """Return a series' `Profile`, at its estimates and in the units of the pool."""
    params, pool_units = point
    data = problem.prepare(intercept.as_fitted(problem.model, series, params))
    pool_data = data._replace(units=pool_units or data.units)
    centring = intercept.centring_of(problem, series)
    # The position holds the series' own `size` free numbers, and then the shared ones.
    size = problem.size
    position = jnp.append(problem.position(params, data), problem.pool.position(params, pool_data))
    margins = problem.margins(position[:size])
    position = finite_position(position)

    def params_at(position: Array) -> Params:
        own = problem.params(position[:size], data)
        return own | problem.pool.free_params(position[size:], pool_data.units)

    def reported(position: Array) -> Params:
        params = params_at(position)
        return params if centring is None else intercept.reported(problem.model, params, series)

    def loglik(position: Array) -> Array:
        params = params_at(position)
        return problem.likelihood(params, data).value - problem.penalty(params, data)

    def step_logliks(position: Array) -> Array:
        return problem.form.step_logliks(problem, params_at(position), data)

    @jax.vmap
    def changes_along(direction: Array) -> Params:
        return jax.jvp(reported, (position,), (direction,))[1]

    if kind != "hessian":
        scores = _jacobian(step_logliks, position)
    family = problem.model.family
    if kind == "opg":
        information = scores @ scores.T
    elif family is not None and family.damps_outliers:
        # Its likelihood holds the filter's score, whose second derivatives are slow to compile.
        information = -_differences(jax.grad(loglik), position)
    else:
        information = -_jacobian(jax.grad(loglik), position)
    information = symmetric(information)
    # A number of which nothing is known is held too, as one on its edge is.
    is_uninformed = regimes.uninformed(problem, series)
    margins = jnp.where(is_uninformed, 0, margins)
    root, at_edge, is_definite = _inverse_root(information[:size, :size], margins)
    at_edge &= ~is_uninformed
    if kind == "sandwich":
        root = triangle(scores.T) @ root.T @ root

    eye = jnp.eye(len(position), dtype=position.dtype)
    own_axes, shared_axes = eye[:size], eye[size:]
    # Each row moves one shared free number, and the own ones so that they stay at their best.
    ridges = shared_axes - information[size:, :size] @ root.T @ root @ own_axes
    along_both = changes_along(jnp.vstack([root @ own_axes, ridges]))
    changes = index_tree(along_both, np.s_[: len(root)])
    slopes = index_tree(along_both, np.s_[len(root) :])
    flags = {name: constraint.affected(part) for name, constraint, part in problem.split(at_edge)}
    variances = {name: (changes[name] ** 2).sum(0) for name in flags}
    if centring is not None:  # The intercept has the coefficients' own error too.
        variances[centring.mean] += intercept.effect_of_centre(problem.model, params, series)[1]
    return Profile(
        errors={name: _error(variances[name], is_definite & ~flags[name]) for name in flags},
        on_boundary=flags,
        slopes=slopes,
        information=ridges @ information[:, size:],
        directions=jax.tree.map(lambda x: jnp.where(is_definite, x, jnp.nan), changes),
    )


def with_shared_error(
    problem: Problem, each: Profile, params: Params, units: Units
) -> tuple[Params, Params]:
    """Return errors and flags for a batch of profiles, whose `information` has been added up."""
    pool = problem.pool
    position = jnp.concatenate(
        [constraint.unconstrain(params[name], units) for name, constraint in pool.free.items()]
    )
    root, at_edge, is_definite = _inverse_root(symmetric(each.information), pool.margins(position))
    errors, flags = dict(each.errors), dict(each.on_boundary)
    for name, constraint, part in pool.split(at_edge):
        flags[name] = jnp.broadcast_to(constraint.affected(part), each.slopes[name][:, 0].shape)
    for name in flags:
        from_shared = (jnp.tensordot(root, each.slopes[name], (1, 1)) ** 2).sum(0)
        errors[name] = _error(errors.get(name, 0) ** 2 + from_shared, is_definite & ~flags[name])
    return errors, flags


def _inverse_root(information: Array, margins: Array) -> tuple[Array, Array, Array]:
    """Return G with G' G the inverse off the edges, the edges, and whether that inverse exists."""
    edge = (margins == 0) | (margins * jnp.sqrt(jnp.abs(diagonal(information))) < _ON_THE_EDGE)
    if len(margins) == 0:
        return information, edge, jnp.array(True)
    information = jnp.where(edge[:, None] | edge, 0, information)
    floor = float(jnp.finfo(information.dtype).eps) ** 0.5 * jnp.abs(diagonal(information))
    root, _, used = whiten(information, ~edge, floor)
    return root, edge, (used | edge).all() & jnp.isfinite(root).all()


def _error(variance: Array, defined: Array) -> Array:
    return jnp.where(defined & (variance > 0), jnp.sqrt(variance), jnp.nan)
