"""Products of polynomials in the lag B, each held as its coefficients by lag from 0.

A seasonal polynomial is mostly zeros. If those are known while the program is traced, a product
takes only the other coefficients.
"""

from __future__ import annotations

import functools
from typing import overload

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.kalman.constants import constants_of, promise

# Picking out the coefficients pays if it leaves at most this share of the multiplications.
_SPARSE_SHARE = 1 / 4


@overload
def multiply(*polynomials: np.ndarray) -> np.ndarray: ...
@overload
def multiply(*polynomials: Array | np.ndarray) -> Array | np.ndarray: ...
def multiply(*polynomials: Array | np.ndarray) -> Array | np.ndarray:
    """Return a product of polynomials, in NumPy while they are all constants."""
    factors = [x for x in polynomials if not (isinstance(x, np.ndarray) and x.tolist() == [1])]
    return functools.reduce(_product, factors) if factors else np.ones(1)


def _product(left: Array | np.ndarray, right: Array | np.ndarray) -> Array | np.ndarray:
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return np.convolve(left, right)
    dtype = right.dtype if isinstance(left, np.ndarray) else left.dtype  # not the constant's
    left_lags, right_lags = _lags_of(left), _lags_of(right)
    left, right = jnp.asarray(left, dtype), jnp.asarray(right, dtype)
    lags, size = left_lags[:, None] + right_lags, len(left) + len(right) - 1
    if lags.size <= _SPARSE_SHARE * len(left) * len(right):
        product = _sums_by_lag(jnp.outer(_at(left, left_lags), _at(right, right_lags)), lags, size)
    else:
        short, long = sorted([left, right], key=len)
        product = (short[:, None] * shifted(long, len(short), size)).sum(0)
    return with_lags(product, lags)


def lagged_products(later: Array | np.ndarray, earlier: Array, count: int) -> Array:
    """Return the sum over j of later[j + k] earlier[j], for each k below `count`."""
    later_lags, earlier_lags = _lags_of(later), _lags_of(earlier)
    lags = later_lags[:, None] - earlier_lags
    if lags.size > _SPARSE_SHARE * len(later) * len(earlier):
        return (shifted(earlier, count, len(later)) * later).sum(1)
    later = jnp.asarray(later, earlier.dtype)
    return _sums_by_lag(jnp.outer(_at(later, later_lags), _at(earlier, earlier_lags)), lags, count)


def with_lags(polynomial: Array, lags: np.ndarray) -> Array:
    """Return a polynomial, with the promise that its coefficients are zero at all other lags."""
    return promise(polynomial, np.where(np.isin(np.arange(len(polynomial)), lags), np.nan, 0))


def _lags_of(polynomial: Array | np.ndarray) -> np.ndarray:
    """Return the lags whose coefficients may be other than zero."""
    return np.flatnonzero(constants_of(polynomial, rank=1) != 0)


def _at(vector: Array, places: np.ndarray) -> Array:
    """Return the entries at some distinct places."""
    if np.array_equal(places, np.arange(len(vector))):
        return vector
    return vector.at[places].get(unique_indices=True, mode="promise_in_bounds")


def _placed(values: Array, places: np.ndarray, size: int) -> Array:
    """Invert `_at`, with zeros at the other places."""
    zeros = jnp.zeros(size, values.dtype)
    return zeros.at[places].set(values, unique_indices=True, mode="promise_in_bounds")


def _sums_by_lag(terms: Array, lags: np.ndarray, size: int) -> Array:
    """Return, for each lag below `size`, the sum of the terms that have it."""
    lags = lags.ravel()
    wanted = np.flatnonzero((lags >= 0) & (lags < size))
    wanted = wanted[np.argsort(lags[wanted], kind="stable")]
    distinct, firsts, counts = np.unique(lags[wanted], return_index=True, return_counts=True)
    values, width = _at(terms.ravel(), wanted), counts.max(initial=0)
    if width > 1:  # The terms of each lag go into a row of a table.
        rows = np.repeat(np.arange(len(distinct)), counts)
        columns = np.arange(len(wanted)) - firsts[rows]
        table = _placed(values, rows * width + columns, len(distinct) * width)
        values = table.reshape(-1, width).sum(1)
    return _placed(values, distinct, size)


def shifted(vector: Array | np.ndarray, rows: int, columns: int) -> Array:
    """Return the matrix whose row k is `vector` delayed by k places.

    On vectors this short, XLA's convolutions and gathers cost more than the whole filter.
    """
    width = max(len(vector) + rows, columns)
    padded = jnp.tile(jnp.pad(vector, (0, width + 1 - len(vector))), rows)
    return padded[: rows * width].reshape(rows, width)[:, :columns]
