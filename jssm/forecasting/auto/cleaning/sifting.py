"""The recent part of each series, cleaned, with what was taken out of it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jssm.batch import chunks
from jssm.data import aligned
from jssm.data.dataset import Dataset, similar_lengths
from jssm.data.outages import find_outages
from jssm.forecasting.auto.cleaning import closures, explanations, repair
from jssm.forecasting.auto.cleaning.risks import Risks

# A series with fewer values is neither cleaned nor given a pool.
FEWEST_VALUES = 8


class Sifted(NamedTuple):
    """Series without what would spoil a fit. The arrays are packed columns."""

    data: Dataset  # Outages and closed dates are gaps, and spikes are replaced.
    expected: np.ndarray  # a value for every step between a series' first and last
    trusted: np.ndarray  # the values that were given, and at most moved for a shift
    by_season: np.ndarray  # the zeros at which a series is closed in every cycle
    risks: Risks


def sifted(data: Dataset, periods: Sequence[float], closed: closures.Closed) -> Sifted:
    """Clean the finite series of a packed dataset that vary, and leave the others as they are."""
    given = data.columns.y
    closed = closures.Closed._make(flags & (given == 0) for flags in closed)
    y, expected, trusted = given.copy(), given.copy(), ~np.isnan(given)
    risks, seen = Risks.none(len(data)), data.trimmed()
    is_finite = data.total(np.isinf(given)) == 0
    usable = np.flatnonzero(is_finite & data.varies(given) & (data.observed() >= FEWEST_VALUES))
    for group in similar_lengths(seen.lengths[usable]):
        part = seen.subset(usable[group])
        places = part.places()
        found = _sifted_group(
            part.repacked(), closures.Closed(*(x[places] for x in closed)), periods
        )
        y[places], expected[places] = found.data.columns.y, found.expected
        trusted[places] = found.trusted
        chunks.put(risks, usable[group], found.risks)
    # A spike is over if it is unlikely to have lasted through the gap after it. At uneven times,
    # nothing tells how long it would last.
    gaps = data.lengths - (seen.skipped - data.skipped) - seen.lengths
    is_over = (risks.spike_goes_on ** gaps.clip(0) < 1 / 2) | (data.columns.times is not None)
    risks.present_spike[is_over] = 0
    return Sifted(data.with_y(y), expected, trusted, closed.by_season, risks)


def _sifted_group(data: Dataset, closed: closures.Closed, periods: Sequence[float]) -> Sifted:
    """Clean series of similar lengths, which one matrix can hold."""
    given = aligned.right_aligned(data, data.columns.y)
    by_season, by_date = (aligned.right_aligned(data, flags) == 1 for flags in closed)
    by_date &= ~by_season
    outages = find_outages(np.where(by_season | by_date, np.nan, given), periods)
    y = np.where(outages | by_date, np.nan, given)
    leaves_enough = (aligned.varies(y) & (aligned.observed(y) >= FEWEST_VALUES))[:, None]
    y, outages = np.where(leaves_enough, y, given), outages & leaves_enough

    explained = by_season.copy()
    for column in data.columns.exog.values():
        explained |= explanations.explained_by(aligned.right_aligned(data, column))
    clean = repair.cleaned(y, periods, explained)
    # Among values that are mostly zero, the rare large ones are the demand itself.
    takes_clean = (aligned.median(y) != 0)[:, None]
    excess, has_value = np.where(takes_clean, clean.excess, 0), ~np.isnan(y)
    y = np.where(takes_clean & ~by_season, clean.y, y)
    return Sifted(
        data.with_y(aligned.packed(data, y)),
        aligned.packed(data, clean.expected),
        aligned.packed(data, has_value & (excess == 0)),
        closed.by_season,
        Risks.of(excess, outages, ordinary=has_value & ~by_season),
    )
