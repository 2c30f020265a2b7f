"""Derivatives of an optimum, by the implicit function theorem.

The objective's gradient g(x, data) is zero at the optimum x, so dx = -H^-1 (dg/d data) d data.
Variances are squares of entries of x, so one that ends at zero is no special case: it stays there.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jssm.estimation import intercept
from jssm.estimation.estimator import Estimate, Estimator
from jssm.estimation.problem import Problem
from jssm.estimation.pure import estimate
from jssm.estimation.series import Prepared, Series
from jssm.kalman import loops
from jssm.kalman.linalg import diagonal, precise, symmetric, whiten
from jssm.kalman.timeline import kernel
from jssm.models.model import Params


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def optimum(estimator: Estimator, series: Series) -> Estimate:
    """Return `estimate(estimator, series)`.

    A fit that did not converge has zero derivatives, and one that cannot be computed is NaN.
    """
    fit = estimate(estimator, series)
    # Under vmap a value must be batched if its derivative is, and every derivative reads the
    # status. So the fixed parameters are made to read it too.
    return fit._replace(params={k: jnp.where(fit.converged, x, x) for k, x in fit.params.items()})


@functools.partial(optimum.defjvp, symbolic_zeros=True)
@precise
def _optimum_jvp(
    estimator: Estimator, primals: tuple[Series], tangents: tuple[Series]
) -> tuple[Estimate, Estimate]:
    fit, leaves = optimum(estimator, primals[0]), jax.tree.leaves(tangents)
    # Only what truly moves is differentiated, so that no other input's NaN can reach the result.
    moving = [i for i, x in enumerate(leaves) if not isinstance(x, SymbolicZero)]
    moving = [i for i in moving if jax.typeof(leaves[i]).dtype != jax.dtypes.float0]
    slopes = _slopes(estimator.problem, tuple(moving), primals[0], fit)
    changes = [jnp.asarray(leaves[i]) for i in moving]

    def change(value: Array, own: list[Array]) -> Array:
        total = sum(jnp.tensordot(slope, x, x.ndim) for slope, x in zip(own, changes, strict=True))
        # Selected, not multiplied, so that a NaN which comes back for a failed fit is dropped.
        return jnp.where(fit.converged, total, jnp.zeros_like(value)).astype(value.dtype)

    params, loglik = jax.tree.map(change, (fit.params, fit.loglik), slopes)
    for name, x in (tangents[0].fixed or {}).items():
        if not isinstance(x, SymbolicZero):
            params[name] = jnp.where(fit.converged, x, 0).astype(params[name].dtype)
    counts = zero_from_primal((fit.status, fit.iterations), symbolic_zeros=True)
    return fit, Estimate(params, loglik, *counts)


@kernel("problem", "moving")
def _slopes(
    problem: Problem, moving: tuple[int, ...], series: Series, fit: Estimate
) -> tuple[dict[str, list[Array]], list[Array]]:
    """Return the derivative of each parameter, and of the log-likelihood, in each moving leaf."""
    leaves, structure = jax.tree.flatten(series)
    inputs = [jnp.asarray(leaves[i]) for i in moving]
    centring = intercept.centring_of(problem, series)
    position = intercept.position(problem, fit.params, intercept.prepared(problem, series)[1])
    position = jnp.where(jnp.isinf(position), 30 * jnp.sign(position), position)

    def prepared(inputs: list[Array]) -> Prepared:
        given = dict(enumerate(leaves)) | dict(zip(moving, inputs, strict=True))
        return intercept.prepared(problem, jax.tree.unflatten(structure, list(given.values())))[1]

    def reported(position: Array, inputs: list[Array]) -> Params:
        data = prepared(inputs)
        params = problem.params(position, data)
        if data.centred is None:
            return params
        return intercept.reported(problem.model, params, data.centred)

    def parts(position: Array, inputs: list[Array]) -> tuple[Array, Array]:
        data = prepared(inputs)
        params = problem.params(position, data)
        return problem.likelihood(params, data).value, problem.penalty(params, data)

    def objective(position: Array, inputs: list[Array]) -> Array:
        loglik, penalty = parts(position, inputs)
        return penalty - loglik

    hessian, cross = _second_derivatives(objective, position, inputs)
    floor = float(jnp.finfo(position.dtype).eps) ** 0.5 * jnp.abs(diagonal(hessian))
    root = whiten(symmetric(hessian), diagonal(hessian) > 0, floor)[0] if len(position) else hessian
    root += jnp.where(jnp.isfinite(hessian).all(), 0, jnp.nan)
    moves = [-jnp.moveaxis(x @ root.T @ root, -1, 0) for x in cross]
    through, direct = jax.grad(lambda *x: parts(*x)[0], (0, 1))(position, inputs)
    estimated = {*problem.free, *(centring.parameters() if centring else ())}
    params = {
        name: [
            jnp.tensordot(jacobian, move if name in estimated else jnp.zeros_like(move), 1)
            for move in moves
        ]
        for name, jacobian in jax.jacfwd(reported)(position, inputs).items()
    }
    if centring is not None:  # These depend on the data directly too.
        names = centring.mean, *centring.parameters()
        own = jax.jacrev(lambda x: {name: reported(position, x)[name] for name in names})(inputs)
        params |= jax.tree.map(jnp.add, own, {name: params[name] for name in names})
    loglik = [
        own + jnp.tensordot(through, move, 1) for own, move in zip(direct, moves, strict=True)
    ]
    return jax.tree.map(lambda x: jnp.where(fit.converged, x, 0), (params, loglik))


def _second_derivatives(
    objective: Callable[[Array, list[Array]], Array], position: Array, inputs: list[Array]
) -> tuple[Array, list[Array]]:
    """Return the Hessian, and the mixed derivatives in each input and, last, the position.

    Under shard_map, reverse mode would sum over the shards that share an input, such as a penalty's
    weight. Those inputs go by forward mode.
    """
    shared = {i: x for i, x in enumerate(inputs) if loops.varies_less(x, position)}
    own = {i: x for i, x in enumerate(inputs) if i not in shared}

    def split_objective(position: Array, own: dict[int, Array], shared: dict[int, Array]) -> Array:
        return objective(position, [(own | shared)[i] for i in range(len(inputs))])

    hessian, mixed = jax.jacfwd(jax.grad(split_objective, (0, 1)))(position, own, shared)
    if shared:
        by_forward = jax.jacfwd(jax.grad(split_objective), 2)(position, own, shared)
        mixed |= {i: jnp.moveaxis(x, 0, -1) for i, x in by_forward.items()}
    return hessian, [mixed[i] for i in range(len(inputs))]
