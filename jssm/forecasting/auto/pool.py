"""The pool of an automatic result: which models each series kept, and which it lost."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jssm.forecasting.auto.members import Member

STATUS_DTYPE = "U20"  # text that is wide enough for any status


class Dropped(NamedTuple):
    """A model that was tried on the series `rows`, and why each of them lost it."""

    name: str
    rows: np.ndarray
    reasons: np.ndarray


class Pool(NamedTuple):
    """The members that have weight, those that were dropped, and each series' status."""

    members: list[Member]
    dropped: list[Dropped]
    status: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable[tuple[np.ndarray, Pool]], count: int) -> Pool:
        """Return the pool of `count` series, from the pools of some rows of them."""
        members, dropped, status = [], [], np.empty(count, STATUS_DTYPE)
        for rows, part in parts:
            renumbered = part.renumbered(rows)
            members += renumbered.members
            dropped += renumbered.dropped
            status[rows] = part.status
        return cls(members, dropped, status)

    def subset(self, rows: np.ndarray) -> Pool:
        """Return the pool of some series, in their order."""
        members, dropped = [], []
        for member in self.members:
            places, new_rows = self._find(rows, among=member.rows)
            if len(places) > 0:
                members.append(member.take(places, new_rows))
        for model in self.dropped:
            places, new_rows = self._find(rows, among=model.rows)
            if len(places) > 0:
                dropped.append(Dropped(model.name, new_rows, model.reasons[places]))
        return Pool(members, dropped, self.status[rows])

    def _find(self, rows: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the places in `among`, and those in `rows`, of the series that are in both."""
        place_of_series = np.full(len(self.status), -1)
        place_of_series[among] = np.arange(len(among))
        places = place_of_series[rows]
        return places[places >= 0], np.flatnonzero(places >= 0)

    def renumbered(self, rows: np.ndarray) -> Pool:
        """Return the pool whose series are `rows` of a larger batch."""
        members = [member._replace(rows=rows[member.rows]) for member in self.members]
        dropped = [model._replace(rows=rows[model.rows]) for model in self.dropped]
        return Pool(members, dropped, self.status)
