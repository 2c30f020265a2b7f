"""A series as its level, its season and the rest, and how far a value stands out from those.

Arrays are `(series, time)`, with NaN where a value is missing. A score is a size in robust standard
deviations of its own series, and has a sign.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jssm.data import aligned
from jssm.data.aligned import median, step_changes

# A score needs this many values, to tell what is usual.
_FEWEST_VALUES = 16
# Four fifths of normal values lie within this many standard deviations of their mean.
_FOUR_FIFTHS_OF_NORMAL = 1.28
# A series' level at a step is the median of that step and of so many on each side.
LEVEL_RADIUS = 3
# A season is taken out only where this many cycles show it.
_FEWEST_CYCLES = 3
# A score recurs if the one a season away has its sign, and over this share of its size.
_RECURRING_SHARE = 0.3
# A fractional period longer than this is a year of days, or of business days.
_YEAR_OF_DAYS = 250


class View(NamedTuple):
    """Series on one scale, their own or that of logs, split into a season and the rest."""

    season: np.ndarray
    adjusted: np.ndarray  # the series less its season
    level: np.ndarray  # the running median of `adjusted`, without gaps
    changes: np.ndarray  # of `adjusted`, since the step before

    @classmethod
    def of(cls, y: np.ndarray, periods: Sequence[float]) -> View:
        """Return the view of some series. Only seasons of whole steps are taken out."""
        season = np.zeros_like(y)
        for period in periods:
            shows_it = aligned.spans(y)[:, None] >= _FEWEST_CYCLES * period
            if period % 1 == 0 and shows_it.any():
                season += np.where(shows_it, _median_season(y - season, int(period)), 0)
        adjusted = y - season
        level = interpolated(_level(adjusted))
        return cls(season, adjusted, level, step_changes(adjusted))

    def passing_over(self, steps: np.ndarray) -> View:
        """Return the view whose level takes no notice of some steps."""
        rows, level = steps.any(axis=1), self.level.copy()
        if rows.any():
            others = np.where(steps, np.nan, self.adjusted)[rows]
            level[rows] = interpolated(np.where(steps[rows], np.nan, _level(others)))
        return self._replace(level=level)


def _level(y: np.ndarray) -> np.ndarray:
    """Return the running median. Near a series' end, its window keeps an odd length.

    Two spikes among the last four values would otherwise pull it half of their way.
    """
    level, last = running_median(y, LEVEL_RADIUS, LEVEL_RADIUS), aligned.last_observed(y)
    for later in range((LEVEL_RADIUS + 1) % 2, LEVEL_RADIUS, 2):
        steps = np.maximum(last + np.arange(-later - LEVEL_RADIUS - 1, 1), 0)
        of_window = median(np.take_along_axis(y, steps, axis=1))[:, None]
        np.put_along_axis(level, np.maximum(last - later, 0), of_window, axis=1)
    return level


def robust_scores(values: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Return values in robust standard deviations of `usual`; 0 if that is hardly ever off zero."""
    with warnings.catch_warnings(action="ignore"):  # of series with no values
        sizes, count = np.sort(np.abs(usual)), np.isfinite(usual).sum(axis=1, keepdims=True)
        std = np.take_along_axis(sizes, count * 4 // 5, axis=1) / _FOUR_FIFTHS_OF_NORMAL
        is_known = (std > 0) & (count >= _FEWEST_VALUES)
        return np.nan_to_num(values / np.where(is_known, std, np.inf))


def seldom_move(y: np.ndarray) -> np.ndarray:
    """Tell which series mostly stay exactly as they are, as a price does, and so have no scores."""
    changes = np.diff(y)
    count = aligned.observed(changes)
    return (count >= _FEWEST_VALUES) & ((changes == 0).sum(axis=1) > count * 4 // 5)


def smaller(scores: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return, at each step, whichever of two scores is nearer zero."""
    return np.where(np.abs(scores) < np.abs(others), scores, others)


def recurrence_lags(periods: Sequence[float]) -> list[float]:
    """Return the lags at which an event may recur: the seasons, and in daily data the month."""
    return [*periods, *(year / 12 for year in periods if is_year_of_days(year))]


def is_year_of_days(period: float) -> bool:
    """Tell whether a period is a year of days, or of business days."""
    return period > _YEAR_OF_DAYS and period % 1 != 0


def recurs(scores: np.ndarray, lags: Sequence[float]) -> np.ndarray:
    """Tell where a score has its like at one of the lags, earlier or later."""
    found = np.zeros(scores.shape, bool)
    for lag in _whole_lags(lags):
        if lag < scores.shape[1]:
            early, late = scores[:, :-lag], scores[:, lag:]
            found[:, lag:] |= early * late > _RECURRING_SHARE * late**2
            found[:, :-lag] |= early * late > _RECURRING_SHARE * early**2
    return found


def _whole_lags(lags: Sequence[float]) -> list[int]:
    """Return lags in whole steps. A fraction, such as 52.18, stands for 51, 52 and 53."""
    whole = []
    for lag in lags:
        nearest = round(lag)
        whole += [nearest] if lag == nearest else [nearest - 1, nearest, nearest + 1]
    return whole


def _median_season(y: np.ndarray, period: int) -> np.ndarray:
    """Return, at each step, the median deviation of its phase from the medians of the cycles."""
    # The last cycle ends with the series, and NaN fills up the first.
    padded = np.pad(y, ((0, 0), (-y.shape[1] % period, 0)), constant_values=np.nan)
    cycles = padded.reshape(len(y), -1, period)
    by_phase = (cycles - median(cycles)[..., None]).swapaxes(1, 2)
    is_known = np.isfinite(by_phase).sum(axis=2) >= _FEWEST_CYCLES
    pattern = np.where(is_known, median(by_phase), 0)
    return np.tile(pattern, cycles.shape[1])[:, -y.shape[1] :]


def running_median(y: np.ndarray, before: int, after: int) -> np.ndarray:
    """Return the median of each step, together with so many steps before it and after it."""
    padded = np.pad(y, ((0, 0), (before, after)), constant_values=np.nan)
    return median(sliding_window_view(padded, before + 1 + after, axis=1))


def interpolated(y: np.ndarray) -> np.ndarray:
    """Fill each series' gaps by straight lines, and the steps beyond its ends by the end values."""
    seen, steps = ~np.isnan(y), np.arange(y.shape[1])
    # The steps of the nearest values on each side. Beyond an end, both are that end.
    first = seen.argmax(axis=1, keepdims=True)
    before = np.maximum.accumulate(np.where(seen, steps, first), axis=1)
    last = before[:, -1:]
    after = np.minimum.accumulate(np.where(seen, steps, last)[:, ::-1], axis=1)[:, ::-1]
    early, late = np.take_along_axis(y, before, axis=1), np.take_along_axis(y, after, axis=1)
    return early + (late - early) * (steps - before) / np.maximum(after - before, 1)
