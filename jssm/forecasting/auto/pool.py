"""The pool of an automatic result: which models each series kept, and which it lost."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jssm.batch import chunks
from jssm.forecasting.auto.calibration import Calibration
from jssm.forecasting.auto.members import Member
from jssm.kalman.timeline import index_tree

STATUS_DTYPE = "U20"  # text that is wide enough for any status


class Dropped(NamedTuple):
    """A model that was tried on the series `rows`, and why each of them lost it."""

    name: str
    rows: np.ndarray
    reasons: np.ndarray


class Pool(NamedTuple):
    """The members that have weight, those that were dropped, and what each series is left with."""

    members: list[Member]
    dropped: list[Dropped]
    status: np.ndarray
    calibration: Calibration | None = None  # None if no series has one

    @property
    def calibrations(self) -> Calibration:
        """The calibration, which is blank for the series that have none."""
        return Calibration.blank(len(self.status)) if self.calibration is None else self.calibration

    @classmethod
    def joined(cls, parts: Iterable[tuple[np.ndarray, Pool]], count: int) -> Pool:
        """Return the pool of `count` series, from the pools of some rows of them."""
        members, dropped, status = [], [], np.empty(count, STATUS_DTYPE)
        calibration = Calibration.blank(count)
        for rows, part in parts:
            renumbered = part.renumbered(rows)
            members += renumbered.members
            dropped += renumbered.dropped
            status[rows] = part.status
            chunks.put(calibration, rows, part.calibrations)
        return cls(members, dropped, status, calibration)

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
        return Pool(members, dropped, self.status[rows], index_tree(self.calibration, rows))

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
        return self._replace(members=members, dropped=dropped)
