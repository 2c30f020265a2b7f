"""The Gaussians that Kim's filter carries, one for each history.

Mixing them leaves no one diffuse vector to estimate afterwards, as `start.py` has it. So each keeps
its own directions of infinite variance, and a value that sees one closes it (Koopman 1997).
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssm.kalman import loops
from jssm.kalman.linalg import diagonal, matmul, negligible, symmetric

# Up to so many values are taken in without a loop.
_UNROLLED = 3


class Normal(NamedTuple):
    """A Gaussian with the covariance `cov` + k D' D, k -> infinity, where D is `diffuse`."""

    mean: Array  # (size,)
    cov: Array  # (size, size)
    diffuse: Array  # (directions, size)

    @property
    def unbounded(self) -> Array:
        """Which elements have infinite variance."""
        return (self.diffuse != 0).any(-2)


class Pivots(NamedTuple):
    """How each of a step's values was predicted from those before it."""

    error: Array
    variance: Array  # 1 if it was not used; the factor of k if it closed a direction
    is_finite: Array  # whether it was used, and its variance is finite
    closes: Array
    # For the smoother, these two are series in 1 / k.
    precisions: Array  # (3,): of the error
    gains: Array  # (2, outputs + states): how far the error moves the vector [y, x]


def cleaned(values: Array, terms: Array) -> Array:
    """Return zero for the entries of D that are only the rounding of terms that have cancelled."""
    return jnp.where(jnp.abs(values) > float(jnp.finfo(values.dtype).eps) ** 0.5 * terms, values, 0)


def image(state: Normal, matrix: Array, intercept: Array, noise_cov: Array) -> tuple[Normal, Array]:
    """Return `intercept + matrix @ x` plus a noise, and its finite covariance with x."""
    cross, diffuse = matmul(matrix, state.cov), state.diffuse
    diffuse = cleaned(matmul(diffuse, matrix.T), matmul(jnp.abs(diffuse), jnp.abs(matrix).T))
    cov = symmetric(matmul(cross, matrix.T)) + noise_cov
    return Normal(intercept + matmul(matrix, state.mean), cov, diffuse), cross


def given(state: Normal, output: Normal, cross: Array, y: Array) -> tuple[Normal, Pivots]:
    """Condition a state on the values of an `image` of it, one after another.

    A value that is NaN is passed over, as is one that the earlier ones fix exactly.
    """
    size, is_seen = len(y), ~jnp.isnan(y)
    floors, y = negligible(cross) * diagonal(output.cov), jnp.where(is_seen, y, 0)
    joint = Normal(
        jnp.concatenate([output.mean, state.mean]),
        jnp.block([[output.cov, cross], [cross.T, state.cov]]),
        jnp.hstack([output.diffuse, state.diffuse]),
    )

    def take(joint: Normal, i: Array | int) -> tuple[Normal, Pivots]:
        mean, cov, diffuse = joint
        own, seen = cov[i], diffuse[:, i]
        closes = is_seen[i] & (seen != 0).any()
        is_finite = is_seen[i] & ~closes & ~(own[i] <= floors[i])
        variance = jnp.where(closes, (seen**2).sum(), jnp.where(is_finite, own[i], 1))
        gain = jnp.where(closes, matmul(seen, diffuse), jnp.where(is_finite, own, 0)) / variance
        error = jnp.where(is_seen[i], y[i] - mean[i], 0)

        half = jnp.outer(gain, own - gain * own[i] / 2)
        closed = jnp.outer(jnp.where(closes, seen, 0), gain)
        diffuse = cleaned(diffuse - closed, jnp.abs(closed))
        of_finite, of_diffuse = (jnp.where(x, 1 / variance, 0) for x in (is_finite, closes))
        precisions = jnp.stack([of_finite, of_diffuse, -own[i] * of_diffuse**2])
        gains = jnp.stack([gain, (own - gain * own[i]) * of_diffuse])
        pivots = Pivots(error, variance, is_finite, closes, precisions, gains)
        return Normal(mean + gain * error, cov - half - half.T, diffuse), pivots

    if size <= _UNROLLED:
        rows = []
        for i in range(size):
            joint, row = take(joint, i)
            rows.append(row)
        pivots = Pivots._make(map(jnp.stack, zip(*rows, strict=True)))
    else:
        joint, pivots = loops.scan(take, joint, jnp.arange(size))
    return Normal(joint.mean[size:], joint.cov[size:, size:], joint.diffuse[:, size:]), pivots


def shares_of(weights: Array) -> Array:
    """Return weights that add up to 1 along the first axis. All zeros give equal shares."""
    # The square of this is still a float, as second derivatives need.
    weights += float(jnp.finfo(weights.dtype).tiny) ** (1 / 3)
    return weights / weights.sum(0)


def mixed(members: Normal, shares: Array) -> Normal:
    """Return the Gaussian with the mean and the covariance of a mixture along the first axis."""
    # About the first member, equal members give exactly themselves.
    offsets = members.mean - members.mean[0]
    shift = matmul(shares, offsets)
    spread = offsets - shift
    cov = (shares[:, None, None] * (members.cov + spread[:, :, None] * spread[:, None])).sum(0)
    # The members' open directions differ only if T or Z switch. Their union might never close.
    is_likeliest = jax.nn.one_hot(jnp.argmax(shares), len(shares), dtype=bool)
    diffuse = jnp.where(is_likeliest[:, None, None], members.diffuse, 0).sum(0)
    return Normal(members.mean[0] + shift, cov, diffuse)
