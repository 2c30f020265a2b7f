"""Rough estimates and scattered points, from which to search a likelihood with several peaks."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.kalman import loops
from jssm.kalman.linalg import orthogonalise, solve
from jssm.models.inputs import Units
from jssm.models.parameters.constraints import Constraint

_POWER_ITERATIONS = 200


def latin_hypercube(count: int, size: int) -> np.ndarray:
    """Return `count` points in (0, 1)^size, each coordinate spread evenly. They never change."""
    # Unlike a Generator's, the stream of a RandomState is the same in every version of NumPy.
    ranks = np.random.RandomState(0).rand(size, count).argsort(1).T
    return (ranks + 0.5) / count


def scattered_shares(
    constraints: Mapping[str, Constraint], most: int
) -> list[dict[str, np.ndarray]]:
    """Return up to `most` points, each with a share in (0, 1) for every free number, by name.

    There are two points for each free number after the first two.
    """
    sizes = [constraint.size for constraint in constraints.values()]
    count = min(2 * max(sum(sizes) - 2, 0), most)
    boundaries = np.cumsum(sizes)[:-1]
    return [
        dict(zip(constraints, np.split(point, boundaries), strict=True))
        for point in latin_hypercube(count, sum(sizes))
    ]


def spread_factor(share: np.ndarray) -> np.ndarray:
    """Map (0, 1) to factors on a standard deviation, from 1/50 to 2 on a log scale."""
    return 0.02 * 100**share


def spread_of(y: Array, units: Units) -> Array:
    """Return each output's standard deviation over that of its steps, or 1 if it has none."""
    spread = jnp.nanstd(y / units.scale, axis=0)
    return jnp.where(spread > 0, spread, 1)


def hannan_rissanen(y: Array, ar_lags: np.ndarray, ma_lags: np.ndarray) -> tuple[Array, Array]:
    """Return ARMA coefficients at these lags, for a series of mean zero with NaN where missing.

    The residuals of a long autoregression stand in for the shocks in a second regression.
    """
    ordinary = np.arange(1, 2 * (len(ar_lags) + len(ma_lags)) + 1)
    past = lagged(y, np.unique(np.r_[ordinary, ar_lags, ma_lags, 2 * ma_lags]))
    shocks = y - past @ regress(y, past)
    coefficients = regress(y, jnp.hstack([lagged(y, ar_lags), lagged(shocks, ma_lags)]))
    return coefficients[: len(ar_lags)], coefficients[len(ar_lags) :]


def principal_axes(times_cov: Callable[[Array], Array], data: Array, count: int) -> Array:
    """Return the leading eigenvectors of a covariance of the columns of `data`, as columns.

    Orthogonal iteration needs only products with that covariance, which `times_cov` computes.
    """

    def iterate(axes: Array) -> Array:
        return orthonormal(times_cov(axes) + 1e-3 * axes)  # The ridge keeps the rank full.

    # Any independent columns will do, and cosines need no random numbers.
    first = np.cos(np.outer(np.arange(data.shape[1]) + 0.7, np.arange(count)))
    return loops.repeat(_POWER_ITERATIONS, iterate, jnp.asarray(first, data.dtype))


def lower_triangular(loadings: Array) -> tuple[Array, Array]:
    """Return L, which is zero above the diagonal, and the rotation Q in `loadings @ Q = L`."""
    count = loadings.shape[1]
    # The identity gives a direction to an output with no loadings.
    rotation = orthonormal(loadings[:count].T + 1e-4 * jnp.eye(count, dtype=loadings.dtype))
    return loadings @ rotation, rotation


def orthonormal(columns: Array) -> Array:
    """Return the Q of a QR factorisation."""
    return solve(orthogonalise(columns.T, columns.shape[1])[0], columns.T).T


def lagged(y: Array, lags: np.ndarray) -> Array:
    """Return the columns of `y` at each lag, with zero for what is missing or before the start."""
    longest = int(lags.max(initial=0))
    padded = jnp.pad(jnp.nan_to_num(y).reshape(len(y), -1), ((longest, 0), (0, 0)))
    rows = longest + np.arange(len(y))[:, None] - lags  # (time, lags)
    return padded[rows].reshape(len(y), -1)


def regress(y: Array, columns: Array) -> Array:
    """Return least squares on the observed rows, with a ridge for series too short for them."""
    missing = jnp.isnan(y).reshape(len(y), -1).all(1, keepdims=True)
    columns, y = jnp.where(missing, 0, columns), jnp.nan_to_num(y)
    ridge = 1e-4 * (y * y).sum(0).mean() * jnp.eye(columns.shape[1], dtype=y.dtype)
    return jnp.nan_to_num(solve(columns.T @ columns + ridge, columns.T @ y))
