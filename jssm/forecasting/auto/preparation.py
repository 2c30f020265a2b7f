"""The part of each series that `auto` fits, and what it knows of that part before any fit."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from jssm.data.dataset import Dataset
from jssm.forecasting.auto.cleaning import closures, sifting
from jssm.forecasting.auto.cleaning.risks import Risks
from jssm.forecasting.auto.cleaning.views import is_year_of_days
from jssm.forecasting.auto.kinds import Kinds, kinds_of
from jssm.forecasting.auto.seasonal.profile_regressors import hourly_holidays
from jssm.forecasting.auto.seasons import Seasons

# Four cycles of the longest season are fitted. That is raised to at least 312 steps and 14
# horizons, and capped at 12,288 steps.
_CYCLES = 4
FEWEST_STEPS = 312
_FEWEST_HORIZONS = 14
_MOST_STEPS = 12_288
# Hours with holidays get more cycles, of a week, since half a year holds a few holidays.
_CYCLES_WITH_HOLIDAYS = 26
# Days get more years, since one day says little of its time of year.
YEARS_OF_DAYS = 20
# Gaps lengthen the steps that are fitted, by this factor at most.
_MOST_STRETCH = 2
# Closed steps are found in more steps than are fitted, so that hours hold several holidays.
_STEPS_FOR_CLOSURES = 2**16

# Leading zeros precede a launch if their chance, at the later rate of zeros, is below this.
LAUNCH_CHANCE = 0.01
# There must also be this many later values, and under this share of them may be zeros.
_FEWEST_AFTER_LAUNCH = 3
_MOST_ZEROS_AFTER_LAUNCH = 1 / 4

# The closed steps of demand are left out if so many values remain. That gives one origin.
_FEWEST_OPEN = 4
# The gaps of a long series are filled up to this share of it, since its fits are then far faster.
_MOST_FILLED = 0.2


class Prepared(NamedTuple):
    """Series that are ready to be fitted."""

    data: Dataset
    kinds: Kinds
    trusted: np.ndarray  # a packed column: the values that forecasts are judged by
    risks: Risks


def prepared(data: Dataset, seasons: Seasons) -> Prepared:
    """Return the recent part of each series, without outages, spikes, shifts or short gaps."""
    given, sifted = recent_and_sifted(data, seasons)
    kinds = kinds_of(given, sifted, are_finite(data), seasons)

    seen = sifted.data.trimmed()
    fills_gaps = kinds.long & ~kinds.demand & (seen.observed() >= (1 - _MOST_FILLED) * seen.lengths)
    y, places = sifted.data.columns.y.copy(), seen.subset(np.flatnonzero(fills_gaps)).places()
    y[places] = np.where(np.isnan(y[places]), sifted.expected[places], y[places])
    data = without_closed(given.with_y(y), sifted.by_season, kinds.demand)
    kinds = kinds._replace(
        complete=data.observed() == seen.lengths, positive=data.total(y <= 0) == 0
    )
    return Prepared(data, kinds, sifted.trusted & ~sifted.by_season, sifted.risks)


def without_closed(data: Dataset, is_closed: np.ndarray, series: np.ndarray) -> Dataset:
    """Return the data with gaps at some series' closed steps, whose zeros would lower a mean."""
    when_open = np.where(is_closed, np.nan, data.columns.y)
    is_enough = (data.total(~np.isnan(when_open)) >= _FEWEST_OPEN) & data.varies(when_open)
    chosen = np.repeat(series & is_enough, data.lengths)
    return data.with_y(np.where(chosen, when_open, data.columns.y))


def recent_and_sifted(data: Dataset, seasons: Seasons) -> tuple[Dataset, sifting.Sifted]:
    """Return the steps of each series that are fitted, as they were given and after cleaning."""
    recent = _since_launch(_latest_steps(data, window(data, seasons)))
    within_whole = dataclasses.replace(recent, skipped=data.lengths - recent.lengths)
    return recent, sifting.sifted(recent, seasons.periods, closed(data, within_whole, seasons))


def closed(data: Dataset, steps: Dataset, seasons: Seasons) -> closures.Closed:
    """Tell which of some steps are closed. They count from the first step of the whole `data`."""
    past = _since_launch(_latest_steps(data, _STEPS_FOR_CLOSURES))
    steps = dataclasses.replace(steps, skipped=steps.skipped - (data.lengths - past.lengths))
    return closures.closed(past, steps, seasons.periods)


def are_finite(data: Dataset) -> np.ndarray:
    """Tell which series hold no infinite value."""
    return data.total(np.isinf(data.columns.y)) == 0


def window(data: Dataset, seasons: Seasons) -> int:
    """Return the usual number of steps of a series that are fitted."""
    cycles = _CYCLES_WITH_HOLIDAYS if hourly_holidays(data) else _CYCLES
    if is_year_of_days(seasons.longest):
        cycles = YEARS_OF_DAYS
    steps = max(cycles * seasons.longest, _FEWEST_HORIZONS * seasons.horizon)
    return int(np.clip(steps, FEWEST_STEPS, _MOST_STEPS))


def _latest_steps(data: Dataset, window: int) -> Dataset:
    """Return `window` steps up to each series' last value, and any gap after it.

    Where those have more gaps than can be filled, earlier steps make up for them.
    """
    observed_rows = np.append(np.flatnonzero(~np.isnan(data.columns.y)), len(data.columns.y))
    stop = data.first + data.lengths
    begin, end = np.searchsorted(observed_rows, [data.first, stop])
    after_last = observed_rows[end - 1] + 1
    first = np.clip(
        end - round((1 - _MOST_FILLED) * window),
        np.searchsorted(observed_rows, after_last - _MOST_STRETCH * window),
        np.searchsorted(observed_rows, after_last - window),
    )
    start = observed_rows[np.maximum(first, begin)]
    return data.tail(np.where(end > begin, stop - start, data.lengths))


def _since_launch(data: Dataset) -> Dataset:
    """Return each series without its leading zeros, if they are from before it was launched."""
    y = data.columns.y
    nonzero = data.with_y(np.where(y == 0, np.nan, y)).trimmed()
    launch = np.where(nonzero.lengths > 0, nonzero.skipped, 0)
    later = data.window(launch, data.lengths - launch)
    later_values, later_zeros = later.observed(), later.total(y == 0)
    leading_zeros = data.observed() - later_values
    # Half a zero is added, so that the rate is above zero even if no later value is one.
    rate_of_zeros = (later_zeros + 0.5) / (later_values + 1)
    was_launched = (
        (rate_of_zeros**leading_zeros < LAUNCH_CHANCE)
        & (later_values >= _FEWEST_AFTER_LAUNCH)
        # Where zeros stay common, the early ones are demand too.
        & (later_zeros < _MOST_ZEROS_AFTER_LAUNCH * later_values)
    )
    return data.tail(np.where(was_launched, later.lengths, data.lengths))
