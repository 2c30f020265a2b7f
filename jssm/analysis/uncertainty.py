"""Standard errors from the exact Hessian of the log-likelihood."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssm.estimation.problem import Problem, Series
from jssm.kalman.linalg import diagonal, symmetric, whiten
from jssm.models.inputs import Units
from jssm.models.model import Params

# An estimate this few standard errors from the edge of its range is on it.
_ON_THE_EDGE = 0.01


class Profile(NamedTuple):
    """What one series says of its own parameters, and of the free numbers of shared ones."""

    errors: Params  # with the shared parameters known
    on_boundary: Params
    slopes: Params  # of each estimate in each shared free number, on a leading axis
    information: Array  # about the shared free numbers, with the others at their best


def standard_errors(problem: Problem, params: Params, series: Series) -> tuple[Params, Params]:
    """Return the standard errors of the free parameters, and which estimates lie on a boundary.

    Those get none, and the others are taken with them held fixed. Where the Hessian is not
    negative definite, as on a ridge, there is none at all.
    """
    return profile(problem, (params, None), series)[:2]


def profile(problem: Problem, point: tuple[Params, Units | None], series: Series) -> Profile:
    """Return a series' `Profile`, at its estimates and in the units of the pool."""
    (params, units), data, size = point, problem.prepare(series), problem.size
    pool = data._replace(units=units or data.units)
    position = jnp.append(problem.position(params, data), problem.pool.position(params, pool))
    margins = _margins(problem, position[:size])
    position = jnp.where(jnp.isinf(position), 30 * jnp.sign(position), position)

    def natural(position: Array) -> Params:
        shared = problem.pool.split(position[size:])
        own = problem.params(position[:size], data)
        return own | {name: c.constrain(part, pool.units) for name, c, part in shared}

    def loglik(position: Array) -> Array:
        params = natural(position)
        return problem.likelihood(params, data).value - problem.penalty(params, data)

    def change(direction: Array) -> Params:
        return jax.jvp(natural, (position,), (direction,))[1]

    information, eye = (
        -symmetric(jax.hessian(loglik)(position)),
        jnp.eye(len(position), dtype=position.dtype),
    )
    root, edge, definite = _inverse_root(information[:size, :size], margins)
    changes = jax.vmap(change)(root @ eye[:size])
    flags = {name: constraint.affected(part) for name, constraint, part in problem.split(edge)}
    errors = {name: _error((changes[name] ** 2).sum(0), definite & ~flags[name]) for name in flags}
    following = eye[size:] - information[size:, :size] @ root.T @ root @ eye[:size]
    return Profile(errors, flags, jax.vmap(change)(following), following @ information[:, size:])


def with_shared_error(
    problem: Problem, each: Profile, params: Params, units: Units
) -> tuple[Params, Params]:
    """Return errors and flags for a batch of profiles, whose `information` has been added up."""
    pool = problem.pool
    position = jnp.concatenate(
        [c.unconstrain(params[name], units) for name, c in pool.free.items()]
    )
    root, edge, definite = _inverse_root(symmetric(each.information), _margins(pool, position))
    errors, flags = dict(each.errors), dict(each.on_boundary)
    for name, constraint, part in pool.split(edge):
        flags[name] = jnp.broadcast_to(constraint.affected(part), each.slopes[name][:, 0].shape)
    for name in flags:
        added = (jnp.tensordot(root, each.slopes[name], (1, 1)) ** 2).sum(0)
        errors[name] = _error(errors.get(name, 0) ** 2 + added, definite & ~flags[name])
    return errors, flags


def _margins(problem: Problem, position: Array) -> Array:
    return jnp.concatenate([position[:0], *(c.margin(x) for _, c, x in problem.split(position))])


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
