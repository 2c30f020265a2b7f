"""The distribution function of y for a normal signal, from tables of y at some signals.

It is an average over the signal. With little noise that averages a step, which no grid resolves.
The roles are then swapped: at each quantile of the noise, y passes a value at one signal, and the
probability of a lower signal is averaged over the noise.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from jssm.models.families.users.supports import Support
from jssm.models.families.users.table import TOLERANCE, Table, normal_weights

Cdf = Callable[[np.ndarray], np.ndarray]  # from a value for each element, to its probability

NODES = np.linspace(-6, 6, 49)  # standard normal values, for the signal and for the noise
_WEIGHTS = normal_weights(NODES)
# A probability that jumps by this much from one signal to the next is too steep for that grid.
_STEEP = 0.45
_LEAST_TAIL = 1e-18


def cdf_of(tables: Table, support: Support) -> Cdf:
    """Return the distribution functions, from tables whose axes are `(elements, NODES)`.

    One is NaN if the density does not integrate to 1 at the signals that matter.
    """
    from scipy.special import ndtr  # slow to import

    is_sound = tables.is_sound @ _WEIGHTS > 1 - TOLERANCE
    places, scores = np.nan_to_num(tables.places), _normal_scores(np.nan_to_num(tables.cells))
    rest = 1 - np.nan_to_num(tables.zero_chance)
    of_rest = rest @ _WEIGHTS

    # For the average over the noise, the signals are put in the order in which y rises.
    quantiles = _interpolate(np.broadcast_to(NODES, (*rest.shape, len(NODES))), scores, places)
    medians = quantiles[..., len(NODES) // 2]
    rises = (medians[:, -1] >= medians[:, 0])[:, None]
    quantiles = np.where(rises[..., None], quantiles, quantiles[:, ::-1])
    by_noise = np.maximum.accumulate(quantiles, axis=1).swapaxes(1, 2).copy()
    signal_nodes = np.broadcast_to(NODES, by_noise.shape).copy()
    # Of the chance that y is no count of zero, this is the share up to each signal.
    rest_in_order = np.where(rises, rest, rest[:, ::-1])
    between = np.diff(ndtr(NODES)) * (rest_in_order[:, 1:] + rest_in_order[:, :-1])
    shares = np.pad(between.cumsum(1), ((0, 0), (1, 0))) / between.sum(1, keepdims=True)
    signal_chances = np.broadcast_to(ndtr(NODES), shares.shape).copy()

    def cdf(y: np.ndarray) -> np.ndarray:
        place = np.log(y + 1) if support.is_discrete else support.link(y)
        place = np.broadcast_to(place[:, None, None], (*rest.shape, 1))
        given_signal = ndtr(_interpolate(place, places, scores)[..., 0])
        below = (rest * given_signal) @ _WEIGHTS

        jumps = np.abs(np.diff(given_signal))
        is_one_step = (jumps.max(1) > _STEEP) & (jumps.sum(1) < 1 + TOLERANCE)
        if is_one_step.any():
            crossings = _interpolate(place, by_noise, signal_nodes)[..., 0]
            given_noise = _interpolate(ndtr(crossings), signal_chances, shares)
            below = np.where(is_one_step, of_rest * (given_noise @ _WEIGHTS), below)
        return np.where(is_sound, 1 - of_rest + below, np.nan)

    return cdf


def quantile(cdf: Cdf, support: Support, probability: np.ndarray) -> np.ndarray:
    """Return the least value at which each distribution function reaches its probability."""
    lowest, highest = support.limits(np.finfo(float))
    unit = 1e-100  # Halving asinh(place / unit) gives a place of any size to the same precision.
    if support.is_discrete:
        lowest, unit = -1.0, 1.0  # That place stands for a count of zero.

    def value_at(x: np.ndarray) -> np.ndarray:
        return support.inverse_link(unit * np.sinh(x))

    first, last = math.asinh(lowest / unit), math.asinh(highest / unit)
    low, high = np.full_like(probability, first), np.full_like(probability, last)
    for _ in range(56):
        middle = (low + high) / 2
        is_reached = cdf(value_at(middle)) >= probability
        low, high = np.where(is_reached, low, middle), np.where(is_reached, middle, high)
        if support.is_discrete:  # The search ends once the next lower count has fallen short.
            too_low = np.where(low > first, value_at(low), -1)
            if (too_low + 1 == value_at(high)).all():
                break
    value = np.where(high < last, value_at(high), support.ends[1])
    return np.where(np.isnan(cdf(value_at(high))), np.nan, value)


def _normal_scores(cells: np.ndarray) -> np.ndarray:
    """Return the normal quantile of the chance before each border between cells."""
    from scipy.special import ndtri  # slow to import

    before, after = cells[..., :-1].cumsum(-1), cells[..., :0:-1].cumsum(-1)[..., ::-1]
    score = ndtri(np.maximum(np.minimum(before, after), _LEAST_TAIL))  # A tail keeps its digits.
    return np.where(before < after, score, -score)


def _interpolate(x: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Do as `np.interp` does, along the last axis of arrays whose other axes agree."""
    count = knots.shape[-1]
    first = np.arange(0, knots.size, count).reshape(*knots.shape[:-1], 1)
    left = np.broadcast_to(first, x.shape)  # the last knot that is not above x, as a flat index
    for power in reversed(range((count - 2).bit_length())):
        trial = np.minimum(left + 2**power, first + count - 2)
        left = np.where(knots.take(trial) <= x, trial, left)
    start, end = knots.take(left), knots.take(left + 1)
    share = np.where(x >= end, 1, np.where(x <= start, 0, (x - start) / (end - start)))
    return values.take(left) + share * (values.take(left + 1) - values.take(left))
