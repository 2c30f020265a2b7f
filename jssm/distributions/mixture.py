"""Mixtures of normal and lognormal distributions: over models, regimes or draws."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from jssm.distributions.distribution import Distribution
from jssm.distributions.gaussian import Gaussian
from jssm.distributions.transformed import BoxCox

# A quantile is found in rounds of so many bisections.
_BISECTIONS = 24
# Further rounds follow while the probability of its tail is off by more than this share.
_TOLERANCE = 1e-3
_MOST_FURTHER_ROUNDS = 8


class _Members(NamedTuple):
    """The members of an array of mixtures, along the first axis. The fields broadcast together.

    A member says that log(y + shift) is normal, or that y itself is where its shift is NaN.
    """

    means: np.ndarray
    stds: np.ndarray
    weights: np.ndarray
    shifts: np.ndarray | float

    def subset(self, mask: np.ndarray) -> _Members:
        """Return the members of some of the mixtures."""
        return _Members._make(field[:, mask] for field in np.broadcast_arrays(*self))

    def scores(self, y: np.ndarray) -> np.ndarray:
        """Return how many standard deviations y lies above each member's mean, on its own scale."""
        scaled = np.where(np.isnan(self.shifts), y, np.log(np.maximum(y + self.shifts, 0)))
        return (scaled - self.means) / self.stds

    def cdf(self, y: np.ndarray) -> np.ndarray:
        """Return each mixture's probability of y or less."""
        from scipy.special import ndtr  # slow to import

        scores = self.scores(y)
        # A member without spread has no score at its own mean, which is then its middle.
        return (self.weights * ndtr(np.where(np.isnan(scores), 0, scores))).sum(0)

    def quantile(self, probability: float) -> np.ndarray:
        """Return each mixture's quantile, which lies between those of its members."""
        with np.errstate(all="ignore"):
            of_members, used = self._quantiles_of_members(probability), self.weights > 0
            low = of_members.min(0, where=used, initial=np.inf)
            high = of_members.max(0, where=used, initial=-np.inf)
            low, high = self.bisected(probability, low, high)

            # A wide member of slight weight sets the bounds so far apart that one round is not
            # enough.
            close_enough = probability + _TOLERANCE * min(probability, 1 - probability)
            coarse = (low < high) & np.isfinite(high - low)
            for _ in range(_MOST_FURTHER_ROUNDS):
                coarse[coarse] = self.subset(coarse).cdf(high[coarse]) > close_enough
                if not coarse.any():
                    break
                bounds = self.subset(coarse).bisected(probability, low[coarse], high[coarse])
                low[coarse], high[coarse] = bounds
        return np.where(np.isfinite(low), high, low)

    def _quantiles_of_members(self, probability: float) -> np.ndarray:
        scaled = Gaussian(self.means, self.stds).quantile(probability)
        return np.where(np.isnan(self.shifts), scaled, np.exp(scaled) - self.shifts)

    def bisected(
        self, probability: float, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds of each quantile after a round of bisections."""
        for _ in range(_BISECTIONS):
            # Positive bounds may be orders of magnitude apart, so their ratio is halved.
            middle = np.where(low > 0, np.sqrt(low) * np.sqrt(high), (low + high) / 2)
            reached = self.cdf(middle) >= probability
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return low, high


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Mixture(Distribution):
    """Weighted mixtures of normal and lognormal distributions. Bisection finds their quantiles."""

    _members: _Members
    _transform: BoxCox | None = None  # of the data, to what the members describe
    _floor: np.ndarray | float = -np.inf

    @classmethod
    def of_draws(cls, normals: Gaussian, transform: BoxCox | None) -> Mixture:
        """Return the equal mixture along the first axis, in the units before `transform`."""
        count, *shape = normals.mean.shape
        weights = np.full([count] + [1] * len(shape), 1 / count, normals.mean.dtype)
        return cls.of_normals(normals, weights, transform)

    @classmethod
    def of_normals(
        cls, normals: Gaussian, weights: np.ndarray, transform: BoxCox | None
    ) -> Mixture:
        """Return a weighted mixture along the first axis, in the units before `transform`."""
        each = normals if transform is None else transform.distribution(normals)
        with np.errstate(over="ignore", invalid="ignore"):
            means, stds = (np.where(weights == 0, 0, x) for x in (each.mean, each.std))
            # About the heaviest member, equal members give exactly themselves.
            heaviest = np.broadcast_to(weights, means.shape).argmax(0, keepdims=True)
            centre = np.nan_to_num(np.take_along_axis(means, heaviest, 0)[0], posinf=0, neginf=0)
            mean = centre + (weights * (means - centre)).sum(0)
            variance = (weights * (stds**2 + (means - mean) ** 2)).sum(0)
        members = _Members(normals.mean, normals.std, weights, shifts=np.nan)
        return cls(mean, np.sqrt(variance), members, transform)

    @classmethod
    def of_models(
        cls,
        normals: Gaussian,
        weights: np.ndarray,
        shifts: np.ndarray,
        floor: np.ndarray | float = -np.inf,
    ) -> Mixture:
        """Return a weighted mixture along the first axis, with what is under `floor` moved up.

        A member describes log(y + shift), or y itself where its shift is NaN. `mean` and `std` come
        from each member's median and central spread, since the tail of a lognormal member could
        give them any size. A mixture whose members all have no weight is NaN.
        """
        used, in_logs = weights > 0, ~np.isnan(shifts)
        means, stds = np.where(used, normals.mean, 0), np.where(used, normals.std, 0)
        with np.errstate(over="ignore", invalid="ignore"):
            medians = np.maximum(np.where(in_logs, np.exp(means) - shifts, means), floor)
            spreads = np.where(in_logs, np.exp(means) * np.minimum(stds, 1), stds)
            mean = np.where(used.any(0), (weights * medians).sum(0), np.nan)
            variance = (weights * (spreads**2 + (medians - mean) ** 2)).sum(0)
        return cls(mean, np.sqrt(variance), _Members(means, stds, weights, shifts), None, floor)

    def _quantile(self, probability: float) -> np.ndarray:
        values = self._members.quantile(probability)
        if self._transform is not None:
            values = self._transform.undo(values)
        has_members = self._members.weights.any(0)
        return np.where(has_members, np.maximum(values, self._floor), np.nan)

    def normal_scores(self, y: np.ndarray) -> np.ndarray:
        """Return the normal quantile of each value's place in its mixture, before any floor."""
        from scipy.special import log_ndtr, ndtri_exp  # slow to import

        members = self._members
        with np.errstate(all="ignore"):
            scores = members.scores(y if self._transform is None else self._transform.apply(y))
            scores, log_weights = np.where(members.weights == 0, 0, scores), np.log(members.weights)
            # The smaller tail, in logs, keeps its digits however far out a value lies.
            below = np.logaddexp.reduce(log_weights + log_ndtr(scores), axis=0)
            above = np.logaddexp.reduce(log_weights + log_ndtr(-scores), axis=0)
            return np.where(below < above, ndtri_exp(below), -ndtri_exp(above))
