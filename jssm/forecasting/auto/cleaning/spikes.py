"""Values that lie far from their neighbours and their season."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from jssm.data import aligned
from jssm.forecasting.auto.cleaning.views import (
    LEVEL_RADIUS,
    View,
    recurs,
    robust_scores,
    seldom_move,
    smaller,
)

# A value is a spike if its score passes this.
SPIKE = 6.0
# An earlier jump is like a later one if it has over this share of its score.
_LIKE_SHARE = 0.25


def find_spikes(plain: View, logs: View, lags: Sequence[float]) -> np.ndarray:
    """Tell which values lie far from their series' level and season."""

    def distance_from_level(view: View) -> np.ndarray:
        # A change holds the noise of two steps.
        return robust_scores(view.adjusted - view.level, usual=view.changes / math.sqrt(2))

    scores = smaller(distance_from_level(plain), distance_from_level(logs))
    is_flat = seldom_move(plain.adjusted)
    scores[is_flat] = _scores_if_flat(plain.adjusted[is_flat], plain.level[is_flat])
    spikes = (np.abs(scores) > SPIKE) & ~recurs(scores, lags)
    last, steps = aligned.last_observed(plain.adjusted), np.arange(scores.shape[1])
    # The running median cannot yet follow a new level that has only a few values.
    for count in range(2, LEVEL_RADIUS + 1):
        spikes &= ~(_ends_at_new_level(plain, last, count) & (steps > last - count))
    last_score = np.take_along_axis(scores, last, axis=1)
    return spikes & ~((steps == last) & _jumps_mostly_last(plain, steps < last, last_score))


def _scores_if_flat(y: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Return the scores of series that seldom move, and so show no noise to be measured by.

    The level's greatest size takes the place of a standard deviation.
    """
    size = np.abs(level).max(axis=1, keepdims=True)
    return np.nan_to_num((y - level) / np.where(size > 0, size, np.inf))


def _ends_at_new_level(view: View, last: np.ndarray, count: int) -> np.ndarray:
    """Tell which series' last `count` values all lie about as far to one side of those before."""
    steps = np.maximum(last + np.arange(-count - LEVEL_RADIUS, 1), 0)
    values = np.take_along_axis(view.adjusted, steps, axis=1)
    jumps = values[:, -count:] - aligned.median(values[:, :-count])[:, None]
    upward = jumps * np.sign(jumps[:, -1:])
    return upward.min(axis=1, keepdims=True) > upward.max(axis=1, keepdims=True) / 3


def _jumps_mostly_last(view: View, is_earlier: np.ndarray, last_score: np.ndarray) -> np.ndarray:
    """Tell which series have had jumps somewhat like their last one, and kept most of them."""
    sizes = np.abs(robust_scores(view.changes, usual=view.changes))
    is_jump = is_earlier & (sizes > np.maximum(SPIKE / 2, _LIKE_SHARE * np.abs(last_score)))
    # A spike makes two jumps, of which the one undoes the other.
    with np.errstate(divide="ignore", invalid="ignore"):
        is_undone = np.roll(view.changes, -1, axis=1) / view.changes < -0.5
        undoes = np.roll(view.changes, 1, axis=1) / view.changes < -0.5
    lasted = (is_jump & ~is_undone & ~undoes).sum(axis=1, keepdims=True)
    return lasted > (is_jump & is_undone).sum(axis=1, keepdims=True)
