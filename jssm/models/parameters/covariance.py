"""Covariance matrices in which any entries are free."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.kalman.linalg import diagonal, negligible, whiten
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
        self.lower = np.tril(self.free)
        linked = (self.pattern != 0) | self.eye
        sound = {
            key: self.free[np.ix_(row, row)].all() and not linked[np.ix_(row, ~row)].any()
            for key, row in {row.tobytes(): row for row in linked}.items()
        }
        whole = [sound[row.tobytes()] for row in linked]
        self.factored = self.free & (np.outer(whole, whole) | self.eye)

    @property
    def size(self) -> int:
        return int(self.lower.sum())

    @property
    def blocks(self) -> list[np.ndarray]:
        """The indices of each block that is L L'."""
        return [
            np.array(x)
            for x in sorted({tuple(np.flatnonzero(row)) for row in self.factored if row.any()})
        ]

    @property
    def is_block_diagonal(self) -> bool:
        """Whether every free entry lies in a block that is independent of the rest."""
        touched = self.free.any(1)
        return not ((self.pattern != 0) & ~self.factored)[touched].any()

    def start(self, spread: Numeric) -> Array | np.ndarray:
        """Return the free numbers of uncorrelated noises."""
        return spread * self.eye[self.lower]

    def _unit(self, units: Units, dtype: np.dtype) -> Array:
        return jnp.broadcast_to(jnp.asarray(self.unit(units), dtype), self.shape[:1])[:, None]

    def constrain(self, free: Array, units: Units) -> Array:
        entries = scatter(free, self.lower)
        factor = jnp.where(self.factored, entries, 0) * self._unit(units, free.dtype)
        cov = jnp.where(
            self.free, factor @ factor.T, jnp.asarray(np.nan_to_num(self.pattern), free.dtype)
        )
        if not ((self.pattern != 0) & ~self.factored & ~self.eye).any():
            return cov
        spread = jnp.sqrt(diagonal(cov))
        correlated = jnp.tanh(entries + entries.T) * jnp.outer(spread, spread)
        cov = jnp.where(self.free & ~self.factored, correlated, cov)
        return cov * jnp.where(jnp.isfinite(_whitener(cov)).all(), 1, jnp.nan)

    def unconstrain(self, value: Array, units: Units) -> Array:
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
        return (
            "is a covariance, and has a negative variance" if (np.diag(value) < 0).any() else None
        )


def _whitener(cov: Array) -> Array:
    return whiten(cov, jnp.ones(len(cov), bool), negligible(cov) * diagonal(cov))[0]
