"""The part of each series that `auto` fits, and what it knows of that part before any fit."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from jssm.data.dataset import Dataset, similar_lengths
from jssm.forecasting.auto import aligned
from jssm.forecasting.auto.cleaning import closures, sifting
from jssm.forecasting.auto.cleaning.risks import Risks
from jssm.forecasting.auto.cleaning.views import is_year_of_days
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
# Days get more years, since one day says little of its time of year.
YEARS_OF_DAYS = 20
# Gaps lengthen the steps that are fitted, by this factor at most.
_MOST_STRETCH = 2
# Closed steps are found in more steps than are fitted, since a holiday must have come often.
_STEPS_FOR_CLOSURES = 2**16

# Leading zeros precede a launch if their chance, at the later rate of zeros, is below this.
LAUNCH_CHANCE = 0.01
# There must also be this many later values, and under this share of them may be zeros.
_FEWEST_AFTER_LAUNCH = 3
_MOST_ZEROS_AFTER_LAUNCH = 1 / 4

# A series is demand if it holds whole numbers whose median is at most this, or if zeros are the
# share below of its values.
LOW_COUNT = 2
SHARE_OF_ZEROS = 0.08
# But it is not if a constant season explains this share, as for sales on Saturdays alone.
_NEARLY_PERIODIC = 0.8
_FEWEST_PERIODIC_SALES = 3
# Nor is it if its changes have under this share of the variance that chance would give them, as
# those of a running total have.
_LEAST_NOISE = 0.25
# For that, a typical sale of a fractional amount counts as so many units.
_UNITS_IN_A_SALE = 5
# The closed steps of demand are left out if so many values remain. That gives one origin.
_FEWEST_OPEN = 4
# Over fewer cycles than this, a constant season would explain much of any series.
_CYCLES_FOR_STRENGTH = 4
# A season in the states needs two cycles of values, and this many more.
_SPARE_VALUES = 4
# A season is strong at this many times the strength that chance gives, (period - 1) / values.
_TIMES_CHANCE = 4
# A long series shows a sign of one at this `aligned.seasonal_agreement`.
_LEAST_AGREEMENT = 1.5

# A series is long if it has so many values, and so many horizons.
LONG = 150
_HORIZONS_IF_LONG = 7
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
    demand: np.ndarray  # often zero, or low counts
    periodic: np.ndarray  # the same, but with sales at only some phases of the season
    long: np.ndarray
    complete: np.ndarray  # without gaps, or with all of them filled
    seasonal: np.ndarray  # showing enough of the season that is in the states
    often_moves: np.ndarray  # unlike a price, which mostly stays as it is
    positive: np.ndarray
    whole_numbers: np.ndarray  # none of which is negative


class Prepared(NamedTuple):
    """Series that are ready to be fitted."""

    data: Dataset
    kinds: Kinds
    trusted: np.ndarray  # a packed column: the values that forecasts are judged by
    risks: Risks


def prepared(data: Dataset, seasons: Seasons) -> Prepared:
    """Return the recent part of each series, without outages, spikes, shifts or short gaps."""
    given, sifted = recent_and_sifted(data, seasons)
    kinds = _kinds(given, sifted, are_finite(data), seasons)

    seen = sifted.data.trimmed()
    fills_gaps = kinds.long & ~kinds.demand & (seen.observed() >= (1 - _MOST_FILLED) * seen.lengths)
    y, places = sifted.data.columns.y.copy(), seen.subset(np.flatnonzero(fills_gaps)).places()
    y[places] = np.where(np.isnan(y[places]), sifted.expected[places], y[places])
    data = without_closed(given.with_y(y), sifted.by_season, kinds.demand)
    kinds = kinds._replace(
        complete=data.observed() == seen.lengths, positive=data.total(y <= 0) == 0
    )
    return Prepared(data, kinds, sifted.trusted & ~sifted.by_season, sifted.risks)


def without_closed(data: Dataset, is_closed: np.ndarray, series: np.ndarray) -> Dataset:
    """Return the data with gaps at some series' closed steps, whose zeros would lower a mean."""
    when_open = np.where(is_closed, np.nan, data.columns.y)
    is_enough = (data.total(~np.isnan(when_open)) >= _FEWEST_OPEN) & data.varies(when_open)
    chosen = np.repeat(series & is_enough, data.lengths)
    return data.with_y(np.where(chosen, when_open, data.columns.y))


def recent_and_sifted(data: Dataset, seasons: Seasons) -> tuple[Dataset, sifting.Sifted]:
    """Return the steps of each series that are fitted, as they were given and after cleaning."""
    recent = _since_launch(_latest_steps(data, window(data, seasons)))
    within_whole = dataclasses.replace(recent, skipped=data.lengths - recent.lengths)
    return recent, sifting.sifted(recent, seasons.periods, closed(data, within_whole, seasons))


def closed(data: Dataset, steps: Dataset, seasons: Seasons) -> closures.Closed:
    """Tell which of some steps are closed. They count from the first step of the whole `data`."""
    past = _since_launch(_latest_steps(data, _STEPS_FOR_CLOSURES))
    steps = dataclasses.replace(steps, skipped=steps.skipped - (data.lengths - past.lengths))
    return closures.closed(past, steps, seasons.periods)


def are_finite(data: Dataset) -> np.ndarray:
    """Tell which series hold no infinite value."""
    return data.total(np.isinf(data.columns.y)) == 0


def are_whole(data: Dataset) -> np.ndarray:
    """Tell which series hold only whole numbers that are not negative."""
    y = data.columns.y
    has_fraction = np.abs(y - np.rint(np.nan_to_num(y))) > 0
    return data.total((y < 0) | has_fraction) == 0


def window(data: Dataset, seasons: Seasons) -> int:
    """Return the usual number of steps of a series that are fitted."""
    cycles = _CYCLES_WITH_HOLIDAYS if hourly_holidays(data) else _CYCLES
    if is_year_of_days(seasons.longest):
        cycles = YEARS_OF_DAYS
    steps = max(cycles * seasons.longest, _FEWEST_HORIZONS * seasons.horizon)
    return int(np.clip(steps, FEWEST_STEPS, _MOST_STEPS))


def _latest_steps(data: Dataset, window: int) -> Dataset:
    """Return `window` steps up to each series' last value, and any gap after it.

    Where those have more gaps than can be filled, earlier steps make up for them.
    """
    observed_rows = np.append(np.flatnonzero(~np.isnan(data.columns.y)), len(data.columns.y))
    stop = data.first + data.lengths
    begin, end = np.searchsorted(observed_rows, [data.first, stop])
    after_last = observed_rows[end - 1] + 1
    first = np.clip(
        end - round((1 - _MOST_FILLED) * window),
        np.searchsorted(observed_rows, after_last - _MOST_STRETCH * window),
        np.searchsorted(observed_rows, after_last - window),
    )
    start = observed_rows[np.maximum(first, begin)]
    return data.tail(np.where(end > begin, stop - start, data.lengths))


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


def _kinds(given: Dataset, sifted: sifting.Sifted, finite: np.ndarray, seasons: Seasons) -> Kinds:
    """Return the kinds of cleaned series, whose gaps have not been filled."""
    data, period = sifted.data, seasons.in_states
    count, seen, whole_numbers = data.observed(), data.trimmed(), are_whole(given)
    usable = finite & data.varies(data.columns.y) & (count >= sifting.FEWEST_VALUES)
    fewest_if_long = max(LONG, _HORIZONS_IF_LONG * seasons.horizon)
    is_even = data.columns.times is None
    long = usable & (count >= fewest_if_long) & is_even
    demand, periodic, seasonal, often_moves = np.zeros((4, len(data)), bool)
    for group in similar_lengths(seen.lengths[usable]):
        rows = np.flatnonzero(usable)[group]
        part = seen.subset(rows).repacked()
        y = aligned.right_aligned(part, part.columns.y)
        strength = aligned.seasonal_strength(y, period)
        are_sales = _are_demand(y, whole_numbers[rows])
        is_periodic = are_sales & _nearly_periodic(y, period, strength) & is_even
        demand[rows], periodic[rows] = are_sales & ~is_periodic, is_periodic
        often_moves[rows] = aligned.median(np.abs(np.diff(y))) > 0
        seasonal[rows] = _show_season(
            y, period, strength, is_periodic, long[rows], often_moves[rows]
        )
    return Kinds(
        usable=usable,
        demand=demand,
        periodic=periodic,
        long=long,
        complete=count == seen.lengths,
        # A season in the states counts steps, and so cannot follow a change of the clock.
        seasonal=seasonal & ~demand & ~_has_clock_changes(data),
        often_moves=often_moves,
        positive=data.total(data.columns.y <= 0) == 0,
        whole_numbers=whole_numbers,
    )


def _are_demand(y: np.ndarray, whole_numbers: np.ndarray) -> np.ndarray:
    """Tell which series are low counts or often zero, and vary from step to step as sales do."""
    # The later half decides, since a series may have grown far from its early zeros.
    is_later = 2 * (~np.isnan(y)).cumsum(axis=1) > aligned.observed(y)[:, None]
    later = np.where(is_later, y, np.nan)
    is_low = whole_numbers & (aligned.median(later) <= LOW_COUNT)
    often_zero = (later == 0).sum(axis=1) >= SHARE_OF_ZEROS * aligned.observed(later)
    # If single units sell at random, the changes have the variance 2 * mean * unit.
    unit = np.where(whole_numbers, 1, aligned.median(np.where(y > 0, y, np.nan)) / _UNITS_IN_A_SALE)
    changes = np.diff(y)
    by_chance = 2 * unit * np.nansum(aligned.with_gaps_of(changes, y[:, 1:]), axis=1)
    is_noisy = np.nansum(changes**2, axis=1) + 2 * unit**2 > _LEAST_NOISE * by_chance
    return ~(y < 0).any(axis=1) & (is_low | often_zero) & is_noisy


def _nearly_periodic(y: np.ndarray, period: int, strength: np.ndarray) -> np.ndarray:
    """Tell in which series of sales a constant season explains most of what chance would not."""
    count = aligned.observed(y)
    by_chance = period / count
    shows_it = (count >= 2 * period) & ((y > 0).sum(axis=1) >= _FEWEST_PERIODIC_SALES)
    return shows_it & (strength - by_chance >= _NEARLY_PERIODIC * (1 - by_chance))


def _has_clock_changes(data: Dataset) -> np.ndarray:
    """Tell which series have a local clock that changes within a year of their end."""
    labels = data.labels
    if labels is None or not labels.has_local_clock:
        return np.zeros(len(data), bool)
    ends = labels.times(np.arange(len(data)), data.lengths)
    stamps = ends[:, None] + np.arange(-365, 366, 20).astype("m8[D]")
    leads = labels.wall_clock(stamps) - stamps
    return leads.max(axis=1) > leads.min(axis=1)


def _show_season(
    y: np.ndarray,
    period: int,
    strength: np.ndarray,
    is_periodic: np.ndarray,
    is_long: np.ndarray,
    often_moves: np.ndarray,
) -> np.ndarray:
    """Tell which series can teach a model a season in its states."""
    if period == 1:
        return np.zeros(len(y), bool)
    count, is_phase_seen = aligned.observed(y), ~np.isnan(aligned.by_cycle(y, period)).all(axis=1)
    has_enough = count >= 2 * period + _SPARE_VALUES
    is_strong = strength * count > _TIMES_CHANCE * (period - 1)
    is_strong &= count >= _CYCLES_FOR_STRENGTH * period
    # A long series would show some sign of a season if it had one, and its seasonal fits are slow.
    # On a series that seldom moves, a season would learn only to repeat a late jump.
    is_possible = ~is_long | (aligned.seasonal_agreement(y, period) > _LEAST_AGREEMENT)
    shows_it = is_periodic | (has_enough & (is_strong | (often_moves & is_possible)))
    return is_phase_seen.all(axis=1) & shows_it
