"""The distribution of an observation whose signal is normal: a family, averaged over that signal.

The average is taken on an even grid, since with little noise the integrand is nearly a step, which
defeats Gauss's rule.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jssm.distributions.gaussian import Gaussian
from jssm.distributions.mixture import Mixture
from jssm.models.families.family import Continuous, Family, Values

_COARSE, _FINE = np.linspace(-5, 5, 21), np.linspace(-5, 5, 101)
# The signal's variance over the family's resolution, up to which each of those grids will do.
_COARSE_RATIO, _FINE_RATIO = 2.0, 100.0


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Compound(Mixture):
    """Distributions of a family, given a signal that is normal."""

    normal: Gaussian
    cdf: Callable[[np.ndarray], np.ndarray]


class _Parts(NamedTuple):
    """Flat arrays `(members, values)`, which describe a mixture of compounds for each value."""

    family: Family
    params: Values
    mean: np.ndarray
    std: np.ndarray
    shares: np.ndarray

    def cdf(self, y: np.ndarray, where: np.ndarray) -> np.ndarray:
        """Return the probability of y or less, for some of the values."""
        from scipy.special import ndtr  # slow to import

        family, total = self.family, np.zeros(len(y))
        for k, shares in enumerate(self.shares[:, where]):
            params = {name: x[k, where] for name, x in self.params.items()}
            mean, std = self.mean[k, where], self.std[k, where]
            ratio = std**2 / family.resolution(params, mean + std**2 / 2 * family.is_discrete)
            steep = (ratio > _FINE_RATIO) & isinstance(family, Continuous)
            kinds = np.where(shares > 0, 1 * (ratio > _COARSE_RATIO) + steep, -1)
            for kind, nodes in enumerate((_COARSE, _FINE, _FINE)):
                if not (own := kinds == kind).any():
                    continue
                given, odds = {name: x[own] for name, x in params.items()}, np.exp(-(nodes**2) / 2)
                for node, weight in zip(nodes, odds / odds.sum(), strict=True):
                    if isinstance(family, Continuous) and kind == 2:  # over the noise instead
                        signal = family.link(y[own]) - family.noise_quantile(given, ndtr(node))
                        part = ndtr((signal - mean[own]) / std[own])
                    else:
                        part = family.cdf(given, y[own], mean[own] + node * std[own])
                    total[own] += weight * shares[own] * part
        return total

    def least_count(self, probability: float, where: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """Return the least counts that reach a probability: by doubling, then halving."""
        low, high = np.full(len(where), -1.0), np.full(len(where), np.inf)
        trial, left = np.minimum(np.floor(guess), 1e300), np.arange(len(where))
        while len(left):
            enough = ~(self.cdf(trial, where[left]) < probability)
            high[left[enough]], low[left[~enough]] = trial[enough], trial[~enough]
            left = left[
                (high[left] - low[left] > np.maximum(1, 1e-6 * low[left])) & (trial < 1e301)
            ]
            a, b = low[left], high[left]
            middle = np.clip(np.floor(np.sqrt(a + 2) * np.sqrt(b + 2) - 2), a + 1, b - 1)
            trial = np.where(np.isinf(b), 2 * a + 1, middle)
        return high

    def root(self, probability: float, where: np.ndarray) -> np.ndarray:
        """Return one continuous member's quantiles, between sums of those of its two parts."""
        from scipy.optimize.elementwise import find_root  # slow to import
        from scipy.special import ndtri

        family, params = self.family, {name: x[0, where] for name, x in self.params.items()}
        assert isinstance(family, Continuous)
        low, high = (
            self.mean[0, where] + ndtri(p) * self.std[0, where] + family.noise_quantile(params, p)
            for p in (probability / 4, 1 - (1 - probability) / 4)
        )

        def excess(share: np.ndarray, i: np.ndarray) -> np.ndarray:
            y = family.inverse_link(low[i] + share * (high[i] - low[i]))
            return self.cdf(y, where[i]) - probability

        found = find_root(
            excess, (0.0, 1.0), args=(np.arange(len(where)),), tolerances={"xatol": 1e-9}
        )
        return family.inverse_link(low + np.nan_to_num(found.x) * (high - low))


def compound(
    signal: Gaussian,
    family: Family,
    params: Values,
    known: np.ndarray | float = np.nan,
    weights: np.ndarray | None = None,
) -> Compound:
    """Return the distribution of observations, except where they are `known`.

    With `weights`, it is a mixture of a discrete family along the first axis.
    """
    each = np.broadcast_arrays(
        signal.mean, signal.std, 1 if weights is None else weights, *params.values()
    )
    shape = each[0].shape[weights is not None :]
    centre, spread, shares, *values = (
        x.astype(float).reshape(1 if weights is None else len(x), -1) for x in each
    )
    parts = _Parts(family, dict(zip(params, values, strict=True)), centre, spread, shares)
    given, used = np.broadcast_to(known, shape).ravel(), shares > 0
    with np.errstate(all="ignore"):
        means, variances = family.moments(parts.params, centre, spread)
        mean = (shares * means).sum(0, where=used)
        apart = 0 if weights is None else (means - mean) ** 2
        std = np.sqrt((shares * (variances + apart)).sum(0, where=used))
        reach = np.exp(centre + 5 * spread) if family.has_log_link else centre + spread
    bounded = np.isfinite(reach).all(0, where=used) & ~np.isnan(mean)

    def quantile(probability: float) -> np.ndarray:
        least = -np.inf if family.is_additive else 0
        found = np.where(np.isnan(centre[0]), np.nan, np.inf if probability >= 0.5 else least)
        if len(where := np.flatnonzero(bounded & np.isnan(given))):
            with np.errstate(all="ignore"):
                found[where] = (
                    parts.least_count(probability, where, mean[where] / 2)
                    if family.is_discrete
                    else parts.root(probability, where)
                )
        return np.where(np.isnan(given), found, given).reshape(shape)

    def cdf(y: np.ndarray) -> np.ndarray:
        y, found = np.broadcast_to(y, shape).ravel(), np.full(len(given), np.nan)
        where = np.flatnonzero(bounded & ~np.isnan(y))
        with np.errstate(all="ignore"):
            below = (y[where] < 0) & (not family.is_additive)
            found[where] = np.where(below, 0, parts.cdf(y[where], where))
        return found.reshape(shape)

    unknown = np.isnan(given).reshape(shape)
    moments = (
        np.where(unknown, mean.reshape(shape), known),
        np.where(unknown, std.reshape(shape), 0),
    )
    return Compound(*moments, quantile, signal, cdf)


def draw(
    rng: np.random.Generator, signal: np.ndarray, family: Family, params: Values
) -> np.ndarray:
    """Return an observation for each signal, as floats, so that NaN can stay."""
    signal, *values = np.broadcast_arrays(signal, *params.values())
    known, found = ~np.isnan(sum(values, signal)), np.full(signal.shape, np.nan)
    with np.errstate(over="ignore"):
        own = {name: x[known] for name, x in zip(params, values, strict=True)}
        found[known] = family.draw(own, rng, signal[known].astype(float))
    return found


def normal_scores(predicted: Compound, y: np.ndarray, discrete: bool) -> np.ndarray:
    """Return the normal quantiles at which values lie; for counts, at the middle of their step."""
    from scipy.special import ndtri  # slow to import

    share = (predicted.cdf(y) + predicted.cdf(y - 1)) / 2 if discrete else predicted.cdf(y)
    return ndtri(share.clip(1e-15, 1 - 1e-15))
