"""Distributions that are known by their draws, and those of totals, which may be normal instead."""

from __future__ import annotations

import dataclasses
import functools
import statistics
from typing import NamedTuple

import numpy as np

from jssm.distributions.distribution import Distribution
from jssm.distributions.gaussian import Gaussian

_STANDARD = statistics.NormalDist()
# Of an element's sorted draws, at most so many are kept. Their normal scores are evenly spaced.
_MOST_KNOTS = 161


@functools.lru_cache(maxsize=4)
def even_scores(count: int) -> np.ndarray:
    """Return the normal quantile at the middle of each of so many equally likely intervals."""
    return np.array([_STANDARD.inv_cdf((rank + 0.5) / count) for rank in range(count)])


def ranks_of_knots(scores: np.ndarray) -> np.ndarray:
    """Return which of the sorted draws are kept, given their `even_scores`."""
    wanted = np.linspace(scores[0], scores[-1], _MOST_KNOTS)
    return np.unique(np.rint(np.interp(wanted, scores, np.arange(len(scores)))).astype(int))


class Knots(NamedTuple):
    """Quantiles at some normal scores, between which the others are interpolated."""

    scores: np.ndarray  # (knots,), rising
    values: np.ndarray  # (..., knots); NaN if an element is unbounded, and so has no draws
    # These broadcast against the elements.
    floor: np.ndarray | float = -np.inf
    is_whole: np.ndarray | bool = False

    def at(self, score: float) -> np.ndarray:
        """Return the quantiles at a normal score. Beyond the knots, they are the extreme draws."""
        position = float(np.interp(score, self.scores, np.arange(len(self.scores))))
        below = min(int(position), len(self.scores) - 2)
        low, high = self.values[..., below], self.values[..., below + 1]
        return low + (position - below) * (high - low)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Drawn(Distribution):
    """Distributions whose quantiles come from draws, unless they are known to be normal."""

    _knots: Knots | None  # None if they are normal

    def _quantile(self, probability: float) -> np.ndarray:
        normal = Gaussian(self.mean, self.std).quantile(probability)
        if self._knots is None:
            return normal
        with np.errstate(invalid="ignore"):
            drawn = self._knots.at(_STANDARD.inv_cdf(probability))
        values = np.maximum(np.where(np.isnan(drawn), normal, drawn), self._knots.floor)
        return np.where(self._knots.is_whole, np.rint(values), values)[()]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Total(Drawn):
    """The distributions of sums over steps, over series, or over both.

    Attributes:
        groups: the label of each group along the first axis, if the series were added up `by`
            some columns; else None. A label of several columns is a tuple.
    """

    groups: np.ndarray | None
