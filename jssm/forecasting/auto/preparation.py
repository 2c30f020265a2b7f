"""The part of each series that `auto` fits, and what it knows of that part before any fit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jssm.data.dataset import Dataset, similar_lengths
from jssm.forecasting.auto import aligned
from jssm.forecasting.auto.cleaning import explanations, repair
from jssm.forecasting.auto.seasonal.profile_regressors import hourly_holidays

# A season of at most this many steps is carried in a model's states. A longer one is a profile.
LONGEST_IN_STATES = 48
# Models are judged over two such seasons, within these bounds.
_SHORTEST_HORIZON = 13
_LONGEST_HORIZON = 96

# Four cycles of the longest season are fitted. That is raised to at least 312 steps and 14
# horizons, and capped at 12,288 steps.
_CYCLES = 4
FEWEST_STEPS = 312
_FEWEST_HORIZONS = 14
_MOST_STEPS = 12_288
# Hours with holidays get more cycles, of a week, since half a year holds a few holidays.
_CYCLES_WITH_HOLIDAYS = 26

# Leading zeros precede a launch if their chance, at the later rate of zeros, is below this.
LAUNCH_CHANCE = 0.01
# There must also be this many later values, and under this share of them may be zeros.
_FEWEST_AFTER_LAUNCH = 3
_MOST_ZEROS_AFTER_LAUNCH = 1 / 4

# A series with fewer values gets no pool.
_FEWEST_VALUES = 8
# Whole numbers are low counts if their median is at most this.
LOW_COUNT = 5
# But they are not if a constant season explains this share, as for sales on Saturdays alone.
_NEARLY_PERIODIC = 0.8
# Over fewer cycles than this, a constant season would explain much of any series.
_CYCLES_FOR_STRENGTH = 4
# A season in the states needs two cycles of values, and this many more.
_SPARE_VALUES = 4

# A long series is judged by forecasts of its last few horizons. It needs `LONG` values, and some
# further horizons before those that are held out.
LONG = 150
HELD_OUT_HORIZONS = 5
_SPARE_HORIZONS = 2
# Its gaps are filled if they are at most this share of it, since its fits are then far faster.
_MOST_FILLED = 0.2


class Seasons(NamedTuple):
    """The periods to model, from the shortest."""

    periods: tuple[float, ...]

    @property
    def shortest(self) -> float:
        """The first period, or 1 if there is none."""
        return min(self.periods, default=1)

    @property
    def longest(self) -> float:
        """The last period, or 1 if there is none."""
        return max(self.periods, default=1)

    @property
    def in_states(self) -> int:
        """The period that a model may carry in its states, or 1."""
        period = self.shortest
        return int(period) if period % 1 == 0 and period <= LONGEST_IN_STATES else 1

    @property
    def horizon(self) -> int:
        """The steps over which models are judged."""
        return int(np.clip(2 * self.in_states, _SHORTEST_HORIZON, _LONGEST_HORIZON))


class Kinds(NamedTuple):
    """What decides the models that a series gets. Each field has a flag for each series."""

    usable: np.ndarray  # finite, varying, and with enough values
    low_counts: np.ndarray
    long: np.ndarray  # able to spare values that are held out
    complete: np.ndarray  # without gaps, or with all of them filled
    seasonal: np.ndarray  # showing enough of the season that is in the states
    positive: np.ndarray
    whole_numbers: np.ndarray  # none of which is negative


class Prepared(NamedTuple):
    """Series that are ready to be fitted."""

    data: Dataset
    kinds: Kinds


def prepared(data: Dataset, seasons: Seasons) -> Prepared:
    """Return the recent part of each series, without spikes, shifts or short gaps."""
    finite = are_finite(data)
    recent = _since_launch(_latest_steps(data, window(data, seasons)))
    values = recent.columns.y.copy()
    kinds = Kinds._make(np.zeros(len(recent), bool) for _ in Kinds._fields)
    for rows in similar_lengths(recent.lengths):
        group = recent.subset(rows)
        part = _prepared_group(group.repacked(), finite[rows], seasons)
        values[group.places()] = part.data.columns.y
        for flags, of_group in zip(kinds, part.kinds, strict=True):
            flags[rows] = of_group
    return Prepared(recent.with_y(values), kinds)


def are_finite(data: Dataset) -> np.ndarray:
    """Tell which series hold no infinite value."""
    return data.total(np.isinf(data.columns.y)) == 0


def are_whole(data: Dataset) -> np.ndarray:
    """Tell which series hold only whole numbers that are not negative."""
    y = data.columns.y
    has_fraction = np.abs(y - np.rint(np.nan_to_num(y))) > 0
    return data.total((y < 0) | has_fraction) == 0


def window(data: Dataset, seasons: Seasons) -> int:
    """Return the most steps of a series that are fitted."""
    cycles = _CYCLES_WITH_HOLIDAYS if hourly_holidays(data) else _CYCLES
    steps = max(cycles * seasons.longest, _FEWEST_HORIZONS * seasons.horizon)
    return int(np.clip(steps, FEWEST_STEPS, _MOST_STEPS))


def _latest_steps(data: Dataset, window: int) -> Dataset:
    """Return at most `window` steps up to each series' last value, and any gap after it."""
    seen = data.trimmed()
    missing_before = seen.skipped - data.skipped
    missing_after = np.clip(data.lengths - missing_before - seen.lengths, 0, data.lengths)
    return data.tail(np.minimum(np.minimum(seen.lengths, window) + missing_after, data.lengths))


def _since_launch(data: Dataset) -> Dataset:
    """Return each series without its leading zeros, if they are from before it was launched."""
    y = data.columns.y
    nonzero = data.with_y(np.where(y == 0, np.nan, y)).trimmed()
    launch = np.where(nonzero.lengths > 0, nonzero.skipped, 0)
    later = data.window(launch, data.lengths - launch)
    later_values, later_zeros = later.observed(), later.total(y == 0)
    leading_zeros = data.observed() - later_values
    # Half a zero is added, so that the rate is above zero even if no later value is one.
    rate_of_zeros = (later_zeros + 0.5) / (later_values + 1)
    was_launched = (
        (rate_of_zeros**leading_zeros < LAUNCH_CHANCE)
        & (later_values >= _FEWEST_AFTER_LAUNCH)
        # Where zeros stay common, the early ones are demand too.
        & (later_zeros < _MOST_ZEROS_AFTER_LAUNCH * later_values)
    )
    return data.tail(np.where(was_launched, later.lengths, data.lengths))


def _prepared_group(data: Dataset, finite: np.ndarray, seasons: Seasons) -> Prepared:
    """Prepare series of similar lengths, which one matrix can hold."""
    y = aligned.right_aligned(data, data.columns.y)
    count, span, period = data.observed(), data.trimmed().lengths, seasons.in_states
    usable = finite & aligned.varies(y) & (count >= _FEWEST_VALUES)
    y = np.where(usable[:, None], y, np.nan)

    whole_numbers, median = are_whole(data), aligned.median(y)
    strength = np.where(
        count >= _CYCLES_FOR_STRENGTH * period, aligned.seasonal_strength(y, period), 0
    )
    low_counts = usable & whole_numbers & (median <= LOW_COUNT) & (strength < _NEARLY_PERIODIC)
    fewest_if_long = max(LONG, (HELD_OUT_HORIZONS + _SPARE_HORIZONS) * seasons.horizon)
    long = (count >= fewest_if_long) & (data.columns.times is None)

    fills_gaps = long & ~low_counts & (count >= (1 - _MOST_FILLED) * span)
    clean = _cleaned(data, y, seasons, fills_gaps)
    # Among counts that are mostly zero, the rare large ones are the demand itself.
    is_sparse = low_counts & (median == 0)
    takes_clean = usable & aligned.varies(clean) & ~is_sparse
    clean = np.where(low_counts[:, None], np.rint(clean), clean)
    data = data.with_y(
        np.where(np.repeat(takes_clean, data.lengths), aligned.packed(data, clean), data.columns.y)
    )
    kinds = Kinds(
        usable=usable,
        low_counts=low_counts,
        long=long,
        complete=data.observed() == span,
        seasonal=_show_season(y, count, period, strength),
        positive=data.total(data.columns.y <= 0) == 0,
        whole_numbers=whole_numbers,
    )
    return Prepared(data, kinds)


def _cleaned(data: Dataset, y: np.ndarray, seasons: Seasons, fills_gaps: np.ndarray) -> np.ndarray:
    """Return the matrix `y` cleaned, with expected values in the gaps of some of its series."""
    explained = np.zeros(y.shape, bool)
    for column in data.columns.exog.values():
        explained |= explanations.explained_by(aligned.right_aligned(data, column))
    clean = repair.cleaned(y, seasons.periods, explained)
    seen = ~np.isnan(y)
    gaps = ~seen & aligned.from_first(seen) & aligned.up_to_last(seen)
    return np.where(fills_gaps[:, None] & gaps, clean.expected, clean.y)


def _show_season(y: np.ndarray, count: np.ndarray, period: int, strength: np.ndarray) -> np.ndarray:
    """Tell which series, of `count` values, can teach a model a season in its states."""
    if period == 1:
        return np.zeros(len(y), bool)
    is_phase_seen = ~np.isnan(aligned.by_cycle(y, period)).all(axis=1)
    has_enough = is_phase_seen.all(axis=1) & (count >= 2 * period + _SPARE_VALUES)
    # On a series that seldom moves, such as a price, a season would learn only to repeat a late
    # jump. Such a series must show twice the strength that chance gives, (period - 1) / count.
    often_moves = aligned.median(np.abs(np.diff(y))) > 0
    beats_chance = strength * count > 2 * (period - 1)
    return has_enough & (often_moves | beats_chance)
