"""Counts, and the other observations of a family whose signal is normal.

Their distribution is the family's, averaged over the signal. The average is taken on an even grid,
since with little noise the integrand is nearly a step, which defeats Gauss's rule.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jssm.distributions import integrated
from jssm.distributions.distribution import Distribution
from jssm.distributions.gaussian import Gaussian
from jssm.kalman.timeline import index_tree
from jssm.models.families.family import ClosedForm, Continuous, Family, Values
from jssm.models.families.users.completed import Completed

# The grids reach so many standard deviations to either side.
_REACH = 5
_COARSE_NODES, _FINE_NODES = 21, 101
# The signal's variance over the family's resolution, up to which each of those grids will do.
_COARSE_RATIO, _FINE_RATIO = 2.0, 100.0
# The search for a count stops at this relative precision, and gives infinity beyond this size.
_COUNT_PRECISION, _LARGEST_COUNT = 1e-6, 1e300
# A probability is kept this far from 0 and 1, so that its normal score is finite.
LEAST_TAIL = 1e-15


def _normal_grid(size: int) -> Iterator[tuple[float, float]]:
    """Yield the nodes and weights of an average over a standard normal."""
    nodes = np.linspace(-_REACH, _REACH, size)
    density = np.exp(-(nodes**2) / 2)
    return zip(nodes, density / density.sum(), strict=True)


class _Member(NamedTuple):
    """One compound distribution for each element of a flat array, with its weight in a mixture."""

    family: ClosedForm
    params: Values
    signal_mean: np.ndarray
    signal_std: np.ndarray
    weight: np.ndarray

    def subset(self, chosen: np.ndarray) -> _Member:
        """Return some of the elements."""
        params = {name: values[chosen] for name, values in self.params.items()}
        mean, std = self.signal_mean[chosen], self.signal_std[chosen]
        return _Member(self.family, params, mean, std, self.weight[chosen])

    def weighted_cdf(self, y: np.ndarray) -> np.ndarray:
        """Return the weight times the probability of y or less, each on a grid that suits it."""
        family, variance = self.family, self.signal_std**2
        # Counts are resolved at their mean rate, whose log lies above the signal's mean.
        typical = self.signal_mean + variance / 2 if family.is_discrete else self.signal_mean
        ratio = variance / family.resolution(self.params, typical)
        used = self.weight > 0
        fine = used & (ratio > _COARSE_RATIO)
        coarse = used & ~fine
        cdf = np.zeros(len(y))
        if family.continuous is not None:
            steep = used & (ratio > _FINE_RATIO)
            fine &= ~steep
            if steep.any():
                cdf[steep] = self.subset(steep).cdf_over_noise(family.continuous, y[steep])
        for chosen, nodes in ((coarse, _COARSE_NODES), (fine, _FINE_NODES)):
            if chosen.any():
                cdf[chosen] = self.subset(chosen).cdf_over_signal(y[chosen], nodes)
        return self.weight * cdf

    def cdf_over_signal(self, y: np.ndarray, nodes: int) -> np.ndarray:
        """Average the family's distribution function over the signal."""
        total = np.zeros(len(y))
        for node, weight in _normal_grid(nodes):
            signal = self.signal_mean + node * self.signal_std
            total += weight * self.family.cdf(self.params, y, signal)
        return total

    def cdf_over_noise(self, family: Continuous, y: np.ndarray) -> np.ndarray:
        """Average the signal's distribution function over the noise, which is far narrower."""
        from scipy.special import ndtr  # slow to import

        total = np.zeros(len(y))
        for node, weight in _normal_grid(_FINE_NODES):
            signal = family.link(y) - family.noise_quantile(self.params, ndtr(node))
            total += weight * ndtr((signal - self.signal_mean) / self.signal_std)
        return total

    def continuous_quantile(self, family: Continuous, probability: float) -> np.ndarray:
        """Return the quantiles as roots. Sums of the signal's and the noise's bracket them."""
        from scipy.optimize.elementwise import find_root  # slow to import
        from scipy.special import ndtri

        def sum_of_quantiles(level: float) -> np.ndarray:
            of_signal = self.signal_mean + ndtri(level) * self.signal_std
            return of_signal + family.noise_quantile(self.params, level)

        low = sum_of_quantiles(probability / 4)
        width = sum_of_quantiles(1 - (1 - probability) / 4) - low

        def excess(share_of_width: np.ndarray, elements: np.ndarray) -> np.ndarray:
            y = family.inverse_link(low[elements] + share_of_width * width[elements])
            return self.subset(elements).weighted_cdf(y) - probability

        elements = np.arange(len(low))
        root = find_root(excess, (0.0, 1.0), args=(elements,), tolerances={"xatol": 1e-9})
        return family.inverse_link(low + np.nan_to_num(root.x) * width)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Compound(Distribution):
    """Distributions of a family, given a signal that is normal. Quantiles of counts are whole.

    Attributes:
        normal: the distribution of the signal, such as the log of a rate.
    """

    normal: Gaussian
    _family: Family
    _members: tuple[_Member | integrated.UsersMember, ...]  # one, unless this is a mixture
    # These have an entry for each element, in a flat array.
    _known: np.ndarray  # the value that was observed, or NaN
    _bounded: np.ndarray  # whether the grid stays within the range of floats

    @classmethod
    def of(
        cls,
        signal: Gaussian,
        family: Family,
        params: Values,
        known: np.ndarray | float = np.nan,
        weights: np.ndarray | None = None,
    ) -> Compound:
        """Return the distribution of observations, which is a point where they are `known`.

        With `weights`, it is a mixture along the first axis, and the family must be discrete.
        """
        arrays = np.broadcast_arrays(
            signal.mean, signal.std, 1 if weights is None else weights, *params.values()
        )
        if weights is None:
            arrays = tuple(array[None] for array in arrays)
        count, *shape = arrays[0].shape
        means, stds, weights, *values = (x.astype(float).reshape(count, -1) for x in arrays)
        params = dict(zip(params, values, strict=True))
        members: tuple[_Member | integrated.UsersMember, ...]
        if isinstance(family, Completed):
            member = integrated.UsersMember(family, index_tree(params, 0), means[0], stds[0])
            members, (mean, variance) = (member,), member.moments()
            std, bounded = np.sqrt(variance), member.is_bounded
        else:
            assert isinstance(family, ClosedForm)
            members = tuple(
                _Member(family, index_tree(params, i), means[i], stds[i], weights[i])
                for i in range(count)
            )
            with np.errstate(all="ignore"):
                mean, std = _mixed_moments(*family.moments(params, means, stds), weights)
                largest = np.exp(means + _REACH * stds) if family.has_log_link else means + stds
            bounded = np.isfinite(largest).all(0, where=weights > 0) & ~np.isnan(mean)

        known = np.broadcast_to(known, shape).ravel()
        mean = np.where(np.isnan(known), mean, known).reshape(shape)
        std = np.where(np.isnan(known), std, 0).reshape(shape)
        return cls(mean, std, signal, family, members, known, bounded)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        """Return the probability of y or less."""
        y = np.broadcast_to(y, self.mean.shape).ravel()
        elements = np.flatnonzero(self._bounded & ~np.isnan(y))
        cdf = np.full(len(y), np.nan)
        with np.errstate(all="ignore"):
            cdf[elements] = self._cdf_at(elements, y[elements])
        cdf[self._bounded & (y < self._family.ends[0])] = 0
        return cdf.reshape(self.mean.shape)

    def normal_scores(self, y: np.ndarray) -> np.ndarray:
        """Return the normal quantile of each value's place; for a count, of its step's middle."""
        from scipy.special import ndtri  # slow to import

        place = self.cdf(y)
        if self._family.is_discrete:
            place = (place + self.cdf(y - 1)) / 2
        return ndtri(place.clip(LEAST_TAIL, 1 - LEAST_TAIL))

    def _cdf_at(self, elements: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.sum([member.subset(elements).weighted_cdf(y) for member in self._members], 0)

    def _quantile(self, probability: float) -> np.ndarray:
        family, first = self._family, self._members[0]
        # Where the signal is unbounded, the quantile is at an end of the family's range.
        lowest, highest = family.ends
        end_of_range = highest if probability >= 0.5 else lowest
        values = np.where(np.isnan(first.signal_mean), np.nan, end_of_range)
        elements = np.flatnonzero(self._bounded & np.isnan(self._known))
        with np.errstate(all="ignore"):
            if isinstance(first, integrated.UsersMember):
                values[elements] = first.subset(elements).quantile(probability)
            elif family.continuous is None:
                values[elements] = self._least_counts(probability, elements)
            elif len(elements):
                member = first.subset(elements)
                values[elements] = member.continuous_quantile(family.continuous, probability)
        return np.where(np.isnan(self._known), values, self._known).reshape(self.mean.shape)

    def _least_counts(self, probability: float, elements: np.ndarray) -> np.ndarray:
        """Return the least counts that reach a probability.

        A trial doubles until it is high enough. The ratio of the bounds is then halved.
        """
        too_low, high_enough = np.full(len(elements), -1.0), np.full(len(elements), np.inf)
        searching = np.arange(len(elements))
        trial = np.minimum(np.floor(self.mean.ravel()[elements] / 2), _LARGEST_COUNT)
        while len(searching):
            falls_short = self._cdf_at(elements[searching], trial) < probability
            too_low[searching[falls_short]] = trial[falls_short]
            high_enough[searching[~falls_short]] = trial[~falls_short]

            low, high = too_low[searching], high_enough[searching]
            apart = high - low > np.maximum(1, _COUNT_PRECISION * low)
            # The bounds are raised by 2 for their geometric mean, since the lower may be -1.
            middle = np.floor(np.sqrt(low + 2) * np.sqrt(high + 2) - 2)
            following = np.where(np.isinf(high), 2 * low + 1, np.clip(middle, low + 1, high - 1))
            goes_on = apart & (trial <= _LARGEST_COUNT)
            searching, trial = searching[goes_on], following[goes_on]
        return high_enough


def _mixed_moments(
    means: np.ndarray, variances: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard deviation of mixtures along the first axis."""
    used = weights > 0
    mean = (weights * means).sum(0, where=used)
    if len(weights) > 1:  # A lone member with an infinite mean would get NaN here.
        variances = variances + (means - mean) ** 2
    return mean, np.sqrt((weights * variances).sum(0, where=used))


def draw(
    rng: np.random.Generator, signal: np.ndarray, family: Family, params: Values
) -> np.ndarray:
    """Return an observation for each signal. They are floats, so that NaN can stay."""
    signal, *values = np.broadcast_arrays(signal, *params.values())
    usable = ~np.isnan(signal + sum(values))
    params = {name: x[usable] for name, x in zip(params, values, strict=True)}
    drawn = np.full(signal.shape, np.nan)
    if isinstance(family, Completed):
        drawn[usable] = integrated.draw(family, params, rng, signal[usable].astype(float))
        return drawn
    assert isinstance(family, ClosedForm)
    with np.errstate(over="ignore"):
        drawn[usable] = family.draw(params, rng, signal[usable].astype(float))
    return drawn
