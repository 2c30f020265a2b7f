"""Values that lie far from their neighbours and their season."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from jssm.forecasting.auto import aligned
from jssm.forecasting.auto.cleaning.views import (
    View,
    recurs,
    robust_scores,
    smaller,
)

# A value is a spike if its score passes this.
SPIKE = 6.0


def find_spikes(plain: View, logs: View, lags: Sequence[float]) -> np.ndarray:
    """Tell which values lie far from their series' level and season."""

    def distance_from_level(view: View) -> np.ndarray:
        # A change holds the noise of two steps.
        return robust_scores(view.adjusted - view.level, usual=view.changes / math.sqrt(2))

    scores = smaller(distance_from_level(plain), distance_from_level(logs))
    spikes = (np.abs(scores) > SPIKE) & ~recurs(scores, lags)
    # If the last two values lie far out on one side, a new level has more likely begun. Those two
    # then stay, and so does the one before them.
    last = aligned.last_observed(plain.adjusted)
    last_score = np.take_along_axis(scores, last, axis=1)
    previous_score = np.take_along_axis(scores, last - 1, axis=1)
    begins_a_level = last_score * previous_score > SPIKE**2 / 2
    return spikes & ~(begins_a_level & (np.arange(scores.shape[1]) >= last - 2))
