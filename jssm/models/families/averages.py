"""Averages over a normal signal, in NumPy or in JAX."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.models.families.family import AnyArray, library_of

# An even grid of standard normal values, and their weights in an average.
_NODES = np.linspace(-6, 6, 49)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


def moments_over_normal(
    given: Callable[[AnyArray], tuple[AnyArray, AnyArray]], mean: AnyArray, variance: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Return the mean and variance of y, from a function that gives them at a known signal."""
    centre, _ = given(mean)  # Squares are taken about it, so that they do not cancel.

    def about_centre(signal: AnyArray) -> tuple[AnyArray, AnyArray]:
        mean_given, variance_given = given(signal)
        return mean_given - centre, variance_given + (mean_given - centre) ** 2

    shift, mean_square = _average(about_centre, mean, variance)
    return centre + shift, mean_square - shift**2


def standard_deviation(variance: Array) -> Array:
    """Return the square root, with a finite derivative at zero."""
    is_point = variance <= 0
    return jnp.where(is_point, 0, jnp.sqrt(jnp.where(is_point, 1, variance)))


def _average(
    function: Callable[[AnyArray], tuple[AnyArray, ...]], mean: AnyArray, variance: AnyArray
) -> tuple[AnyArray, ...]:
    """Return the expectation of each result of an elementwise function of a normal signal."""
    if library_of(mean, variance) is np:  # Node by node, since these arrays hold a whole batch.
        std, totals = np.sqrt(variance), 0
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            totals = totals + weight * np.stack(function(mean + node * std))
        return tuple(np.asarray(totals))

    mean, variance = jnp.broadcast_arrays(mean, variance)
    std = standard_deviation(variance)
    nodes, weights = (x.astype(std.dtype).reshape(-1, *[1] * std.ndim) for x in (_NODES, _WEIGHTS))
    return tuple((weights * result).sum(0) for result in function(mean + nodes * std))
