"""The part of each series that `auto` fits, and what it knows of that before any fit."""

from typing import NamedTuple

import numpy as np

from jssm.data.dataset import Dataset, similar_lengths
from jssm.forecasting.auto import cleaning
from jssm.forecasting.auto.aligned import inside, median, right_aligned, seasonal_strength, varies
from jssm.forecasting.auto.profile_regressors import hourly_holidays

# The steps that are fitted: so many of the longest season, or of horizons, within these bounds.
CYCLES, _HORIZONS, FEWEST_STEPS, MOST_STEPS = 4, 14, 312, 12_288
# Leading zeros precede a launch if their chance, at the later rate of zeros, is below this.
LAUNCH = 0.01
# A series is one of low counts if its median is at most this.
LOW_COUNT = 5
# But not if a constant season explains this share of it, as when it sells on Saturdays alone.
_NEARLY_PERIODIC = 0.8
# Gaps are filled if they are at most this share of a long series, whose fit is then far faster.
_FILLED = 0.2
LONGEST_IN_STATES = 48  # steps of a season; a longer one is a profile
LONG = 150  # values, which leave enough to hold some out
HELD_OUT_BLOCKS = 5
FEWEST_VALUES = 8
# Half a year of hours holds a few holidays to learn from.
_WEEKS_FOR_HOLIDAYS = 26


class Seasons(NamedTuple):
    """The periods to model, from the shortest."""

    periods: tuple[float, ...]

    @property
    def in_states(self) -> int:
        """The period that a model may carry in its states, or 1."""
        first = self.periods[0] if self.periods else 1
        return int(first) if first % 1 == 0 and first <= LONGEST_IN_STATES else 1

    @property
    def horizon(self) -> int:
        """The steps over which models are judged."""
        return int(np.clip(2 * self.in_states, 13, 96))


class Prepared(NamedTuple):
    """Series ready to be fitted. All other fields have a flag for each."""

    data: Dataset
    usable: np.ndarray  # finite, varying, and with a few values
    counts: np.ndarray  # low whole numbers
    long: np.ndarray
    complete: np.ndarray  # without gaps, once those are filled
    seasonal: np.ndarray  # showing two cycles, and each phase, of the season that is in the states
    positive: np.ndarray
    whole: np.ndarray  # whole numbers, none of them negative


def are_whole(data: Dataset) -> np.ndarray:
    """Tell which series hold only whole numbers that are not negative."""
    y = data.columns.y
    return data.total((y < 0) | (np.abs(y - np.rint(np.nan_to_num(y))) > 0)) == 0


def window(data: Dataset, seasons: Seasons) -> int:
    """Return the most steps of a series that are fitted."""
    cycles = _WEEKS_FOR_HOLIDAYS if hourly_holidays(data) else CYCLES
    steps = max(cycles * max(seasons.periods, default=1), _HORIZONS * seasons.horizon)
    return int(np.clip(steps, FEWEST_STEPS, MOST_STEPS))


def _recent(data: Dataset, window: int) -> Dataset:
    """Return each series from its launch, and at most `window` steps before its last value."""
    seen = data.trimmed()
    after = data.lengths - (seen.skipped - data.skipped + seen.lengths).clip(0, data.lengths)
    data = data.tail(np.minimum(after + np.minimum(seen.lengths, window), data.lengths))
    y = data.columns.y
    launched = data.with_y(np.where(y == 0, np.nan, y)).trimmed()
    lengths = np.where(launched.lengths > 0, data.lengths - launched.skipped, data.lengths)
    rest = data.window(data.lengths - lengths, lengths)
    count, zeros = rest.observed(), rest.total(y == 0)
    chance = ((zeros + 0.5) / (count + 1)) ** (data.observed() - count)
    # Where zeros stay common, the early ones are demand too.
    enough = (count > 2) & (4 * zeros < count)
    return data.tail(np.where((chance < LAUNCH) & enough, lengths, data.lengths))


def prepared(whole: Dataset, seasons: Seasons) -> Prepared:
    """Return the recent part of each series, without spikes, shifts or short gaps."""
    data = _recent(whole, window(whole, seasons))
    finite = whole.total(np.isinf(whole.columns.y)) == 0
    values, flags = data.columns.y.copy(), np.zeros((len(Prepared._fields) - 1, len(data)), bool)
    for rows in similar_lengths(data.lengths):
        group = data.subset(rows)
        own = _prepared(group.repacked(), finite[rows], seasons)
        values[group.places()], flags[:, rows] = own.data.columns.y, own[1:]
    return Prepared(data.with_y(values), *flags)


def _prepared(data: Dataset, finite: np.ndarray, seasons: Seasons) -> Prepared:
    """Clean series of similar lengths, in one table."""
    y, count, span = right_aligned(data, data.columns.y), data.observed(), data.trimmed().lengths
    usable = finite & varies(y) & (count >= FEWEST_VALUES)
    y, is_whole, even = (
        np.where(usable[:, None], y, np.nan),
        are_whole(data),
        data.columns.times is None,
    )
    strength = seasonal_strength(y, seasons.in_states) * (count >= 4 * seasons.in_states)
    counts = usable & is_whole & (median(y) <= LOW_COUNT) & (strength < _NEARLY_PERIODIC)
    long = (count >= max(LONG, (HELD_OUT_BLOCKS + 2) * seasons.horizon)) & even

    explained = np.zeros(y.shape, bool)
    for column in data.columns.exog.values():
        explained |= cleaning.unusual(right_aligned(data, column))
    clean = cleaning.cleaned(y, seasons.periods, explained)
    seen, period = ~np.isnan(y), seasons.in_states
    by_phase = np.pad(seen, ((0, 0), (0, -y.shape[1] % period))).reshape(len(y), -1, period).any(1)
    seasonal = np.all(by_phase, 1) & (count >= 2 * period + 4) & (period > 1)
    between = (
        np.logical_or.accumulate(seen, 1) & np.logical_or.accumulate(seen[:, ::-1], 1)[:, ::-1]
    )
    filled = long & ~counts & (count >= (1 - _FILLED) * span)
    values = np.where(filled[:, None] & between & ~seen, clean.expected, clean.y)
    # Among low counts, the rare large ones are the demand itself.
    changed = usable & varies(values) & ~(counts & (median(y) == 0))
    # On a series that seldom moves, as a price, a season would learn only to repeat a late jump.
    seasonal &= (median(np.abs(np.diff(y))) > 0) | (strength * count > 2 * (period - 1))
    values = np.where(counts[:, None], np.rint(values), values)
    values = np.where(np.repeat(changed, data.lengths), values[inside(data, y)], data.columns.y)
    data = data.with_y(values)
    complete, positive = data.observed() == span, data.total(values <= 0) == 0
    return Prepared(data, usable, counts, long, complete, seasonal, positive, is_whole)
