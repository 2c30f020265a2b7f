"""Holidays that are like a day off, and so change nothing on a day that is off anyway.

Such a holiday's regressor is scaled by how far each weekday lies from the day off. A holiday may
also have one effect on every weekday. The data of each series tell which of the two it is.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from jssm.data.dataset import Dataset, Repeating
from jssm.data.tables import holidays
from jssm.data.time.calendar import DAY, WEEK, weekday

DAYS_IN_WEEK = 7
# A series' level is its mean over the ordinary days within so many weeks on each side.
_WEEKS_OF_LEVEL = 2
# A holiday is like a day off if it goes over this share of the way there.
_LEAST_SHARE = 0.25
# But it is not if one effect for all weekdays explains more of its values, by so many variances.
_CLEARLY_MORE = 4.0
# No weekday counts as further from the day off than this many times the average working day.
_FURTHEST = 2.0
# The variance of ordinary days is found in so many rounds. In each, a square counts for at most
# this many times the variance of the round before, so that promotions and spikes hardly do.
_ROUNDS, _LARGEST_SQUARE = 5, 6.0


class Week(NamedTuple):
    """The ordinary week of each series, beside the holidays."""

    day_off: np.ndarray  # (series,): the day of the weekend that is least like a working day
    gaps: np.ndarray  # (series, 7): the level of the day off, less that of each weekday
    working_gap: np.ndarray  # (series,): the mean of those over the working days
    weekdays: np.ndarray  # a packed column
    residuals: np.ndarray  # a packed column: the values less their level and their weekday's

    @classmethod
    def of(cls, data: Dataset) -> Week | None:
        """Return the weeks, if the data have holidays and their steps fill every day."""
        labels, name = data.labels, holidays.name_of_all(data.columns.exog)
        if labels is None or name is None or labels.calendar.kind not in ("wall", "instant"):
            return None
        if not labels.calendar.even or DAY % labels.calendar.step != 0:
            return None
        series, steps = data.positions()
        stamps = labels.wall_clock(labels.times(series, steps))
        y = np.where(np.isfinite(data.columns.y), data.columns.y, np.nan)
        is_ordinary = ~np.isnan(y) & ~(data.columns.exog[name] > 0)
        radius = int(_WEEKS_OF_LEVEL * WEEK // labels.calendar.step)
        deviations = y - _nearby_means(data, np.where(is_ordinary, y, np.nan), radius)

        weekdays, used = weekday(stamps), is_ordinary & ~np.isnan(deviations)
        bins, bin_count = DAYS_IN_WEEK * series + weekdays, DAYS_IN_WEEK * len(data)
        sums = np.bincount(bins[used], deviations[used], minlength=bin_count)
        levels = sums / np.maximum(np.bincount(bins[used], minlength=bin_count), 1)
        residuals, levels = deviations - levels[bins], levels.reshape(-1, DAYS_IN_WEEK)

        is_weekend = holidays.weekend(name, stamps)
        working_level = levels[:, ~is_weekend].mean(axis=1)
        day_off = np.where(is_weekend, np.abs(levels - working_level[:, None]), -1).argmax(axis=1)
        level_off = levels[np.arange(len(data)), day_off]
        gaps = level_off[:, None] - levels
        return cls(day_off, gaps, level_off - working_level, weekdays, residuals)


def _nearby_means(data: Dataset, values: np.ndarray, radius: int) -> np.ndarray:
    """Return, at each row, the mean of its series' values within `radius` steps."""
    rows, first = np.arange(len(values)), np.repeat(data.first, data.lengths)
    start = np.maximum(rows - radius, first)
    stop = np.minimum(rows + radius, first + np.repeat(data.lengths, data.lengths))
    # Each series is added up on its own, so that a large one costs a small one no digits.
    pieces = np.split(np.nan_to_num(values), data.first[1:])
    through = np.concatenate([piece.cumsum() for piece in pieces])
    sums = through[stop - 1] - np.where(start > first, through[start - 1], 0)
    counts_before = np.r_[0, (~np.isnan(values)).cumsum()]
    counts = counts_before[stop] - counts_before[start]
    return sums / np.where(counts > 0, counts, np.nan)


def weekdays_of_phases(data: Dataset) -> np.ndarray:
    """Return the weekday of each step in a week on the clock from each series' last step."""
    labels = data.labels
    assert labels is not None
    step = int(labels.calendar.step)
    last = labels.wall_clock(labels.times(np.arange(len(data)), data.lengths - 1))
    return weekday(last[:, None] + np.arange(0, WEEK, step).astype("m8[us]"))


def scaled_holidays(data: Dataset, week: Week | None) -> Dataset:
    """Return the data with the regressors of the holidays that are like a day off scaled."""
    if week is None:
        return data
    gap = np.where(week.working_gap != 0, week.working_gap, np.inf)
    distances = np.clip(week.gaps / gap[:, None], 0, _FURTHEST)
    by_phase = np.take_along_axis(distances, weekdays_of_phases(data), axis=1)
    at_rows = distances[data.positions()[0], week.weekdays]

    exog, repeating = dict(data.columns.exog), dict(data.profiles)
    for name in filter(holidays.is_holiday, data.columns.exog):
        is_alike = _is_like_day_off(data, week, exog[name] > 0, at_rows)
        if is_alike.any():
            scales = np.where(is_alike[:, None], by_phase, 1)
            repeating[name] = Repeating.from_last_step(data, scales.shape[1], scales, factor=name)
            exog[name] = repeating[name].at(data, data.labels)
    return dataclasses.replace(data.with_exog(exog), profiles=repeating)


def _is_like_day_off(
    data: Dataset, week: Week, on_holiday: np.ndarray, distances: np.ndarray
) -> np.ndarray:
    """Compare two regressions of a holiday's residuals: on 1, and on the weekdays' distances."""
    is_known, residuals = ~np.isnan(week.residuals), np.nan_to_num(week.residuals)
    on, off = on_holiday & is_known, ~on_holiday & is_known
    variance = np.full(len(data), np.inf)
    for _ in range(_ROUNDS):
        squares = np.minimum(residuals**2, _LARGEST_SQUARE * np.repeat(variance, data.lengths))
        variance = data.total(off * squares) / np.maximum(data.total(off), 1)
    explained_by_one = data.total(on * residuals) ** 2 / np.maximum(data.total(on), 1)
    # A holiday that has only fallen on days off cannot show that it is like one.
    squares = data.total(on * distances**2)
    squares = np.where(squares > _LEAST_SHARE, squares, np.inf)
    effect = data.total(on * residuals * distances) / squares
    explained_by_distance = effect * data.total(on * residuals * distances)
    goes_there = effect * week.working_gap > _LEAST_SHARE * week.working_gap**2
    has_day_off = week.working_gap**2 > variance
    is_even = explained_by_one > explained_by_distance + _CLEARLY_MORE * variance
    return has_day_off & goes_there & ~is_even
