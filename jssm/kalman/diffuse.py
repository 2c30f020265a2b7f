"""The posterior of the diffuse part b of the first state.

The filter's whitened innovations are rows [v, V] with v + V b ~ N(0, 1), independently. Under the
prior N(0, k I), k -> infinity, this is least squares whose rank may be short: leading gaps or a
late regressor leave directions of b open for any length of time, or for ever.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman.linalg import triangle, whiten
from jssm.kalman.start import Start


class Posterior(NamedTuple):
    """b ~ N(mean, U U' + k N N'). The columns of `basis` are those of N where `open`, else of U."""

    mean: Array
    basis: Array
    open: Array


class Moments(NamedTuple):
    """A Gaussian with covariance `cov` + k D D', k -> infinity, where D is `diffuse`."""

    mean: Array
    cov: Array
    diffuse: Array


class Surprise(NamedTuple):
    """What one row adds to the log-likelihood."""

    log_det: Array
    square: Array
    diffuse: Array  # whether it went to closing a direction of b


def flat(size: int, like: Array) -> Posterior:
    """Return the posterior before any data."""
    return Posterior(
        jnp.zeros(size, like.dtype), jnp.eye(size, dtype=like.dtype), jnp.ones(size, bool)
    )


def _tolerance(like: Array) -> float:
    # Accepting a pivot of relative size s costs eps / s, and passing it over costs s.
    return float(jnp.finfo(like.dtype).eps) ** 0.5


def absorb(posterior: Posterior, row: Array, scale: Array) -> tuple[Posterior, Surprise]:
    """Condition on one row. `scale` is the size of the terms from which V's columns were summed.

    A row that sees an open direction closes it, by a Householder reflection of N. Any other row
    shrinks U by Potter's square-root update.
    """
    mean, basis, is_open = posterior
    error = row[0] + row[1:] @ mean
    if len(mean) == 0:
        return posterior, Surprise(jnp.zeros_like(error), error**2, jnp.array(False))
    seen = row[1:] @ basis
    closes = (is_open & (jnp.abs(seen) > _tolerance(row) * (scale @ jnp.abs(basis)))).any()
    finite = jnp.where(is_open, 0, seen)
    active = jnp.where(is_open == closes, seen, 0)
    variance = active @ active + ~closes
    root = jnp.sqrt(variance)
    gain = basis @ active / variance

    pivot = closes & (jnp.arange(len(mean)) == jnp.argmax(jnp.abs(active)))
    top = jnp.where(pivot, seen, 0).sum()
    mirror = jnp.where(closes, active, 0) + jnp.where(pivot, jnp.where(top < 0, -root, root), 0)
    basis -= jnp.outer(basis @ mirror, mirror / (root * (root + jnp.abs(top))))
    basis -= jnp.outer(gain, finite * jnp.where(closes, 1, root / (1 + root)))
    basis = jnp.where(pivot, gain[:, None], basis)
    surprise = Surprise(jnp.log(variance), jnp.where(closes, 0, error**2 / variance), closes)
    return Posterior(mean - gain * error, basis, is_open & ~pivot), surprise


def absorb_all(posterior: Posterior, rows: Array, scale: Array) -> tuple[Posterior, Surprise]:
    """Condition on rows in turn."""
    return lax.scan(lambda belief, row: absorb(belief, row, scale), posterior, rows)


def solve(rows: Array, scale: Array) -> tuple[Posterior, Surprise]:
    """Condition on all rows at once, and return the sums of their surprises.

    The rank and a whitening basis come from the QR factor of V, outside the derivative. In that
    basis the normal equations are the identity but for rounding, so they are safe to solve, and
    they carry the derivatives.
    """
    values, columns = rows[:, 0], rows[:, 1:]
    size = columns.shape[1]
    if size == 0 or len(rows) == 0:
        return flat(size, rows), Surprise(jnp.zeros((), rows.dtype), values @ values, jnp.int32(0))
    rough, surprises = absorb_all(
        flat(size, rows), jnp.pad(triangle(columns), ((0, 0), (1, 0))), lax.stop_gradient(scale)
    )
    closed = jnp.where(rough.open, 0, rough.basis)
    white = columns @ closed
    gram = white.T @ white + jnp.diag(rough.open.astype(rows.dtype))
    inverse, log_det, _ = whiten(gram, jnp.ones(size, bool), jnp.zeros(size, rows.dtype))
    weights = -(inverse @ (values @ white)) @ inverse
    residuals = values + white @ weights
    log_det += surprises.log_det.sum()
    posterior = Posterior(closed @ weights, rough.basis @ inverse.T, rough.open)
    return posterior, Surprise(log_det, residuals @ residuals, surprises.diffuse.sum())


def marginal(posterior: Posterior, start: Start, mean: Array, cov: Array) -> Moments:
    """Integrate b out of N([1, b] @ mean, cov)."""
    loading = mean[1:].T
    spread = loading @ posterior.basis
    null = jnp.where(posterior.open, posterior.basis, 0)
    # The data have not replaced the cushion in open directions, so it is taken off again.
    weights = jnp.diag((~posterior.open).astype(cov.dtype)) - (null.T * start.cushion) @ null
    return Moments(
        mean[0] + loading @ posterior.mean,
        cov + spread @ weights @ spread.T,
        jnp.where(posterior.open, spread, 0),
    )


def unbounded(design: Array, moments: Moments, start: Start) -> Array:
    """Tell which elements of `design @ x` have infinite variance."""
    diffuse, reach = lax.stop_gradient(moments.diffuse), start.reach[:, None]
    tolerance = _tolerance(diffuse)
    size = reach * jnp.abs(diffuse)
    diffuse = jnp.where((reach > 0) & (size <= tolerance * size.max(0)), 0, diffuse)
    return (jnp.abs(design @ diffuse) > tolerance * (jnp.abs(design) @ jnp.abs(diffuse))).any(1)
