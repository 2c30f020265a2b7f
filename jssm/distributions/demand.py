"""Demand that is often zero: in whole units, or in amounts such as kilograms."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Units(NamedTuple):
    """Negative binomial counts of variance mean + mean^2 / size. Both fields are positive."""

    mean: np.ndarray
    size: np.ndarray

    def quantile(self, probability: np.ndarray | float) -> np.ndarray:
        """Return the least counts that reach probabilities between 0 and 1."""
        mean, size, probability = np.broadcast_arrays(self.mean, self.size, probability)
        counts = np.where(np.isnan(mean + probability), np.nan, 0)
        above_zero = -size * np.log1p(mean / size) < np.log(probability)
        some = Units(mean[above_zero], size[above_zero])
        counts[above_zero] = some.positive_quantile(probability[above_zero])
        return counts

    def positive_quantile(self, probability: np.ndarray) -> np.ndarray:
        """Find, by bisection, the quantiles of a flat array that are known to be above zero."""
        # By Cantelli's inequality, no distribution has its quantile above this bound.
        bound = self.mean + np.sqrt(self.moments()[1] * probability / (1 - probability))
        too_low, high_enough = np.zeros(len(bound)), np.ceil(bound)
        searching = np.flatnonzero(high_enough > 1)
        while len(searching) > 0:
            low, high = too_low[searching], high_enough[searching]
            middle = np.floor(np.sqrt(low + 1) * np.sqrt(high)).clip(low + 1, high - 1)
            part = Units(self.mean[searching], self.size[searching])
            reaches = part.cdf(middle) >= probability[searching]
            low, high = np.where(reaches, low, middle), np.where(reaches, middle, high)
            too_low[searching], high_enough[searching] = low, high
            # Beyond 2^53, floats lie further apart than 1.
            searching = searching[high - low > np.maximum(1, 1e-12 * high)]
        return high_enough

    def cdf(self, y: np.ndarray) -> np.ndarray:
        """Return the chance of y or less."""
        from scipy.special import betainc  # slow to import

        count = np.floor(np.maximum(y, 0))
        return np.where(y < 0, 0, betainc(self.size, count + 1, 1 / (1 + self.mean / self.size)))

    def place(self, y: np.ndarray) -> np.ndarray:
        """Return the chance of a value under y, plus half the chance of y itself."""
        return (self.cdf(np.ceil(y) - 1) + self.cdf(y)) / 2

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """Return the log of each count's chance."""
        from scipy.special import betaln  # slow to import

        log_coefficient = -betaln(y + 1, self.size) - np.log(y + self.size)
        odds = self.mean / self.size
        return log_coefficient + y * np.log(odds) - (y + self.size) * np.log1p(odds)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and the variances."""
        return self.mean, self.mean + self.mean**2 / self.size


class Amounts(NamedTuple):
    """Zero, or with `sale_chance` an amount from a gamma distribution. All fields are positive."""

    mean: np.ndarray  # with the zeros
    sale_chance: np.ndarray
    shape: np.ndarray

    @property
    def _scale(self) -> np.ndarray:
        return self.mean / self.sale_chance / self.shape

    def quantile(self, probability: np.ndarray | float) -> np.ndarray:
        """Return the quantiles at probabilities between 0 and 1."""
        from scipy.special import gammainccinv  # slow to import

        beyond = np.minimum((1 - probability) / self.sale_chance, 1)
        return self._scale * gammainccinv(self.shape, beyond)

    def place(self, y: np.ndarray) -> np.ndarray:
        """Return the chance of a value under y, plus half the chance of y itself."""
        from scipy.special import gammainc  # slow to import

        of_sales = gammainc(self.shape, np.maximum(y, 0) / self._scale)
        return (1 - self.sale_chance) * np.heaviside(y, 0.5) + self.sale_chance * of_sales

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and the variances."""
        return self.mean, self.mean**2 * ((1 + 1 / self.shape) / self.sale_chance - 1)
