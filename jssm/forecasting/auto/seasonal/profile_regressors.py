"""The profiles of a dataset's seasons, added to it as regressors."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jssm.data import aligned
from jssm.data.dataset import Dataset, Repeating, similar_lengths
from jssm.data.tables import holidays
from jssm.data.time.calendar import DAY
from jssm.forecasting.auto.cleaning.views import running_median
from jssm.forecasting.auto.seasonal import days_off, neighbours, profiles
from jssm.forecasting.auto.seasonal.days_off import DAYS_IN_WEEK, Week
from jssm.forecasting.auto.seasonal.profiles import Profile

# The name of a regressor that turns the hours of a holiday into those of a day off.
AS_DAY_OFF = "holiday as a day off"

# A series needs this many cycles for a profile of its own.
CYCLES_FOR_OWN = 1.25
# With fewer cycles than this, it gets the profile of its neighbours too.
NEIGHBOURS_UNTIL = 3
# A season that holds more cycles of the shorter one than this is smoothed over one of them. Within
# a year of days, for example, a single day's deviation is mostly noise.
_SMOOTHED_ABOVE = 20
# The effect of a movable feast is judged against the median of so many weeks on each side.
_WEEKS_ABOUT_FEAST = 2


class _Regressor(NamedTuple):
    """A profile as a dataset holds it."""

    past: np.ndarray  # a packed column
    future: Repeating

    @classmethod
    def of(cls, data: Dataset, past: np.ndarray, future: Repeating, used: np.ndarray) -> _Regressor:
        """Return a profile for the series in which it is `used`, and zeros for the others."""
        future = future._replace(by_phase=np.where(used[:, None], future.by_phase, 0))
        return cls(np.where(np.repeat(used, data.lengths), past, 0), future)


def names(periods: Sequence[float]) -> list[str]:
    """Return the name of every regressor that these seasons can give."""
    if not periods:
        return []
    return [*map(_own_name, periods), *map(_common_name, periods), AS_DAY_OFF]


def periods_by_name(periods: Sequence[float]) -> dict[str, float]:
    """Return the season that each profile describes."""
    return {name(period): period for period in periods for name in (_own_name, _common_name)}


def _own_name(period: float) -> str:
    return f"profile of {period:g}"


def _common_name(period: float) -> str:
    return f"neighbours' profile of {period:g}"


def hourly_holidays(data: Dataset) -> str | None:
    """Return the regressor of all holidays, if there is one and the steps are parts of a day."""
    if data.labels is None:
        return None
    calendar = data.labels.calendar
    if calendar.kind not in ("wall", "instant") or not 0 < calendar.step < DAY:
        return None
    return holidays.name_of_all(data.columns.exog)


def with_profiles(
    data: Dataset, z: np.ndarray, periods: Sequence[float], week: Week | None
) -> Dataset:
    """Return the data with regressors for their seasons, made from the transformed values `z`.

    A series that is too short for a profile has zeros in that regressor.
    """
    regressors = _regressors(data, z, periods, week)
    exog = data.columns.exog | {name: one.past for name, one in regressors.items()}
    repeating = {name: one.future for name, one in regressors.items()}
    return dataclasses.replace(data.with_exog(exog), profiles=repeating)


def _regressors(
    data: Dataset, z: np.ndarray, periods: Sequence[float], week: Week | None
) -> dict[str, _Regressor]:
    own, regressors = own_profiles(data, z, periods), {}
    span = data.with_y(z).trimmed().lengths
    for period, (_, profile) in own.items():
        future = Repeating.from_last_step(data, period, profile.by_phase)
        used = span >= CYCLES_FOR_OWN * period
        regressors[_own_name(period)] = _Regressor.of(data, profile.past, future, used)

    holiday = hourly_holidays(data)
    has_day_and_week = len(own) == 2 and periods[1] == DAYS_IN_WEEK * periods[0]
    if holiday is not None and week is not None and has_day_and_week:
        weekdays = days_off.weekdays_of_phases(data)
        if weekdays.shape[1] == periods[1]:
            by_phase = regressors[_own_name(periods[1])].future.by_phase
            change = _change_to_day_off(by_phase, week.day_off[:, None] - weekdays)
            on_holidays = Repeating.from_last_step(data, periods[1], change, factor=holiday)
            regressors[AS_DAY_OFF] = _Regressor(on_holidays.at(data, data.labels), on_holidays)

    for period, (deviations, _) in own.items():
        is_young = span < NEIGHBOURS_UNTIL * period
        # Within less than a cycle, the season cannot be told from the trend.
        known = np.where(np.repeat(span >= period, data.lengths), deviations, np.nan)
        common = neighbours.common(data.with_y(known), period) if is_young.any() else None
        if common is not None:
            future = Repeating(period, common.profile.by_phase, common.origin, on_clock=True)
            used = is_young & common.available
            regressors[_common_name(period)] = _Regressor.of(
                data, common.profile.past, future, used
            )
    return regressors


class Own(NamedTuple):
    """Each series' profile of one period. Its past and the deviations are packed columns."""

    deviations: np.ndarray  # from the trend and the shorter season
    profile: Profile


def own_profiles(data: Dataset, z: np.ndarray, periods: Sequence[float]) -> dict[float, Own]:
    """Return the profiles of the periods that some series is long enough for."""
    span = data.with_y(z).trimmed().lengths
    periods = [period for period in periods if span.max() >= CYCLES_FOR_OWN * period]
    if not periods:
        return {}
    is_usual = np.isfinite(z)
    holiday = hourly_holidays(data)
    if holiday is not None:  # A holiday would blur the profile of its day of the week.
        is_usual &= ~(data.columns.exog[holiday] > 0)
    usual = _without_feasts(data.with_y(np.where(is_usual, z, np.nan)))
    longest = np.full(len(data), periods[0])
    for period in periods:
        longest = np.where(span >= CYCLES_FOR_OWN * period, period, longest)
    return {
        period: _own_of_period(usual, period, shorter, longest)
        for shorter, period in itertools.pairwise([1, *periods])
    }


def _without_feasts(data: Dataset) -> Dataset:
    """Return weeks less the effects of movable feasts, which would blur the profile of the year."""
    if data.labels is None or not holidays.steps_exceed_a_day(data.labels):
        return data
    feasts = [x for name, x in data.columns.exog.items() if holidays.is_single(name)]
    if not feasts:
        return data
    y, excess = data.columns.y, np.empty(len(data.columns.y))
    for rows in similar_lengths(data.lengths):
        group = data.subset(rows)
        matrix = aligned.right_aligned(group, y[group.places()])
        nearby = running_median(matrix, _WEEKS_ABOUT_FEAST, _WEEKS_ABOUT_FEAST)
        excess[group.places()] = aligned.packed(group, matrix - nearby)
    for feast in feasts:
        on_feast = (feast > 0) & ~np.isnan(excess)
        effect = data.total(np.where(on_feast, excess, 0)) / np.maximum(data.total(on_feast), 1)
        removed = on_feast * np.repeat(effect, data.lengths)
        y, excess = y - removed, excess - removed
    return data.with_y(y)


def _own_of_period(data: Dataset, period: float, shorter: float, longest: np.ndarray) -> Own:
    deviations, past = np.empty(len(data.columns.y)), np.empty(len(data.columns.y))
    by_phase, on_clock = np.empty((len(data), round(period))), data.clock_steps(data.labels)
    is_smoothed = shorter > 1 and period > _SMOOTHED_ABOVE * shorter
    for rows in similar_lengths(data.lengths):
        group = data.subset(rows)
        places = group.places()
        y, steps = (aligned.right_aligned(group, x[places]) for x in (data.columns.y, on_clock))
        steps = np.nan_to_num(steps - steps[:, -1:])
        deviation = profiles.deviations(y, period, shorter, steps)
        deviations[places] = aligned.packed(group, deviation)
        if is_smoothed:
            smooth = aligned.moving_average(deviation, round(shorter))
            deviation = aligned.with_gaps_of(deviation, smooth)
        profile = profiles.own(deviation, period, steps, longest[rows], aligned.spans(y))
        past[places], by_phase[rows] = aligned.packed(group, profile.past), profile.by_phase
    return Own(deviations, Profile(past, by_phase))


def _change_to_day_off(week: np.ndarray, days_ahead: np.ndarray) -> np.ndarray:
    """Return what to add to each phase of a weekly profile, to get that of so many days later."""
    steps = week.shape[1]
    later_phase = (np.arange(steps) + days_ahead * (steps // DAYS_IN_WEEK)) % steps
    return np.take_along_axis(week, later_phase, axis=1) - week
