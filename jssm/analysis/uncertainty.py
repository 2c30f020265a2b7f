"""Standard errors from the exact Hessian of the log-likelihood."""

import jax
import jax.numpy as jnp
from jax import Array

from jssm.estimation.problem import Problem, Series
from jssm.kalman.linalg import diagonal, symmetric, whiten
from jssm.models.model import Params

# An estimate this few standard errors from the edge of its range is on it.
_ON_THE_EDGE = 0.01


def standard_errors(problem: Problem, params: Params, series: Series) -> tuple[Params, Params]:
    """Return the standard errors of the free parameters, and which estimates lie on a boundary.

    Those get none, and the others are taken with them held fixed. Where the Hessian is not
    negative definite, as on a ridge, there is none at all.
    """
    data = problem.prepare(series)
    position = problem.position(params, data)
    margins = jnp.concatenate([c.margin(part) for _, c, part in problem.split(position)])

    def loglik(position: Array) -> Array:
        params = problem.params(position, data)
        return problem.terms(params, data).loglik() - problem.penalty(params, data)

    position = jnp.where(jnp.isinf(position), 30 * jnp.sign(position), position)
    information = -symmetric(jax.hessian(loglik)(position))
    edge = (margins == 0) | (margins * jnp.sqrt(jnp.abs(diagonal(information))) < _ON_THE_EDGE)
    information = jnp.where(edge[:, None] | edge, 0, information)
    floor = float(jnp.finfo(position.dtype).eps) ** 0.5 * jnp.abs(diagonal(information))
    whitener, _, used = whiten(information, ~edge, floor)
    definite = (used | edge).all() & jnp.isfinite(whitener).all()

    def change(direction: Array) -> Params:
        return jax.jvp(lambda x: problem.params(x, data), (position,), (direction,))[1]

    changes, errors, flags = jax.vmap(change)(whitener), {}, {}
    for name, constraint, on_edge in problem.split(edge):
        flags[name] = constraint.affected(on_edge)
        error = jnp.sqrt((changes[name] ** 2).sum(0))
        errors[name] = jnp.where(definite & ~flags[name] & (error > 0), error, jnp.nan)
    return errors, flags
