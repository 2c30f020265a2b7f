"""The likelihood of a complete stationary series from its autocovariances, at O(m) a step.

The covariance matrix of such a series is Toeplitz, so the Schur algorithm yields its Cholesky
factor a column at a time from two short vectors. It is the Chandrasekhar form of the Kalman filter:

    F = a[0]    v = w[t] - s[0]    k = b[0] / F
    a <- a - k b    b <- shift(b - k a)    s <- shift(s + a v / F)

Here a starts as the autocovariances from lag 0, b as those from lag 1, and s holds predictions.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm.kalman import loops
from jssm.kalman.forward import Terms
from jssm.kalman.lag_polynomials import lagged_products, shifted
from jssm.kalman.likelihood import Likelihood
from jssm.kalman.linalg import matmul, solve, whiten
from jssm.kalman.native.calls import Sizes, Spec, call
from jssm.kalman.native.twin import Twin
from jssm.typing import PyTree


def likelihood(
    autocov: Array,
    ar: Array | np.ndarray,
    columns: Array,
    length: Array,
    known: Terms,
    scale: Array,
) -> Likelihood:
    """Return the likelihood of the first of `columns`, less a diffuse regression on the others.

    Args:
        autocov: `(lags,)`. Later ones follow the recursion with coefficients `ar`.
        columns: `(time, columns)`, of which `length` rows count. The regressors are orthonormal.
        known: the counts of values, and what differencing added to the log-determinant.
        scale: as in `engine.likelihood`.
    """
    known, scale = lax.stop_gradient((known, scale))
    return _twin(autocov, jnp.asarray(ar, autocov.dtype), columns, length, known, scale)


def innovations(
    autocov: Array, ar: Array | np.ndarray, columns: Array, length: Array
) -> tuple[Array, Array]:
    """Return each step's F, and its v for each column. Beyond `length` they are 1 and 0."""
    return _innovations_twin(autocov, jnp.asarray(ar, autocov.dtype), columns, length)


def _scan_innovations(
    autocov: Array, ar: Array, columns: Array, length: Array
) -> tuple[Array, Array]:
    F, v, unit = _recurse(autocov, ar, columns, length)
    return jnp.where(jnp.arange(len(F)) < length, F * unit, 1), v * jnp.sqrt(unit)


def _recurse(
    autocov: Array, ar: Array, columns: Array, length: Array
) -> tuple[Array, Array, Array]:
    """Return each F and v for the series scaled to unit variance, and the variance that it had."""

    def shift(x: Array) -> Array:
        if len(ar) == 0:
            return lax.pad(x, np.zeros((), x.dtype), [(0, 0, 0)] * (x.ndim - 1) + [(-1, 1, 0)])
        last = (x[..., x.shape[-1] - len(ar) :] * ar[::-1]).sum(-1, keepdims=True)
        return jnp.concatenate([x[..., 1:], last], axis=-1)

    def step(
        carry: tuple[Array, Array, Array], row: Array
    ) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
        a, b, s = carry
        F, v = a[0], row - s[:, 0]
        k = b[0] / F
        return (a - k * b, shift(b - k * a), shift(s + jnp.outer(v / F, a))), (F, v)

    # Unit variance keeps derivatives, which square F, inside the range of float32.
    unit = lax.stop_gradient(autocov[0])
    autocov, predictions = autocov / unit, jnp.zeros((columns.shape[1], len(autocov)), unit.dtype)
    steps = loops.scan(step, (autocov, shift(autocov), predictions), columns * lax.rsqrt(unit))[1]
    used = jnp.arange(len(columns)) < length
    return jnp.where(used, steps[0], 1), jnp.where(used[:, None], steps[1], 0), unit


def _scan(
    autocov: Array, ar: Array, columns: Array, length: Array, known: Terms, scale: Array
) -> Likelihood:
    F, v, unit = _recurse(autocov, ar, columns, length)
    known = known._replace(log_det=known.log_det + length * jnp.log(unit))
    return Likelihood.of(less_regression(F, v, known), scale)


def less_regression(F: Array, v: Array, known: Terms) -> Terms:
    """Return the terms of the first column of innovations, less a regression on the others."""
    gram, log_det = matmul(v.T / F, v), known.log_det + jnp.log(F).sum()
    squares, zeros = gram[0, 0], jnp.zeros_like(gram[0, 1:])
    if len(zeros):
        whitener, regression_log_det, _ = whiten(gram[1:, 1:], zeros == 0, zeros)
        log_det += regression_log_det
        squares -= ((whitener * gram[0, 1:]).sum(1) ** 2).sum()
    return known._replace(log_det=log_det, squares=squares)


def _call(name: str, arguments: PyTree, degrees: Array, scale: Array, *more: Spec) -> list[Array]:
    """Run a kernel of native/results/schur.h. Its results are the terms, and `more`."""
    autocov, ar, columns, length = arguments[:4]
    given = [(autocov, 1), (ar, 1), (columns, 1), (length, 0), (degrees, 0), (scale, 0)]
    sizes = Sizes(len(columns), len(autocov), columns=columns.shape[1], shocks=len(ar))
    return call(name, sizes, given, [Spec((4,)), *more])


def _native(arguments: PyTree, wanted: PyTree = None) -> tuple[Likelihood, PyTree]:
    *_, known, scale = arguments
    if wanted:
        name, specs = "schur_score", [Spec.like(arguments[i], 1, wanted[i]) for i in range(3)]
    else:
        name, specs = "schur", [Spec((), wanted=False)] * 2
    terms, *slopes = _call(name, arguments, known.observed - known.diffuse, scale, *specs)
    result = Likelihood.of(
        known._replace(log_det=known.log_det + terms[2], squares=terms[3]), scale
    )
    return result, (*slopes, *jax.tree.map(jnp.zeros_like, arguments[3:]))


def _native_innovations(*arguments: Array) -> tuple[Array, Array]:
    (steps, columns), one = arguments[2].shape, jnp.ones((), arguments[0].dtype)
    _, F, v = _call("schur", arguments, one, one, Spec((), steps), Spec((columns,), steps))
    return F, v


_twin = Twin(_scan, lambda *arguments: _native(arguments)[0], _native)
_innovations_twin = Twin(_scan_innovations, _native_innovations, has_tangents=True)


def arma_autocov(ar: Array | np.ndarray, ma: Array | np.ndarray, count: int) -> Any:
    """Return `count` autocovariances of (1 - ar[0] B - ...) w = (ma[0] + ma[1] B + ...) e.

    Here Var e = 1. With p(B) on the left, p(B) g[k] = sum over j of ma[j + k] psi[j], where psi
    is the response to one shock. The first equations are solved together, and the rest in turn.
    """
    order = len(ar)
    if order == 0 and isinstance(ma, np.ndarray):
        return np.correlate(np.pad(ma, (0, count)), ma)[:count]
    response = _autoregress(ar, jnp.asarray(ma, ar.dtype)) if order else jnp.asarray(ma)
    right = lagged_products(ma, response, count)
    if order == 0:
        return right
    # Row k multiplies g[order], ..., g[0], ..., g[order]; the two halves are then folded together.
    both = shifted(jnp.append(-ar[::-1], 1), order + 1, 2 * order + 1)
    matrix = both[:, order:].at[:, 1:].add(both[:, order - 1 :: -1])
    head = solve(matrix, right[: order + 1])
    if count == order + 1:
        return head
    return _autoregress(ar, jnp.concatenate([_undo_autoregression(ar, head), right[order + 1 :]]))


def _undo_autoregression(ar: Array | np.ndarray, x: Array) -> Array:
    """Return w[t] = x[t] - ar[0] x[t-1] - ..., with zeros before the start."""
    return x - (ar[:, None] * shifted(x, len(ar) + 1, len(x))[1:]).sum(0)


def _autoregress(ar: Array | np.ndarray, w: Array) -> Array:
    """Invert `_undo_autoregression`."""
    if len(w) == 1:
        return w
    ar, w = loops.varying_alike((ar, w))
    return lax.custom_linear_solve(
        lambda x: _undo_autoregression(ar, x),
        w,
        solve=lambda _, w: _recursion(ar, w),
        transpose_solve=lambda _, w: _recursion(ar, w[::-1])[::-1],
    )


def _recursion_by_scan(ar: Array, w: Array) -> Array:
    def step(latest: Array, value: Array) -> tuple[Array, Array]:
        value = value + (ar * latest).sum()
        return jnp.concatenate([value[None], latest[:-1]]), value

    return loops.scan(step, jnp.zeros_like(ar), w)[1]


def _recursion_natively(ar: Array, w: Array) -> Array:
    return call("autoregress", Sizes(len(w), len(ar)), [(ar, 1), (w, 1)], [Spec(w.shape)])[0]


_recursion = Twin(_recursion_by_scan, _recursion_natively)
