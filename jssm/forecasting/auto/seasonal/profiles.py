"""Long seasons as profiles: the average of a series' other cycles.

A season of hundreds of steps would need as many states. As a regressor, its profile needs one
coefficient, which also says how far to trust it. A value never enters the profile at its own step,
so that neither that coefficient nor the variance of the errors is flattered.

Arrays are `(series, time)`, with NaN where a value is missing. `steps` numbers their columns on the
local clock, and ends at 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jssm.data.aligned import last_observed, moving_average, with_gaps_of
from jssm.data.dataset import phases

# The weight of a value, against that of one a whole cycle of the longest season later. A series of
# n cycles has 1 - 1 / n if that is more, so that its earliest still counts.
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
        season = by_phase(within_cycles, shorter, steps, decay=1).by_phase
        deviation -= np.take_along_axis(season, phases(steps, shorter), axis=1)
    return deviation


def own(
    deviation: np.ndarray, period: float, steps: np.ndarray, longest: np.ndarray, spans: np.ndarray
) -> Profile:
    """Return each series' profile from its own deviations.

    `longest` is the longest period of which a series has a profile, and `spans` its length.
    """
    decay = np.maximum(DECAY, 1 - longest / np.maximum(spans, 1))
    return by_phase(deviation, period, steps, (decay ** (period / longest))[:, None])


def by_phase(
    deviation: np.ndarray, period: float, steps: np.ndarray, decay: np.ndarray | float
) -> Profile:
    """Return weighted means at each phase, which are zero where there is no value.

    Each cycle has `decay` times the weight of the next.
    """
    count, phase_count = len(deviation), round(period)
    latest = np.take_along_axis(steps, last_observed(deviation), axis=1)
    cycles_since = np.maximum(latest - steps, 0) / period
    weights = np.where(np.isnan(deviation), 0, decay**cycles_since)
    terms = weights * np.nan_to_num(deviation)
    # There is a bin for each phase of each series.
    bins = phases(steps, period) + phase_count * np.arange(count)[:, None]
    sums = np.bincount(bins.ravel(), terms.ravel(), minlength=count * phase_count)
    totals = np.bincount(bins.ravel(), weights.ravel(), minlength=count * phase_count)
    means = sums / np.where(totals > 0, totals, np.inf)

    other_sums, other_weights = sums[bins] - terms, totals[bins] - weights
    has_others = other_weights > _NEGLIGIBLE_WEIGHT * totals[bins]
    past = other_sums / np.where(has_others, other_weights, np.inf)
    return Profile(_rounded(past), _rounded(means.reshape(count, phase_count)))


def _rounded(values: np.ndarray) -> np.ndarray:
    """Return values with the digits of single precision, so that a file needs no more."""
    mantissas, exponents = np.frexp(values)
    return np.ldexp(mantissas.astype(np.float32).astype(float), exponents)
