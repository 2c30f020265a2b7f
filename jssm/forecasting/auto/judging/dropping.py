"""Why a fitted model is dropped from a series' pool before it is weighed."""

from __future__ import annotations

import numpy as np

from jssm.distributions.gaussian import Gaussian
from jssm.forecasting.auto.seasons import Seasons
from jssm.results.fit import Fit

# A forecast is checked over this many cycles of the shortest season, within these bounds in steps,
# but no further than models are judged.
_CYCLES_AHEAD = 1.5
_FEWEST_STEPS_AHEAD = 6
_MOST_STEPS_AHEAD = 26
# It explodes if its median leaves the data's range by this many such ranges.
_MOST_RANGES = 2.0
# It explodes too if its interval reaches this multiple of the largest value.
_MOST_MULTIPLE = 30.0


def reasons(fit: Fit, scores: np.ndarray, ahead: Gaussian, seasons: Seasons) -> np.ndarray:
    """Return, for each series, a status of `Fit`, "explodes" or "not_finite"; or "" to keep it.

    `ahead` is the fit's forecast, on the scale where that is normal.
    """
    # A degenerate fit is one that is exact.
    is_sound = fit.converged | (fit.status == "degenerate")
    found = np.where(is_sound, "", fit.status).astype(object)
    # Other models only continue the data. They are checked when a forecast is asked for.
    if fit.transform is not None or fit.history.whole.profiles:
        found[(found == "") & _explodes(fit, ahead, seasons)] = "explodes"
    has_score = scores > -np.inf  # which NaN is not
    found[(found == "") & ~has_score] = "not_finite"
    return found


def _explodes(fit: Fit, ahead: Gaussian, seasons: Seasons) -> np.ndarray:
    """Tell whose forecasts soon go far beyond their data."""
    steps = int(np.clip(_CYCLES_AHEAD * seasons.shortest, _FEWEST_STEPS_AHEAD, _MOST_STEPS_AHEAD))
    data = fit.history.whole
    y, median, upper = data.columns.y, ahead.mean[:, :steps], ahead.interval()[1][:, :steps]
    if fit.transform is not None:
        y, median, upper = map(fit.transform.undo, (y, median, upper))
    low, high = (extreme[:, None] for extreme in data.extremes(y))
    # A series that is shorter than the forecast may move further, in proportion.
    room = _MOST_RANGES * (high - low) * np.maximum(median.shape[1] / data.observed(), 1)[:, None]
    is_far = (median > high + room) | (median < low - room)
    is_wide = upper > _MOST_MULTIPLE * np.maximum(high, -low)
    return (is_far | is_wide).any(axis=1)
