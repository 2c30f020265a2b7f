"""The part of each series that `auto` fits, and what it knows of that before any fit."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jssm.data.dataset import Dataset, Repeating, similar_lengths
from jssm.data.tables import holidays
from jssm.data.time.calendar import DAY, weekday
from jssm.forecasting.auto import cleaning, profiles
from jssm.forecasting.auto.differencing import seasonal_strength

# The steps that are fitted: so many of the longest season, or of horizons, within these bounds.
CYCLES, _HORIZONS, FEWEST_STEPS, MOST_STEPS = 4, 14, 312, 12_288
# Leading zeros precede a launch if their chance, at the later rate of zeros, is below this.
LAUNCH = 0.01
# A series is one of low counts if its median is at most this.
LOW_COUNT = 5
# But not if a constant season explains this share of it, as when it sells on Saturdays alone.
_NEARLY_PERIODIC = 0.8
# Gaps are filled if they are at most this share of a long series, whose fit is then far faster.
_FILLED = 0.2
LONGEST_IN_STATES = 48  # steps of a season; a longer one is a profile
LONG = 150  # values, which leave enough to hold some out
HELD_OUT_BLOCKS = 5
FEWEST_VALUES = 8
# The cycles that give a series a profile of its own, and those after which it needs no neighbours.
_OWN_CYCLES, NEIGHBOURS_UNTIL = 1.25, 3
NEIGHBOURS, AS_SUNDAY = "neighbours' profile", "holiday as Sunday"
# Half a year of hours holds a few holidays to learn from.
_WEEKS_FOR_HOLIDAYS = 26


class Seasons(NamedTuple):
    """The periods to model, from the shortest."""

    periods: tuple[float, ...]

    @property
    def in_states(self) -> int:
        """The period that a model may carry in its states, or 1."""
        first = self.periods[0] if self.periods else 1
        return int(first) if first % 1 == 0 and first <= LONGEST_IN_STATES else 1

    @property
    def horizon(self) -> int:
        """The steps over which models are judged."""
        return int(np.clip(2 * self.in_states, 13, 96))


class Prepared(NamedTuple):
    """Series ready to be fitted. All other fields have a flag for each."""

    data: Dataset
    usable: np.ndarray  # finite, varying, and with a few values
    counts: np.ndarray  # low whole numbers
    long: np.ndarray
    complete: np.ndarray  # without gaps, once those are filled
    seasonal: np.ndarray  # showing two cycles, and each phase, of the season that is in the states
    positive: np.ndarray
    whole: np.ndarray  # whole numbers, none of them negative


def right_aligned(data: Dataset, column: np.ndarray) -> np.ndarray:
    """Return a packed column as `(series, time)`, with NaN before each series' start."""
    table = np.full((len(data), max(data.lengths.max(), 2)), np.nan)
    table[_inside(data, table)] = column
    return table


def _inside(data: Dataset, table: np.ndarray) -> np.ndarray:
    return np.arange(table.shape[1], 0, -1) <= data.lengths[:, None]


def are_whole(data: Dataset) -> np.ndarray:
    """Tell which series hold only whole numbers that are not negative."""
    y = data.columns.y
    return data.total((y < 0) | (np.abs(y - np.rint(np.nan_to_num(y))) > 0)) == 0


def varies(table: np.ndarray) -> np.ndarray:
    """Tell which rows hold two different values."""
    return np.fmax.reduce(table, 1) > np.fmin.reduce(table, 1)


def window(data: Dataset, seasons: Seasons) -> int:
    """Return the most steps of a series that are fitted."""
    cycles = _WEEKS_FOR_HOLIDAYS if _hourly_holidays(data) else CYCLES
    steps = max(cycles * max(seasons.periods, default=1), _HORIZONS * seasons.horizon)
    return int(np.clip(steps, FEWEST_STEPS, MOST_STEPS))


def _recent(data: Dataset, window: int) -> Dataset:
    """Return each series from its launch, and at most `window` steps before its last value."""
    seen = data.trimmed()
    after = data.lengths - (seen.skipped - data.skipped + seen.lengths).clip(0, data.lengths)
    data = data.tail(np.minimum(after + np.minimum(seen.lengths, window), data.lengths))
    y = data.columns.y
    launched = data.with_y(np.where(y == 0, np.nan, y)).trimmed()
    lengths = np.where(launched.lengths > 0, data.lengths - launched.skipped, data.lengths)
    rest = data.window(data.lengths - lengths, lengths)
    count, zeros = rest.observed(), rest.total(y == 0)
    chance = ((zeros + 0.5) / (count + 1)) ** (data.observed() - count)
    # Where zeros stay common, the early ones are demand too.
    enough = (count > 2) & (4 * zeros < count)
    return data.tail(np.where((chance < LAUNCH) & enough, lengths, data.lengths))


def prepared(whole: Dataset, seasons: Seasons) -> Prepared:
    """Return the recent part of each series, without spikes, shifts or short gaps."""
    data = _recent(whole, window(whole, seasons))
    finite = whole.total(np.isinf(whole.columns.y)) == 0
    values, flags = data.columns.y.copy(), np.zeros((len(Prepared._fields) - 1, len(data)), bool)
    for rows in similar_lengths(data.lengths):
        group = data.subset(rows)
        own = _prepared(group.repacked(), finite[rows], seasons)
        values[group.places()], flags[:, rows] = own.data.columns.y, own[1:]
    return Prepared(data.with_y(values), *flags)


def _prepared(data: Dataset, finite: np.ndarray, seasons: Seasons) -> Prepared:
    """Clean series of similar lengths, in one table."""
    y, count, span = right_aligned(data, data.columns.y), data.observed(), data.trimmed().lengths
    usable = finite & varies(y) & (count >= FEWEST_VALUES)
    y, is_whole, even = (
        np.where(usable[:, None], y, np.nan),
        are_whole(data),
        data.columns.times is None,
    )
    strength = seasonal_strength(y, seasons.in_states) * (count >= 4 * seasons.in_states)
    counts = usable & is_whole & (cleaning.median(y) <= LOW_COUNT) & (strength < _NEARLY_PERIODIC)
    long = (count >= max(LONG, (HELD_OUT_BLOCKS + 2) * seasons.horizon)) & even

    explained = np.zeros(y.shape, bool)
    for column in data.columns.exog.values():
        explained |= cleaning.unusual(right_aligned(data, column))
    clean = cleaning.cleaned(y, seasons.periods, explained)
    seen, period = ~np.isnan(y), seasons.in_states
    by_phase = np.pad(seen, ((0, 0), (0, -y.shape[1] % period))).reshape(len(y), -1, period).any(1)
    seasonal = np.all(by_phase, 1) & (count >= 2 * period + 4) & (period > 1)
    between = (
        np.logical_or.accumulate(seen, 1) & np.logical_or.accumulate(seen[:, ::-1], 1)[:, ::-1]
    )
    filled = long & ~counts & (count >= (1 - _FILLED) * span)
    values = np.where(filled[:, None] & between & ~seen, clean.expected, clean.y)
    # Among low counts, the rare large ones are the demand itself.
    changed = usable & varies(values) & ~(counts & (cleaning.median(y) == 0))
    # On a series that seldom moves, as a price, a season would learn only to repeat a late jump.
    seasonal &= (cleaning.median(np.abs(np.diff(y))) > 0) | (strength * count > 2 * (period - 1))
    values = np.where(counts[:, None], np.rint(values), values)
    values = np.where(np.repeat(changed, data.lengths), values[_inside(data, y)], data.columns.y)
    data = data.with_y(values)
    complete, positive = data.observed() == span, data.total(values <= 0) == 0
    return Prepared(data, usable, counts, long, complete, seasonal, positive, is_whole)


def profile_name(period: float) -> str:
    """Return the name of the regressor that holds a series' own profile."""
    return f"profile of {period:g}"


def with_profiles(data: Dataset, z: np.ndarray, periods: Sequence[float]) -> Dataset:
    """Return the data with a regressor for each season, made from the transformed values `z`.

    A series that is too short for one has zeros there.
    """
    span, z = data.with_y(z).trimmed().lengths, np.where(np.isfinite(z), z, np.nan)
    if days_off := _hourly_holidays(data):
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
            smooth = profiles.moving_average(deviation, round(shorter)) + 0 * deviation
        own, inside = profiles.own(smooth, period, steps, longest), _inside(group, table)
        deviations[places], past[places] = deviation[inside], own.past[inside]
        by_phase[rows] = own.by_phase
    return deviations, profiles.Profile(past, by_phase)


def _hourly_holidays(data: Dataset) -> str | None:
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
