"""Sudden jumps of the level that last."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jssm.forecasting.auto.aligned import median
from jssm.forecasting.auto.cleaning.views import (
    LEVEL_RADIUS,
    View,
    recurs,
    robust_scores,
    running_median,
    smaller,
    step_changes,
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


class Shift(NamedTuple):
    """The greatest shift of each series."""

    before: np.ndarray  # which steps precede it; none, if the series has no shift
    size: np.ndarray  # (series, 1), in the series' own units
    log_size: np.ndarray  # the same in logs


def greatest_shift(
    plain: View, logs: View, spikes: np.ndarray, explained: np.ndarray, lags: Sequence[float]
) -> Shift:
    """Return each series' greatest jump that is sudden and lasts, if it is great enough."""
    jumps, plain_scores = _jumps(plain, spikes)
    log_jumps, log_scores = _jumps(logs, spikes)
    scores = np.sign(jumps) * np.minimum(plain_scores, _LOG_ALLOWANCE * log_scores)
    # Where there is little noise, a slight change of the season would have a high score.
    swings = plain.adjusted + plain.season - plain.level
    passes_swings = np.abs(robust_scores(jumps, usual=swings)) > _SHIFT_IN_SWINGS
    scores = np.where(passes_swings, np.nan_to_num(scores), 0)
    scores = np.where(explained | recurs(scores, lags), 0, np.abs(scores))

    span = max(_LASTING_STEPS, round(min(lags, default=0)))
    for row, step in np.argwhere(scores > SHIFT):
        if not _lasts(plain.adjusted[row], step, jumps[row, step], span):
            scores[row, step] = 0

    has_shift = scores.max(axis=1, keepdims=True) > SHIFT
    step = scores.argmax(axis=1, keepdims=True)
    return Shift(
        before=has_shift & (np.arange(scores.shape[1]) < step),
        size=np.take_along_axis(jumps, step, axis=1),
        log_size=np.take_along_axis(log_jumps, step, axis=1),
    )


def _jumps(view: View, spikes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the jump of the level at each step, and the size of its score.

    A jump is the median of a few steps from there on, less that of a few steps before. Its score is
    high only if the change of that one step is great too, so that a steep slope is no shift.
    """
    y = np.where(spikes, view.level, view.adjusted)
    level_from_here = running_median(y, before=0, after=LEVEL_RADIUS)
    level_up_to_here = running_median(y, before=LEVEL_RADIUS, after=0)
    jumps = level_from_here - np.roll(level_up_to_here, 1, axis=1)
    scores = smaller(
        robust_scores(jumps, usual=jumps), robust_scores(step_changes(y), usual=view.changes)
    )
    return jumps, np.abs(scores)


def _lasts(series: np.ndarray, step: int, jump: float, span: int) -> bool:
    """Tell whether one series keeps to its new level for `span` steps after a jump.

    The end of a short excursion is thus no shift, and a few last values do not yet show one.
    """
    earlier = series[max(step - _EARLIER_SPANS * span, 0) : step]
    later = series[step : step + span]
    if not np.isfinite(earlier).any() or np.isfinite(later).sum() <= LEVEL_RADIUS:
        return False
    return bool((median(later) - median(earlier)) / jump > _LASTING_SHARE)


def moved_to_new_level(
    expected: np.ndarray, y: np.ndarray, shift: Shift, has_logs: np.ndarray
) -> np.ndarray:
    """Return the expected values, with those before each shift raised or lowered by it.

    The shift is a factor if the series' swings changed with it, or if adding it would make a value
    negative. Otherwise it is added.
    """
    swings = np.abs(step_changes(y))
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        earlier = median(np.where(shift.before, swings, np.nan))[:, None]
        later = median(np.where(shift.before, np.nan, swings))[:, None]
        # This power is 1 if the swings are in proportion to the level, and 0 if they ignore it.
        power = np.log(later / earlier) / shift.log_size
        added, multiplied = expected + shift.size, expected * np.exp(shift.log_size)
    turns_negative = (shift.before & (added < 0)).any(axis=1, keepdims=True)
    is_factor = has_logs & ((power > 0.5) | turns_negative)
    return np.where(shift.before, np.where(is_factor, multiplied, added), expected)
