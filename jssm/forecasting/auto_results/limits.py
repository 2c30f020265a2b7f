"""How far a forecast may go, given the data that it continues.

A model in logs turns a slight drift, a wide interval or an unusual regressor into a factor, which
can have any size. Each limit is a multiple of the data's own size, so none depends on the units.
Arrays are `(series, steps)`.
"""

from typing import NamedTuple

import numpy as np

from jssm.data.dataset import Dataset
from jssm.distributions.gaussian import Gaussian
from jssm.results.fit import Fit

# In multiples of `Limits.reach`: the median and the tail of a model in logs; the mean and the tails
# of one without. A tail ends at so many standard deviations.
_MEDIAN, _LOG_TAIL, _LINEAR, _DEVIATIONS = 10.0, 1000.0, 100.0, 4.0
# The greatest factor by which past growth raises the reach.
_MOST_GROWTH = 100.0
# The mean of counts, in multiples of one more than the largest count. A profile repeats the past,
# and so gives no reason to exceed it. Without one, only a regressor can.
_MEAN_WITH_PROFILES, _MEAN_OF_COUNTS = 1.0, 5.0
# The variance of a log rate may always reach the first of these, and never passes the second.
_FREE_VARIANCE, _MOST_VARIANCE = 1.0, 25.0


class Limited(NamedTuple):
    """A model's forecast, on the scale where it is normal."""

    normal: Gaussian  # within the limits
    outside: np.ndarray  # where the model's own forecast is not
    explodes: np.ndarray  # where another model should take its place, if one can


class Limits(NamedTuple):
    """What the data of each series make plausible."""

    reach: np.ndarray  # the size of the values, had they gone on as they did
    largest: np.ndarray  # of their sizes
    average: np.ndarray

    @classmethod
    def of(cls, past: Dataset, future: Dataset) -> "Limits":
        """Return the limits at the steps of `future`."""
        y = np.where(np.isfinite(past.columns.y), past.columns.y, np.nan)
        seen = past.with_y(y).trimmed()
        low, high = (np.nan_to_num(x)[:, None] for x in seen.extremes(y))
        largest, distance = np.maximum(high, -low), _distance(seen, future)
        # It may grow again by the factor by which it grew, over as long a time.
        growth = np.clip(_growth(seen) ** np.minimum(distance, 1), 1, _MOST_GROWTH)
        # The limit of a median then leaves room for a line twice as steep as any in the data.
        reach = largest * growth + 2 * (high - low) * distance / _MEDIAN
        # Zeros have no size to go by, and their forecast is zero but for rounding.
        return cls(np.where(largest > 0, reach, np.inf), largest, _mean_size(seen))

    def subset(self, rows: np.ndarray) -> "Limits":
        """Return the limits of some series."""
        return Limits._make(x[rows] for x in self)

    def applied(self, fit: Fit, normal: Gaussian) -> Limited:
        """Return a fit's forecast within the limits. Whatever is NaN in it counts as too large."""
        if not fit.model.param_names:  # One value says nothing of the spread.
            never = np.zeros(normal.mean.shape, bool)
            return Limited(Gaussian(normal.mean, np.full(never.shape, np.inf)), never, never)
        if fit.model.family is not None:
            return self._of_counts(normal, bool(fit.history.pieces[0].profiles))
        if fit.transform is None:
            farthest = _LINEAR * self.reach
            mean = np.fmax(np.fmin(normal.mean, farthest), -farthest)
            std = np.fmin(normal.std, farthest / _DEVIATIONS)
        else:
            median, tail = (fit.transform.apply(x * self.reach) for x in (_MEDIAN, _LOG_TAIL))
            mean = np.fmin(normal.mean, median)
            std = np.fmin(normal.std, (tail - mean) / _DEVIATIONS)
        outside = (mean != normal.mean) | (std != normal.std)
        return Limited(Gaussian(mean, std), outside, outside)

    def _of_counts(self, signal: Gaussian, with_profiles: bool) -> Limited:
        """Limit a log rate of mean m and variance V, whose counts have the mean exp(m + V / 2).

        V grows with the horizon, so that mean would grow without end though nothing is known to
        change. V therefore stops where the rate's root mean square, exp(m + V), reaches the
        series' average; but not before `_FREE_VARIANCE`.
        """
        multiple = _MEAN_WITH_PROFILES if with_profiles else _MEAN_OF_COUNTS
        highest = np.log(multiple * (self.largest + 1))
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            most = np.fmin(np.log(self.average) - signal.mean, _MOST_VARIANCE)
            std = np.fmin(signal.std, np.sqrt(np.maximum(most, _FREE_VARIANCE)))
            mean = np.fmin(signal.mean, highest - std**2 / 2)
            outside = ~(signal.mean + signal.std**2 / 2 <= highest)
        return Limited(Gaussian(mean, std), outside, mean != signal.mean)


def _distance(seen: Dataset, future: Dataset) -> np.ndarray:
    """Return how far each step lies after the last value, in multiples of the data's span."""
    first, last = (
        seen.window(step, np.minimum(seen.lengths, 1)).times(length=1)
        for step in (0, seen.lengths - 1)
    )
    return np.nan_to_num((future.times() - last) / np.where(last > first, last - first, np.inf))


def _growth(seen: Dataset) -> np.ndarray:
    """Return the factor by which each series grew since its first value that was not zero."""
    y = seen.columns.y
    skipped = seen.with_y(np.where(y == 0, np.nan, y)).trimmed().skipped - seen.skipped
    skipped = skipped.clip(0, seen.lengths)
    lengths = seen.lengths - skipped
    quarter = -(-lengths // 4)
    early = _mean_size(seen.window(skipped, quarter))
    late = _mean_size(seen.window(seen.lengths - quarter, quarter))
    # The middles of the first and the last quarter are three quarters apart.
    return (late / np.where(early > 0, early, np.inf)) ** (4 / 3)


def _mean_size(data: Dataset) -> np.ndarray:
    sizes = np.abs(np.nan_to_num(data.columns.y))
    return (data.total(sizes) / np.maximum(data.observed(), 1))[:, None]
