"""Why a fitted model is dropped from a series' pool before it is weighed."""

from __future__ import annotations

from concurrent.futures import Executor

import numpy as np

from jssm.data.dataset import Dataset
from jssm.data.history import History
from jssm.data.tables.regressors import Wanted
from jssm.distributions.compound import Compound
from jssm.forecasting.auto.preparation import Seasons
from jssm.results import future
from jssm.results.fit import Fit, record_of

# A forecast is checked over this many cycles of the shortest season, within these bounds in steps.
_CYCLES_AHEAD = 1.5
_FEWEST_STEPS_AHEAD = 6
_MOST_STEPS_AHEAD = 26
# It explodes if its median leaves the data's range by this many such ranges.
_MOST_RANGES = 2.0
# It explodes too if its interval reaches this multiple of the largest value.
_MOST_MULTIPLE = 30.0


def reasons(
    fit: Fit, scores: np.ndarray, seasons: Seasons, executor: Executor | None
) -> np.ndarray:
    """Return, for each series, a status of `Fit`, "explodes" or "not_finite"; or "" to keep it."""
    # A degenerate fit is one that is exact.
    is_sound = fit.converged | (fit.status == "degenerate")
    found = np.where(is_sound, "", fit.status).astype(object)
    # Other models are spared the cost of a forecast here. They are checked when one is asked for.
    if fit.transform is not None or fit.history.whole.profiles:
        found[(found == "") & _explodes(fit, seasons, executor)] = "explodes"
    has_score = scores > -np.inf  # which NaN is not
    found[(found == "") & ~has_score] = "not_finite"
    return found


def _explodes(fit: Fit, seasons: Seasons, executor: Executor | None) -> np.ndarray:
    """Tell whose forecasts soon go far beyond their data."""
    steps = int(np.clip(_CYCLES_AHEAD * seasons.shortest, _FEWEST_STEPS_AHEAD, _MOST_STEPS_AHEAD))
    record = record_of(fit).with_executor(executor)  # `Fit.forecast` would warn of explosions.
    forecast = future.forecast(record, _uneventful_future(fit.history, steps))
    data = fit.history.whole
    y = data.columns.y if fit.transform is None else fit.transform.undo(data.columns.y)
    low, high = (extreme[:, None] for extreme in data.extremes(y))
    if isinstance(forecast, Compound):
        # Counts explode if their median rate passes the largest count by more than one.
        return (forecast.normal.mean > np.log1p(high)).any(axis=1)
    # A series that is shorter than the forecast may move further, in proportion.
    room = _MOST_RANGES * (high - low) * np.maximum(steps / data.observed(), 1)[:, None]
    is_far = (forecast.median > high + room) | (forecast.median < low - room)
    _, upper = forecast.interval()
    is_wide = upper > _MOST_MULTIPLE * np.maximum(high, -low)
    return (is_far | is_wide).any(axis=1)


def _uneventful_future(history: History, steps: int) -> Dataset:
    """Return steps at which the regressors keep their last values, and times their mean gap."""
    data = history.whole
    last = data.first + data.lengths - 1
    exog = {
        name: np.repeat(np.nan_to_num(data.columns.exog[name][last]), steps)
        for name in Wanted.of(data).names
    }
    future = history.missing_steps(steps).with_exog(exog)
    times = data.columns.times
    if times is not None:
        gaps = (times[last] - times[data.first]) / data.lengths
        ahead = times[last, None] + gaps[:, None] * np.arange(1, steps + 1)
        future = future.with_times(ahead.ravel())
    return history.with_profiles(future)
