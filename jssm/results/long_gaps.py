"""Smoothing the series whose variances grow vast in a long gap.

The usual smoother takes a variance as P - P N P. Its relative error is about eps times the squared
ratio of the widest prediction to the narrowest, and a trend's variance grows as the cube of a gap.
The square-root smoother subtracts nothing. It is slower, so only such series take it.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable

import jax
import numpy as np

from jssm.analysis import decomposition
from jssm.data.dataset import Dataset
from jssm.results.fitted import Fitted
from jssm.typing import PyTree

_LONG_GAP = 20  # even steps; a series with none so long is spared the check


def smoothed(fit: Fitted, function: Callable[..., PyTree], *static: Hashable) -> PyTree:
    """Do as `Mapper.over_past` does, for a function whose last argument is the smoother's form."""
    found = fit.mapper.over_past(function, static=static)
    rows = _rows_that_lose_digits(fit)
    if len(rows):
        exact = fit.subset(rows).mapper.over_past(function, static=(*static, "sqrt"))
        for whole, part in zip(jax.tree.leaves(found), jax.tree.leaves(exact), strict=True):
            whole[rows, : part.shape[1]] = part
    return found


def _rows_that_lose_digits(fit: Fitted) -> np.ndarray:
    rows = np.flatnonzero(_may_have_long_gap(fit.history.whole) & ~fit.estimate.failed)
    if len(rows) == 0 or fit.model.traits.has_regimes:
        return rows[:0]
    ratios = fit.subset(rows).mapper.over_past(decomposition.range_of_variances, timed=False)
    # Up to this ratio, a third of the digits are left.
    return rows[ratios > np.finfo(fit.settings.dtype).eps ** (-1 / 3)]


def _may_have_long_gap(data: Dataset) -> np.ndarray:
    """Tell which series have uneven times, or a long run of steps that each lack some value."""
    if data.columns.times is not None:
        return np.ones(len(data), bool)
    is_lacking = np.isnan(data.columns.y).reshape(-1, data.outputs).any(1)
    places = np.arange(len(is_lacking))
    run_lengths = places - np.maximum.accumulate(np.where(is_lacking, -1, places))
    return data.total(run_lengths >= _LONG_GAP) > 0
