"""Normal distributions."""

from __future__ import annotations

import dataclasses
import statistics

import numpy as np

from jssm.distributions.distribution import Distribution, check_level

_STANDARD = statistics.NormalDist()


def normal_quantile(level: float) -> float:
    """Return the half-width, in standard deviations, of a central interval."""
    check_level(level)
    return -_STANDARD.inv_cdf((1 - level) / 2)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Gaussian(Distribution):
    """Normal distributions, element by element."""

    def _quantile(self, probability: float) -> np.ndarray:
        if probability == 0.5:  # The median is known even where `std` is infinite.
            return self.mean
        return self.mean + _STANDARD.inv_cdf(probability) * self.std

    def normal_scores(self, y: np.ndarray) -> np.ndarray:
        """Return how many standard deviations each value lies above its mean."""
        return (y - self.mean) / self.std

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends of central intervals with probability `level`."""
        half_width = normal_quantile(level) * self.std
        return self.mean - half_width, self.mean + half_width
