"""The steps at which a regressor may explain what would otherwise be cleaned away."""

from __future__ import annotations

import numpy as np

from jssm.data.aligned import median, step_changes
from jssm.forecasting.auto.cleaning.views import running_median

# A regressor stands out where a change or a deviation is this many times the median one.
_UNUSUAL_MULTIPLE = 4
# Its deviations are from its median, and from that of so many steps on each side.
_REGRESSOR_RADIUS = 7
# It explains nothing if it jumps as often as once in this many steps.
_FREQUENT_JUMPS = 5


def explained_by(regressor: np.ndarray) -> np.ndarray:
    """Tell where a regressor stands out or jumps, and so may explain a spike or a shift.

    One that jumps all the time explains none, since its effects are then the series' usual noise.
    """

    def stand_out(deviations: np.ndarray) -> np.ndarray:
        sizes = np.abs(deviations)
        return sizes > _UNUSUAL_MULTIPLE * median(sizes)[:, None]

    nearby = running_median(regressor, _REGRESSOR_RADIUS, _REGRESSOR_RADIUS)
    jumps = stand_out(step_changes(regressor))
    is_far = stand_out(regressor - nearby) | stand_out(regressor - median(regressor)[:, None])
    jumps_seldom = _FREQUENT_JUMPS * jumps.sum(axis=1) < np.isfinite(regressor).sum(axis=1)
    return (jumps | is_far) & jumps_seldom[:, None]
