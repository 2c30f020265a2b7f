"""The observations of a family whose signal is normal, as it is in a forecast."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import hermite_e

from jssm.kalman.linalg import diagonal

if TYPE_CHECKING:
    from jssm.models.families.family import Family
    from jssm.models.model import Params

# The terms of Mehler's series, and the nodes that give their coefficients. With a log link, these
# keep eight digits up to a signal's standard deviation of 3.
_TERMS, _HERMITE_NODES = 32, 64


def params_of(family: Family, params: Params, exog: Mapping[str, Array]) -> Params:
    """Return the `params` of a family's methods, from those of its model and the regressors."""
    columns = {name: exog[name][:, None] for name in family.regressor_names}
    return family.own_params(params) | family.known(columns)


def mean_and_cov(family: Family, params: Params, mean: Array, cov: Array) -> tuple[Array, Array]:
    """Return the mean of y, `(time, outputs)`, and each step's covariance, from the signal's."""
    y_mean, y_variance = family.mean_and_variance(params, mean, diagonal(cov))
    y_mean, y_variance = (jnp.broadcast_to(x, mean.shape) for x in (y_mean, y_variance))
    if mean.shape[1] == 1:
        return y_mean, y_variance[..., None]
    between = _cov_of_means(family, params, mean, cov)
    return y_mean, jnp.where(np.eye(mean.shape[1], dtype=bool), y_variance[..., None], between)


def _cov_of_means(family: Family, params: Params, mean: Array, cov: Array) -> Array:
    """Return the covariances of E(y | signal). Between two outputs, they are those of y.

    Write E(y[i] | signal) as the sum of a[i, k] h[k](z[i]), in the orthonormal Hermite polynomials
    of the standardised signal. By Mehler's formula, the covariance is then the sum over k > 0 of
    a[i, k] a[j, k] r^k, where r is the correlation of the two signals.
    """
    variance = diagonal(cov)
    is_unbounded = jnp.isinf(variance)
    std = jnp.sqrt(jnp.where((variance <= 0) | is_unbounded, 1, variance))
    varies = (variance > 0) & ~is_unbounded
    correlation = jnp.where(varies[:, :, None] & varies[:, None], cov, 0)
    correlation /= std[:, :, None] * std[:, None]

    def mean_at(node: Array) -> Array:
        expected, _ = family.mean_and_variance(params, mean + node * std, jnp.zeros_like(std))
        return jnp.broadcast_to(expected, mean.shape)

    nodes, projections = (jnp.asarray(x, mean.dtype) for x in _hermite_rule())
    coefficients = jnp.tensordot(projections, jax.vmap(mean_at)(nodes), 1)
    total = jnp.zeros_like(cov)
    for a in coefficients[::-1]:  # Horner's rule
        total = correlation * (total + a[:, :, None] * a[:, None])
    return jnp.where(is_unbounded[:, :, None] | is_unbounded[:, None], jnp.nan, total)


@functools.cache
def _hermite_rule() -> tuple[np.ndarray, np.ndarray]:
    """Return nodes, and the matrix from a function's values there to its a[1], a[2], ..."""
    nodes, weights = hermite_e.hermegauss(_HERMITE_NODES)
    norms = np.sqrt([float(math.factorial(k)) for k in range(_TERMS + 1)])
    polynomials = hermite_e.hermevander(nodes, _TERMS) / norms
    return nodes, polynomials.T[1:] * weights / weights.sum()
