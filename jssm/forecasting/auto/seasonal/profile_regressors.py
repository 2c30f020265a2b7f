"""The profiles of a dataset's seasons, added to it as regressors."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jssm.data.dataset import Dataset, Repeating, similar_lengths
from jssm.data.tables import holidays
from jssm.data.time.calendar import DAY, weekday
from jssm.forecasting.auto import aligned
from jssm.forecasting.auto.seasonal import profiles
from jssm.forecasting.auto.seasonal.profiles import Profile

# The names of two regressors, beside those of a series' own profiles.
NEIGHBOURS = "neighbours' profile"
AS_SUNDAY = "holiday as Sunday"

# A series needs this many cycles for a profile of its own.
_CYCLES_FOR_OWN = 1.25
# With fewer cycles than this, it gets the profile of its neighbours too.
NEIGHBOURS_UNTIL = 3
# A season that holds more cycles of the shorter one than this is smoothed over one of them. Within
# a year of days, for example, a single day's deviation is mostly noise.
_SMOOTHED_ABOVE = 20
_DAYS_IN_WEEK = 7
_SUNDAY = 6  # as `weekday` numbers it


class _Regressor(NamedTuple):
    """A profile as a dataset holds it."""

    past: np.ndarray  # a packed column
    future: Repeating

    @classmethod
    def of(
        cls, data: Dataset, profile: Profile, period: float, used: np.ndarray, origin: np.ndarray
    ) -> _Regressor:
        """Return a profile for the series in which it is `used`, and zeros for the others."""
        past = np.where(np.repeat(used, data.lengths), profile.past, 0)
        return cls(past, Repeating(period, np.where(used[:, None], profile.by_phase, 0), origin))


def names(periods: Sequence[float]) -> list[str]:
    """Return the name of every regressor that these seasons can give."""
    if not periods:
        return []
    return [*map(_own_name, periods), NEIGHBOURS, AS_SUNDAY]


def _own_name(period: float) -> str:
    return f"profile of {period:g}"


def hourly_holidays(data: Dataset) -> str | None:
    """Return the regressor of all holidays, if there is one and the steps are parts of a day."""
    if data.labels is None:
        return None
    calendar = data.labels.calendar
    if calendar.kind not in ("wall", "instant") or not 0 < calendar.step < DAY:
        return None
    return next((name for name in data.columns.exog if name.startswith(holidays.PREFIX)), None)


def with_profiles(data: Dataset, z: np.ndarray, periods: Sequence[float]) -> Dataset:
    """Return the data with regressors for their seasons, made from the transformed values `z`.

    A series that is too short for a profile has zeros in that regressor.
    """
    regressors = _regressors(data, z, periods)
    exog = data.columns.exog | {name: one.past for name, one in regressors.items()}
    repeating = {name: one.future for name, one in regressors.items()}
    return dataclasses.replace(data.with_exog(exog), profiles=repeating)


def _regressors(data: Dataset, z: np.ndarray, periods: Sequence[float]) -> dict[str, _Regressor]:
    span = data.with_y(z).trimmed().lengths
    periods = [period for period in periods if span.max() >= _CYCLES_FOR_OWN * period]
    if not periods:
        return {}
    is_usual = np.isfinite(z)
    holiday = hourly_holidays(data)
    if holiday is not None:  # A holiday would blur the profile of its day of the week.
        is_usual &= ~(data.columns.exog[holiday] > 0)
    usual = data.with_y(np.where(is_usual, z, np.nan))
    longest, last_step = periods[-1], data.lengths - 1

    regressors, deviations, own = {}, {}, {}
    for shorter, period in itertools.pairwise([1, *periods]):
        deviations[period], own[period] = _own_profiles(usual, period, shorter, longest)
        used = span >= _CYCLES_FOR_OWN * period
        regressors[_own_name(period)] = _Regressor.of(data, own[period], period, used, last_step)

    are_day_and_week = len(periods) == 2 and longest == _DAYS_IN_WEEK * periods[0]
    if holiday is not None and are_day_and_week:
        change = _change_to_sunday(data, own[longest].by_phase)
        on_holidays = Repeating(longest, change, last_step, factor=holiday)
        regressors[AS_SUNDAY] = _Regressor(on_holidays.at(data), on_holidays)

    needs_neighbours = span < NEIGHBOURS_UNTIL * longest
    if len(data) > 1 and needs_neighbours.any():
        # Within less than a cycle, the season cannot be told from the trend.
        known = np.where(np.repeat(span >= longest, data.lengths), deviations[longest], np.nan)
        lead = _steps_to_latest_end(data)
        shared = profiles.of_neighbours(data.with_y(known), longest, lead)
        origin = last_step + lead
        regressors[NEIGHBOURS] = _Regressor.of(data, shared, longest, needs_neighbours, origin)
    return regressors


def _own_profiles(
    data: Dataset, period: float, shorter: float, longest: float
) -> tuple[np.ndarray, Profile]:
    """Return the deviations from the trend and the shorter season, and each series' profile.

    The deviations and the profile's past are packed columns.
    """
    deviations, past = np.empty(len(data.columns.y)), np.empty(len(data.columns.y))
    by_phase = np.empty((len(data), round(period)))
    is_smoothed = shorter > 1 and period > _SMOOTHED_ABOVE * shorter
    for rows in similar_lengths(data.lengths):
        group = data.subset(rows)
        places = group.places()
        y = aligned.right_aligned(group, data.columns.y[places])
        steps = np.broadcast_to(np.arange(1 - y.shape[1], 1), y.shape)
        deviation = profiles.deviations(y, period, shorter, steps)
        deviations[places] = aligned.packed(group, deviation)
        if is_smoothed:
            smooth = aligned.moving_average(deviation, round(shorter))
            deviation = aligned.with_gaps_of(deviation, smooth)
        profile = profiles.own(deviation, period, steps, longest)
        past[places], by_phase[rows] = aligned.packed(group, profile.past), profile.by_phase
    return deviations, Profile(past, by_phase)


def _change_to_sunday(data: Dataset, week: np.ndarray) -> np.ndarray:
    """Return what to add to each phase of a weekly profile, to get the same time on Sunday."""
    labels = data.labels
    assert labels is not None
    series, phase = np.mgrid[: len(week), : week.shape[1]]
    stamps = labels.times(series, data.lengths[:, None] - 1 + phase)  # Phase 0 is the last step.
    days_to_sunday = _SUNDAY - weekday(labels.wall_clock(stamps))
    steps_in_week = week.shape[1]
    phase_on_sunday = (phase + days_to_sunday * (steps_in_week // _DAYS_IN_WEEK)) % steps_in_week
    return week[series, phase_on_sunday] - week


def _steps_to_latest_end(data: Dataset) -> np.ndarray:
    """Return how far each series ends before the last one. Without dates, they end together."""
    labels = data.labels
    if labels is None:
        return np.zeros(len(data), int)
    ends = labels.calendar.coordinate(labels.times(np.arange(len(data)), data.lengths))
    steps, _ = labels.calendar.steps_between(ends, ends.max())
    return steps
