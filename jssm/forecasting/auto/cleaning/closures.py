"""The steps at which a series is closed: an hour, a day or a time of year without sales.

Steps are grouped by their phase in a season, by their date in the year, and by each holiday. A
group is closed if its latest values are all zero, and the series' other values over that time make
so many zeros improbable. Arrays are packed columns.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jssm.data import aligned
from jssm.data.dataset import Dataset, phases, similar_lengths
from jssm.data.labels import Labels
from jssm.data.outages import CHANCE, has_off_season
from jssm.data.tables import holidays
from jssm.data.time.calendar import DAY

# A run of zeros that lasts this many days says nothing of its dates.
_DAYS_OF_OUTAGE = 7
_DATES = 12 * 31
# A year of days or weeks is cut into so many groups, which show the time between selling seasons.
_PARTS_OF_YEAR = 24
# That needs so many years, so that nearly every part has been seen twice.
_FEWEST_YEARS = 1.9


class Closed(NamedTuple):
    """Which steps are closed, for each of the two causes."""

    by_season: np.ndarray  # A model's season can learn these zeros.
    by_date: np.ndarray  # These are left out of the fit.


class _Groups(NamedTuple):
    """The group of each step, from 0 to `total`, or -1 if it is in none."""

    of_past: np.ndarray
    of_steps: np.ndarray
    total: int
    fewest_zeros: int  # that show two occasions
    longest_run: int  # of zeros that still count


def closed(past: Dataset, steps: Dataset, periods: Sequence[float]) -> Closed:
    """Tell which of some steps are closed, to judge by the `past` of the same series.

    Both datasets are packed, and count their steps from the same one.
    """
    found = Closed(*np.zeros((2, len(steps.columns.y)), bool))
    y = past.columns.y
    rows = np.flatnonzero((past.total(y == 0) > 1) & (past.total(y < 0) == 0))
    if len(rows) == 0 or past.columns.times is not None:
        return found
    places = steps.subset(rows).places()
    past, steps = past.subset(rows).repacked(), steps.subset(rows).repacked()
    for groups in _phases(past, steps, periods):
        found.by_season[places] |= _are_closed(past, steps, groups)
    for groups in _dates(past, steps):
        found.by_date[places] |= _are_closed(past, steps, groups)
    for period in periods:
        if period % 1 != 0 and period > _PARTS_OF_YEAR:
            found.by_date[places] |= _out_of_season(past, steps, period)
    return found


def _phases(past: Dataset, steps: Dataset, periods: Sequence[float]) -> Iterator[_Groups]:
    on_clock = past.clock_steps(past.labels), steps.clock_steps(past.labels)
    for period in periods:
        if period % 1 == 0:
            of_past, of_steps = (phases(x, period) for x in on_clock)
            yield _Groups(of_past, of_steps, int(period), 2, longest_run=int(period) - 1)


def _out_of_season(past: Dataset, steps: Dataset, year: float) -> np.ndarray:
    """Tell which steps lie in a part of the year without sales, in a series with selling seasons.

    The zeros of one run are not independent, so their number says little. Their return does.
    """
    has_seasons, seen = np.zeros(len(past), bool), past.trimmed()
    for rows in similar_lengths(seen.lengths):
        group = seen.subset(rows)
        y = aligned.right_aligned(group, past.columns.y[group.places()])
        has_seasons[rows] = has_off_season(y, round(year))
    has_seasons &= seen.lengths >= _FEWEST_YEARS * year
    part = year / _PARTS_OF_YEAR
    of_past, of_steps = (phases(x.positions()[1] / part, _PARTS_OF_YEAR) for x in (past, steps))
    groups = _Groups(of_past, of_steps, _PARTS_OF_YEAR, int(part) + 2, longest_run=int(year))
    return np.repeat(has_seasons, steps.lengths) & _are_closed(past, steps, groups, chance=np.inf)


def _dates(past: Dataset, steps: Dataset) -> Iterator[_Groups]:
    labels = past.labels
    if labels is None or not labels.dated or holidays.steps_exceed_a_day(labels):
        return
    calendar = labels.calendar
    per_day = calendar.period if calendar.kind == "opening" else 1
    if calendar.kind in ("wall", "instant"):
        per_day = round(DAY / calendar.step)
    limits = per_day + 1, _DAYS_OF_OUTAGE * per_day - 1
    yield _Groups(_date_in_year(past, labels), _date_in_year(steps, labels), _DATES, *limits)
    for name in filter(holidays.is_holiday, past.columns.exog):
        of_past, of_steps = (np.where(x.columns.exog[name] > 0, 0, -1) for x in (past, steps))
        yield _Groups(of_past, of_steps, 1, *limits)


def _date_in_year(data: Dataset, labels: Labels) -> np.ndarray:
    days = labels.wall_clock(labels.times(*data.positions())).astype("M8[D]")
    months = days.astype("M8[M]")
    return months.astype(int) % 12 * 31 + (days - months).astype(int)


def _are_closed(
    past: Dataset, steps: Dataset, groups: _Groups, chance: float = CHANCE
) -> np.ndarray:
    """Tell which steps are in a group whose latest zeros had under a `chance` of happening."""
    series, _ = past.positions()
    is_sale, is_zero = past.columns.y > 0, past.columns.y == 0
    runs = np.cumsum(is_sale) + series
    is_zero &= np.bincount(runs, is_zero)[runs] <= groups.longest_run
    # Each series has a bin for each group, after one for the steps that are in none.
    width = groups.total + 1
    bins, rows = width * series + groups.of_past + 1, np.arange(len(series))

    last_sale = np.repeat(past.first - 1, width)
    np.maximum.at(last_sale, bins[is_sale], rows[is_sale])
    zeros = np.bincount(bins, is_zero & (rows > last_sale[bins]), minlength=len(last_sale))
    has_recurred = zeros >= groups.fewest_zeros
    is_never_open = has_recurred & (last_sale < np.repeat(past.first, width))

    def since_last_sale(flags: np.ndarray) -> np.ndarray:
        before = np.r_[0, flags.cumsum()]
        return before[np.repeat(past.first + past.lengths, width)] - before[last_sale + 1]

    # The zeros of groups that are never open, such as the other hours of a night, are no chance.
    other_zeros = since_last_sale(is_zero & ~is_never_open[bins]) - zeros * ~is_never_open
    zero_chance = (other_zeros + 0.5) / (other_zeros + since_last_sale(is_sale) + 1)
    is_closed = has_recurred & (groups.total * zero_chance**zeros < chance)
    step_bins = width * steps.positions()[0] + groups.of_steps + 1
    return is_closed[step_bins] & (groups.of_steps >= 0)
