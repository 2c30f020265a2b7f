"""Taking spikes and great shifts out of series, since they would spoil a Gaussian fit.

A spike or a shift must stand out both in the series' own units and in logs. In its own units alone,
the late values of a growing series would stand out; in logs alone, any values near zero would.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jssm.data.aligned import last_observed, median, moving_average
from jssm.forecasting.auto.cleaning.bursts import Runs
from jssm.forecasting.auto.cleaning.shifts import greatest_shift, moved_to_new_level
from jssm.forecasting.auto.cleaning.spikes import find_spikes
from jssm.forecasting.auto.cleaning.views import (
    View,
    interpolated,
    recurrence_lags,
)

# A series with zeros is raised by its greatest value over this, so that it has a logarithm.
_OFFSET_DIVISOR = 1000
_MOST_SHIFTS = 3
# A level is the mean of so many steps, or of a season. It may fall by this factor and not count.
_LEVEL_STEPS, _FALL_BY_CHANCE = 11, 1.5
# A spike keeps this share of its size, since an excess of zero would stand for no spike.
_LEAST_SHRINKAGE = 1e-6


class Cleaned(NamedTuple):
    """Series without their spikes and shifts. No value lies outside the range that they showed."""

    y: np.ndarray
    expected: np.ndarray  # at every step, from the nearby values and the season
    excess: np.ndarray  # what was taken off each spike, and zero at the other steps


def cleaned(y: np.ndarray, periods: Sequence[float], explained: np.ndarray) -> Cleaned:
    """Return the series with expected values in place of spikes, and without shifts.

    What recurs with a season stays, and so does what happens at the steps that are `explained`.
    """
    low, high = np.fmin.reduce(y, axis=1)[:, None], np.fmax.reduce(y, axis=1)[:, None]
    moved, expected = y.copy(), np.empty_like(y)
    spikes = np.zeros(y.shape, bool)
    rows, lags = np.arange(len(y)), recurrence_lags(periods)
    for shifts_so_far in range(_MOST_SHIFTS + 1):
        spikes[rows], views = _spikes(_Views.of(moved[rows], periods), lags, explained[rows])
        expected[rows] = views.expected(spikes[rows])
        if shifts_so_far == _MOST_SHIFTS:
            break
        shift = greatest_shift(views.plain, views.logs, spikes[rows], explained[rows], lags)
        # A fall to zero leaves nothing to scale the past by.
        level_after = median(np.where(shift.before, np.nan, moved[rows]))
        shift = shift._replace(before=shift.before & (level_after != 0)[:, None])
        moved[rows] = moved_to_new_level(moved[rows], shift)
        rows = rows[shift.before[:, 0]]  # Those that had a shift may have another.
        if len(rows) == 0:
            break
    expected = expected.clip(low, high)
    moved_within = moved.clip(low, high)
    excess = np.where(spikes, moved - expected, 0).clip(low - high, high - low)
    rows = np.flatnonzero(spikes.any(axis=1) & (low[:, 0] >= 0))
    excess[rows] *= _shrinkage(np.where(spikes, expected, moved)[rows], periods)
    return Cleaned(np.where(spikes, expected, moved_within), expected, excess)


def _shrinkage(y: np.ndarray, periods: Sequence[float]) -> np.ndarray:
    """Return the share of a spike at each step that is left at the series' end.

    In a series that is not negative, spikes are taken to fall with the level.
    """
    width = max(_LEVEL_STEPS, round(min(periods, default=1)))
    level = moving_average(y, width)
    last = np.take_along_axis(level, last_observed(y), axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.fmin(_FALL_BY_CHANCE * last / level, 1).clip(_LEAST_SHRINKAGE)


def _spikes(
    views: _Views, lags: Sequence[float], explained: np.ndarray
) -> tuple[np.ndarray, _Views]:
    """Return the steps of spikes and of bursts, and the views whose levels pass over the bursts."""
    runs = Runs.of(views.plain, views.logs, lags)
    is_unexplained = ~explained[runs.rows, runs.starts]
    ended = runs.steps(runs.has_ended & is_unexplained, explained.shape)
    views = views.passing_over(ended)
    spikes = find_spikes(views.plain, views.logs, lags) & ~explained | ended

    is_present = runs.are_present_bursts(spikes, views.plain.adjusted - views.plain.level)
    present = runs.steps(is_present & is_unexplained, explained.shape)
    spikes = (spikes | present) & ~np.isnan(views.plain.adjusted)
    return spikes, views.passing_over(ended | present) if present.any() else views


class _Views(NamedTuple):
    """Series in their own units and in logs. One with a negative value is seen twice as it is."""

    plain: View
    logs: View
    is_positive: np.ndarray  # (series, 1)

    @classmethod
    def of(cls, y: np.ndarray, periods: Sequence[float]) -> _Views:
        low, high = np.fmin.reduce(y, axis=1)[:, None], np.fmax.reduce(y, axis=1)[:, None]
        offset = np.where(low > 0, 0, high / _OFFSET_DIVISOR)
        with np.errstate(invalid="ignore", divide="ignore"):
            log_y = np.where(low >= 0, np.log(y + offset), y)
        return cls(View.of(y, periods), View.of(log_y, periods), is_positive=low > 0)

    def passing_over(self, steps: np.ndarray) -> _Views:
        plain, logs = self.plain.passing_over(steps), self.logs.passing_over(steps)
        return self._replace(plain=plain, logs=logs)

    def expected(self, spikes: np.ndarray) -> np.ndarray:
        """Return a value for each step. The logs of zeros are too wild to give one."""

        def by(view: View) -> np.ndarray:
            without_spikes = interpolated(np.where(spikes, np.nan, view.adjusted))
            return np.where(spikes, view.level, without_spikes) + view.season

        with np.errstate(over="ignore"):
            return np.where(self.is_positive, np.exp(by(self.logs)), by(self.plain))
