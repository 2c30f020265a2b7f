"""The weighted average of several models' forecasts, taken over their quantiles.

A mixture of their distributions would be wider than any of them deserves, and would take its upper
tail from the wildest. An average of medians and of spreads has neither fault.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jssm.distributions.gaussian import Gaussian, normal_quantile

# A model is summed up by its median, and by the ends of its central interval of this level.
LEVEL = 0.8
_DEVIATIONS = normal_quantile(LEVEL)
# A forecast in logs is cut off here, so that its square is finite.
_LARGEST_LOG = 300.0


class Quantiles(NamedTuple):
    """A model's median and central interval, in the data's units."""

    lower: np.ndarray
    median: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, normal: Gaussian, shift: np.ndarray | float) -> Quantiles:
        """Return those of y, if log(y + shift) is normal; or y itself, where `shift` is NaN."""
        half_width, is_plain = _DEVIATIONS * normal.std, np.isnan(shift)
        ends = normal.mean - half_width, normal.mean, normal.mean + half_width
        if np.all(is_plain):
            return cls(*ends)
        in_units = (np.exp(np.minimum(end, _LARGEST_LOG)) - shift for end in ends)
        return cls._make(np.where(is_plain, *both) for both in zip(ends, in_units, strict=True))


class Average(NamedTuple):
    """A median, and the standard deviations that the quantiles on its two sides imply."""

    median: np.ndarray
    below: np.ndarray
    above: np.ndarray

    @property
    def asymmetry(self) -> np.ndarray:
        """About how far the mean would lie above the median, if this were a lognormal."""
        return np.maximum(self.above - self.below, 0) / (2 * _DEVIATIONS)

    def of_roots(self, chosen: np.ndarray) -> Average:
        """Return the same for the square roots of the `chosen` series, which are not negative."""
        ends = self.median - _DEVIATIONS * self.below, self.median + _DEVIATIONS * self.above
        median, lower, upper = (np.sqrt(np.maximum(x, 0)) for x in (self.median, *ends))
        roots = median, (median - lower) / _DEVIATIONS, (upper - median) / _DEVIATIONS
        return Average._make(np.where(chosen, *both) for both in zip(roots, self, strict=True))


# Some rows of the result, with one model's quantiles and weights in them.
Term = tuple[np.ndarray | slice, Quantiles, np.ndarray]


def averaged(terms: Iterable[Term], floor: np.ndarray, shape: tuple[int, ...]) -> Average:
    """Return the average of some models, whose weights add up to 1. It is NaN if there is none.

    The spreads are averaged by their square roots, so that one absurd spread counts for little.
    In the median, a model counts by its weight over the root of its width, since a model that is
    unsure of a step should have less say in it.
    """
    medians, says, root_below, root_above = np.zeros((4, *shape))
    tiny = np.finfo(float).tiny
    for rows, quantiles, weights in terms:
        used = weights > 0
        if not used.all():
            quantiles = Quantiles._make(np.where(used, x, 0) for x in quantiles)
        width = quantiles.upper - quantiles.lower
        lower, median, upper = (np.maximum(x, floor[rows]) for x in quantiles)
        # A model without any width, which fits exactly, has all the say.
        say = weights / np.maximum(np.sqrt(width), tiny**0.25)
        medians[rows] += say * quantiles.median
        says[rows] += say
        root_below[rows] += weights * np.sqrt(median - lower)
        root_above[rows] += weights * np.sqrt(upper - median)
    median = np.maximum(medians / np.where(says > 0, says, np.nan), floor)
    return Average(median, root_below**2 / _DEVIATIONS, root_above**2 / _DEVIATIONS)
