"""Spikes that last several steps, as a promotion or a stuck sensor does.

A burst leaves its series' level in one step, and comes back in one step. A flood that ebbs slowly
is none, since the models can follow that.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jssm.data import aligned
from jssm.data.aligned import step_changes
from jssm.forecasting.auto.cleaning import spikes
from jssm.forecasting.auto.cleaning.views import (
    LEVEL_RADIUS,
    View,
    recurs,
    robust_scores,
    seldom_move,
    smaller,
)

# A burst has at most so many steps, and at most this share of its series' values.
LONGEST = 15
_LARGEST_SHARE = 0.1
# A series whose runs fill more than this share of it has two levels, and no bursts.
_LARGEST_TOTAL = 1 / 3
# On the way from the level to a burst's height, its values lie beyond the first of these shares,
# and the values on each side of it before the second.
_UP, _DOWN = 2 / 3, 1 / 3
# A run at a series' end is a burst only after this many earlier ones of like height.
_FEWEST_EARLIER = 2


class Runs(NamedTuple):
    """Runs of values that begin with a sudden move from the level. An entry is one run."""

    rows: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray
    heights: np.ndarray  # above the level before them
    has_ended: np.ndarray  # Otherwise it lasts up to its series' end.

    @classmethod
    def of(cls, plain: View, logs: View, lags: Sequence[float]) -> Runs:
        """Return the short runs that end as suddenly as they begin, or that have not ended."""
        y = aligned.carried_over_gaps(plain.adjusted)
        changes = step_changes(y)
        log_changes = step_changes(aligned.carried_over_gaps(logs.adjusted))
        scores = smaller(
            robust_scores(changes, plain.changes), robust_scores(log_changes, logs.changes)
        )
        # In a series that seldom moves, every move is sudden, and one step makes a burst.
        is_flat = seldom_move(plain.adjusted)
        scores[is_flat] = 2 * spikes.SPIKE * np.sign(np.nan_to_num(changes[is_flat]))
        rows, starts = np.nonzero((np.abs(scores) > spikes.SPIKE) & ~recurs(scores, lags))

        def values_at(offsets: np.ndarray) -> np.ndarray:
            steps = starts[:, None] + offsets
            is_inside = (steps >= 0) & (steps < y.shape[1])
            return np.where(is_inside, y[rows[:, None], steps * is_inside], np.nan)

        # This window is so long that an earlier burst cannot pass for the level.
        level = aligned.median(values_at(np.arange(-2 * LONGEST - 1, 0)))
        heights = y[rows, starts] - level
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = (values_at(np.arange(-1, LONGEST + 1)) - level[:, None]) / heights[:, None]
        before, onward = shares[:, 0], shares[:, 1:]
        lengths = np.logical_and.accumulate(onward > _UP, axis=1)[:, :LONGEST].sum(axis=1)
        has_ended = np.abs(onward[np.arange(len(rows)), lengths]) < _DOWN
        reaches_end = starts + lengths - 1 == aligned.last_observed(y)[rows, 0]
        is_short = lengths <= _LARGEST_SHARE * aligned.observed(y)[rows]
        is_long_enough = (lengths > 1) | is_flat[rows]
        kept = (np.abs(before) < _DOWN) & is_short & (has_ended & is_long_enough | reaches_end)
        # A season that slips or changes its shape makes lesser runs than its own swing.
        kept &= np.abs(heights) > np.ptp(plain.season, axis=1)[rows]
        totals = np.bincount(rows[kept], lengths[kept], minlength=len(y))
        kept &= (totals <= _LARGEST_TOTAL * aligned.observed(y))[rows]
        return cls._make(x[kept] for x in (rows, starts, lengths, heights, has_ended))

    def steps(self, chosen: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Flag the steps of the `chosen` runs, in a matrix of series."""
        runs, offsets = np.nonzero(chosen[:, None] & (np.arange(LONGEST) < self.lengths[:, None]))
        flags = np.zeros(shape, bool)
        flags[self.rows[runs], self.starts[runs] + offsets] = True
        return flags

    def are_present_bursts(self, earlier: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """Tell which unended runs are like the `earlier` spikes and bursts of their series.

        `excess` is each value's distance from the level. A run that has lasted twice as long as any
        of those, and `LEVEL_RADIUS` steps longer, is no longer like them.
        """
        found = np.zeros(len(self.rows), bool)
        for run in np.flatnonzero(~self.has_ended):
            past = np.s_[self.rows[run], : self.starts[run]]
            is_like = earlier[past] & (excess[past] / self.heights[run] > 1 / 2)
            is_like = is_like[~np.isnan(excess[past])]
            edges = np.flatnonzero(np.diff(is_like, prepend=False, append=False))
            lengths = edges[1::2] - edges[::2]
            if len(lengths) >= _FEWEST_EARLIER:
                longest = lengths.max()
                found[run] = self.lengths[run] <= longest + max(longest, LEVEL_RADIUS)
        return found
