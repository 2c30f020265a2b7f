"""Predictive distributions that are mixtures: over a count's log mean, or over parameter draws."""

import dataclasses
import functools
from collections.abc import Callable, Mapping

import numpy as np

from jssm.analysis.distributions import BoxCox, Gaussian, normal_quantile
from jssm.models.family import Family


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


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Compound(Mixture):
    """Distributions of a family, given a signal that is normal."""

    normal: Gaussian


def counts(
    log_mean: Gaussian,
    family: Family,
    params: Mapping[str, np.ndarray],
    known: np.ndarray | float = np.nan,
    weights: np.ndarray | None = None,
) -> Compound:
    """Return the distribution of counts whose log mean is normal, except where they are `known`.

    With `weights`, it is a mixture along the first axis.
    """
    each = np.broadcast_arrays(
        log_mean.mean, log_mean.std, 1 if weights is None else weights, *params.values()
    )
    centre, spread, shares, *values = (
        x.astype(float)[None] if weights is None else x for x in each
    )
    params, used = dict(zip(params, values, strict=True)), shares > 0
    dispersion = np.asarray(family.overdispersion(params))
    with np.errstate(over="ignore", invalid="ignore"):
        means = np.exp(centre + spread**2 / 2)
        mean = (shares * means).sum(0, where=used)
        squares = means + means**2 * (1 + dispersion) * np.exp(spread**2)
        std = np.sqrt((shares * squares).sum(0, where=used) - mean**2)
        # An even grid, since for large counts the integrand is nearly a step, which defeats
        # Gauss's rule. It is fine where the signal is wide beside the counts' own spread.
        steep = (used & (spread**2 > 4 * (dispersion + 1 / (2 * means)))).any(0)
        bounded = np.isfinite(np.exp(centre + 5 * spread)).all(0, where=used)

    def cdf(nodes: np.ndarray, where: tuple[np.ndarray, ...], count: np.ndarray) -> np.ndarray:
        total, odds = np.zeros(len(count)), np.exp(-(nodes**2) / 2)
        for k in range(len(centre)):
            own = used[k][where]
            place = k, *(x[own] for x in where)
            given, at, width = (
                {n: x[place] for n, x in params.items()},
                centre[place],
                spread[place],
            )
            parts = (family.cdf(given, count[own], np.exp(at + x * width)) for x in nodes)
            total[own] += shares[place] * sum(map(np.multiply, odds / odds.sum(), parts))
        return total

    def quantile(probability: float) -> np.ndarray:
        found = np.where(np.isnan(mean), np.nan, np.inf if probability >= 0.5 else 0)
        for size, part in ((21, ~steep), (101, steep)):
            where = np.nonzero(bounded & part & np.isnan(known))
            own = functools.partial(cdf, np.linspace(-5, 5, size))
            found[where] = _least_count(own, where, probability, np.floor(mean[where] / 2))
        return np.where(np.isnan(known), found, known)

    unknown = np.isnan(known)
    return Compound(np.where(unknown, mean, known), np.where(unknown, std, 0), quantile, log_mean)


def _least_count(
    cdf: Callable[[tuple[np.ndarray, ...], np.ndarray], np.ndarray],
    where: tuple[np.ndarray, ...],
    probability: float,
    guess: np.ndarray,
) -> np.ndarray:
    """Return the least counts at which `cdf` reaches a probability: by doubling, then halving."""
    low, high = np.full(len(guess), -1.0), np.full(len(guess), np.inf)
    trial, left = np.minimum(guess, 1e300), np.arange(len(guess))
    while len(left):
        enough = ~(cdf(tuple(x[left] for x in where), trial) < probability)
        high[left[enough]], low[left[~enough]] = trial[enough], trial[~enough]
        left = left[(high[left] - low[left] > np.maximum(1, 1e-6 * low[left])) & (trial < 1e301)]
        a, b = low[left], high[left]
        middle = np.clip(np.floor(np.sqrt(a + 2) * np.sqrt(b + 2) - 2), a + 1, b - 1)
        trial = np.where(np.isinf(b), 2 * a + 1, middle)
    return high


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
