"""Predictive distributions that are mixtures: over a count's log mean, or over parameter draws."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jssm.analysis.distributions import BoxCox, Gaussian, normal_quantile

# An even grid, since for large counts the integrand is nearly a step, which defeats Gauss's rule.
_NODES = np.linspace(-5, 5, 101)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Mixture(Gaussian):
    """Distributions whose median and intervals come from a quantile function."""

    _quantile: Callable[[float], np.ndarray]

    @property
    def median(self) -> np.ndarray:
        return self._quantile(0.5)

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        normal_quantile(level)  # checks the level
        return self._quantile((1 - level) / 2), self._quantile((1 + level) / 2)


def counts(log_mean: Gaussian, dispersion: Any, known: Any = np.nan) -> Mixture:
    """Return the distribution of counts whose log mean is normal, except where they are `known`."""
    from scipy import special  # slow to import

    centre, spread = log_mean.mean.astype(float), log_mean.std.astype(float)
    with np.errstate(over="ignore", invalid="ignore"):
        mean = np.exp(centre + spread**2 / 2)
        std = np.sqrt(mean + mean**2 * ((1 + dispersion) * np.exp(spread**2) - 1))

    def cdf(count: np.ndarray) -> np.ndarray:
        total = np.zeros_like(count)
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            rate = np.exp(centre + node * spread)
            if np.any(dispersion):
                total += weight * special.betaincc(
                    count + 1, 1 / dispersion, 1 / (1 + 1 / (dispersion * rate))
                )
            else:
                total += weight * special.pdtr(count, rate)
        return total

    def quantile(probability: float) -> np.ndarray:
        """Return the least count whose distribution function reaches `probability`."""
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            top = np.exp(centre + _NODES[-1] * spread)
            ceiling = np.ceil(top + np.sqrt((top + dispersion * top**2) / (1 - probability)))
            high = np.where(np.isfinite(ceiling), ceiling, 0)
            low = np.full_like(high, -1)
            while (high - low > np.maximum(1, 1e-6 * high)).any():
                middle = np.clip(
                    np.floor(np.sqrt(low + 2) * np.sqrt(high + 2) - 2),
                    np.minimum(low + 1, high),
                    high,
                )
                enough = cdf(middle) >= probability
                low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        unbounded = np.where(np.isnan(centre), np.nan, np.inf if probability >= 0.5 else 0)
        return np.where(np.isnan(known), np.where(np.isfinite(ceiling), high, unbounded), known)

    return Mixture(
        np.where(np.isnan(known), mean, known), np.where(np.isnan(known), std, 0), quantile
    )


def draw_counts(rng: np.random.Generator, log_mean: np.ndarray, dispersion: Any) -> np.ndarray:
    """Return a count for each log mean, as floats, so that NaN can stay."""
    with np.errstate(over="ignore"):
        rate = np.exp(log_mean)
    if np.any(dispersion):
        dispersion = np.nan_to_num(dispersion, nan=1)
        rate = rate * rng.gamma(1 / dispersion, dispersion, rate.shape)
    drawable = rate < 1e15
    return np.where(drawable, rng.poisson(np.where(drawable, rate, 0)), rate)


def of_normals(means: np.ndarray, stds: np.ndarray, transform: BoxCox | None) -> Mixture:
    """Return the equal mixture along the first axis, in the units before `transform`."""
    from scipy import special

    parts = transform.distribution(Gaussian(means, stds)) if transform else Gaussian(means, stds)

    def quantile(probability: float) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):
            each = means + np.nan_to_num(
                special.ndtri(probability) * stds, nan=0, posinf=np.inf, neginf=-np.inf
            )
            low, high = each.min(0), each.max(0)
            for _ in range(30):
                middle = (low + high) / 2
                enough = special.ndtr((middle - means) / stds).mean(0) >= probability
                low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return transform.undo(high) if transform else high

    return Mixture(
        parts.mean.mean(0), np.sqrt((parts.std**2).mean(0) + parts.mean.var(0)), quantile
    )
