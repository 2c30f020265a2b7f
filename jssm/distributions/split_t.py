"""Student's t with one scale below its median and another above, and the square of that."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class SplitT(NamedTuple):
    """Distributions of x = centre + scale * t, or of max(x, 0)^2. The fields broadcast together.

    The scale is `below` where t is negative, and `above` elsewhere. It may be zero. The square is
    for what cannot be negative. Where that varies much, it is skewed as sales and flows are. Unlike
    the exponential of a t, it still has a mean.
    """

    centre: np.ndarray  # not negative where it is squared
    below: np.ndarray
    above: np.ndarray
    df: np.ndarray  # over 4, so that the square has a variance
    is_squared: np.ndarray

    def quantile(self, probability: np.ndarray | float) -> np.ndarray:
        """Return the quantiles at probabilities between 0 and 1."""
        from scipy.special import stdtrit  # slow to import

        t = np.where(probability == 0.5, 0, stdtrit(self.df, probability))
        x = self.centre + np.where(t < 0, self.below, self.above) * t
        return np.where(self.is_squared, np.maximum(x, 0) ** 2, x)

    def place(self, y: np.ndarray) -> np.ndarray:
        """Return the chance of a value under y, plus half the chance of y itself."""
        from scipy.special import stdtr  # slow to import

        x = np.where(self.is_squared, np.sqrt(np.abs(y)), y)
        with np.errstate(divide="ignore", invalid="ignore"):
            t = (x - self.centre) / np.where(x < self.centre, self.below, self.above)
        chance = stdtr(self.df, np.where(x == self.centre, 0, t))
        return np.where(self.is_squared, chance * np.heaviside(y, 0.5), chance)

    def above_for_mean_of_square(self, mean: np.ndarray) -> np.ndarray:
        """Return the upper scale at which the square has a given mean, or 0 if none is so small."""
        _, first, second, *_ = _tail_moments(self.df, np.zeros(()))
        lacking = np.maximum(mean - self._replace(above=np.zeros(())).moments()[0], 0)
        # The scale s adds 2 centre s first + s^2 second to the mean.
        linear = self.centre * first
        return (np.sqrt(linear**2 + second * lacking) - linear) / second

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and the variances."""
        median = np.where(self.is_squared, self.centre**2, self.centre)
        half = _tail_moments(self.df, np.zeros(()))
        reaches_zero = self.is_squared & (self.below > 0)
        start = np.where(reaches_zero, self.centre, 0) / np.where(reaches_zero, self.below, 1)
        at_zero = [np.where(reaches_zero, x, 0) for x in _tail_moments(self.df, start)]
        before_zero = [whole - part for whole, part in zip(half, at_zero, strict=True)]

        # These are moments about the median. On each side, y less the median is a |t| + b t^2.
        first, second = -median * at_zero[0], median**2 * at_zero[0]
        for scale, of_t in ((self.above, half), (-self.below, before_zero)):
            a = np.where(self.is_squared, 2 * self.centre, 1) * scale
            b = self.is_squared * scale**2
            first = first + a * of_t[1] + b * of_t[2]
            second = second + a**2 * of_t[2] + 2 * a * b * of_t[3] + b**2 * of_t[4]
        return median + first, np.maximum(second - first**2, 0)


def _tail_moments(df: np.ndarray, start: np.ndarray) -> list[np.ndarray]:
    """Return the integrals of t^k f(t) from `start` on, for k from 0 to 4; f is Student's density.

    They follow by parts, since (df + t^2) f(t) has the derivative -(df - 1) t f(t).
    """
    from scipy.special import beta, stdtr  # slow to import

    start = np.minimum(start, 1e30)
    edge = np.sqrt(df) / beta(0.5, df / 2) * (1 + start**2 / df) ** ((1 - df) / 2)
    moments = [stdtr(df, -start), edge / (df - 1)]
    for k in (2, 3, 4):
        moments.append(((k - 1) * df * moments[k - 2] + start ** (k - 1) * edge) / (df - k))
    return moments
