"""Predictive distributions that are mixtures: over a count's log mean, or over parameter draws."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from jssm.analysis.distributions import BoxCox, Gaussian, normal_quantile
from jssm.models.family import Family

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


def counts(
    log_mean: Gaussian,
    family: Family,
    params: Mapping[str, np.ndarray],
    known: np.ndarray | float = np.nan,
) -> Mixture:
    """Return the distribution of counts whose log mean is normal, except where they are `known`."""
    dispersion = np.asarray(family.overdispersion(params))
    centre, spread = log_mean.mean.astype(float), log_mean.std.astype(float)
    with np.errstate(over="ignore", invalid="ignore"):
        mean = np.exp(centre + spread**2 / 2)
        std = np.sqrt(mean + mean**2 * ((1 + dispersion) * np.exp(spread**2) - 1))

    def cdf(count: np.ndarray) -> np.ndarray:
        each = (family.cdf(params, count, np.exp(centre + node * spread)) for node in _NODES)
        return sum((w * p for w, p in zip(_WEIGHTS, each, strict=True)), np.zeros_like(count))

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


def draw_counts(
    rng: np.random.Generator, log_mean: np.ndarray, family: Family, params: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Return a count for each log mean, as floats, so that NaN can stay."""
    with np.errstate(over="ignore"):
        rate = family.draw_rates(params, rng, np.exp(log_mean))
    drawable = rate < 1e15
    return np.where(drawable, rng.poisson(np.where(drawable, rate, 0)), rate)


def of_normals(means: np.ndarray, stds: np.ndarray, transform: BoxCox | None) -> Mixture:
    """Return the equal mixture along the first axis, in the units before `transform`."""
    parts = transform.distribution(Gaussian(means, stds)) if transform else Gaussian(means, stds)

    def quantile(probability: float) -> np.ndarray:
        weights = np.full((len(means), *[1] * (means.ndim - 1)), 1 / len(means))
        value = _quantile(means, stds, weights, False, probability)
        return transform.undo(value) if transform else value

    return Mixture(
        parts.mean.mean(0), np.sqrt((parts.std**2).mean(0) + parts.mean.var(0)), quantile
    )


def of_models(
    means: np.ndarray, stds: np.ndarray, weights: np.ndarray, logs: np.ndarray
) -> Mixture:
    """Return a weighted mixture along the first axis, whose members are normal or log-normal.

    Its `mean` and `std` come from each member's median and central spread, not from its tails.
    """
    logs = logs.reshape(-1, *[1] * (means.ndim - 1))
    means, stds = (np.where(weights > 0, x, 0) for x in (means, stds))
    nothing = np.where(weights.any(0), 0, np.nan)
    with np.errstate(over="ignore", invalid="ignore"):
        centres = np.where(logs, np.exp(means), means)
        spreads = np.where(logs, centres * np.minimum(stds, 1), stds)
        mean = (weights * centres).sum(0) + nothing
        std = np.sqrt((weights * (spreads**2 + (centres - mean) ** 2)).sum(0)) + nothing
    return Mixture(
        mean, std, lambda probability: _quantile(means, stds, weights, logs, probability) + nothing
    )


def _quantile(
    means: np.ndarray,
    stds: np.ndarray,
    weights: np.ndarray,
    logs: np.ndarray | bool,
    probability: float,
) -> np.ndarray:
    """Bisect between the members' own quantiles. Members marked in `logs` are log-normal."""
    from scipy import special  # slow to import

    with np.errstate(all="ignore"):
        each = means + (special.ndtri(probability) * stds if probability != 0.5 else 0)
        each = np.where(logs, np.exp(each), each)
        low, high = (
            each.min(0, where=weights > 0, initial=np.inf),
            each.max(0, where=weights > 0, initial=-np.inf),
        )
        for _ in range(24):
            middle = np.where(low > 0, np.sqrt(low) * np.sqrt(high), (low + high) / 2)
            scores = (np.where(logs, np.log(np.maximum(middle, 0)), middle) - means) / stds
            enough = (weights * special.ndtr(np.where(np.isnan(scores), 0, scores))).sum(
                0
            ) >= probability
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return np.where(np.isfinite(low), high, low)
