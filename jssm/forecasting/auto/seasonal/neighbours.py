"""The season that a batch has in common, for its series that are too short to show their own.

This is the only way in which one series can change the forecast of another.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jssm.data.dataset import Dataset, phases
from jssm.forecasting.auto.seasonal import profiles
from jssm.forecasting.auto.seasonal.profiles import Profile

# A series lends to the common season if it moves with the others, by this many standard errors.
AGREEMENT = 3.0
# One other series makes no common season.
_FEWEST_LENDERS = 2


class Common(NamedTuple):
    """A profile of the whole batch, whose past is a packed column."""

    profile: Profile
    origin: np.ndarray  # each series' step of phase 0, on its clock
    available: np.ndarray  # whether enough other series lend to it


def common(deviations: Dataset, period: float) -> Common | None:
    """Return the profile of the mean deviation of the series that agree, if there are such."""
    standardised, ends = _in_own_units(deviations), _ends(deviations)
    series, own_steps = deviations.positions()
    steps = own_steps + (ends - deviations.lengths)[series]  # the same at the same date
    is_known = ~np.isnan(standardised)
    lends = _agree(standardised[is_known], series[is_known], steps[is_known], len(deviations))
    if lends.sum() < _FEWEST_LENDERS:
        return None

    # A series that ended long ago says little, so the mean goes back twice the longest at most.
    is_lent = is_known & lends[series]
    last = np.flatnonzero(is_lent)[steps[is_lent].argmax()]
    steps = steps - steps[last]
    length = min(1 - steps[is_lent].min(), 2 * deviations.lengths[lends].max())
    is_recent = (steps > -length) & (steps <= 0)
    places, used = np.where(is_recent, steps + length - 1, 0), is_lent & is_recent
    sums = np.bincount(places[used], standardised[used], minlength=length)
    counts = np.bincount(places[used], minlength=length)
    mean = sums / np.where(counts > 0, counts, np.nan)

    # The clock may have been put forward or back since the last step that was lent.
    clock_change = deviations.clock_steps(deviations.labels) - own_steps
    on_clock = steps + clock_change - clock_change[last]
    steps_of_mean = np.arange(1.0 - length, 1)
    steps_of_mean[places[is_recent]] = on_clock[is_recent]
    profile = profiles.by_phase(mean[None], period, steps_of_mean[None], profiles.DECAY)
    at_other_steps = profile.by_phase[0, phases(on_clock, period)]
    past = np.where(is_recent, profile.past[0, places], at_other_steps)

    last_step_lent = own_steps[last] + (ends - deviations.lengths)[series[last]]
    origin = last_step_lent - (ends - deviations.lengths) + clock_change[last]
    has_lenders = lends.sum() - lends >= _FEWEST_LENDERS
    return Common(Profile(past, profile.by_phase), origin, has_lenders)


def _agree(values: np.ndarray, series: np.ndarray, steps: np.ndarray, count: int) -> np.ndarray:
    """Tell which of `count` series are clearly correlated with the sum of the others."""
    _, dates = np.unique(steps, return_inverse=True)
    products = values * (np.bincount(dates, values)[dates] - values)
    total, squares = (np.bincount(series, x, minlength=count) for x in (products, products**2))
    return total > AGREEMENT * np.sqrt(squares)


def _in_own_units(deviations: Dataset) -> np.ndarray:
    """Return packed deviations over their series' root mean square; NaN if that is zero."""
    values = deviations.columns.y
    squares = deviations.total(np.nan_to_num(values) ** 2)
    size = np.sqrt(squares / np.maximum(deviations.observed(), 1))
    return values / np.repeat(np.where(size > 0, size, np.nan), deviations.lengths)


def _ends(data: Dataset) -> np.ndarray:
    """Return where each series ends, in steps from one date. Without dates, all end together."""
    labels = data.labels
    if labels is None:
        return np.zeros(len(data), int)
    ends = labels.calendar.coordinate(labels.times(np.arange(len(data)), data.lengths))
    steps_to_latest, _ = labels.calendar.steps_between(ends, ends.max())
    return -steps_to_latest
