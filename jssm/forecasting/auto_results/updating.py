"""Carrying a pool on through new observations."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from jssm.data.dataset import Dataset
from jssm.data.history import Changes, History
from jssm.data.updates.new_rows import NewRows
from jssm.forecasting.auto.members import Member
from jssm.forecasting.auto.pool import Dropped, Pool

# A series with one of these statuses may get a pool once it has more values.
_AWAITING_DATA = "naive", "constant", "empty"


def updated(
    history: History, pool: Pool, rows: NewRows, fresh_pool: Callable[[Dataset], Pool]
) -> tuple[History, Pool, Changes]:
    """Return the history and the pool after some rows, and what became of each row.

    `fresh_pool` fits the series that cannot be carried on: those that are new or revised, that were
    waiting for data, or whose members all break on their new values.
    """
    past, appended, revised, changes = history.updated(rows)
    history, has_grown = past.extended(appended), appended.lengths > 0
    status = np.full(len(history), "empty", "U20")  # A new series had no values before.
    status[: len(pool.status)] = pool.status

    afresh = revised | (np.isin(status, _AWAITING_DATA) & has_grown)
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
        status[series] = fresh.status
    return history, Pool(members, dropped, status), changes


def _without(members: Iterable[Member], removed: np.ndarray) -> list[Member]:
    """Return the members without the flagged series of the batch. One that has no other goes."""
    remaining = (member.only(~removed[member.rows]) for member in members)
    return [member for member in remaining if member is not None]
