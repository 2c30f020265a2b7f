"""What an earlier pool knows of the series that are fitted again."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jssm.batch.padding import Values
from jssm.forecasting.auto.members import Member


class EarlierFits(NamedTuple):
    """The members of an earlier pool, and the number that each series had in it, or -1."""

    members: Sequence[Member]
    numbers: np.ndarray

    @classmethod
    def none(cls, count: int) -> EarlierFits:
        """Return that of so many series which were never fitted."""
        return cls((), np.full(count, -1))

    def subset(self, rows: np.ndarray) -> EarlierFits:
        """Return what is known of some of the series."""
        return self._replace(numbers=self.numbers[rows])

    def each(self) -> Iterator[tuple[Member, np.ndarray, np.ndarray]]:
        """Yield each member, the series in which it converged, and their places in its fit."""
        for member in self.members:
            places = np.flatnonzero(member.fit.converged)
            places = places[np.argsort(member.rows[places])]
            series = np.flatnonzero(np.isin(self.numbers, member.rows[places]))
            if len(series) > 0:
                yield (
                    member,
                    series,
                    places[np.searchsorted(member.rows[places], self.numbers[series])],
                )

    def start_of(self, name: str) -> Values:
        """Return the estimates of the model of this name; NaN for a series that lacks them."""
        start: Values = {}
        named = self._replace(members=[member for member in self.members if member.name == name])
        for member, series, places in named.each():
            for parameter, values in member.fit.params.items():
                blank = np.full((len(self.numbers), *values.shape[1:]), np.nan)
                start.setdefault(parameter, blank)[series] = values[places]
        return start
