"""Taking outages, spikes and great shifts out of series, since they would spoil a Gaussian fit.

A spike or a shift must stand out both in the series' own units and in logs. In its own units alone,
the late values of a growing series would stand out; in logs alone, any values near zero would.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jssm.forecasting.auto.aligned import median
from jssm.forecasting.auto.cleaning.outages import find_outages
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


class Cleaned(NamedTuple):
    """Series without their outages, spikes and shifts."""

    y: np.ndarray
    expected: np.ndarray  # at every step, from the nearby values and the season


def cleaned(y: np.ndarray, periods: Sequence[float], explained: np.ndarray) -> Cleaned:
    """Return the series with expected values in place of outages and spikes, and without shifts.

    What recurs with a season stays, and so does what happens at the steps that are `explained`.
    """
    outages = find_outages(y, periods) & ~explained
    y, expected = np.where(outages, np.nan, y), np.empty_like(y)
    rows = np.arange(len(y))
    for _ in range(_MOST_SHIFTS):
        once, had_shift = _cleaned_once(y[rows], periods, explained[rows])
        y[rows], expected[rows] = once.y, once.expected
        rows = rows[had_shift]  # Those may have another.
        if len(rows) == 0:
            break
    return Cleaned(np.where(outages, expected, y), expected)


def _cleaned_once(
    y: np.ndarray, periods: Sequence[float], explained: np.ndarray
) -> tuple[Cleaned, np.ndarray]:
    """Return the series without their spikes and their greatest shift, and which had a shift."""
    low, high = np.fmin.reduce(y, axis=1)[:, None], np.fmax.reduce(y, axis=1)[:, None]
    has_logs = low >= 0  # A series with a negative value is seen twice in its own units.
    offset = np.where(low > 0, 0, high / _OFFSET_DIVISOR)
    with np.errstate(invalid="ignore", divide="ignore"):
        log_y = np.where(has_logs, np.log(y + offset), y)
    plain, logs = View.of(y, periods), View.of(log_y, periods)

    lags = recurrence_lags(periods)
    spikes = find_spikes(plain, logs, lags) & ~explained
    shift = greatest_shift(plain, logs, spikes, explained, lags)
    # A fall to zero may be a closure, and leaves nothing to scale the past by.
    level_after = median(np.where(shift.before, np.nan, y))
    shift = shift._replace(before=shift.before & (level_after != 0)[:, None])

    without_spikes = interpolated(np.where(spikes, np.nan, logs.adjusted))
    expected = np.where(spikes, logs.level, without_spikes) + logs.season
    with np.errstate(over="ignore", invalid="ignore"):
        expected = np.where(has_logs, np.maximum(np.exp(expected) - offset, 0), expected)
    expected = moved_to_new_level(expected, y, shift, has_logs)
    replaced = spikes | (shift.before & ~np.isnan(y))
    had_shift = shift.before[:, 0]  # The first step precedes any shift.
    return Cleaned(np.where(replaced, expected, y), expected), had_shift
