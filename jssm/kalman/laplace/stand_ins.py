"""The Gaussian observations that stand in for the true ones."""

from __future__ import annotations

from typing import NamedTuple

from jax import Array


class StandIns(NamedTuple):
    """Gaussian observations of the signal, and its mean given them. All are `(time, outputs)`."""

    y: Array  # NaN where the true value is missing
    variance: Array
    mean: Array

    def widened(self, factor: float) -> StandIns:
        """Return noisier observations that give the signal the same mean."""
        y = self.y + (factor - 1) * (self.y - self.mean)
        return StandIns(y, factor * self.variance, self.mean)
