"""The profiles of a dataset's seasons, added to it as regressors."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jssm.data.dataset import Dataset, Repeating, similar_lengths
from jssm.data.tables import holidays
from jssm.data.time.calendar import DAY, weekday
from jssm.forecasting.auto import profiles
from jssm.forecasting.auto.aligned import inside, moving_average, right_aligned

# The cycles that give a series a profile of its own, and those after which it needs no neighbours.
_OWN_CYCLES, NEIGHBOURS_UNTIL = 1.25, 3
NEIGHBOURS, AS_SUNDAY = "neighbours' profile", "holiday as Sunday"


def profile_name(period: float) -> str:
    """Return the name of the regressor that holds a series' own profile."""
    return f"profile of {period:g}"


def with_profiles(data: Dataset, z: np.ndarray, periods: Sequence[float]) -> Dataset:
    """Return the data with a regressor for each season, made from the transformed values `z`.

    A series that is too short for one has zeros there.
    """
    span, z = data.with_y(z).trimmed().lengths, np.where(np.isfinite(z), z, np.nan)
    if days_off := hourly_holidays(data):
        z[data.columns.exog[days_off] > 0] = np.nan
    exog, repeating = dict(data.columns.exog), dict[str, Repeating]()

    def keep(name: str, found: profiles.Profile, used: np.ndarray, lead: np.ndarray | int) -> None:
        exog[name] = found.past * np.repeat(used, data.lengths)
        repeating[name] = Repeating(period, found.by_phase * used[:, None], data.lengths - 1 + lead)

    periods = [period for period in periods if span.max() >= _OWN_CYCLES * period]
    for shorter, period in zip([1, *periods], periods, strict=False):
        deviation, own = _own_profiles(data.with_y(z), period, shorter, periods[-1])
        keep(profile_name(period), own, span >= _OWN_CYCLES * period, 0)
    if days_off and len(periods) == 2 and period == 7 * shorter:
        change = Repeating(period, _to_sunday(data, own.by_phase), data.lengths - 1, days_off)
        exog[AS_SUNDAY], repeating[AS_SUNDAY] = change.at(data), change
    if periods and len(data) > 1 and (needy := span < NEIGHBOURS_UNTIL * period).any():
        lead = _steps_to_latest_end(data)
        deviation[np.repeat(span < period, data.lengths)] = np.nan
        keep(NEIGHBOURS, profiles.of_neighbours(data.with_y(deviation), period, lead), needy, lead)
    return dataclasses.replace(data.with_exog(exog), profiles=repeating)


def _own_profiles(
    data: Dataset, period: float, shorter: float, longest: float
) -> tuple[np.ndarray, profiles.Profile]:
    """Return the deviations from trend and shorter season, and their profiles, as columns."""
    deviations, past = np.empty((2, len(data.columns.y)))
    by_phase = np.empty((len(data), round(period)))
    for rows in similar_lengths(data.lengths):
        group = data.subset(rows)
        places = group.places()
        table = right_aligned(group, data.columns.y[places])
        steps = np.broadcast_to(np.arange(1 - table.shape[1], 1), table.shape)
        smooth = deviation = profiles.deviations(table, period, shorter, steps)
        if period > 20 * shorter > 20:  # Within a year of days, one day's is mostly noise.
            smooth = moving_average(deviation, round(shorter)) + 0 * deviation
        own, within = profiles.own(smooth, period, steps, longest), inside(group, table)
        deviations[places], past[places] = deviation[within], own.past[within]
        by_phase[rows] = own.by_phase
    return deviations, profiles.Profile(past, by_phase)


def hourly_holidays(data: Dataset) -> str | None:
    """Return the regressor of all holidays, if there is one and the steps are parts of a day."""
    calendar = data.labels and data.labels.calendar
    if not calendar or calendar.kind not in ("wall", "instant") or not 0 < calendar.step < DAY:
        return None
    return next((name for name in data.columns.exog if name.startswith(holidays.PREFIX)), None)


def _to_sunday(data: Dataset, week: np.ndarray) -> np.ndarray:
    """Return what turns each phase of a weekly profile into the same time on Sunday."""
    assert data.labels is not None
    series, phase = np.mgrid[: len(week), : week.shape[1]]
    days = weekday(
        data.labels.wall_clock(data.labels.times(series, data.lengths[:, None] - 1 + phase))
    )
    return week[series, (phase + (6 - days) * (week.shape[1] // 7)) % week.shape[1]] - week


def _steps_to_latest_end(data: Dataset) -> np.ndarray:
    """Return how far each series ends before the last one. Without dates, they end together."""
    if (labels := data.labels) is None:
        return np.zeros(len(data), int)
    ends = labels.calendar.coordinate(labels.times(np.arange(len(data)), data.lengths))
    return labels.calendar.steps_between(ends, ends.max())[0]
