"""The quantiles of calibrated distributions at very many normal scores, as totals need them."""

from __future__ import annotations

import numpy as np

from jssm.distributions.demand import Units
from jssm.distributions.with_events import Ordinary

# A continuous quantile function is interpolated between its values at these scores.
_REACH, _NODES = 5.0, 81
# So many counts are tried at once.
_COUNTS = 8


def quantiles(ordinary: Ordinary, scores: np.ndarray) -> np.ndarray:
    """Return the quantiles of `(series, steps)` distributions, at a last axis of scores."""
    if isinstance(ordinary, Units):
        return _counts(ordinary, scores)
    from scipy.special import ndtr  # slow to import

    nodes = np.linspace(-_REACH, _REACH, _NODES)
    table = np.moveaxis(ordinary.quantile(ndtr(nodes)[:, None, None]), 0, -1)
    rises = np.diff(table, append=table[..., -1:])
    position = (scores.clip(-_REACH, _REACH) + _REACH) * ((_NODES - 1) / (2 * _REACH))
    below = position.astype(np.intp)
    position -= below
    below += np.arange(0, table.size, _NODES).reshape(*table.shape[:2], 1)
    return table.ravel().take(below) + position * rises.ravel().take(below)


def _counts(units: Units, scores: np.ndarray) -> np.ndarray:
    """Count, for each score, the values whose distribution function has a lower score."""
    from scipy.special import ndtr, ndtri  # slow to import

    flat = scores.reshape(-1, scores.shape[2])
    mean, size = (np.broadcast_to(x, scores.shape[:2]).reshape(-1, 1) for x in units)
    least = Units(mean, size).quantile(ndtr(flat.min(axis=1, keepdims=True)))
    highest, counts = flat.max(axis=1), np.zeros(flat.shape, np.int32)
    rows, tried = np.flatnonzero(np.isfinite(least[:, 0])), 0
    while len(rows) > 0:
        values = least[rows] + tried + np.arange(_COUNTS)
        borders = ndtri(Units(mean[rows], size[rows]).cdf(values))
        counts[rows] += (flat[rows, None] > borders[..., None]).sum(axis=1, dtype=np.int8)
        rows, tried = rows[borders[:, -1] < highest[rows]], tried + _COUNTS
    return (least + counts).reshape(scores.shape)
