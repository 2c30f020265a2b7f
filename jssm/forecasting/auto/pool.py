"""The pool of an automatic result: which models each series kept, and which it lost."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jssm.forecasting.auto.members import Member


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
    def joined(cls, parts: Iterable[tuple[np.ndarray, "Pool"]], count: int) -> "Pool":
        """Return the pool of `count` series, from the pools of some rows of them."""
        whole = cls([], [], np.empty(count, "U20"))
        for rows, part in parts:
            own = part.renumbered(rows)
            whole.members.extend(own.members)
            whole.dropped.extend(own.dropped)
            whole.status[rows] = own.status
        return whole

    def subset(self, rows: np.ndarray) -> "Pool":
        """Return the pool of some series, in their order."""

        def within(own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            places = np.full(len(self.status), -1)
            places[own] = np.arange(len(own))
            found = np.flatnonzero(places[rows] >= 0)
            return found, places[rows[found]]

        members = [
            x.take(places, found)
            for x in self.members
            for found, places in [within(x.rows)]
            if len(found)
        ]
        dropped = [
            Dropped(x.name, found, x.reasons[places])
            for x in self.dropped
            for found, places in [within(x.rows)]
            if len(found)
        ]
        return Pool(members, dropped, self.status[rows])

    def renumbered(self, rows: np.ndarray) -> "Pool":
        """Return the pool whose series are `rows` of a larger batch."""
        members = [x._replace(rows=rows[x.rows]) for x in self.members]
        return Pool(members, [x._replace(rows=rows[x.rows]) for x in self.dropped], self.status)
