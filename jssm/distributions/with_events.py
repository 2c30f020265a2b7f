"""The distribution of an ordinary step, mixed with the values of events such as an outage."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple, TypeVar

import numpy as np

from jssm.distributions.compound import LEAST_TAIL
from jssm.distributions.demand import Amounts, Units
from jssm.distributions.distribution import Distribution
from jssm.distributions.split_t import SplitT

Ordinary = SplitT | Units | Amounts
_Ordinary = TypeVar("_Ordinary", bound=Ordinary)


class Events(NamedTuple):
    """The values that events would bring, and their chances. The events are on the first axis."""

    values: np.ndarray
    chances: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class WithEvents(Distribution):
    """Mixtures of an ordinary distribution and a few single values."""

    _ordinary: Ordinary
    _at_risk: np.ndarray  # the elements at which some event has a chance
    _events: Events  # (events, elements at risk), from the least value

    @classmethod
    def of(cls, ordinary: Ordinary, events: Events) -> WithEvents:
        """Return the mixtures. The ordinary distribution has the chance that the events leave."""
        at_risk = events.chances.sum(axis=0) > 0
        values, chances = (field[:, at_risk] for field in events)
        order = values.argsort(axis=0)
        events = Events(*(np.take_along_axis(x, order, axis=0) for x in (values, chances)))

        mean, variance = (np.array(x, float) for x in ordinary.moments())
        rest = np.maximum(1 - chances.sum(axis=0), 0)
        mixed_mean = rest * mean[at_risk] + (chances * values).sum(axis=0)
        of_rest = variance[at_risk] + (mean[at_risk] - mixed_mean) ** 2
        variance[at_risk] = rest * of_rest + (chances * (values - mixed_mean) ** 2).sum(axis=0)
        mean[at_risk] = mixed_mean
        return cls(mean, np.sqrt(variance), ordinary, at_risk, events)

    def _quantile(self, probability: float) -> np.ndarray:
        """Take the least value that reaches the probability, with any number of the events."""
        quantiles = self._ordinary.quantile(probability)
        if not self._at_risk.any():
            return quantiles
        ordinary = _elements(self._ordinary, self._at_risk)
        values, chances = self._events
        rest = np.maximum(1 - chances.sum(axis=0), 0)

        def of_ordinary(still_needed: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            found = np.where(wanted & (still_needed <= 0), -np.inf, np.inf)
            inside = wanted & (still_needed > 0) & (still_needed < rest)
            share = still_needed[inside] / rest[inside]
            found[inside] = _elements(ordinary, inside).quantile(share)
            return found

        least = of_ordinary(np.full(len(rest), probability), np.ones(len(rest), bool))
        for value, chance, so_far in zip(values, chances, chances.cumsum(axis=0), strict=True):
            with_it = of_ordinary(probability - so_far, wanted=(chance > 0) & (value < least))
            least = np.minimum(least, np.maximum(value, with_it))
        quantiles[self._at_risk] = least
        return quantiles

    def normal_scores(self, y: np.ndarray) -> np.ndarray:
        """Return the normal quantile of each value's place; at a jump, of the jump's middle."""
        from scipy.special import ndtri  # slow to import

        place, (values, chances) = self._ordinary.place(y), self._events
        of_events = (chances * np.heaviside(y[self._at_risk] - values, 0.5)).sum(axis=0)
        place[self._at_risk] = (1 - chances.sum(axis=0)) * place[self._at_risk] + of_events
        return ndtri(place.clip(LEAST_TAIL, 1 - LEAST_TAIL))


def _elements(ordinary: _Ordinary, chosen: np.ndarray) -> _Ordinary:
    """Return some of the distributions, as a flat array."""
    fields = (np.broadcast_to(field, chosen.shape)[chosen] for field in ordinary)
    return type(ordinary)(*fields)
