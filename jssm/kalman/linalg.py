"""Matrix routines that stay finite and differentiable on singular covariances.

The kernels call these and not LAPACK, whose factorisations take neither a singular matrix nor a
mask. Also, with JAX 0.10.2 on two CPU cores, two threads that each run a large batch of LAPACK
calls hang, where one thread alone does not. These routines end in both cases. They are the faster
at sizes 1 and 4, but not at 13. `benchmarks/lapack.py` shows the hang and the times.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jssm.kalman import loops
from jssm.kalman.native import library
from jssm.kalman.native.calls import Sizes, Spec, call
from jssm.kalman.native.twin import Twin

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# The most rows and columns of a small matrix.
_SMALL = 16
# Up to this size, an elimination is written out. A loop would cost more than its arithmetic.
_UNROLLED = 4


def precise(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run a function under the settings that it is written for, whatever the caller's are.

    Matrix products get full precision, since TF32 and bfloat16 ruin a filter, and arrays broadcast.
    """

    @functools.wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return wrapped


def negligible(like: Array) -> float:
    """Return the share of its terms below which a sum of that dtype is only rounding error."""
    return float(jnp.finfo(like.dtype).eps) ** 0.75


def collinear_share(like: Array) -> float:
    """Return the share of its variance below which an output is all but fixed by the others."""
    return float(jnp.finfo(like.dtype).eps) ** 0.6


def symmetric(matrix: Array) -> Array:
    """Return the symmetric part."""
    return matrix if matrix.shape[-1] == 1 else (matrix + matrix.mT) / 2


def diagonal(matrix: Array) -> Array:
    """Return the diagonal of the last two axes, without the gather of `jnp.diagonal`."""
    size = matrix.shape[-1]
    flat = matrix.reshape(*matrix.shape[:-2], size * size)
    return lax.slice_in_dim(flat, 0, None, stride=size + 1, axis=-1)


def matmul(left: Array, right: Array) -> Array:
    """Return `left @ right`. A small product is a sum, which XLA fuses with its neighbours.

    It is small if one factor is little more than a vector. On the scan back end, it also is if one
    factor is a small matrix. Beside the native kernel there are no lanes, and a CPU's own product
    of such matrices is the quicker.
    """
    if left.ndim == 1 or right.ndim == 1:
        return (left * right).sum(-1) if right.ndim == 1 else (left[:, None] * right).sum(0)
    is_thin = min(*left.shape, *right.shape) <= 2
    has_small_factor = min(max(left.shape), max(right.shape)) <= _SMALL
    if is_thin or (has_small_factor and library.current() == "scan"):
        return (left[:, :, None] * right).sum(1)
    return left @ right


@jax.custom_jvp
def whiten(cov: Array, wanted: Array, floor: Array) -> tuple[Array, Array, Array]:
    """Return the inverse Cholesky factor G of a block of `cov`, its log-determinant, and its mask.

    The block holds the `wanted` elements, less those whose variance given the earlier ones is no
    larger in size than `floor`. G is zero outside it.
    """
    index = jnp.arange(len(wanted))

    def eliminate(
        carry: tuple[Array, Array], i: Array | int
    ) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        rest, inverse = carry
        used = wanted[i] & ~(jnp.abs(rest[i, i]) <= floor[i])
        variance = jnp.where(used, rest[i, i], 1)
        ratios = jnp.where(used, rest[i] / variance, 0)
        carry = rest - jnp.outer(ratios, rest[i]), inverse - jnp.outer(ratios, inverse[i])
        return carry, (jnp.where(used, inverse[i] * lax.rsqrt(variance), 0), variance, used)

    first = cov, jnp.eye(len(index), dtype=cov.dtype)
    if 0 < len(index) <= _UNROLLED:
        carry, rows = first, []
        for i in range(len(index)):
            carry, row = eliminate(carry, i)
            rows.append(row)
        whitener, variances, used = map(jnp.stack, zip(*rows, strict=True))
    else:
        whitener, variances, used = loops.scan(eliminate, first, index)[1]
    return whitener, jnp.log(variances).sum(), used


def _whiten_jvp(
    whitening: Callable[..., tuple[Array, Array, Array]],
    product: Callable[[Array, Array], Array],
    primals: tuple[Array, ...],
    tangents: tuple[Array, ...],
) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
    """Two products, in place of a tape of the elimination."""
    whitener, log_det, used = whitening(*primals)
    change = product(product(whitener, symmetric(tangents[0])), whitener.T)
    lower = (np.tri(len(change)) - np.eye(len(change)) / 2).astype(change.dtype)
    return (whitener, log_det, used), (
        -product(lower * change, whitener),
        diagonal(change).sum(),
        zero_from_primal(used),
    )


whiten.defjvp(precise(functools.partial(_whiten_jvp, whiten, matmul)))


def _whiten_natively(cov: Array, wanted: Array, floor: Array) -> tuple[Array, Array, Array]:
    if cov.size == 0:
        return whiten(cov, wanted, floor)
    arguments = [(cov, 2), (wanted, 1), (floor, 1)]
    results = [Spec(cov.shape), Spec(()), Spec(wanted.shape)]
    whitener, log_det, used = call("whiten", Sizes(1, len(cov)), arguments, results)
    return whitener, log_det, used > 0


_whitening = Twin(whiten, _whiten_natively)


@jax.custom_jvp
def whiten_outside_scans(cov: Array, wanted: Array, floor: Array) -> tuple[Array, Array, Array]:
    """Do as `whiten` does, but natively, or else in lanes if a vmap has many matrices."""
    return _whitening(cov, wanted, floor)


whiten_outside_scans.defjvp(
    precise(functools.partial(_whiten_jvp, whiten_outside_scans, jnp.matmul))
)


def orthogonalise(rows: Array, count: int) -> tuple[Array, Array]:
    """Take the first `count` rows out of all rows, by modified Gram-Schmidt.

    Returns L, lower triangular with `count` columns, and the rest E: rows rows' = L L' + E E'.
    There is no derivative.
    """

    def eliminate(rows: Array, i: Array) -> tuple[Array, Array]:
        products = jnp.where(jnp.arange(len(rows)) >= i, matmul(rows, rows[i]), 0)
        square = jnp.where(products[i] == 0, jnp.inf, products[i])
        return rows - jnp.outer(products / square, rows[i]), products * lax.rsqrt(square)

    rest, columns = loops.scan(eliminate, lax.stop_gradient(rows), jnp.arange(count))
    return columns.T, rest[count:]


def triangle(matrix: Array) -> Array:
    """Return the R of a QR factorisation. There is no derivative."""
    return orthogonalise(matrix.T, matrix.shape[1])[0].T


def solve(matrix: Array, right: Array) -> Array:
    """Solve `matrix @ x = right`, by elimination with partial pivoting."""
    if right.size == 0:
        return right
    matrix, right = loops.varying_alike((matrix, right))
    return lax.custom_linear_solve(
        lambda x: matrix @ x,
        right,
        solve=lambda _, right: _solution(matrix, right),
        transpose_solve=lambda _, right: _solution(matrix.T, right),
    )


def _gauss_jordan(matrix: Array, right: Array) -> Array:
    index = jnp.arange(len(matrix))

    def eliminate(table: Array, i: Array) -> tuple[Array, None]:
        pivot = jnp.argmax(jnp.where(index >= i, jnp.abs(table[:, i]), -1))
        row = table[pivot] / table[pivot, i]
        table = jnp.where((index == pivot)[:, None], table[i], table)
        return jnp.where((index == i)[:, None], row, table - jnp.outer(table[:, i], row)), None

    table, _ = loops.scan(eliminate, jnp.column_stack([matrix, right]), index)
    return table[:, len(index) :].reshape(right.shape)


def _solve_natively(matrix: Array, right: Array) -> Array:
    sizes = Sizes(1, len(matrix), columns=right.size // len(matrix))
    return call("solve", sizes, [(matrix, 2), (right, right.ndim)], [Spec(right.shape)])[0]


_solution = Twin(_gauss_jordan, _solve_natively, suits_cpu_lanes=False)


@functools.partial(jnp.vectorize, signature="(n,n)->(n,n)")
def psd_factor(cov: Array) -> Array:
    """Return a square L with L L' = cov, by Cholesky's method with pivoting, at any rank."""
    cov = symmetric(cov)
    if cov.shape[0] == 0:
        return cov
    variances = diagonal(cov)
    index = jnp.arange(len(variances))

    def eliminate(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        rest, factor = carry
        left = diagonal(rest)
        share = jnp.where(variances > 0, left / jnp.where(variances > 0, variances, 1), 0)
        pivot = jnp.argmax(share)
        live = share[pivot] > 4 * len(index) * jnp.finfo(cov.dtype).eps
        column = rest[pivot] * jnp.where(live, lax.rsqrt(jnp.where(live, left[pivot], 1)), 0)
        factor = factor + jnp.outer(column, index == pivot)
        return (rest - jnp.outer(column, column), factor), None

    (_, factor), _ = loops.scan(eliminate, (cov, jnp.zeros_like(cov)), length=len(index))
    return jnp.where((variances >= 0).all(), factor, jnp.nan)
