"""Which entries of a matrix are constants, while a program is traced.

A NumPy array shows all its entries. A traced one shows none, so the code that builds it may promise
some. A promise holds for that one object: whatever JAX or a user derives from it is another, whose
entries may have moved.
"""

from __future__ import annotations

import weakref

import jax
import numpy as np
from jax import Array

# By the identity of the array, for as long as it lives.
_promises: dict[int, tuple[weakref.ref[Array], np.ndarray]] = {}


def promise(array: Array, constants: np.ndarray) -> Array:
    """Return an array, having noted the entries that it has at every step. NaN is for any value."""
    if isinstance(array, jax.Array):
        key = id(array)
        _promises[key] = weakref.ref(array, lambda _: _promises.pop(key, None)), constants
    return array


def constants_of(array: Array | np.ndarray, rank: int = 2) -> np.ndarray:
    """Return the entries that are the same known number at every step, and NaN for the others.

    `rank` is the array's number of axes at one step.
    """
    if id(array) in _promises:
        return _promises[id(array)][1]
    shape = array.shape[array.ndim - rank :]
    if not isinstance(array, np.ndarray) or array.size == 0:
        return np.full(shape, np.nan)
    steps = array.reshape(-1, *shape)
    return np.where((steps == steps[0]).all(0), steps[0], np.nan)
