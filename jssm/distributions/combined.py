"""The distributions of an automatic fit, in which only some series are modelled as counts."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from jssm.distributions.compound import Compound
from jssm.distributions.distribution import Distribution
from jssm.distributions.mixture import Mixture


class Layout(NamedTuple):
    """Where each element of a `(series, steps)` array comes from."""

    of_counts: np.ndarray  # (series,): whether from the `Compound`, and not from the `Mixture`
    rounded: np.ndarray  # (series, 1): whether quantiles are rounded to whole numbers
    modelled: np.ndarray  # (series, steps): whether from either of the two
    known: np.ndarray | float  # what the other elements are: an observed value, or NaN
    single: bool  # whether the series axis is dropped

    def merged(self, of_mixture: np.ndarray, of_counts: np.ndarray) -> np.ndarray:
        """Return the rows of the two distributions in the order of the series."""
        values = np.empty(self.modelled.shape)
        values[~self.of_counts], values[self.of_counts] = of_mixture, of_counts
        return values

    def finished(self, values: np.ndarray, elsewhere: np.ndarray | float) -> np.ndarray:
        """Return merged values as a user gets them, with others where nothing is modelled."""
        values = np.where(self.modelled, values, elsewhere)
        return values[0] if self.single else values


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Combined(Distribution):
    """A weighted mixture of models for each series and step.

    The quantiles are the mixture's own. `mean` is the weighted mean of the models' medians, because
    a model in logs can have a mean far above its likely values. For low counts it is the true mean.
    """

    _mixture: Mixture
    _counts: Compound
    _layout: Layout

    @classmethod
    def of(cls, mixture: Mixture, counts: Compound, layout: Layout) -> Combined:
        """Return the distribution of a batch, from those of its two kinds of series."""
        std_of_known = np.where(np.isnan(layout.known), np.nan, 0)
        mean = layout.finished(layout.merged(mixture.mean, counts.mean), layout.known)
        std = layout.finished(layout.merged(mixture.std, counts.std), std_of_known)
        return cls(mean, std, mixture, counts, layout)

    def _quantile(self, probability: float) -> np.ndarray:
        layout = self._layout
        values = layout.merged(
            self._mixture.quantile(probability), self._counts.quantile(probability)
        )
        return layout.finished(np.where(layout.rounded, np.rint(values), values), layout.known)

    def normal_scores(self, y: np.ndarray) -> np.ndarray:
        """Return the normal quantile of each value's place in its distribution."""
        layout = self._layout
        y = y.reshape(layout.modelled.shape)
        scores = layout.merged(
            self._mixture.normal_scores(y[~layout.of_counts]),
            self._counts.normal_scores(y[layout.of_counts]),
        )
        return layout.finished(scores, np.nan)
