"""Taking spikes, outages and great shifts out of series, which would spoil a Gaussian fit.

Arrays are `(series, time)`, with NaN where a value is missing.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jssm.forecasting.auto.aligned import median

# In robust standard deviations: what counts as a spike, and as a shift.
SPIKE, SHIFT = 6.0, 10.0
_SHIFT_IN_SWINGS = 3.0  # robust standard deviations of season and noise together
_MOST_SHIFTS = 3
_LASTING = 11  # steps, or a season if that is longer, over which a new level is judged
_NEIGHBOURS = 7  # in a running median
_FEWEST = 16  # values, to tell what is usual


class Cleaned(NamedTuple):
    """Series without their spikes and shifts."""

    y: np.ndarray
    expected: np.ndarray  # at every step, from the neighbours and the season


class _View(NamedTuple):
    """Series on one scale: less their season, the running median of that, and the season."""

    adjusted: np.ndarray
    level: np.ndarray
    season: np.ndarray


def _running_median(y: np.ndarray, before: int, after: int) -> np.ndarray:
    padded = np.pad(y, ((0, 0), (before, after + 1)), constant_values=np.nan)
    return median(sliding_window_view(padded, before + after + 1, 1)[:, :-1])


def _interpolated(y: np.ndarray) -> np.ndarray:
    """Fill each series' gaps by straight lines, and hold its ends."""
    seen, steps = ~np.isnan(y), np.arange(y.shape[1])
    before = np.maximum.accumulate(np.where(seen, steps, seen.argmax(1)[:, None]), 1)
    after = np.minimum.accumulate(np.where(seen, steps, before[:, -1:])[:, ::-1], 1)[:, ::-1]
    early, late = np.take_along_axis(y, before, 1), np.take_along_axis(y, after, 1)
    return early + (late - early) * (steps - before) / np.maximum(after - before, 1)


def _view(y: np.ndarray, periods: Sequence[int]) -> _View:
    season, half = np.zeros_like(y), _NEIGHBOURS // 2
    for period in (period for period in periods if y.shape[1] >= 3 * period):
        cycles = np.pad(y - season, ((0, 0), (-y.shape[1] % period, 0)), constant_values=np.nan)
        cycles = cycles.reshape(len(y), -1, period)
        cycles = (cycles - median(cycles)[..., None]).swapaxes(1, 2)
        count = np.isfinite(cycles).sum(2)
        pattern = np.where(count >= 3, median(cycles), 0)
        season += np.tile(pattern, cycles.shape[2])[:, -y.shape[1] :]
    return _View(y - season, _interpolated(_running_median(y - season, half, half)), season)


def _scores(values: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Return values in robust standard deviations of `usual`; 0 if that hardly ever varies."""
    with warnings.catch_warnings(action="ignore"):  # of series with no values
        ordered, count = np.sort(np.abs(usual)), np.isfinite(usual).sum(1, keepdims=True)
        size = np.take_along_axis(ordered, count * 4 // 5, 1) / 1.28
        return np.nan_to_num(values / np.where((size > 0) & (count >= _FEWEST), size, np.inf))


def _agreed(scores: Sequence[np.ndarray]) -> np.ndarray:
    return np.where(np.abs(scores[0]) < np.abs(scores[-1]), scores[0], scores[-1])


def _recurring(scores: np.ndarray, periods: Sequence[float], share: float) -> np.ndarray:
    """Tell where a score has its like a season earlier or later."""
    found = np.zeros(scores.shape, bool)
    for period in periods:
        slack = int(period % 1 > 0)
        for lag in range(round(period) - slack, min(round(period) + slack + 1, scores.shape[1])):
            early, late = scores[:, :-lag], scores[:, lag:]
            found[:, lag:] |= early * late > share * late**2
            found[:, :-lag] |= early * late > share * early**2
    return found


def unusual(regressor: np.ndarray) -> np.ndarray:
    """Tell where a regressor stands out or jumps, and so may explain a spike or a shift.

    One that jumps all the time explains none, since its effects are then the series' usual noise.
    """
    sizes = np.abs(
        [
            np.diff(regressor, prepend=regressor[:, :1]),
            regressor - _running_median(regressor, _NEIGHBOURS, _NEIGHBOURS),
            regressor - median(regressor)[:, None],
        ]
    )
    far = sizes > 4 * median(sizes)[..., None]
    return np.any(far, 0) & (5 * far[0].sum(1) < np.isfinite(regressor).sum(1))[:, None]


def _outages(y: np.ndarray, periods: Sequence[float]) -> np.ndarray:
    """Tell where a series that keeps well above zero had a run of zeros, which has ended."""
    zero, others = y == 0, np.where(y == 0, np.nan, y)
    steady = median(others) > SPIKE * median(np.abs(np.diff(others, prepend=np.nan)))
    steady &= 4 * zero.sum(1) < np.isfinite(y).sum(1)
    ended = np.logical_or.accumulate((y > 0)[:, ::-1], 1)[:, ::-1]
    # Zeros come back with a season where they are over half of the values at their phase.
    for period in map(round, periods):
        places = np.arange(y.shape[1]) % period + period * np.arange(len(y))[:, None]
        zeros, values = (
            np.bincount(places.ravel(), x.ravel())[places] for x in (zero, ~np.isnan(y))
        )
        ended &= (zeros < 2) | (2 * zeros <= values)
    return zero & ended & steady[:, None]


def cleaned(y: np.ndarray, periods: Sequence[float], explained: np.ndarray) -> Cleaned:
    """Return the series without what stands far out, in their own units and in logs alike.

    What recurs with a season stays, as does what happens at the steps that are `explained`.
    """
    # In days, what comes back each month stays too.
    lags = [*periods, *(period / 12 for period in periods if period > 250 and period % 1)]
    out = _outages(y, periods) & ~explained
    y, expected, left = np.where(out, np.nan, y), np.empty_like(y), np.arange(len(y))
    for _ in range(_MOST_SHIFTS):
        y[left], expected[left], shifted = _once(y[left], periods, lags, explained[left])
        if not len(left := left[shifted]):
            break
    return Cleaned(np.where(out, expected, y), expected)


def _once(
    y: np.ndarray, periods: Sequence[float], lags: Sequence[float], explained: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the fields of `Cleaned` without spikes and one shift, and which series had one."""
    low, high = np.fmin.reduce(y, 1)[:, None], np.fmax.reduce(y, 1)[:, None]
    logs, offset = low >= 0, np.where(low > 0, 0, high / 1000)
    with np.errstate(invalid="ignore", divide="ignore"):
        scales = y, np.where(logs, np.log(y + offset), y)
    views = [_view(x, [int(n) for n in periods if n % 1 == 0]) for x in scales]
    steps = [np.diff(view.adjusted, prepend=np.nan) for view in views]

    scores = _agreed(
        [_scores(x.adjusted - x.level, d / 2**0.5) for x, d in zip(views, steps, strict=True)]
    )
    spikes = (np.abs(scores) > SPIKE) & ~explained & ~_recurring(scores, lags, 0.3)
    # Two such values at the end are more likely a new level.
    last = y.shape[1] - 1 - np.isnan(y)[:, ::-1].argmin(1)[:, None] - np.arange(2)
    begun = np.take_along_axis(scores, last, 1).prod(1, keepdims=True) > SPIKE**2 / 2
    spikes &= ~(begun & (np.arange(y.shape[1]) >= last[:, 1:] - 1))

    working, (jumps, before) = views[-1], _shift(views, steps, spikes, explained, lags)
    # A fall to zero may be a closure, and leaves nothing to scale the past by.
    before &= (median(np.where(before, np.nan, y)) != 0)[:, None]
    kept = _interpolated(np.where(spikes, np.nan, working.adjusted))
    expected = np.where(spikes, working.level, kept) + working.season
    # A shift is a factor if the series' swings changed with it, and else a sum.
    swings = np.abs(np.diff(y, prepend=np.nan))
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        expected = np.where(logs, np.maximum(np.exp(expected) - offset, 0), expected)
        early, late = (median(np.where(x, swings, np.nan))[:, None] for x in (before, ~before))
        below_zero = (before & (expected + jumps[0] < 0)).any(1)[:, None]
        scaled = logs & ((np.log(late / early) / jumps[-1] > 0.5) | below_zero)
        moved = np.where(scaled, expected * np.exp(jumps[-1]), expected + jumps[0])
    expected = np.where(before, moved, expected)
    return np.where(spikes | (before & ~np.isnan(y)), expected, y), expected, before[:, 0]


def _shift(
    views: Sequence[_View],
    steps: Sequence[np.ndarray],
    spikes: np.ndarray,
    explained: np.ndarray,
    periods: Sequence[float],
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return each series' greatest lasting jump in each view, and the steps before a great one."""
    scores, sizes = [], []
    for view, step in zip(views, steps, strict=True):
        plain = np.where(spikes, view.level, view.adjusted)
        jumps = _running_median(plain, 0, 3) - np.roll(_running_median(plain, 3, 0), 1, 1)
        sudden = np.diff(plain, prepend=np.nan)
        scores.append(np.stack([_scores(jumps, jumps), _scores(sudden, step)]))
        sizes.append(jumps)
    # It must be both lasting and sudden in the data's units, and clear in logs too. A score in
    # logs alone may come of a few values near zero.
    plain, logs = (np.abs(_agreed(list(x))) for x in scores)
    score = np.sign(sizes[0]) * np.minimum(plain, 4 * logs)
    # Where there is little noise, a slight change of season would pass those tests.
    swings = views[0].adjusted + views[0].season - views[0].level
    score *= np.abs(_scores(sizes[0], swings)) > _SHIFT_IN_SWINGS
    score = np.where(explained | _recurring(score, periods, 0.3), 0, np.nan_to_num(score))
    size, level = np.abs(score), views[0].adjusted
    lasting = max(_LASTING, round(min(periods, default=0)))
    # The end of a short excursion is no shift, and a few last values do not yet show one.
    for i, t in np.argwhere(size > SHIFT):
        early, late = level[i, max(t - 4 * lasting, 0) : t], level[i, t : t + lasting]
        clear = np.isfinite(early).any() and np.isfinite(late).sum() > _NEIGHBOURS // 2
        size[i, t] *= clear and (median(late) - median(early)) / sizes[0][i, t] > 0.5
    at = size.argmax(1)[:, None]
    before = (np.arange(size.shape[1]) < at) & (size.max(1)[:, None] > SHIFT)
    return [np.take_along_axis(x, at, 1) for x in sizes], before
