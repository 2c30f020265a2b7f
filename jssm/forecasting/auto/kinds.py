"""What kind of series each is, which decides the models that it gets."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jssm.data import aligned, outages
from jssm.data.dataset import Dataset, similar_lengths
from jssm.forecasting.auto.cleaning import sifting
from jssm.forecasting.auto.cleaning.views import seldom_move
from jssm.forecasting.auto.seasons import Seasons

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
# Nor is it if its logs have this variance and this correlation from step to step, or if so many of
# its latest sales have faded. The models of demand follow the level too slowly for that.
WIDE_VARIANCE, _SMOOTH_CORRELATION = 1.0, 0.75
_SALES_IF_FADED = 6
# Over fewer cycles than this, a constant season would explain much of any series.
_CYCLES_FOR_STRENGTH = 4
# A season in the states needs two cycles of values, and this many more.
_SPARE_VALUES = 4
# A season is strong at this many times the strength that chance gives, (period - 1) / values.
_TIMES_CHANCE = 4
# A long series shows a sign of one at this `aligned.seasonal_agreement`. The signs that agree must
# also outnumber the others by this share of the values, or the season is too slight to matter.
_LEAST_AGREEMENT, _LEAST_SHARE_AGREEING = 1.5, 0.1

# A stepwise series must also seldom move in so many of its last steps.
_RECENT_STEPS = 24
# One that has risen so often, and has never fallen, is a running total.
_RISES_OF_TOTAL = 2

# A series is long if it has so many values, and so many horizons.
LONG = 150
_HORIZONS_IF_LONG = 7


class Kinds(NamedTuple):
    """What decides the models that a series gets. Each field has a flag for each series."""

    usable: np.ndarray  # finite, varying, and with enough values
    demand: np.ndarray  # often zero, or low counts
    periodic: np.ndarray  # the same, but with sales at only some phases of the season
    long: np.ndarray
    complete: np.ndarray  # without gaps, or with all of them filled
    seasonal: np.ndarray  # showing enough of the season that is in the states
    often_moves: np.ndarray  # unlike a price, which mostly stays as it is
    stepwise: np.ndarray  # staying exactly as it is at nearly every step, also of late
    positive: np.ndarray
    whole_numbers: np.ndarray  # none of which is negative


def kinds_of(given: Dataset, sifted: sifting.Sifted, finite: np.ndarray, seasons: Seasons) -> Kinds:
    """Return the kinds of cleaned series, whose gaps have not been filled."""
    data, period = sifted.data, seasons.in_states
    count, seen, whole_numbers = data.observed(), data.trimmed(), are_whole(given)
    usable = finite & given.varies(given.columns.y) & (count >= sifting.FEWEST_VALUES)
    fewest_if_long = max(LONG, _HORIZONS_IF_LONG * seasons.horizon)
    is_even = data.columns.times is None
    long = usable & (count >= fewest_if_long) & is_even
    demand, periodic, seasonal, often_moves, stepwise = np.zeros((5, len(data)), bool)
    for group in similar_lengths(seen.lengths[usable]):
        rows = np.flatnonzero(usable)[group]
        part = seen.subset(rows).repacked()
        y = aligned.right_aligned(part, part.columns.y)
        strength = aligned.seasonal_strength(y, period)
        typical_sale = aligned.median(np.where(y > 0, y, np.nan))
        unit = np.where(whole_numbers[rows], 1, typical_sale / _UNITS_IN_A_SALE)
        are_sales = _are_sales(y, whole_numbers[rows], unit)
        is_periodic = are_sales & _nearly_periodic(y, period, strength) & is_even
        demand[rows], periodic[rows] = are_sales & ~is_periodic & ~_wander(y, unit), is_periodic
        often_moves[rows] = aligned.median(np.abs(np.diff(y))) > 0
        stepwise[rows] = _are_stepwise(y)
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
        stepwise=stepwise & ~seasonal & ~demand,
        positive=data.total(data.columns.y <= 0) == 0,
        whole_numbers=whole_numbers,
    )


def _are_sales(y: np.ndarray, whole_numbers: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Tell which series are low counts or often zero, and vary from step to step as sales do."""
    # The later half decides, since a series may have grown far from its early zeros.
    is_later = 2 * (~np.isnan(y)).cumsum(axis=1) > aligned.observed(y)[:, None]
    later = np.where(is_later, y, np.nan)
    is_low = whole_numbers & (aligned.median(later) <= LOW_COUNT)
    often_zero = (later == 0).sum(axis=1) >= SHARE_OF_ZEROS * aligned.observed(later)
    # If single units sell at random, the changes have the variance 2 * mean * unit.
    changes = np.diff(y)
    by_chance = 2 * unit * np.nansum(aligned.with_gaps_of(changes, y[:, 1:]), axis=1)
    is_noisy = np.nansum(changes**2, axis=1) + 2 * unit**2 > _LEAST_NOISE * by_chance
    return ~(y < 0).any(axis=1) & (is_low | often_zero) & is_noisy


def _wander(y: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Tell in which series the level moves by great factors, as in an epidemic or a life cycle."""
    logs = aligned.centred(np.log1p(np.abs(y) / unit[:, None]))
    changes = np.diff(logs)
    variance = np.nansum(logs**2, axis=1) / np.maximum(aligned.observed(logs), 1)
    of_changes = np.nansum(changes**2, axis=1) / np.maximum(aligned.observed(changes), 1)
    is_smooth = of_changes < 2 * (1 - _SMOOTH_CORRELATION) * variance
    return ((variance > WIDE_VARIANCE) & is_smooth) | outages.have_faded(y, _SALES_IF_FADED)


def _nearly_periodic(y: np.ndarray, period: int, strength: np.ndarray) -> np.ndarray:
    """Tell in which series of sales a constant season explains most of what chance would not."""
    count = aligned.observed(y)
    by_chance = period / count
    shows_it = (count >= 2 * period) & ((y > 0).sum(axis=1) >= _FEWEST_PERIODIC_SALES)
    return shows_it & (strength - by_chance >= _NEARLY_PERIODIC * (1 - by_chance))


def _are_stepwise(y: np.ndarray) -> np.ndarray:
    """Tell which series seldom move, and are not running totals, whose rises make a drift."""
    changes = np.diff(y)
    is_total = ((changes > 0).sum(axis=1) >= _RISES_OF_TOTAL) & ~(changes < 0).any(axis=1)
    return seldom_move(y) & seldom_move(y[:, -_RECENT_STEPS:]) & ~is_total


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
    least = np.maximum(_LEAST_AGREEMENT, _LEAST_SHARE_AGREEING * np.sqrt(count))
    is_possible = ~is_long | (aligned.seasonal_agreement(y, period) > least)
    shows_it = is_periodic | (has_enough & (is_strong | (often_moves & is_possible)))
    return is_phase_seen.all(axis=1) & shows_it


def are_whole(data: Dataset) -> np.ndarray:
    """Tell which series hold only whole numbers that are not negative."""
    y = data.columns.y
    has_fraction = np.abs(y - np.rint(np.nan_to_num(y))) > 0
    return data.total((y < 0) | has_fraction) == 0
