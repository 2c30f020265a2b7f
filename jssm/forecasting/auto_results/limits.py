"""How far a forecast may go, given the data that it continues.

A model in logs turns a slight drift, a wide interval or an unusual regressor into a factor, which
can have any size. Each limit is a multiple of the data's own size, so none depends on the units.
Arrays are `(series, steps)`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jssm.data.dataset import Dataset
from jssm.distributions.gaussian import Gaussian
from jssm.distributions.transformed import BoxCox
from jssm.results.fit import Fit

# A tail ends at so many standard deviations.
_DEVIATIONS = 4.0
# These limits are in multiples of `Limits.reach`.
_MEDIAN_IN_LOGS = 10.0
_TAIL_IN_LOGS = 1000.0
_WITHOUT_LOGS = 100.0  # of the mean, and of the length of each tail
# The greatest factor by which past growth raises the reach.
_MOST_GROWTH = 100.0
# The mean of counts is limited in multiples of one more than the largest count. A profile repeats
# the past, and so gives no reason to exceed it. Without one, only a regressor can.
_MEAN_WITH_PROFILES, _MEAN_OF_COUNTS = 1.0, 5.0
# The variance of a log rate may always reach the first of these, and never passes the second.
_FREE_VARIANCE, _MOST_VARIANCE = 1.0, 25.0


class Limited(NamedTuple):
    """A model's forecast, on the scale where it is normal."""

    normal: Gaussian  # held within the limits
    outside: np.ndarray  # where the model's own forecast passes them
    explodes: np.ndarray  # where another model should take its place, if one can


class Limits(NamedTuple):
    """What the data of each series make plausible."""

    reach: np.ndarray  # the size that the values would have, had they gone on as they did
    largest: np.ndarray  # the largest absolute value so far
    average: np.ndarray  # the mean absolute value so far

    @classmethod
    def ahead(cls, past: Dataset, future: Dataset) -> Limits:
        """Return the limits at the steps of `future`."""
        seen = _finite_part(past)
        return cls._at_distance(seen, _distance(seen, future))

    @classmethod
    def within(cls, past: Dataset) -> Limits:
        """Return the limits at the steps of the data themselves."""
        return cls._at_distance(_finite_part(past), 0.0)

    @classmethod
    def _at_distance(cls, seen: Dataset, distance: np.ndarray | float) -> Limits:
        """Return the limits at some distance after the data, in multiples of the data's span."""
        low, high = (np.nan_to_num(x)[:, None] for x in seen.extremes(seen.columns.y))
        largest = np.maximum(high, -low)
        # A series may grow again by the factor by which it grew, over as long a time.
        growth = np.clip(_growth(seen) ** np.minimum(distance, 1), 1, _MOST_GROWTH)
        # The limit of a median then leaves room for a line twice as steep as any in the data.
        reach = largest * growth + 2 * (high - low) * distance / _MEDIAN_IN_LOGS
        # Zeros have no size to go by, and their forecast is zero but for rounding.
        return cls(np.where(largest > 0, reach, np.inf), largest, _mean_size(seen))

    def subset(self, rows: np.ndarray) -> Limits:
        """Return the limits of some series."""
        return Limits._make(field[rows] for field in self)

    def applied(self, fit: Fit, normal: Gaussian) -> Limited:
        """Return a fit's forecast within the limits. Whatever is NaN in it counts as too large."""
        if not fit.model.param_names:
            # This is the random walk of a series of one value, which says nothing of the spread.
            nowhere = np.zeros(normal.mean.shape, bool)
            return Limited(Gaussian(normal.mean, np.full(nowhere.shape, np.inf)), nowhere, nowhere)
        if fit.model.family is not None:
            return self._of_counts(normal, with_profiles=bool(fit.history.pieces[0].profiles))
        if fit.transform is None:
            held = self._without_logs(normal)
        else:
            held = self._in_logs(normal, fit.transform)
        outside = (held.mean != normal.mean) | (held.std != normal.std)
        return Limited(held, outside, explodes=outside)

    def _without_logs(self, normal: Gaussian) -> Gaussian:
        farthest = _WITHOUT_LOGS * self.reach
        mean = np.fmax(np.fmin(normal.mean, farthest), -farthest)
        return Gaussian(mean, np.fmin(normal.std, farthest / _DEVIATIONS))

    def _in_logs(self, normal: Gaussian, transform: BoxCox) -> Gaussian:
        mean = np.fmin(normal.mean, transform.apply(_MEDIAN_IN_LOGS * self.reach))
        tail = transform.apply(_TAIL_IN_LOGS * self.reach)
        return Gaussian(mean, np.fmin(normal.std, (tail - mean) / _DEVIATIONS))

    def _of_counts(self, signal: Gaussian, with_profiles: bool) -> Limited:
        """Limit a log rate of mean m and variance V, whose counts have the mean exp(m + V / 2).

        V grows with the horizon, so that mean would grow without end though nothing is known to
        change. V therefore stops where the rate's root mean square, exp(m + V), reaches the
        series' average. It may always reach `_FREE_VARIANCE`.
        """
        multiple = _MEAN_WITH_PROFILES if with_profiles else _MEAN_OF_COUNTS
        highest_log_mean = np.log(multiple * (self.largest + 1))
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            most_variance = np.fmin(np.log(self.average) - signal.mean, _MOST_VARIANCE)
            std = np.fmin(signal.std, np.sqrt(np.maximum(most_variance, _FREE_VARIANCE)))
            mean = np.fmin(signal.mean, highest_log_mean - std**2 / 2)
            inside = signal.mean + signal.std**2 / 2 <= highest_log_mean
        return Limited(Gaussian(mean, std), ~inside, explodes=mean != signal.mean)


def _finite_part(data: Dataset) -> Dataset:
    """Return each series from its first finite value to its last, with NaN for any other."""
    return data.with_y(np.where(np.isfinite(data.columns.y), data.columns.y, np.nan)).trimmed()


def _distance(seen: Dataset, future: Dataset) -> np.ndarray:
    """Return how far each step lies after the last value, in multiples of the data's span."""
    one_step = np.minimum(seen.lengths, 1)
    first = seen.window(0, one_step).times(length=1)
    last = seen.window(seen.lengths - 1, one_step).times(length=1)
    span = np.where(last > first, last - first, np.inf)
    return np.nan_to_num((future.times() - last) / span)


def _growth(seen: Dataset) -> np.ndarray:
    """Return the factor by which each series grew since its first value that was not zero."""
    y = seen.columns.y
    nonzero = seen.with_y(np.where(y == 0, np.nan, y)).trimmed()
    leading_zeros = (nonzero.skipped - seen.skipped).clip(0, seen.lengths)
    quarter = np.ceil((seen.lengths - leading_zeros) / 4).astype(int)
    early = _mean_size(seen.window(leading_zeros, quarter))
    late = _mean_size(seen.window(seen.lengths - quarter, quarter))
    # The middles of the first and the last quarter are three quarters apart.
    return (late / np.where(early > 0, early, np.inf)) ** (4 / 3)


def _mean_size(data: Dataset) -> np.ndarray:
    """Return each series' mean absolute value, as `(series, 1)`."""
    sizes = np.abs(np.nan_to_num(data.columns.y))
    return (data.total(sizes) / np.maximum(data.observed(), 1))[:, None]
