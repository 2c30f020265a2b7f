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

from jssm import checks
from jssm.estimation import intercept, pure
from jssm.estimation.estimator import Estimate, Estimator
from jssm.estimation.problem import Problem, finite_position
from jssm.estimation.pure import Found
from jssm.estimation.series import Prepared, Series
from jssm.kalman import loops
from jssm.kalman.linalg import diagonal, precise, symmetric, whiten
from jssm.kalman.timeline import kernel
from jssm.models.model import Params
from jssm.typing import PyTree

# The derivatives in each moving input: of each parameter, and of the log-likelihood.
_Slopes = tuple[dict[str, list[Array]], list[Array]]


def optimum(estimator: Estimator, series: Series) -> Estimate:
    """Return `pure.estimate(estimator, series)`, with derivatives.

    A fit that did not converge has zero derivatives, and one that cannot be computed is NaN.
    """
    return _found(estimator, series).estimate


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _found(estimator: Estimator, series: Series) -> Found:
    fit, by_shortcut = pure.find(estimator, series)
    # Under vmap a value must be batched if its derivative is, and every derivative reads the
    # status. So the fixed parameters are made to read it too.
    params = {name: jnp.where(fit.converged, value, value) for name, value in fit.params.items()}
    return Found(fit._replace(params=params), by_shortcut)


@functools.partial(_found.defjvp, symbolic_zeros=True)
@precise
def _found_jvp(
    estimator: Estimator, primals: tuple[Series], tangents: tuple[Series]
) -> tuple[Found, Found]:
    (series,), (series_tangent,) = primals, tangents
    found, leaves = _found(estimator, series), jax.tree.leaves(series_tangent)
    fit, problem = found.estimate, estimator.problem
    # Only what truly moves is differentiated, so that no other input's NaN can reach the result.
    moving = tuple(i for i, leaf in enumerate(leaves) if _moves(leaf))
    changes = [jnp.asarray(leaves[i]) for i in moving]

    def change(value: Array, slopes: list[Array]) -> Array:
        pairs = zip(slopes, changes, strict=True)
        total = sum(jnp.tensordot(slope, dx, dx.ndim) for slope, dx in pairs)
        # Selected, not multiplied, so that a NaN which comes back for a failed fit is dropped.
        return jnp.where(fit.converged, total, jnp.zeros_like(value)).astype(value.dtype)

    form = pure.first_form(estimator, series)
    if form.fallback is None or _moves_regressors(problem, series_tangent):
        slopes = _slopes(problem, moving, series, fit, fit.converged)
    else:
        slopes = _slopes_as_fitted(problem.in_form(form), moving, series, found)
    params, loglik = jax.tree.map(change, (fit.params, fit.loglik), slopes)
    for name, tangent in (series_tangent.fixed or {}).items():
        if not isinstance(tangent, SymbolicZero):
            params[name] = jnp.where(fit.converged, tangent, 0).astype(params[name].dtype)
    status, iterations, by_shortcut = zero_from_primal(
        (fit.status, fit.iterations, found.by_shortcut), symbolic_zeros=True
    )
    return found, Found(Estimate(params, loglik, status, iterations), by_shortcut)


def _moves(tangent: Array | SymbolicZero) -> bool:
    """Tell whether a tangent is that of real numbers, and is not known to be zero."""
    return not isinstance(tangent, SymbolicZero) and jax.typeof(tangent).dtype != jax.dtypes.float0


def _moves_regressors(problem: Problem, tangent: Series) -> bool:
    """Tell whether the inputs move, or their centre. A shortcut may take those as constants."""
    centring = problem.model.centring
    centre = None if centring is None else (tangent.fixed or {}).get(centring.centre)
    return any(map(_moves, jax.tree.leaves((tangent.inputs, centre))))


def pull_back(
    problem: Problem, series: Series, params: Params, gradient: Params
) -> tuple[Params, PyTree]:
    """Turn a gradient in the estimates `params` into one in the series' `fixed` and `penalty`."""
    leaves, structure = jax.tree.flatten(series)
    numbers = jax.tree.unflatten(structure, range(len(leaves)))
    moving, moving_structure = jax.tree.flatten((numbers.fixed, numbers.penalty))

    def prepare(series: Series) -> Prepared:
        return intercept.prepared(problem, series)[1]

    slopes = _Neighbourhood(problem, prepare, tuple(moving), series, params).params_slopes()

    def total(i: int) -> Array:
        terms = [jnp.tensordot(x, slopes[name][i], x.ndim) for name, x in gradient.items()]
        return functools.reduce(jnp.add, terms)

    in_fixed, in_penalty = jax.tree.unflatten(moving_structure, map(total, range(len(moving))))
    # A held parameter is its fixed value, whatever else that value does to the others.
    return {name: slope + gradient[name] for name, slope in in_fixed.items()}, in_penalty


def _slopes_as_fitted(
    problem: Problem, moving: tuple[int, ...], series: Series, found: Found
) -> _Slopes:
    """Return `_slopes` in the problem's shortcut if that found the estimate, or in its fallback."""
    fit, by_shortcut = found

    def in_fallback() -> _Slopes:
        wanted = fit.converged & ~by_shortcut
        return _slopes(problem.without_shortcut(), moving, series, fit, wanted)

    def in_shortcut() -> _Slopes:
        return _slopes(problem, moving, series, fit, fit.converged & by_shortcut)

    if checks.is_traced(by_shortcut):
        return loops.switch(by_shortcut.astype(jnp.int32), [in_fallback, in_shortcut])
    return in_shortcut() if by_shortcut else in_fallback()


@kernel("problem", "moving")
def _slopes(
    problem: Problem, moving: tuple[int, ...], series: Series, fit: Estimate, wanted: Array
) -> _Slopes:
    """Return the derivatives in each moving input, or cheap zeros if they are not `wanted`."""

    def prepare(series: Series) -> Prepared:
        _, data = intercept.prepared(problem, problem.form.trimmed(series))
        return problem.form.emptied(data, ~wanted)

    near = _Neighbourhood(problem, prepare, moving, series, fit.params)
    slopes = near.params_slopes(), near.loglik_slopes()
    return jax.tree.map(lambda x: jnp.where(wanted, x, 0), slopes)


class _Neighbourhood:
    """A fit near its optimum, as a function of the position and of some inputs.

    The inputs are the leaves of `series` whose numbers are in `moving`.
    """

    def __init__(
        self,
        problem: Problem,
        prepare: Callable[[Series], Prepared],
        moving: tuple[int, ...],
        series: Series,
        params: Params,
    ) -> None:
        self._problem, self._prepare, self._moving, self._series = problem, prepare, moving, series
        leaves = jax.tree.leaves(series)
        self._inputs = [jnp.asarray(leaves[i]) for i in moving]
        data = self._prepared(self._inputs)
        self._position = finite_position(intercept.position(problem, params, data))
        self._moves = _moves_of_optimum(self._objective, self._position, self._inputs)

    def params_slopes(self) -> dict[str, list[Array]]:
        """Return the derivative of each parameter in each input. It is zero for a held one."""
        centring = intercept.centring_of(self._problem, self._series)
        centred_names = [] if centring is None else [centring.mean, *centring.parameters()]
        slopes = {}
        for name, jacobian in jax.jacfwd(self._reported)(self._position, self._inputs).items():
            is_estimated = name in self._problem.free or name in centred_names
            moves = self._moves if is_estimated else map(jnp.zeros_like, self._moves)
            slopes[name] = [jnp.tensordot(jacobian, move, 1) for move in moves]
        if centred_names:  # These depend on the inputs directly too.

            def centred(inputs: list[Array]) -> Params:
                params = self._reported(self._position, inputs)
                return {name: params[name] for name in centred_names}

            for name, direct in jax.jacrev(centred)(self._inputs).items():
                slopes[name] = jax.tree.map(jnp.add, direct, slopes[name])
        return slopes

    def loglik_slopes(self) -> list[Array]:
        """Return the derivative of the log-likelihood in each input."""
        # Under a penalty the likelihood itself is not at a maximum, so it changes with the optimum.
        in_position, in_inputs = jax.grad(self._loglik, (0, 1))(self._position, self._inputs)
        return [
            direct + jnp.tensordot(in_position, move, 1)
            for direct, move in zip(in_inputs, self._moves, strict=True)
        ]

    def _prepared(self, inputs: list[Array]) -> Prepared:
        leaves, structure = jax.tree.flatten(self._series)
        changed = dict(zip(self._moving, inputs, strict=True))
        own_leaves = [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
        return self._prepare(jax.tree.unflatten(structure, own_leaves))

    def _reported(self, position: Array, inputs: list[Array]) -> Params:
        data = self._prepared(inputs)
        params = self._problem.params(position, data)
        if data.centred is None:
            return params
        return intercept.reported(self._problem.model, params, data.centred)

    def _loglik(self, position: Array, inputs: list[Array]) -> Array:
        data = self._prepared(inputs)
        return self._problem.likelihood(self._problem.params(position, data), data).value

    def _objective(self, position: Array, inputs: list[Array]) -> Array:
        data = self._prepared(inputs)
        params = self._problem.params(position, data)
        return self._problem.penalty(params, data) - self._problem.likelihood(params, data).value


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
