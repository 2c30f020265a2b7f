"""The Schur recursion of `schur.py` for a moving average, whose covariance matrix S is banded.

This is the inner loop of most fits, so it is laid out for XLA: series on the last axis, windows
that slide over buffers in place of shifts, and loops that stop at the longest series.

The derivative needs no tape. With S = L F L', it is made of sums along the diagonals of
S^-1 W W' S^-1 and of S^-1, and the Gohberg-Semencul formula gives the latter from the last column
of S^-1. Both come from one substitution with L'.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm.typing import PyTree, Tree

# With more columns, products across them go through matrix multiplications.
_FEW_COLUMNS = 3


def _series_last(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Make vmap widen the last axis, which every argument and result has."""
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def widen(size: int, batched: list[bool], *arguments: Array) -> tuple[Tree, PyTree]:
        def merge(x: Array, has_axis: bool) -> Array:
            x = jnp.moveaxis(x if has_axis else jnp.broadcast_to(x, (size, *x.shape)), 0, -2)
            return x.reshape(*x.shape[:-2], -1)

        if not any(batched):  # as in a Hessian, where only the tangents are
            results = function(*arguments)
            return results, jax.tree.map(lambda _: False, results)
        results = wrapped(*map(merge, arguments, batched))
        split = jax.tree.map(
            lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], size, -1), -2, 0), results
        )
        return split, jax.tree.map(lambda _: True, results)

    return wrapped


def _window(buffer: Array, first: Array, size: int) -> Array:
    return lax.dynamic_slice_in_dim(buffer, first, size, allow_negative_indices=False)


def _write(buffer: Array, first: Array, values: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(buffer, values, first, 0, allow_negative_indices=False)


def _total(terms: Array) -> Array:
    """Sum over a short first axis term by term: XLA hands a large reduction to a slower library."""
    if 0 < len(terms) <= 32 and (terms.size >= 4096 or len(terms) == 1):
        return functools.reduce(jnp.add, terms)
    return terms.sum(0)


def _extend(x: Array, count: int) -> Array:
    return jnp.pad(x, [(0, count)] + [(0, 0)] * (x.ndim - 1))


def _factor(autocov: Array, steps: int, length: Array) -> Array:
    """Return the bands of L F: row t holds column t from the diagonal down."""

    def step(t: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, b, bands = carry
        k = jnp.where(t + 1 < length, b[0] / a[0], 0)
        return a - k * b, _extend((b - k * a)[1:], 1), _write(bands, t, a[None])

    bands = jnp.zeros((steps, *autocov.shape), autocov.dtype)
    return lax.fori_loop(0, length.max(), step, (autocov, _extend(autocov[1:], 1), bands))[2]


@_series_last
def _forward(autocov: Array, columns: Array, length: Array) -> tuple[Array, Array, Array, Array]:
    """Return log det S, W' S^-1 W, the bands, and F^-1 L^-1 W."""
    steps, lags = len(columns), len(autocov)
    bands = _factor(autocov, steps, length)

    def step(t: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        buffer, innovation, weighted = carry
        band = _window(bands, t, 1)[0]
        weight = jnp.where(t < length, innovation / band[0], 0)
        buffer = _write(buffer, t + 1, _window(buffer, t + 1, lags - 1) - band[1:, None] * weight)
        # Read after the write: a read before it makes XLA copy the whole buffer at each step.
        return buffer, _window(buffer, t + 1, 1), _write(weighted, t, weight)

    start = _extend(columns, lags), columns[:1], jnp.zeros_like(columns)
    innovations, _, weighted = lax.fori_loop(0, length.max(), step, start)

    if columns.shape[1] > _FEW_COLUMNS:
        used = jnp.arange(steps)[:, None] < length
        log_det = jnp.log(jnp.where(used, bands[:, 0], 1)).sum(0)
        gram = jnp.einsum(
            "tib,tjb->ijb",
            weighted,
            jnp.where(used[:, None], innovations[:steps], 0),
            precision="highest",
        )
        return log_det, gram, bands, weighted

    def add(t: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        log_det = jnp.log(jnp.where(t < length, _window(bands, t, 1)[0, 0], 1))
        gram = _window(weighted, t, 1)[0, :, None] * _window(innovations, t, 1)
        return sums[0] + log_det, sums[1] + gram

    first = jnp.zeros_like(autocov[0]), jnp.zeros_like(columns[0, :, None] * columns[0])
    log_det, gram = lax.fori_loop(0, length.max(), add, first)
    return log_det, gram, bands, weighted


@_series_last
def _backward(
    bands: Array, weighted: Array, length: Array, for_log_det: Array, for_gram: Array
) -> tuple[Array, Array]:
    """Return the cotangents of the autocovariances and of W."""
    (steps, lags, _), longest = bands.shape, length.max()
    last = (jnp.arange(steps)[:, None] == length - 1).astype(bands.dtype)
    lag = jnp.arange(lags, dtype=bands.dtype)[:, None]

    def substitute(i: Array, buffer: Array) -> Array:
        t = longest - 1 - i
        band, x = _window(bands, t, 1)[0], _window(buffer, t, lags)
        return _write(buffer, t, (x[0] - _total(band[1:, None] * x[1:]) / band[0])[None])

    right = _extend(jnp.concatenate([weighted, last[:, None]], axis=1), lags)
    solved = lax.fori_loop(0, longest, substitute, right)
    alpha, p = solved[:, :-1], solved[:, -1]  # S^-1 W, and the last row of L^-1
    for_gram += for_gram.swapaxes(0, 1)
    if len(for_gram) > _FEW_COLUMNS:
        for_columns = jnp.einsum("tjb,ijb->tib", alpha, for_gram, precision="highest")
    else:
        for_columns = _total(jnp.moveaxis(alpha[:, None] * for_gram, 2, 0))
    weight = for_log_det / jnp.take_along_axis(bands[:, 0], length[None] - 1, axis=0, mode="clip")

    def add(t: Array, total: Array) -> Array:
        # Diagonal k of S^-1 is the sum over t of (2 t + k + 2 - n) p[t] p[t + k] / F[n - 1].
        ramp = lag + (2 * t + 2 - length).astype(lag.dtype)
        trace = ramp * weight * _window(p, t, 1) * _window(p, t, lags)
        return (
            total
            + trace
            - _total((_window(for_columns, t, 1) * _window(alpha, t, lags)).swapaxes(0, 1)) / 2
        )

    sums = lax.fori_loop(0, longest, add, jnp.zeros_like(bands[0]))
    return jnp.where(lag > 0, 2 * sums, sums), for_columns[:steps]


def _one(function: Callable[..., Tree], *arguments: Array) -> Tree:
    """Call a function that expects a last axis of series on a single series."""
    return jax.tree.map(lambda x: x[..., 0], function(*(x[..., None] for x in arguments)))


@jax.custom_vjp
def moments(autocov: Array, columns: Array, length: Array) -> tuple[Array, Array]:
    """Return log det S and W' S^-1 W, where W is the first `length` rows of `columns`."""
    return _moments_forward(autocov, columns, length)[0]


def _moments_forward(
    autocov: Array, columns: Array, length: Array
) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
    log_det, gram, bands, weighted = _one(_forward, autocov, columns, length)
    return (log_det, gram), (bands, weighted, length)


def _moments_backward(
    saved: tuple[Array, Array, Array], cotangents: tuple[Array, Array]
) -> tuple[Array, Array, None]:
    bands, weighted, length = saved
    return *_one(_backward, bands, weighted, length, *cotangents), None


moments.defvjp(_moments_forward, _moments_backward)
