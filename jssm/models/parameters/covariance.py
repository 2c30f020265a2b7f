"""Covariance matrices in which any entries are free."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.kalman.linalg import diagonal, negligible, whiten_outside_scans
from jssm.models.inputs import Units
from jssm.models.parameters.constraints import Constraint, Numeric, Unit, scatter


@dataclasses.dataclass
class Covariance(Constraint):
    """A covariance that is free where the symmetric `pattern` is NaN.

    A block that is wholly free, and independent of the rest, is L L'. Any other free variance is
    a square, and any other free covariance a correlation times two standard deviations; that can
    leave the positive semi-definite set, and the value is then NaN, from which a search backs off.
    """

    pattern: np.ndarray
    unit: Unit
    is_variance = True

    def __post_init__(self) -> None:
        self.shape, self.free = self.pattern.shape, np.isnan(self.pattern)
        self.eye = np.eye(len(self.pattern), dtype=bool)
        self.lower = np.tril(self.free)  # the entries that have a free number
        in_block = _in_free_block(self.pattern)
        self.factored = self.free & (np.outer(in_block, in_block) | self.eye)  # those of L L'

    @property
    def size(self) -> int:
        return int(self.lower.sum())

    @property
    def blocks(self) -> list[np.ndarray]:
        """The indices of each block that is L L'."""
        distinct = {tuple(np.flatnonzero(row)) for row in self.factored if row.any()}
        return [np.array(indices) for indices in sorted(distinct)]

    @property
    def is_block_diagonal(self) -> bool:
        """Whether every free entry lies in a block that is independent of the rest."""
        outside_blocks = (self.pattern != 0) & ~self.factored
        return not outside_blocks[self.free.any(1)].any()

    @property
    def is_diagonal(self) -> bool:
        """Whether all covariances are fixed at zero."""
        return not self.pattern[~self.eye].any()

    def start(self, spread: Numeric) -> Array | np.ndarray:
        """Return the free numbers of uncorrelated noises, each of `spread` times its unit."""
        return spread * self.eye[self.lower]

    def _unit(self, units: Units, dtype: np.dtype) -> Array:
        return jnp.broadcast_to(jnp.asarray(self.unit(units), dtype), self.shape[:1])[:, None]

    def constrain(self, free: Array, units: Units) -> Array:
        entries = scatter(free, self.lower)
        factor = jnp.where(self.factored, entries, 0) * self._unit(units, free.dtype)
        fixed = jnp.asarray(np.nan_to_num(self.pattern), free.dtype)
        cov = jnp.where(self.free, factor**2 if self.is_diagonal else factor @ factor.T, fixed)
        covariances_outside_blocks = (self.pattern != 0) & ~self.factored & ~self.eye
        if not covariances_outside_blocks.any():
            return cov
        spread = jnp.sqrt(diagonal(cov))
        correlated = jnp.tanh(entries + entries.T) * jnp.outer(spread, spread)
        cov = jnp.where(self.free & ~self.factored, correlated, cov)
        is_semi_definite = jnp.isfinite(_whitener(cov)).all()
        return cov * jnp.where(is_semi_definite, 1, jnp.nan)

    def unconstrain(self, value: Array, units: Units) -> Array:
        if self.is_diagonal:
            is_zero = diagonal(value) == 0  # The root has no derivative there.
            spread = jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, diagonal(value))))
            return (spread / self._unit(units, value.dtype)[:, 0])[self.free.diagonal()]
        blocks = jnp.where(self.factored, value, 0)
        factor = blocks @ _whitener(blocks).T / self._unit(units, value.dtype)
        spread = jnp.sqrt(diagonal(value))
        correlation = jnp.where(value == 0, 0, value / jnp.outer(spread, spread))
        return jnp.where(self.factored, factor, jnp.arctanh(correlation))[self.lower]

    def margin(self, free: Array) -> Array:
        return jnp.where(self.eye[self.lower], jnp.abs(free), jnp.inf)

    def affected(self, flags: Array) -> Array:
        singular = diagonal(scatter(flags, self.lower))
        return self.free & (singular[:, None] | singular)

    def fault(self, value: np.ndarray) -> str | None:
        if (np.diag(value) < 0).any():
            return "is a covariance, and has a negative variance"
        return None


def _in_free_block(pattern: np.ndarray) -> np.ndarray:
    """Tell which noises lie in a block that is wholly free, and independent of the rest."""
    free = np.isnan(pattern)
    linked = (pattern != 0) | np.eye(len(pattern), dtype=bool)
    # The noises of a block all have the same row of links, so each such row is judged once.
    verdicts: dict[bytes, bool] = {}
    for members in linked:
        if members.tobytes() not in verdicts:
            is_free = free[np.ix_(members, members)].all()
            is_independent = not linked[np.ix_(members, ~members)].any()
            verdicts[members.tobytes()] = bool(is_free and is_independent)
    return np.array([verdicts[members.tobytes()] for members in linked], bool)


def _whitener(cov: Array) -> Array:
    """Return the inverse of a Cholesky factor. It is not finite if `cov` is indefinite."""
    whitener, _, _ = whiten_outside_scans(
        cov, jnp.ones(len(cov), bool), negligible(cov) * diagonal(cov)
    )
    return whitener
