"""Which entries of a matrix are constants, while a program is traced.

A NumPy array shows all its entries. A traced one shows none, so the code that builds it may promise
some. A promise holds for that one object: whatever JAX or a user derives from it is another, whose
entries may have moved.
"""

from __future__ import annotations

import weakref

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks

# By the identity of the array, for as long as it lives.
_promises: dict[int, tuple[weakref.ref[Array], np.ndarray]] = {}


def promise(array: Array, constants: np.ndarray) -> Array:
    """Return an array, having noted the entries that it has at every step. NaN is for any value."""
    if isinstance(array, jax.Array):
        key = id(array)
        _promises[key] = weakref.ref(array, lambda _: _promises.pop(key, None)), constants
    return array


def with_zeros(array: Array, zeros: np.ndarray) -> Array:
    """Return an array with a promise of the zeros that it should have. They get no derivative.

    One that is seen to lack them is returned as it is. One that is traced cannot be seen, so it
    turns into NaN if it lacks them.
    """
    if not zeros.any() or (not checks.is_traced(array) and np.asarray(array)[..., zeros].any()):
        return array
    is_kept = ~jnp.where(zeros, array, 0).any()
    checked = jnp.where(zeros, 0, jnp.where(is_kept, array, jnp.nan))
    return promise(checked, np.where(zeros, 0, np.nan))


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
