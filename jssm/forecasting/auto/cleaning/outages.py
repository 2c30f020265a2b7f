"""Zeros that stand for a time without sales or readings, and not for a low level."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jssm.forecasting.auto import aligned
from jssm.forecasting.auto.aligned import median
from jssm.forecasting.auto.cleaning.spikes import SPIKE
from jssm.forecasting.auto.cleaning.views import (
    step_changes,
)

# Zeros can be an outage only if they are under this share of a series' values.
_MOST_ZEROS = 1 / 4


def find_outages(y: np.ndarray, periods: Sequence[float]) -> np.ndarray:
    """Tell where a series that keeps well above zero had a run of zeros, which has ended."""
    is_zero = y == 0
    others = np.where(is_zero, np.nan, y)
    keeps_above_zero = median(others) > SPIKE * median(np.abs(step_changes(others)))
    has_few_zeros = is_zero.sum(axis=1) < _MOST_ZEROS * np.isfinite(y).sum(axis=1)
    has_ended = aligned.up_to_last(y > 0)
    outages = is_zero & has_ended & (keeps_above_zero & has_few_zeros)[:, None]
    for period in periods:
        outages &= ~_usually_zero(y, round(period))
    return outages


def _usually_zero(y: np.ndarray, period: int) -> np.ndarray:
    """Tell at which steps' phases over half of the values are zero, and at least two."""
    cycles = aligned.by_cycle(y, period)
    zeros, values = (cycles == 0).sum(axis=1), (~np.isnan(cycles)).sum(axis=1)
    by_phase = (zeros >= 2) & (2 * zeros > values)
    return by_phase[:, np.arange(y.shape[1]) % period]
