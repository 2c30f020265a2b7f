"""The distributions of an automatic fit, whose series have distributions of several kinds."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jssm.distributions.compound import Compound
from jssm.distributions.distribution import Distribution
from jssm.distributions.mixture import Mixture
from jssm.distributions.with_events import WithEvents


class Part(NamedTuple):
    """The distributions of the series of one kind."""

    rows: np.ndarray
    distribution: WithEvents | Mixture | Compound


class Layout(NamedTuple):
    """What becomes of each element of a `(series, steps)` array."""

    rounded: np.ndarray  # (series, 1): whether quantiles are rounded to whole numbers
    modelled: np.ndarray  # (series, steps): whether it comes from its series' part
    known: np.ndarray | float  # what the other elements are: an observed value, or NaN
    single: bool  # whether the series axis is dropped

    def merged(self, parts: Sequence[Part], of_part: Callable[[Part], np.ndarray]) -> np.ndarray:
        """Return the rows of all the parts, in the order of the series."""
        values = np.empty(self.modelled.shape)
        for part in parts:
            values[part.rows] = of_part(part)
        return values

    def finished(self, values: np.ndarray, elsewhere: np.ndarray | float) -> np.ndarray:
        """Return merged values as a user gets them, with others where nothing is modelled."""
        values = np.where(self.modelled, values, elsewhere)
        return values[0] if self.single else values


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Combined(Distribution):
    """What a weighted pool of models says of each series and step."""

    _parts: tuple[Part, ...]
    _layout: Layout

    @classmethod
    def of(cls, parts: Sequence[Part], layout: Layout) -> Combined:
        """Return the distribution of a batch. Each series must be in one of the parts."""
        mean = layout.merged(parts, lambda part: part.distribution.mean)
        std = layout.merged(parts, lambda part: part.distribution.std)
        std_of_known = np.where(np.isnan(layout.known), np.nan, 0)
        mean, std = layout.finished(mean, layout.known), layout.finished(std, std_of_known)
        return cls(mean, std, tuple(parts), layout)

    def _quantile(self, probability: float) -> np.ndarray:
        layout = self._layout
        values = layout.merged(self._parts, lambda part: part.distribution.quantile(probability))
        return layout.finished(np.where(layout.rounded, np.rint(values), values), layout.known)

    def normal_scores(self, y: np.ndarray) -> np.ndarray:
        """Return the normal quantile of each value's place in its distribution."""
        layout = self._layout
        y = y.reshape(layout.modelled.shape)
        scores = layout.merged(
            self._parts, lambda part: part.distribution.normal_scores(y[part.rows])
        )
        return layout.finished(scores, np.nan)
