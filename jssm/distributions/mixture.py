"""Predictive distributions that are mixtures: over models, or over parameter draws."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jssm.distributions.gaussian import Gaussian, normal_quantile
from jssm.distributions.transformed import BoxCox

# A quantile takes a round of bisections, and further rounds while the probability of its tail is
# off by more than this share.
_BISECTIONS, _FURTHER_ROUNDS, _TOLERANCE = 24, 8, 1e-3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Mixture(Gaussian):
    """Distributions whose median and intervals come from a quantile function."""

    quantile: Callable[[float], np.ndarray]

    @property
    def median(self) -> np.ndarray:
        return self.quantile(0.5)

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        normal_quantile(level)  # checks the level
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)


def of_normals(means: np.ndarray, stds: np.ndarray, transform: BoxCox | None) -> Mixture:
    """Return the equal mixture along the first axis, in the units before `transform`."""
    parts = transform.distribution(Gaussian(means, stds)) if transform else Gaussian(means, stds)

    def quantile(probability: float) -> np.ndarray:
        weights = np.full((len(means), *[1] * (means.ndim - 1)), 1 / len(means))
        value = _quantile(means, stds, weights, np.nan, probability)
        return transform.undo(value) if transform else value

    return Mixture(
        parts.mean.mean(0), np.sqrt((parts.std**2).mean(0) + parts.mean.var(0)), quantile
    )


def of_models(
    means: np.ndarray,
    stds: np.ndarray,
    weights: np.ndarray,
    shifts: np.ndarray,
    floor: np.ndarray | float = -np.inf,
) -> Mixture:
    """Return a weighted mixture along the first axis, with what lies under `floor` moved up to it.

    A member describes log(y + shift), or y itself where its shift is NaN. The `mean` and `std` come
    from each member's median and central spread, not from its tails.
    """
    logs = ~np.isnan(shifts)
    means, stds = (np.where(weights > 0, x, 0) for x in (means, stds))
    nothing = np.where(weights.any(0), 0, np.nan)
    with np.errstate(over="ignore", invalid="ignore"):
        centres = np.maximum(np.where(logs, np.exp(means) - shifts, means), floor)
        spreads = np.where(logs, np.exp(means) * np.minimum(stds, 1), stds)
        mean = (weights * centres).sum(0) + nothing
        std = np.sqrt((weights * (spreads**2 + (centres - mean) ** 2)).sum(0)) + nothing

    def quantile(probability: float) -> np.ndarray:
        return np.maximum(_quantile(means, stds, weights, shifts, probability), floor) + nothing

    return Mixture(mean, std, quantile)


class _Members(NamedTuple):
    """The members of mixtures, along the first axis. `shifts` are as in `of_models`."""

    means: np.ndarray
    stds: np.ndarray
    weights: np.ndarray
    shifts: np.ndarray | float

    def at(self, mask: np.ndarray) -> "_Members":
        """Return the members of some of the mixtures."""
        return _Members._make(x[:, mask] for x in np.broadcast_arrays(*self))

    def cdf(self, value: np.ndarray) -> np.ndarray:
        """Return each mixture's probability of a value or less."""
        from scipy import special  # slow to import

        own = np.where(np.isnan(self.shifts), value, np.log(np.maximum(value + self.shifts, 0)))
        scores = (own - self.means) / self.stds
        return (self.weights * special.ndtr(np.where(np.isnan(scores), 0, scores))).sum(0)

    def narrowed(
        self, probability: float, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds of each quantile after a round of bisections."""
        for _ in range(_BISECTIONS):
            middle = np.where(low > 0, np.sqrt(low) * np.sqrt(high), (low + high) / 2)
            enough = self.cdf(middle) >= probability
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return low, high


def _quantile(
    means: np.ndarray,
    stds: np.ndarray,
    weights: np.ndarray,
    shifts: np.ndarray | float,
    probability: float,
) -> np.ndarray:
    """Bisect between the members' own quantiles."""
    from scipy import special  # slow to import

    members, used = _Members(means, stds, weights, shifts), weights > 0
    with np.errstate(all="ignore"):
        each = means + (special.ndtri(probability) * stds if probability != 0.5 else 0)
        each = np.where(np.isnan(shifts), each, np.exp(each) - shifts)
        low = each.min(0, where=used, initial=np.inf)
        high = each.max(0, where=used, initial=-np.inf)
        low, high = members.narrowed(probability, low, high)
        # A wide member of slight weight sets the first bounds far apart, so those go on.
        enough = probability + _TOLERANCE * min(probability, 1 - probability)
        coarse = (low < high) & np.isfinite(high - low)
        for _ in range(_FURTHER_ROUNDS):
            coarse[coarse] = members.at(coarse).cdf(high[coarse]) > enough
            if not coarse.any():
                break
            bounds = low[coarse], high[coarse]
            low[coarse], high[coarse] = members.at(coarse).narrowed(probability, *bounds)
    return np.where(np.isfinite(low), high, low)
