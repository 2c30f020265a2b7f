"""Zeros that stand for a time without sales or readings, and not for a low level.

A stock-out is such an outage, and so is a meter that fails for one step.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jssm.data import aligned
from jssm.data.aligned import median, step_changes

# A series keeps above zero if its other values lie so many of their usual changes above it.
_CHANGES_ABOVE_ZERO = 6.0
_FEWEST_CHANGES = 8
# A series is sparse if zeros are this share of it.
_SPARSE_SHARE = 1 / 3
# A run of zeros is an outage if the series had under this chance of holding one so long.
CHANCE = 0.001
# A season needs this many zeros, each a cycle after another one, to explain them.
_FEWEST_REPEATS = 2
# Sales have faded if the latest are under this share of the mean sale. Before the zeros at a
# series' end, so many such sales show it.
_FADED = 0.2
_SALES_BEFORE_END = 2


def find_outages(y: np.ndarray, periods: Sequence[float]) -> np.ndarray:
    """Tell which zeros the series' other values make improbable, unless a season explains them."""
    never_negative = ~(y < 0).any(axis=1, keepdims=True)
    outages = (_in_long_runs(y) | (y == 0) & _keeps_above_zero(y)[:, None]) & never_negative
    # After sales have dwindled, the last zeros are the level itself.
    outages &= aligned.up_to_last(y > 0) | ~have_faded(y, _SALES_BEFORE_END)[:, None]
    for period in periods:
        outages &= ~_are_seasonal(outages, ~np.isnan(y), round(period))
    return outages


def have_faded(y: np.ndarray, sales: int) -> np.ndarray:
    """Tell in which series the last so many values above zero are all far below the mean sale."""
    is_sale = y > 0
    is_latest = is_sale & (is_sale[:, ::-1].cumsum(axis=1)[:, ::-1] <= sales)
    mean_sale = y.sum(axis=1, where=is_sale) / np.maximum(is_sale.sum(axis=1), 1)
    return y.max(axis=1, where=is_latest, initial=0) < _FADED * mean_sale


def has_off_season(y: np.ndarray, period: int) -> np.ndarray:
    """Tell which series have improbably long runs of zeros that come back with a period."""
    return _are_seasonal(_in_long_runs(y), ~np.isnan(y), period).sum(axis=1) > 0


def _in_long_runs(y: np.ndarray) -> np.ndarray:
    is_zero, is_other = y == 0, ~np.isnan(y) & (y != 0)
    lengths = run_lengths(is_zero, others_end=is_other)
    runs = (is_zero / np.maximum(lengths, 1)).sum(axis=1, keepdims=True)
    # After another value, a zero is as likely as it is anywhere outside an outage.
    zero_chance = np.minimum((runs + 0.5) / (is_other.sum(axis=1, keepdims=True) + 1), 1)
    return is_zero & (runs * zero_chance ** np.maximum(lengths - 1, 0) < CHANCE)


def _keeps_above_zero(y: np.ndarray) -> np.ndarray:
    """Tell in which series the other values lie too far above zero to reach it by chance."""
    is_other = ~np.isnan(y) & (y != 0)
    carried = aligned.carried_over_gaps(np.where(is_other, y, np.nan))
    changes = np.where(is_other, np.abs(step_changes(carried)), np.nan)
    # Among sparse sales of one item, most changes are zero. Their mean then tells more.
    mean_change = np.nansum(changes, axis=1) / np.maximum(aligned.observed(changes), 1)
    is_sparse = (y == 0).sum(axis=1) >= _SPARSE_SHARE * aligned.observed(y)
    usual_change = np.where(is_sparse, mean_change, median(changes))
    is_whole = (np.nan_to_num(y) % 1 == 0).all(axis=1)
    usual_change = np.maximum(usual_change, is_whole * 1.0)
    level = median(np.where(is_other, y, np.nan))
    has_enough = aligned.observed(changes) >= _FEWEST_CHANGES
    return has_enough & (level > _CHANGES_ABOVE_ZERO * usual_change)


def run_lengths(flags: np.ndarray, others_end: np.ndarray) -> np.ndarray:
    """Return, at each flag, how many its run holds. A run ends only at a step of `others_end`."""
    count, steps = flags.shape
    runs = others_end.cumsum(axis=1) + (steps + 1) * np.arange(count)[:, None]
    return np.where(flags, np.bincount(runs.ravel(), flags.ravel())[runs], 0)


def run_ages(flags: np.ndarray, others_end: np.ndarray) -> np.ndarray:
    """Return, at each step, how many flags there have been since the last step of `others_end`."""
    so_far = flags.cumsum(axis=1)
    return so_far - np.maximum.accumulate(np.where(others_end, so_far, 0), axis=1)


def _are_seasonal(zeros: np.ndarray, seen: np.ndarray, period: int) -> np.ndarray:
    """Tell which zeros lie at phases where they are the rule, as the nights of a solar panel do.

    The series' zeros must also repeat from cycle to cycle, at least half way from the share that
    chance gives to all of them. Runs that are a whole cycle long say nothing of phases.
    """
    zeros = zeros & (run_lengths(zeros, others_end=seen & ~zeros) < period)
    both_seen = seen[:, period:] & seen[:, :-period]
    later, earlier = zeros[:, period:] & both_seen, zeros[:, :-period] & both_seen
    repeats = (later & earlier).sum(axis=1)
    share_repeated = 2 * repeats / np.maximum(later.sum(axis=1) + earlier.sum(axis=1), 1)
    by_chance = zeros.sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
    has_season = (repeats >= _FEWEST_REPEATS) & (share_repeated > (1 + by_chance) / 2)

    cycles = aligned.by_cycle(np.where(seen, zeros, np.nan), period)
    is_rule = 2 * np.nansum(cycles, axis=1) >= (~np.isnan(cycles)).sum(axis=1)
    return zeros & has_season[:, None] & is_rule[:, np.arange(zeros.shape[1]) % period]
