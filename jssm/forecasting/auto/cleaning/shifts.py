"""Sudden jumps of the level that last."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jssm.data import aligned
from jssm.data.aligned import median, step_changes
from jssm.forecasting.auto.cleaning.views import (
    LEVEL_RADIUS,
    View,
    interpolated,
    recurs,
    robust_scores,
    running_median,
    smaller,
)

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
_FEWEST_AT_NEW_LEVEL = 2
# Within `_LASTING_STEPS` of the end, the score of a jump's one step counts this many times.
_LATE_ALLOWANCE = 4


class Shift(NamedTuple):
    """The greatest shift of each series."""

    before: np.ndarray  # which steps precede it; none, if the series has no shift
    size: np.ndarray  # (series, 1), in the series' own units
    log_size: np.ndarray  # the same in logs


def greatest_shift(
    plain: View, logs: View, spikes: np.ndarray, explained: np.ndarray, lags: Sequence[float]
) -> Shift:
    """Return each series' greatest jump that is sudden and lasts, if it is great enough."""
    jumps, plain_scores, plain_late = _jumps(plain, spikes)
    log_jumps, log_scores, log_late = _jumps(logs, spikes)
    anywhere = np.minimum(plain_scores, _LOG_ALLOWANCE * log_scores)
    scores = np.sign(jumps) * np.maximum(anywhere, np.minimum(plain_late, log_late))
    # Where there is little noise, a slight change of the season would have a high score.
    swings = plain.adjusted + plain.season - plain.level
    passes_swings = np.abs(robust_scores(jumps, usual=swings)) > _SHIFT_IN_SWINGS
    scores = np.where(passes_swings, np.nan_to_num(scores), 0)
    scores = np.where(explained | recurs(scores, lags), 0, np.abs(scores))

    span = max(_LASTING_STEPS, round(min(lags, default=0)))
    for row, step in np.argwhere(scores > SHIFT):
        has_come_and_gone = any(
            _has_come_and_gone(view.adjusted[row], step, sizes[row, step])
            for view, sizes in ((plain, jumps), (logs, log_jumps))
        )
        if has_come_and_gone or not _lasts(plain.adjusted[row], step, jumps[row, step], span):
            scores[row, step] = 0

    has_shift = scores.max(axis=1, keepdims=True) > SHIFT
    step = scores.argmax(axis=1, keepdims=True)
    return Shift(
        before=has_shift & (np.arange(scores.shape[1]) < step),
        size=np.take_along_axis(jumps, step, axis=1),
        log_size=np.take_along_axis(log_jumps, step, axis=1),
    )


def _jumps(view: View, spikes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the jump of the level at each step, and the sizes of its usual and its late score.

    A jump is the median of a few steps from there on, less that of a few steps before. Its score is
    high only if the change of that one step is great too, so that a steep slope is no shift.
    """
    y = np.where(spikes, view.level, view.adjusted)
    level_from_here = running_median(y, before=0, after=LEVEL_RADIUS)
    level_up_to_here = running_median(y, before=LEVEL_RADIUS, after=0)
    level_before = np.pad(level_up_to_here[:, :-1], ((0, 0), (1, 0)), constant_values=np.nan)
    jumps = level_from_here - level_before
    of_jumps = robust_scores(jumps, usual=jumps)
    of_changes = robust_scores(step_changes(y), usual=view.changes)
    # Near the end, a model has no time to follow a jump. Each further value then adds to its score.
    later = aligned.last_observed(y) - np.arange(y.shape[1])
    evidence = np.where(later < _LASTING_STEPS, np.sqrt(np.maximum(later, 0)), 0)
    late = smaller(evidence * of_jumps, _LATE_ALLOWANCE * of_changes)
    return jumps, np.abs(smaller(of_jumps, of_changes)), np.abs(late)


def _lasts(series: np.ndarray, step: int, jump: float, span: int) -> bool:
    """Tell whether one series keeps to its new level for `span` steps after a jump.

    The end of a short excursion is thus no shift, and one last value does not yet show one.
    """
    earlier = series[max(step - _EARLIER_SPANS * span, 0) : step]
    later = series[step : step + span]
    if not np.isfinite(earlier).any() or np.isfinite(later).sum() < _FEWEST_AT_NEW_LEVEL:
        return False
    # Where the series ends within the span, its last value must not have gone back.
    ends_within = not np.isfinite(series[step + span :]).any()
    levels = [median(later), later[np.isfinite(later)][-1]] if ends_within else [median(later)]
    return all((level - median(earlier)) / jump > _LASTING_SHARE for level in levels)


def _has_come_and_gone(series: np.ndarray, step: int, jump: float) -> bool:
    """Tell whether one series made a like move at another time, with a return between the two.

    The jump is then one of its floods or promotions, however long this one lasts.
    """
    level = interpolated(running_median(series[None], LEVEL_RADIUS, LEVEL_RADIUS))[0]
    upward = np.sign(jump) * level  # so that the jump is a rise
    peak_before, trough_after = _prominence(upward[:step]), _prominence(-upward[step:])
    return max(peak_before, trough_after) > _LASTING_SHARE * abs(jump)


def _prominence(values: np.ndarray) -> float:
    """Return the greatest height by which some values rise and then fall again."""
    lowest_before = np.minimum.accumulate(values)
    lowest_after = np.minimum.accumulate(values[::-1])[::-1]
    return float((values - np.maximum(lowest_before, lowest_after)).max(initial=0))


def moved_to_new_level(y: np.ndarray, shift: Shift) -> np.ndarray:
    """Return the series with the values before each shift raised or lowered by it.

    The shift of a positive series is a factor if the series' swings changed with it, or if adding
    it would make a value negative. Otherwise it is added.
    """
    swings = np.abs(step_changes(y))
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        earlier = median(np.where(shift.before, swings, np.nan))[:, None]
        later = median(np.where(shift.before, np.nan, swings))[:, None]
        # This power is 1 if the swings are in proportion to the level, and 0 if they ignore it.
        power = np.log(later / earlier) / shift.log_size
        added, multiplied = y + shift.size, y * np.exp(shift.log_size)
    turns_negative = (shift.before & (added < 0)).any(axis=1, keepdims=True)
    never_negative = ~(y < 0).any(axis=1, keepdims=True)
    is_positive = ~(y <= 0).any(axis=1, keepdims=True)
    is_factor = (is_positive & (power > 0.5)) | (never_negative & turns_negative)
    return np.where(shift.before, np.where(is_factor, multiplied, added), y)
