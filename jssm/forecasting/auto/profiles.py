"""Long seasons as regressors: the average of a series' other cycles, or of its neighbours'.

A season of hundreds of steps would need as many states. Its profile needs one coefficient, which
also says how far to trust it. A value never enters its own regressor, so that neither that
coefficient nor the variance of the errors is flattered.

Arrays are `(series, time)`, with NaN where a value is missing.
"""

from typing import NamedTuple

import numpy as np

from jssm.data.dataset import Dataset, phases
from jssm.forecasting.auto.aligned import moving_average

# The weight of a value, against that of one a whole cycle of the longest season later.
DECAY = 0.85


class Profile(NamedTuple):
    """A regressor at each step of the past, and at each phase for the steps to come."""

    past: np.ndarray
    by_phase: np.ndarray


def deviations(y: np.ndarray, period: float, shorter: float, steps: np.ndarray) -> np.ndarray:
    """Return the series less its trend, and less a `shorter` season unless that is 1."""
    width, time = round(period), np.where(np.isnan(y), np.nan, steps)
    change = y[:, width:] - y[:, :-width]
    slope = np.nansum(change, 1) / np.maximum(np.isfinite(change).sum(1), 1) / width
    level = y - slope[:, None] * (time - steps[:, -1:])
    level -= moving_average(level, width)
    if shorter > 1:
        within = _average(level - moving_average(level, round(shorter)), shorter, steps, 1).by_phase
        level -= np.take_along_axis(within, phases(steps, shorter), 1)
    return level


def own(deviation: np.ndarray, period: float, steps: np.ndarray, longest: float) -> Profile:
    """Return each series' profile."""
    return _average(deviation, period, steps, DECAY ** (period / longest))


def of_neighbours(deviations: Dataset, period: float, lead: np.ndarray) -> Profile:
    """Return the profile of the batch's mean deviation, with its past as a packed column.

    Each series ends `lead` steps before the latest does.
    """
    deviation, lengths = deviations.columns.y, deviations.lengths
    series, steps = deviations.positions()
    times = steps + 1 - (deviations.skipped + lengths + lead)[series]
    squares = deviations.total(np.nan_to_num(deviation) ** 2)
    size = np.sqrt(squares / np.maximum(deviations.observed(), 1))[series]
    # A series that ended long ago says little, and would make the axis long.
    length = lengths.max() + min(lead.max(), lengths.max())
    places, used = times + length - 1, ~np.isnan(deviation) & (size > 0) & (times > -length)
    sums, counts = (
        np.bincount(places[used], x, length) for x in (deviation[used] / size[used], None)
    )
    mean, axis = sums / np.where(counts > 0, counts, np.nan), np.arange(1 - length, 1)
    past, by_phase = _average(mean[None], period, axis[None], DECAY)
    old = by_phase[0, phases(times, period)]
    return Profile(np.where(places < 0, old, past[0, np.maximum(places, 0)]), by_phase)


def _average(deviation: np.ndarray, period: float, steps: np.ndarray, decay: float) -> Profile:
    count, bins = len(deviation), round(period)
    places = phases(steps, period) + bins * np.arange(count)[:, None]
    weights = ~np.isnan(deviation) * decay ** ((steps[:, -1:] - steps) / period)
    terms = weights * np.nan_to_num(deviation)
    sums, totals = (np.bincount(places.ravel(), x.ravel(), count * bins) for x in (terms, weights))
    others = totals[places] - weights
    past = (sums[places] - terms) / np.where(others > 1e-9 * totals[places], others, np.inf)
    return Profile(past, (sums / np.where(totals > 0, totals, np.inf)).reshape(count, bins))
