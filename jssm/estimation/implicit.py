"""Derivatives of an optimum, by the implicit function theorem.

The objective's gradient g(x, data) is zero at the optimum x, so dx = -H^-1 (dg/d data) d data.
Variances are squares of entries of x, so one that ends at zero is no special case: it stays there.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jssm.estimation import intercept
from jssm.estimation.estimator import Estimate, Estimator
from jssm.estimation.problem import Problem, finite_position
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
    params = {name: jnp.where(fit.converged, value, value) for name, value in fit.params.items()}
    return fit._replace(params=params)


@functools.partial(optimum.defjvp, symbolic_zeros=True)
@precise
def _optimum_jvp(
    estimator: Estimator, primals: tuple[Series], tangents: tuple[Series]
) -> tuple[Estimate, Estimate]:
    (series,), (series_tangent,) = primals, tangents
    fit, leaves = optimum(estimator, series), jax.tree.leaves(series_tangent)
    # Only what truly moves is differentiated, so that no other input's NaN can reach the result.
    moving = tuple(i for i, leaf in enumerate(leaves) if _moves(leaf))
    changes = [jnp.asarray(leaves[i]) for i in moving]

    def change(value: Array, slopes: list[Array]) -> Array:
        pairs = zip(slopes, changes, strict=True)
        total = sum(jnp.tensordot(slope, dx, dx.ndim) for slope, dx in pairs)
        # Selected, not multiplied, so that a NaN which comes back for a failed fit is dropped.
        return jnp.where(fit.converged, total, jnp.zeros_like(value)).astype(value.dtype)

    slopes = _slopes(estimator.problem, moving, series, fit)
    params, loglik = jax.tree.map(change, (fit.params, fit.loglik), slopes)
    for name, tangent in (series_tangent.fixed or {}).items():
        if not isinstance(tangent, SymbolicZero):
            params[name] = jnp.where(fit.converged, tangent, 0).astype(params[name].dtype)
    status, iterations = zero_from_primal((fit.status, fit.iterations), symbolic_zeros=True)
    return fit, Estimate(params, loglik, status, iterations)


def _moves(tangent: Array | SymbolicZero) -> bool:
    """Tell whether a tangent is that of real numbers, and is not known to be zero."""
    return not isinstance(tangent, SymbolicZero) and jax.typeof(tangent).dtype != jax.dtypes.float0


@kernel("problem", "moving")
def _slopes(
    problem: Problem, moving: tuple[int, ...], series: Series, fit: Estimate
) -> tuple[dict[str, list[Array]], list[Array]]:
    """Return the derivative of each parameter, and of the log-likelihood, in each input.

    The inputs are the leaves of `series` whose numbers are in `moving`.
    """
    leaves, structure = jax.tree.flatten(series)
    inputs = [jnp.asarray(leaves[i]) for i in moving]
    _, data = intercept.prepared(problem, series)
    position = finite_position(intercept.position(problem, fit.params, data))

    def prepared(inputs: list[Array]) -> Prepared:
        changed = dict(zip(moving, inputs, strict=True))
        own_leaves = [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
        return intercept.prepared(problem, jax.tree.unflatten(structure, own_leaves))[1]

    def reported(position: Array, inputs: list[Array]) -> Params:
        data = prepared(inputs)
        params = problem.params(position, data)
        if data.centred is None:
            return params
        return intercept.reported(problem.model, params, data.centred)

    def loglik(position: Array, inputs: list[Array]) -> Array:
        data = prepared(inputs)
        return problem.likelihood(problem.params(position, data), data).value

    def objective(position: Array, inputs: list[Array]) -> Array:
        data = prepared(inputs)
        params = problem.params(position, data)
        value = problem.likelihood(params, data).value
        return problem.penalty(params, data) - value

    moves = _moves_of_optimum(objective, position, inputs)
    centring = intercept.centring_of(problem, series)
    centred_names = [] if centring is None else [centring.mean, *centring.parameters()]
    params_slopes = {}
    for name, jacobian in jax.jacfwd(reported)(position, inputs).items():
        is_estimated = name in problem.free or name in centred_names
        own_moves = moves if is_estimated else [jnp.zeros_like(move) for move in moves]
        params_slopes[name] = [jnp.tensordot(jacobian, move, 1) for move in own_moves]
    if centred_names:  # These depend on the inputs directly too.

        def centred(inputs: list[Array]) -> Params:
            params = reported(position, inputs)
            return {name: params[name] for name in centred_names}

        for name, direct in jax.jacrev(centred)(inputs).items():
            params_slopes[name] = jax.tree.map(jnp.add, direct, params_slopes[name])

    # Under a penalty the likelihood itself is not at a maximum, so it changes with the optimum.
    in_position, in_inputs = jax.grad(loglik, (0, 1))(position, inputs)
    loglik_slopes = [
        direct + jnp.tensordot(in_position, move, 1)
        for direct, move in zip(in_inputs, moves, strict=True)
    ]
    return jax.tree.map(lambda x: jnp.where(fit.converged, x, 0), (params_slopes, loglik_slopes))


def _moves_of_optimum(
    objective: Callable[[Array, list[Array]], Array], position: Array, inputs: list[Array]
) -> list[Array]:
    """Return -H^-1 dg/d input for each input, with the position's axis first.

    The optimum does not move in a direction in which the objective is flat.
    """
    hessian, mixed = _second_derivatives(objective, position, inputs)
    root = hessian  # of its inverse; empty if nothing is estimated
    if len(position):
        curvatures = diagonal(hessian)
        floor = float(jnp.finfo(position.dtype).eps) ** 0.5 * jnp.abs(curvatures)
        root = whiten(symmetric(hessian), curvatures > 0, floor)[0]
    root += jnp.where(jnp.isfinite(hessian).all(), 0, jnp.nan)
    return [-jnp.moveaxis(derivative @ root.T @ root, -1, 0) for derivative in mixed]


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
