"""Predictive distributions that are mixtures: over models, or over parameter draws."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jssm.analysis.distributions import BoxCox, Gaussian, normal_quantile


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


def _quantile(
    means: np.ndarray,
    stds: np.ndarray,
    weights: np.ndarray,
    shifts: np.ndarray | float,
    probability: float,
) -> np.ndarray:
    """Bisect between the members' own quantiles. `shifts` are as in `of_models`."""
    from scipy import special  # slow to import

    logs, used = ~np.isnan(shifts), weights > 0
    with np.errstate(all="ignore"):
        each = means + (special.ndtri(probability) * stds if probability != 0.5 else 0)
        each = np.where(logs, np.exp(each) - shifts, each)
        low, high = (
            each.min(0, where=used, initial=np.inf),
            each.max(0, where=used, initial=-np.inf),
        )
        for _ in range(24):
            middle = np.where(low > 0, np.sqrt(low) * np.sqrt(high), (low + high) / 2)
            scores = (np.where(logs, np.log(np.maximum(middle + shifts, 0)), middle) - means) / stds
            shares = special.ndtr(np.where(np.isnan(scores), 0, scores))
            enough = (weights * shares).sum(0) >= probability
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return np.where(np.isfinite(low), high, low)
