"""The likelihood of a complete stationary series from its autocovariances, at O(m) a step.

The covariance matrix of such a series is Toeplitz, so the Schur algorithm yields its Cholesky
factor a column at a time from two short vectors. It is the Chandrasekhar form of the Kalman filter:

    F = a[0]    v = w[t] - s[0]    k = b[0] / F
    a <- a - k b    b <- shift(b - k a)    s <- shift(s + a v / F)

Here a starts as the autocovariances from lag 0, b as those from lag 1, and s holds predictions.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm.kalman import banded
from jssm.kalman.linalg import matmul, solve


def moments(
    autocov: Array, ar: Array | np.ndarray, columns: Array, length: Array
) -> tuple[Array, Array]:
    """Return log det S and W' S^-1 W for the first `length` rows W of `columns`.

    S is their covariance matrix. Beyond the lags in `autocov`, autocovariances follow the
    recursion with coefficients `ar`.
    """
    # Unit variance keeps derivatives, which square F, inside the range of float32.
    unit = lax.stop_gradient(autocov[0])
    autocov, columns = autocov / unit, columns * lax.rsqrt(unit)
    if len(ar):
        log_det, gram = _recursive_moments(autocov, ar, columns, length)
    else:
        # With fewer than three lags, XLA copies the buffer of the substitution at each step.
        autocov = jnp.pad(autocov, (0, max(0, 3 - len(autocov))))
        log_det, gram = banded.moments(autocov, columns, length)
    return log_det + length * jnp.log(unit), gram


def _recursive_moments(
    autocov: Array, ar: Array | np.ndarray, columns: Array, length: Array
) -> tuple[Array, Array]:
    def shift(x: Array) -> Array:
        last = (x[..., -len(ar) :] * ar[::-1]).sum(-1, keepdims=True)
        return jnp.concatenate([x[..., 1:], last], axis=-1)

    def step(
        carry: tuple[Array, Array, Array], row: Array
    ) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
        a, b, s = carry
        F, v = a[0], row - s[:, 0]
        k = b[0] / F
        return (a - k * b, shift(b - k * a), shift(s + jnp.outer(v / F, a))), (F, v)

    predictions = jnp.zeros((columns.shape[1], len(autocov)), autocov.dtype)
    F, v = lax.scan(step, (autocov, shift(autocov), predictions), columns)[1]
    used = jnp.arange(len(columns)) < length
    F, v = jnp.where(used, F, 1), jnp.where(used[:, None], v, 0)
    return jnp.log(F).sum(), matmul(v.T / F, v)


def arma_autocov(ar: Array | np.ndarray, ma: Array | np.ndarray, count: int) -> Any:
    """Return `count` autocovariances of (1 - ar[0] B - ...) w = (ma[0] + ma[1] B + ...) e.

    Here Var e = 1. With p(B) on the left, p(B) g[k] = sum over j of ma[j + k] psi[j], where psi
    is the response to one shock. The first equations are solved together, and the rest in turn.
    """
    order = len(ar)
    if order == 0 and isinstance(ma, np.ndarray):
        return np.correlate(np.pad(ma, (0, count)), ma)[:count]
    response = _recurse(ar, jnp.zeros(order, ma.dtype), ma) if order else ma
    right = (shifted(response, count, len(ma)) * ma).sum(1)
    if order == 0:
        return right
    # Row k multiplies g[order], ..., g[0], ..., g[order]; the two halves are then folded together.
    both = shifted(jnp.append(-ar[::-1], 1), order + 1, 2 * order + 1)
    matrix = both[:, order:].at[:, 1:].add(both[:, order - 1 :: -1])
    head = solve(matrix, right[: order + 1])
    return jnp.concatenate([head, _recurse(ar, head[:0:-1], right[order + 1 :])])


def shifted(vector: Array | np.ndarray, rows: int, columns: int) -> Array:
    """Return the matrix whose row k is `vector` delayed by k places.

    On vectors this short, XLA's convolutions and gathers cost more than the whole filter.
    """
    width = max(len(vector) + rows, columns)
    padded = jnp.tile(jnp.pad(vector, (0, width + 1 - len(vector))), rows)
    return padded[: rows * width].reshape(rows, width)[:, :columns]


def _recurse(ar: Array | np.ndarray, latest: Array, inputs: Array | np.ndarray) -> Array:
    """Return x[t] = inputs[t] + ar[0] x[t-1] + ..., given the values before it, latest first."""

    def step(latest: Array, value: Array) -> tuple[Array, Array]:
        value = value + (ar * latest).sum()
        return jnp.concatenate([value[None], latest[:-1]]), value

    return lax.scan(step, latest, jnp.asarray(inputs))[1]
