"""Taking outages, spikes and great shifts out of series, since they would spoil a Gaussian fit.

A spike or a shift must stand out both in the series' own units and in logs. In its own units alone,
the late values of a growing series would stand out; in logs alone, any values near zero would.

Arrays are `(series, time)`, with NaN where a value is missing. A score is a size in robust standard
deviations of its own series, and has a sign.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jssm.forecasting.auto import aligned
from jssm.forecasting.auto.aligned import median

# A score needs this many values, to tell what is usual.
_FEWEST_VALUES = 16
# Four fifths of normal values lie within this many standard deviations of their mean.
_FOUR_FIFTHS_OF_NORMAL = 1.28
# A series' level at a step is the median of that step and of so many on each side.
_LEVEL_RADIUS = 3
# A season is taken out only where this many cycles show it.
_FEWEST_CYCLES = 3
# A series with zeros is raised by its greatest value over this, so that it has a logarithm.
_OFFSET_DIVISOR = 1000

# A value is a spike if its score passes this.
SPIKE = 6.0
# A score recurs if the one a season away has its sign, and over this share of its size.
_RECURRING_SHARE = 0.3
# A fractional period longer than this is a year of days, or of business days.
_YEAR_OF_DAYS = 250

# A jump is a shift if its score passes this.
SHIFT = 10.0
# In logs a jump's score counts this many times, so it need only be clear there, and not great.
_LOG_ALLOWANCE = 4
# A shift must also pass this many robust standard deviations of the season and the noise together.
_SHIFT_IN_SWINGS = 3.0
# The level of this many steps after a jump, or of a season if that is longer, is compared with the
# level of `_EARLIER_SPANS` times as many before it. Over `_LASTING_SHARE` of the jump must remain.
_LASTING_STEPS = 11
_EARLIER_SPANS = 4
_LASTING_SHARE = 0.5
_MOST_SHIFTS = 3

# Zeros can be an outage only if they are under this share of a series' values.
_MOST_ZEROS = 1 / 4

# A regressor stands out where a change or a deviation is this many times the median one.
_UNUSUAL_MULTIPLE = 4
# Its deviations are from its median, and from that of so many steps on each side.
_REGRESSOR_RADIUS = 7
# It explains nothing if it jumps as often as once in this many steps.
_FREQUENT_JUMPS = 5


class Cleaned(NamedTuple):
    """Series without their outages, spikes and shifts."""

    y: np.ndarray
    expected: np.ndarray  # at every step, from the nearby values and the season


class _View(NamedTuple):
    """Series on one scale, their own or that of logs, split into a season and the rest."""

    season: np.ndarray
    adjusted: np.ndarray  # the series less its season
    level: np.ndarray  # the running median of `adjusted`, without gaps
    changes: np.ndarray  # of `adjusted`, since the step before

    @classmethod
    def of(cls, y: np.ndarray, periods: Sequence[float]) -> _View:
        """Return the view of some series. Only seasons of whole steps are taken out."""
        season = np.zeros_like(y)
        for period in periods:
            if period % 1 == 0 and y.shape[1] >= _FEWEST_CYCLES * period:
                season += _median_season(y - season, int(period))
        adjusted = y - season
        level = _interpolated(_running_median(adjusted, _LEVEL_RADIUS, _LEVEL_RADIUS))
        return cls(season, adjusted, level, _changes(adjusted))


class _Shift(NamedTuple):
    """The greatest shift of each series."""

    before: np.ndarray  # which steps precede it; none, if the series has no shift
    size: np.ndarray  # (series, 1), in the series' own units
    log_size: np.ndarray  # the same in logs


def cleaned(y: np.ndarray, periods: Sequence[float], explained: np.ndarray) -> Cleaned:
    """Return the series with expected values in place of outages and spikes, and without shifts.

    What recurs with a season stays, and so does what happens at the steps that are `explained`.
    """
    outages = _outages(y, periods) & ~explained
    y, expected = np.where(outages, np.nan, y), np.empty_like(y)
    rows = np.arange(len(y))
    for _ in range(_MOST_SHIFTS):
        once, had_shift = _cleaned_once(y[rows], periods, explained[rows])
        y[rows], expected[rows] = once.y, once.expected
        rows = rows[had_shift]  # Those may have another.
        if len(rows) == 0:
            break
    return Cleaned(np.where(outages, expected, y), expected)


def explained_by(regressor: np.ndarray) -> np.ndarray:
    """Tell where a regressor stands out or jumps, and so may explain a spike or a shift.

    One that jumps all the time explains none, since its effects are then the series' usual noise.
    """

    def stand_out(deviations: np.ndarray) -> np.ndarray:
        sizes = np.abs(deviations)
        return sizes > _UNUSUAL_MULTIPLE * median(sizes)[:, None]

    nearby = _running_median(regressor, _REGRESSOR_RADIUS, _REGRESSOR_RADIUS)
    jumps = stand_out(np.diff(regressor, prepend=regressor[:, :1]))
    is_far = stand_out(regressor - nearby) | stand_out(regressor - median(regressor)[:, None])
    jumps_seldom = _FREQUENT_JUMPS * jumps.sum(axis=1) < np.isfinite(regressor).sum(axis=1)
    return (jumps | is_far) & jumps_seldom[:, None]


def _outages(y: np.ndarray, periods: Sequence[float]) -> np.ndarray:
    """Tell where a series that keeps well above zero had a run of zeros, which has ended."""
    is_zero = y == 0
    others = np.where(is_zero, np.nan, y)
    keeps_above_zero = median(others) > SPIKE * median(np.abs(_changes(others)))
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


def _cleaned_once(
    y: np.ndarray, periods: Sequence[float], explained: np.ndarray
) -> tuple[Cleaned, np.ndarray]:
    """Return the series without their spikes and their greatest shift, and which had a shift."""
    low, high = np.fmin.reduce(y, axis=1)[:, None], np.fmax.reduce(y, axis=1)[:, None]
    has_logs = low >= 0  # A series with a negative value is seen twice in its own units.
    offset = np.where(low > 0, 0, high / _OFFSET_DIVISOR)
    with np.errstate(invalid="ignore", divide="ignore"):
        log_y = np.where(has_logs, np.log(y + offset), y)
    plain, logs = _View.of(y, periods), _View.of(log_y, periods)

    lags = _recurrence_lags(periods)
    spikes = _spikes(plain, logs, lags) & ~explained
    shift = _greatest_shift(plain, logs, spikes, explained, lags)
    # A fall to zero may be a closure, and leaves nothing to scale the past by.
    level_after = median(np.where(shift.before, np.nan, y))
    shift = shift._replace(before=shift.before & (level_after != 0)[:, None])

    without_spikes = _interpolated(np.where(spikes, np.nan, logs.adjusted))
    expected = np.where(spikes, logs.level, without_spikes) + logs.season
    with np.errstate(over="ignore", invalid="ignore"):
        expected = np.where(has_logs, np.maximum(np.exp(expected) - offset, 0), expected)
    expected = _moved_to_new_level(expected, y, shift, has_logs)
    replaced = spikes | (shift.before & ~np.isnan(y))
    had_shift = shift.before[:, 0]  # The first step precedes any shift.
    return Cleaned(np.where(replaced, expected, y), expected), had_shift


def _recurrence_lags(periods: Sequence[float]) -> list[float]:
    """Return the lags at which an event may recur: the seasons, and in daily data the month."""
    years = [period for period in periods if period > _YEAR_OF_DAYS and period % 1 != 0]
    return [*periods, *(year / 12 for year in years)]


def _spikes(plain: _View, logs: _View, lags: Sequence[float]) -> np.ndarray:
    """Tell which values lie far from their series' level and season."""

    def distance_from_level(view: _View) -> np.ndarray:
        # A change holds the noise of two steps.
        return _scores(view.adjusted - view.level, usual=view.changes / math.sqrt(2))

    scores = _smaller(distance_from_level(plain), distance_from_level(logs))
    spikes = (np.abs(scores) > SPIKE) & ~_recurs(scores, lags)
    # If the last two values lie far out on one side, a new level has more likely begun. Those two
    # then stay, and so does the one before them.
    last = aligned.last_observed(plain.adjusted)
    last_score = np.take_along_axis(scores, last, axis=1)
    previous_score = np.take_along_axis(scores, last - 1, axis=1)
    begins_a_level = last_score * previous_score > SPIKE**2 / 2
    return spikes & ~(begins_a_level & (np.arange(scores.shape[1]) >= last - 2))


def _greatest_shift(
    plain: _View, logs: _View, spikes: np.ndarray, explained: np.ndarray, lags: Sequence[float]
) -> _Shift:
    """Return each series' greatest jump that is sudden and lasts, if it is great enough."""
    jumps, plain_scores = _jumps(plain, spikes)
    log_jumps, log_scores = _jumps(logs, spikes)
    scores = np.sign(jumps) * np.minimum(plain_scores, _LOG_ALLOWANCE * log_scores)
    # Where there is little noise, a slight change of the season would have a high score.
    swings = plain.adjusted + plain.season - plain.level
    passes_swings = np.abs(_scores(jumps, usual=swings)) > _SHIFT_IN_SWINGS
    scores = np.where(passes_swings, np.nan_to_num(scores), 0)
    scores = np.where(explained | _recurs(scores, lags), 0, np.abs(scores))

    span = max(_LASTING_STEPS, round(min(lags, default=0)))
    for row, step in np.argwhere(scores > SHIFT):
        if not _lasts(plain.adjusted[row], step, jumps[row, step], span):
            scores[row, step] = 0

    has_shift = scores.max(axis=1, keepdims=True) > SHIFT
    step = scores.argmax(axis=1, keepdims=True)
    return _Shift(
        before=has_shift & (np.arange(scores.shape[1]) < step),
        size=np.take_along_axis(jumps, step, axis=1),
        log_size=np.take_along_axis(log_jumps, step, axis=1),
    )


def _jumps(view: _View, spikes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the jump of the level at each step, and the size of its score.

    A jump is the median of a few steps from there on, less that of a few steps before. Its score is
    high only if the change of that one step is great too, so that a steep slope is no shift.
    """
    y = np.where(spikes, view.level, view.adjusted)
    level_from_here = _running_median(y, before=0, after=_LEVEL_RADIUS)
    level_up_to_here = _running_median(y, before=_LEVEL_RADIUS, after=0)
    jumps = level_from_here - np.roll(level_up_to_here, 1, axis=1)
    scores = _smaller(_scores(jumps, usual=jumps), _scores(_changes(y), usual=view.changes))
    return jumps, np.abs(scores)


def _lasts(series: np.ndarray, step: int, jump: float, span: int) -> bool:
    """Tell whether one series keeps to its new level for `span` steps after a jump.

    The end of a short excursion is thus no shift, and a few last values do not yet show one.
    """
    earlier = series[max(step - _EARLIER_SPANS * span, 0) : step]
    later = series[step : step + span]
    if not np.isfinite(earlier).any() or np.isfinite(later).sum() <= _LEVEL_RADIUS:
        return False
    return bool((median(later) - median(earlier)) / jump > _LASTING_SHARE)


def _moved_to_new_level(
    expected: np.ndarray, y: np.ndarray, shift: _Shift, has_logs: np.ndarray
) -> np.ndarray:
    """Return the expected values, with those before each shift raised or lowered by it.

    The shift is a factor if the series' swings changed with it, or if adding it would make a value
    negative. Otherwise it is added.
    """
    swings = np.abs(_changes(y))
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        earlier = median(np.where(shift.before, swings, np.nan))[:, None]
        later = median(np.where(shift.before, np.nan, swings))[:, None]
        # This power is 1 if the swings are in proportion to the level, and 0 if they ignore it.
        power = np.log(later / earlier) / shift.log_size
        added, multiplied = expected + shift.size, expected * np.exp(shift.log_size)
    turns_negative = (shift.before & (added < 0)).any(axis=1, keepdims=True)
    is_factor = has_logs & ((power > 0.5) | turns_negative)
    return np.where(shift.before, np.where(is_factor, multiplied, added), expected)


def _scores(values: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Return values in robust standard deviations of `usual`; 0 if that is hardly ever off zero."""
    with warnings.catch_warnings(action="ignore"):  # of series with no values
        sizes, count = np.sort(np.abs(usual)), np.isfinite(usual).sum(axis=1, keepdims=True)
        std = np.take_along_axis(sizes, count * 4 // 5, axis=1) / _FOUR_FIFTHS_OF_NORMAL
        is_known = (std > 0) & (count >= _FEWEST_VALUES)
        return np.nan_to_num(values / np.where(is_known, std, np.inf))


def _smaller(scores: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return, at each step, whichever of two scores is nearer zero."""
    return np.where(np.abs(scores) < np.abs(others), scores, others)


def _recurs(scores: np.ndarray, lags: Sequence[float]) -> np.ndarray:
    """Tell where a score has its like at one of the lags, earlier or later."""
    recurs = np.zeros(scores.shape, bool)
    for lag in _whole_lags(lags):
        if lag < scores.shape[1]:
            early, late = scores[:, :-lag], scores[:, lag:]
            recurs[:, lag:] |= early * late > _RECURRING_SHARE * late**2
            recurs[:, :-lag] |= early * late > _RECURRING_SHARE * early**2
    return recurs


def _whole_lags(lags: Sequence[float]) -> list[int]:
    """Return lags in whole steps. A fraction, such as 52.18, stands for 51, 52 and 53."""
    whole = []
    for lag in lags:
        nearest = round(lag)
        whole += [nearest] if lag == nearest else [nearest - 1, nearest, nearest + 1]
    return whole


def _median_season(y: np.ndarray, period: int) -> np.ndarray:
    """Return, at each step, the median deviation of its phase from the medians of the cycles."""
    # The last cycle ends with the series, and NaN fills up the first.
    padded = np.pad(y, ((0, 0), (-y.shape[1] % period, 0)), constant_values=np.nan)
    cycles = padded.reshape(len(y), -1, period)
    by_phase = (cycles - median(cycles)[..., None]).swapaxes(1, 2)
    is_known = np.isfinite(by_phase).sum(axis=2) >= _FEWEST_CYCLES
    pattern = np.where(is_known, median(by_phase), 0)
    return np.tile(pattern, cycles.shape[1])[:, -y.shape[1] :]


def _changes(y: np.ndarray) -> np.ndarray:
    """Return each value less the one before it."""
    return np.diff(y, prepend=np.nan)


def _running_median(y: np.ndarray, before: int, after: int) -> np.ndarray:
    """Return the median of each step, together with so many steps before it and after it."""
    padded = np.pad(y, ((0, 0), (before, after)), constant_values=np.nan)
    return median(sliding_window_view(padded, before + 1 + after, axis=1))


def _interpolated(y: np.ndarray) -> np.ndarray:
    """Fill each series' gaps by straight lines, and the steps beyond its ends by the end values."""
    seen, steps = ~np.isnan(y), np.arange(y.shape[1])
    # The steps of the nearest values on each side. Beyond an end, both are that end.
    first = seen.argmax(axis=1, keepdims=True)
    before = np.maximum.accumulate(np.where(seen, steps, first), axis=1)
    last = before[:, -1:]
    after = np.minimum.accumulate(np.where(seen, steps, last)[:, ::-1], axis=1)[:, ::-1]
    early, late = np.take_along_axis(y, before, axis=1), np.take_along_axis(y, after, axis=1)
    return early + (late - early) * (steps - before) / np.maximum(after - before, 1)
