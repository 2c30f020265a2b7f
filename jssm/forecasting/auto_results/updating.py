"""Carrying a pool on through new observations."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jssm.batch import chunks
from jssm.data.dataset import Dataset
from jssm.data.history import Changes, History
from jssm.data.updates.new_rows import NewRows
from jssm.forecasting.auto import preparation
from jssm.forecasting.auto.calibration import Calibration, Form
from jssm.forecasting.auto.cleaning.risks import Risks
from jssm.forecasting.auto.members import Member
from jssm.forecasting.auto.pool import STATUS_DTYPE, Dropped, Pool
from jssm.forecasting.auto.seasons import Seasons
from jssm.kalman.timeline import index_tree

# A series with one of these statuses may get a pool once it has more values.
_AWAITING_DATA = "naive", "constant", "empty"
# An update looks back so many steps, for values that cleaning now judges in another way.
_STEPS_BACK = 16
# A series that opens at a closed step is fitted anew for so many horizons, while it shows how.
_HORIZONS_OF_OPENING = 2


def updated(
    history: History,
    pool: Pool,
    seasons: Seasons,
    rows: NewRows,
    fresh_pool: Callable[[Dataset], Pool],
) -> tuple[History, Pool, Changes]:
    """Return the history and the pool after some rows, and what became of each row.

    `fresh_pool` fits the series that cannot be carried on: those that are new or revised, that were
    waiting for data, whose past is now cleaned in another way, that have opened at a closed step,
    or whose members all break on their new values.
    """
    past, appended, revised, changes = history.updated(rows)
    history, has_grown = past.extended(appended), appended.lengths > 0
    known = np.arange(len(pool.status))
    status = np.full(len(history), "empty", STATUS_DTYPE)  # A new series had no values before.
    calibration = Calibration.blank(len(history))
    chunks.put((status, calibration), known, (pool.status, pool.calibrations))

    afresh = revised | (np.isin(status, _AWAITING_DATA) & has_grown)
    series = np.flatnonzero(calibration.is_calibrated & has_grown & ~afresh)
    if len(series) > 0:
        cleaned = _Cleaned.of(history.whole, appended, series, pool, seasons)
        appended = cleaned.appended
        afresh[series] |= cleaned.changes_past
        # Demand has gaps at its closed steps, so its past changes when one of them opens.
        others = series[calibration.form[series] == Form.SPLIT_T]
        afresh[others] |= _have_opened(past.whole, appended, others, seasons)
        # Like the parameters, the risks stay as they are until something bears on them.
        was_troubled = (calibration.risks.outage_age > 0) | (calibration.risks.present_spike != 0)
        is_news = cleaned.changes_risks | was_troubled[series]
        chunks.put(calibration.risks, series[is_news], index_tree(cleaned.risks, is_news))

    members = [member.extended(appended) for member in _without(pool.members, afresh)]
    has_model = np.zeros(len(history), bool)
    for member in members:
        has_model[member.rows] |= ~member.fit.failed
    afresh |= has_grown & ~has_model

    members, dropped = _without(members, afresh), []
    for name, series, causes in pool.dropped:
        kept = ~afresh[series]
        if kept.any():
            dropped.append(Dropped(name, series[kept], causes[kept]))
    if afresh.any():
        series = np.flatnonzero(afresh)
        fresh = fresh_pool(history.whole.subset(series).repacked()).renumbered(series)
        members += fresh.members
        dropped += fresh.dropped
        chunks.put((status, calibration), series, (fresh.status, fresh.calibrations))
    return history, Pool(members, dropped, status, calibration), changes


def _have_opened(
    past: Dataset, appended: Dataset, series: np.ndarray, seasons: Seasons
) -> np.ndarray:
    """Tell which of some series have a new value above zero, at a step that was closed of late."""
    found, has_zeros = np.zeros(len(series), bool), past.total(past.columns.y == 0)[series] > 0
    for horizons in range(_HORIZONS_OF_OPENING + 1):
        lengths = past.lengths[series] - horizons * seasons.horizon
        asked = has_zeros & (lengths > 0) & ~found
        if asked.any():
            own, new = past.subset(series[asked]), appended.subset(series[asked]).repacked()
            earlier = own.window(0, lengths[asked]).repacked()
            new = dataclasses.replace(new, skipped=own.lengths)
            by_season, by_date = preparation.closed(earlier, new, seasons)
            found[asked] = new.total((by_season | by_date) & (new.columns.y > 0)) > 0
    return found


class _Cleaned(NamedTuple):
    """What a fresh fit's cleaning makes of some series that have new values."""

    appended: Dataset  # of the whole batch, without the values that cleaning takes out
    # These have an entry for each of the series.
    changes_past: np.ndarray
    changes_risks: np.ndarray
    risks: Risks

    @classmethod
    def of(
        cls,
        whole: Dataset,
        appended: Dataset,
        series: np.ndarray,
        pool: Pool,
        seasons: Seasons,
    ) -> _Cleaned:
        """Clean the `series` of a history that ends with the `appended` steps."""
        recent, sifted = preparation.recent_and_sifted(whole.subset(series).repacked(), seasons)
        given = recent.columns.y
        is_demand = np.isin(pool.calibrations.form[series], (Form.UNITS, Form.AMOUNTS))
        clean = preparation.without_closed(sifted.data, sifted.by_season, is_demand)
        is_altered = ~np.isnan(given) & (clean.columns.y != given)

        counts = np.minimum(appended.lengths[series], recent.lengths)
        earlier = recent.lengths - counts
        new = recent.window(earlier, counts)
        y = appended.columns.y.copy()
        own = appended.subset(series)
        y[own.window(own.lengths - counts, counts).places()[is_altered[new.places()]]] = np.nan

        held = _latest_values(pool.members, len(whole))[series]
        places = recent.first[:, None] + earlier[:, None] + np.arange(-_STEPS_BACK, 0)
        is_inside = places >= recent.first[:, None]
        places = np.where(is_inside, places, 0)
        was_altered = held != given[places]
        differs = is_inside & ~np.isnan(given[places]) & (was_altered != is_altered[places])
        return cls(
            appended.with_y(y),
            changes_past=differs.any(axis=1) | (earlier == 0),
            changes_risks=new.total(is_altered & ~sifted.by_season) > 0,
            risks=sifted.risks,
        )


def _latest_values(members: Sequence[Member], count: int) -> np.ndarray:
    """Return the last `_STEPS_BACK` values that the members of each series hold, in its units."""
    values = np.full((count, _STEPS_BACK), np.nan)
    for member in members:
        if member.fit.transform is None:  # Every weighed series keeps such a member.
            data = member.fit.history.whole
            steps = data.lengths[:, None] + np.arange(-_STEPS_BACK, 0)
            places = data.first[:, None] + np.maximum(steps, 0)
            values[member.rows] = np.where(steps >= 0, data.columns.y[places], np.nan)
    return values


def _without(members: Iterable[Member], removed: np.ndarray) -> list[Member]:
    """Return the members without the flagged series of the batch. One that has no other goes."""
    remaining = (member.only(~removed[member.rows]) for member in members)
    return [member for member in remaining if member is not None]
