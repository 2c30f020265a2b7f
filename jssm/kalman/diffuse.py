"""The posterior of the diffuse part b of the first state.

The filter's whitened innovations are rows [v, V] with v + V b ~ N(0, 1), independently. Under the
prior N(0, k I), k -> infinity, this is least squares whose rank may be short: leading gaps or a
late regressor leave directions of b open for any length of time, or for ever.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman import loops
from jssm.kalman.lanes.stages import at_once
from jssm.kalman.linalg import matmul, orthogonalise, whiten
from jssm.kalman.substitution import with_derivatives_of
from jssm.kalman.timeline import Start


class DiffusePosterior(NamedTuple):
    """b ~ N(mean, U U' + k N N'). The columns of `basis` are those of N where `open`, else of U."""

    mean: Array  # (diffuse,)
    basis: Array  # (diffuse, diffuse)
    open: Array  # (diffuse,)


class StateMoments(NamedTuple):
    """A Gaussian with covariance `cov` + k D D', k -> infinity, where D is `diffuse`."""

    mean: Array  # (states,)
    cov: Array  # (states, states)
    diffuse: Array  # (states, diffuse)


class RowTerms(NamedTuple):
    """What one row adds to the log-likelihood."""

    log_det: Array
    square: Array
    diffuse: Array  # whether it went to closing a direction of b


def flat(size: int, like: Array) -> DiffusePosterior:
    """Return the posterior before any data."""
    return DiffusePosterior(
        jnp.zeros(size, like.dtype), jnp.eye(size, dtype=like.dtype), jnp.ones(size, bool)
    )


def _tolerance(like: Array) -> float:
    # Accepting a pivot of relative size s costs eps / s, and passing it over costs s.
    return float(jnp.finfo(like.dtype).eps) ** 0.5


def absorb(
    posterior: DiffusePosterior, row: Array, scale: Array
) -> tuple[DiffusePosterior, RowTerms]:
    """Condition on one row. `scale` is the size of the terms from which V's columns were summed.

    A row that sees an open direction closes it, by a Householder reflection of N. Other rows
    shrink U by Potter's square-root update.
    """
    mean, basis, is_open = posterior
    error = row[0] + matmul(row[1:], mean)
    if len(mean) == 0:
        return posterior, RowTerms(jnp.zeros_like(error), error**2, jnp.array(False))
    seen, terms = matmul(row[1:], basis), matmul(scale, jnp.abs(basis))
    closes = (is_open & (jnp.abs(seen) > _tolerance(row) * terms)).any()
    finite = jnp.where(is_open, 0, seen)
    active = jnp.where(is_open == closes, seen, 0)
    variance = (active**2).sum() + ~closes
    root = jnp.sqrt(variance)
    gain = matmul(basis, active) / variance

    pivot = closes & (jnp.arange(len(mean)) == jnp.argmax(jnp.abs(active)))
    top = jnp.where(pivot, seen, 0).sum()
    mirror = jnp.where(closes, active, 0) + jnp.where(pivot, jnp.where(top < 0, -root, root), 0)
    basis -= jnp.outer(matmul(basis, mirror), mirror / (root * (root + jnp.abs(top))))
    basis -= jnp.outer(gain, finite * jnp.where(closes, 1, root / (1 + root)))
    basis = jnp.where(pivot, gain[:, None], basis)
    row_terms = RowTerms(jnp.log(variance), jnp.where(closes, 0, error**2 / variance), closes)
    return DiffusePosterior(mean - gain * error, basis, is_open & ~pivot), row_terms


def absorb_all(
    posterior: DiffusePosterior, rows: Array, scale: Array
) -> tuple[DiffusePosterior, RowTerms]:
    """Condition on rows in turn."""
    return loops.scan(lambda belief, row: absorb(belief, row, scale), posterior, rows)


def solve(
    rows: Array, scale: Array, products: Array | None = None
) -> tuple[DiffusePosterior, RowTerms]:
    """Condition on all rows at once, and return the sums of their terms.

    Their QR factor says all that they do, in few rows, and gives the values. It has no derivative.
    In the basis that it finds, the normal equations are the identity but for rounding. So they are
    safe to solve, and they give the derivatives. If `rows` has none, `products`, equal to
    rows' rows, supplies them.
    """
    values, columns = rows[:, 0], rows[:, 1:]
    size = columns.shape[1]
    if size == 0 or len(rows) == 0:
        return flat(size, rows), RowTerms(
            jnp.zeros((), rows.dtype), (values**2).sum(), jnp.int32(0)
        )
    lower, unexplained = orthogonalise(jnp.roll(rows, -1, axis=1).T, size)
    factor = jnp.roll(lower.T, 1, axis=1)
    found, terms = absorb_all(flat(size, rows), factor, lax.stop_gradient(scale))
    log_det, square = terms.log_det.sum(), terms.square.sum() + (unexplained**2).sum()

    closed = jnp.where(found.open, 0, found.basis)
    white = matmul(columns, closed)
    gram, cross = white.T @ white, values @ white
    if products is not None:
        gram = with_derivatives_of(gram, closed.T @ products[1:, 1:] @ closed)
        cross = with_derivatives_of(cross, products[0, 1:] @ closed)
    gram += jnp.diag(found.open.astype(rows.dtype))
    inverse, of_gram, _ = whiten(gram, jnp.ones(size, bool), jnp.zeros(size, rows.dtype))
    weights = -(inverse @ cross) @ inverse
    residuals = values + white @ weights
    posterior = found._replace(
        mean=with_derivatives_of(found.mean, closed @ weights),
        basis=with_derivatives_of(found.basis, matmul(found.basis, inverse.T)),
    )
    squares = residuals @ residuals if products is None else products[0, 0] + weights @ cross
    square = with_derivatives_of(square, squares)
    return posterior, RowTerms(with_derivatives_of(log_det, of_gram), square, terms.diffuse.sum())


def change_of_basis(posterior: DiffusePosterior) -> Array:
    """Return the C with which `[1, b] @ mean` is `[1, e] @ C @ mean`, for b = E(b) + basis @ e."""
    rest = jnp.pad(posterior.basis.T, ((0, 0), (1, 0)))
    return jnp.vstack([jnp.pad(posterior.mean, (1, 0), constant_values=1), rest])


def spread_weights(posterior: DiffusePosterior, start: Start) -> Array:
    """Return the finite part of the covariance of e, for b = E(b) + basis @ e."""
    null = jnp.where(posterior.open, posterior.basis, 0)
    closed = jnp.diag((~posterior.open).astype(null.dtype))
    # The data have not replaced the added variance in open directions, so it is taken off again.
    return closed - matmul(*at_once((null.T * start.added_variance, null)))


def spread(posterior: DiffusePosterior, start: Start, mean: Array) -> tuple[Array, Array]:
    """Return factors of the finite covariance that b gives `[1, b] @ mean`: it is left' right."""
    left, weights = at_once((matmul(posterior.basis.T, mean[1:]), spread_weights(posterior, start)))
    return left, matmul(weights, left)


def expected(posterior: DiffusePosterior, mean: Array) -> Array:
    """Return the expectation of `[1, b] @ mean`."""
    return mean[0] + (posterior.mean[:, None] * mean[1:]).sum(0)


def marginal(posterior: DiffusePosterior, start: Start, mean: Array, cov: Array) -> StateMoments:
    """Integrate b out of N([1, b] @ mean, cov)."""
    left, right = spread(posterior, start, mean)
    diffuse = jnp.where(posterior.open, left.T, 0)
    return StateMoments(expected(posterior, mean), cov + matmul(left.T, right), diffuse)


def unbounded(design: Array | None, diffuse: Array, state_weights: Array) -> Array:
    """Tell which elements of `design @ x`, or of x, have infinite variance, given the D of x."""
    diffuse, state_weights = lax.stop_gradient(diffuse), state_weights[:, None]
    tolerance = _tolerance(diffuse)
    size = state_weights * jnp.abs(diffuse)
    diffuse = jnp.where((state_weights > 0) & (size <= tolerance * size.max(0)), 0, diffuse)
    if design is None:
        return (diffuse != 0).any(1)
    terms = matmul(jnp.abs(design), jnp.abs(diffuse))
    return (jnp.abs(matmul(design, diffuse)) > tolerance * terms).any(1)


def mark(cov: Array, infinite: Array) -> Array:
    """Return `cov` with infinity on its diagonal where `infinite`."""
    return jnp.where(infinite[..., None] & jnp.eye(cov.shape[-1], dtype=bool), jnp.inf, cov)
