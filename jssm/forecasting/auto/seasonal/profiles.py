"""Long seasons as profiles: the average of a series' other cycles, or of its neighbours'.

A season of hundreds of steps would need as many states. As a regressor, its profile needs one
coefficient, which also says how far to trust it. A value never enters the profile at its own step,
so that neither that coefficient nor the variance of the errors is flattered.

Arrays are `(series, time)`, with NaN where a value is missing. `steps` numbers their columns, and
ends at 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jssm.data.dataset import Dataset, phases
from jssm.forecasting.auto.aligned import moving_average, with_gaps_of

# The weight of a value, against that of one a whole cycle of the longest season later.
DECAY = 0.85
# If the other cycles have under this share of a phase's weight, that is only a rounding error.
_NEGLIGIBLE_WEIGHT = 1e-9


class Profile(NamedTuple):
    """A regressor at each step of the past, and at each phase for the steps to come."""

    past: np.ndarray
    by_phase: np.ndarray


def deviations(y: np.ndarray, period: float, shorter: float, steps: np.ndarray) -> np.ndarray:
    """Return the series less their trends, and less a `shorter` season unless that is 1."""
    width = round(period)
    # A moving average is flat near the ends of a series, so a straight line is taken out first.
    changes = y[:, width:] - y[:, :-width]
    slope = np.nansum(changes, axis=1) / np.maximum(np.isfinite(changes).sum(axis=1), 1) / width
    deviation = y - slope[:, None] * with_gaps_of(y, steps)
    deviation -= moving_average(deviation, width)
    if shorter > 1:
        within_cycles = deviation - moving_average(deviation, round(shorter))
        season = _average_by_phase(within_cycles, shorter, steps, decay=1).by_phase
        deviation -= np.take_along_axis(season, phases(steps, shorter), axis=1)
    return deviation


def own(deviation: np.ndarray, period: float, steps: np.ndarray, longest: float) -> Profile:
    """Return each series' profile from its own deviations, given the `longest` of all periods."""
    return _average_by_phase(deviation, period, steps, DECAY ** (period / longest))


def of_neighbours(deviations: Dataset, period: float, lead: np.ndarray) -> Profile:
    """Return the profile of the batch's mean deviation, with its past as a packed column.

    The series are aligned by date: each ends `lead` steps before the latest one does.
    """
    series, own_steps = deviations.positions()
    steps = own_steps + 1 - (deviations.skipped + deviations.lengths + lead)[series]
    # A series that ended long ago says little, so the mean goes back twice the longest at most.
    longest = deviations.lengths.max()
    length = longest + min(lead.max(), longest)
    places = steps + length - 1
    is_recent = places >= 0

    standardised = _in_own_units(deviations)
    used = is_recent & ~np.isnan(standardised)
    sums = np.bincount(places[used], standardised[used], minlength=length)
    counts = np.bincount(places[used], minlength=length)
    mean = sums / np.where(counts > 0, counts, np.nan)

    profile = _average_by_phase(mean[None], period, np.arange(1 - length, 1)[None], DECAY)
    at_recent_steps = profile.past[0, np.maximum(places, 0)]
    at_older_steps = profile.by_phase[0, phases(steps, period)]
    return Profile(np.where(is_recent, at_recent_steps, at_older_steps), profile.by_phase)


def _in_own_units(deviations: Dataset) -> np.ndarray:
    """Return packed deviations over their series' root mean square; NaN if that is zero."""
    values = deviations.columns.y
    squares = deviations.total(np.nan_to_num(values) ** 2)
    size = np.sqrt(squares / np.maximum(deviations.observed(), 1))
    return values / np.repeat(np.where(size > 0, size, np.nan), deviations.lengths)


def _average_by_phase(
    deviation: np.ndarray, period: float, steps: np.ndarray, decay: float
) -> Profile:
    """Return weighted means at each phase, which are zero where there is no value.

    Each cycle has `decay` times the weight of the next.
    """
    count, phase_count = len(deviation), round(period)
    weights = np.where(np.isnan(deviation), 0, decay ** (-steps / period))
    terms = weights * np.nan_to_num(deviation)
    # There is a bin for each phase of each series.
    bins = phases(steps, period) + phase_count * np.arange(count)[:, None]
    sums = np.bincount(bins.ravel(), terms.ravel(), minlength=count * phase_count)
    totals = np.bincount(bins.ravel(), weights.ravel(), minlength=count * phase_count)
    by_phase = sums / np.where(totals > 0, totals, np.inf)

    other_sums, other_weights = sums[bins] - terms, totals[bins] - weights
    has_others = other_weights > _NEGLIGIBLE_WEIGHT * totals[bins]
    past = other_sums / np.where(has_others, other_weights, np.inf)
    return Profile(past, by_phase.reshape(count, phase_count))
