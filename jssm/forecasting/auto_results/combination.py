"""Combining what the weighted members of a pool say into one distribution.

A batch can have hundreds of members, of which each series has only a few. Those fill the series'
first *slots*, so that arrays are `(slots, series, steps)`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jssm import memory
from jssm.data.history import History
from jssm.distributions.combined import Combined, Layout, Part
from jssm.distributions.compound import Compound
from jssm.distributions.gaussian import Gaussian
from jssm.distributions.mixture import Mixture
from jssm.forecasting.auto import kinds
from jssm.forecasting.auto.calibration import Calibration, Form
from jssm.forecasting.auto.judging.weighing import RESERVE_WEIGHT
from jssm.forecasting.auto.members import Member
from jssm.forecasting.auto.seasons import Seasons
from jssm.kalman.timeline import index_tree
from jssm.models.families.negative_binomial import NegativeBinomial
from jssm.results.fit import Fit

# A member of less weight is only in reserve.
SLIGHT_WEIGHT = 1000 * RESERVE_WEIGHT
# Whole numbers whose mean is below this get whole quantiles and paths.
_LARGEST_ROUNDED_MEAN = 200
# About how many `(slots, series, steps)` arrays are alive at once.
_WORKING_ARRAYS = 12


class Place(NamedTuple):
    """The slot and the row of each of a member's series. It indexes a `(slots, series)` array."""

    slots: np.ndarray
    rows: np.ndarray


class Support(NamedTuple):
    """The values that each series can take. Both fields are `(series, 1)`."""

    floor: np.ndarray
    rounded: np.ndarray  # whether they are whole numbers


class Normals(NamedTuple):
    """What the member in each slot says, on the scale where that is normal."""

    means: np.ndarray  # (slots, series, steps)
    stds: np.ndarray
    shifts: np.ndarray  # The scale is log(y + shift), or y itself where this is NaN.
    # Only the saved results of earlier releases have members of counts.
    dispersions: np.ndarray  # (slots, series, 1), of such a member
    of_counts: np.ndarray  # (series,): whether the scale is the log rate of negative binomials

    @classmethod
    def blank(cls, slots: int, series: int, steps: int) -> Normals:
        """Return arrays for `put` to fill."""
        means, stds = np.zeros((2, slots, series, steps))
        shifts, dispersions = np.zeros((2, slots, series, 1))
        return cls(means, stds, shifts, dispersions, np.zeros(series, bool))

    def put(self, place: Place, fit: Fit, normal: Gaussian) -> None:
        """Fill in what one member says."""
        self.means[place], self.stds[place] = normal.mean, normal.std
        self.shifts[place] = np.nan if fit.transform is None else fit.transform.shift
        if fit.model.family is not None:
            self.of_counts[place.rows] = True
            self.dispersions[place] = fit.params["counts.dispersion"][:, None]


class Combination(NamedTuple):
    """The members of a pool, their weights, and the data as the user gave them."""

    history: History
    members: Sequence[Member]
    weights: np.ndarray  # (members, series)
    nonnegative: bool
    calibration: Calibration
    seasons: Seasons

    @property
    def slots(self) -> int:
        """The most members that any series has, and at least 1."""
        return max(int((self.weights > 0).sum(0).max()), 1)

    def subset(self, rows: np.ndarray) -> Combination:
        """Return the combination of some series, with a series axis even if there is one."""
        place_of_series = np.full(len(self.history), -1)
        place_of_series[rows] = np.arange(len(rows))
        members, kept = [], []
        for index, member in enumerate(self.members):
            places = np.flatnonzero(place_of_series[member.rows] >= 0)
            if len(places) > 0:
                members.append(member.take(places, place_of_series[member.rows[places]]))
                kept.append(index)
        return self._replace(
            history=self.history.subset(rows),
            members=members,
            weights=self.weights[:, rows][kept],
            calibration=index_tree(self.calibration, rows),
        )

    def require_memory(self, what: str, remedy: str, steps: int) -> None:
        """Refuse a result of so many steps if it cannot fit in memory."""
        memory.require(what, remedy, self.slots, len(self.history), steps, _WORKING_ARRAYS)

    def placed_members(self) -> Iterator[tuple[Member, Place]]:
        """Yield each member for the series in which it has weight, with those weights."""
        slots = np.cumsum(self.weights > 0, axis=0) - 1
        for index, member in enumerate(self.members):
            weights = self.weights[index, member.rows]
            weighted = member._replace(weights=weights).only(weights > 0)
            if weighted is not None:
                yield weighted, Place(slots[index, weighted.rows], weighted.rows)

    def support(self) -> Support:
        """Return the values that each series can take, judged by those that it has had."""
        data = self.history.whole
        y = np.where(np.isfinite(data.columns.y), data.columns.y, 0)
        floored = self.nonnegative & (data.total(y < 0) == 0)
        small = data.total(y) < _LARGEST_ROUNDED_MEAN * data.observed()
        rounded = floored & small & kinds.are_whole(data)
        return Support(np.where(floored, 0, -np.inf)[:, None], rounded[:, None])

    def widened(self, rows: np.ndarray, normal: Gaussian, leads: np.ndarray) -> Gaussian:
        """Return a member's forecast, wider in the series that have only their last value."""
        is_naive = self.calibration.form[rows, None] == Form.LAST_VALUE
        if not is_naive.any():
            return normal
        widening = index_tree(self.calibration, rows).widening(normal.std, leads)
        return Gaussian(normal.mean, np.where(is_naive, widening, 1) * normal.std)

    def distribution(
        self,
        calibrated: Sequence[Part],
        normals: Normals,
        weights: np.ndarray,
        modelled: np.ndarray,
        known: np.ndarray | float = np.nan,
    ) -> Combined:
        """Return the pool's distribution where it is `modelled`, and elsewhere what is `known`.

        The series that are in none of the `calibrated` parts get the mixture of their slots.
        """
        support, parts = self.support(), list(calibrated)
        rows = np.flatnonzero(~self.calibration.is_calibrated & ~normals.of_counts)
        if len(rows) > 0:
            normal = Gaussian(normals.means[:, rows], normals.stds[:, rows])
            shifts, floor = normals.shifts[:, rows], support.floor[rows]
            parts.append(Part(rows, Mixture.of_models(normal, weights[:, rows], shifts, floor)))
        rows = np.flatnonzero(normals.of_counts)
        if len(rows) > 0:
            # Quantiles of counts are slow, so the members in reserve are left out of them.
            compound = Compound.of(
                Gaussian(normals.means[:, rows], normals.stds[:, rows]),
                NegativeBinomial(),
                {"dispersion": normals.dispersions[:, rows]},
                weights=np.where(weights[:, rows] > SLIGHT_WEIGHT, weights[:, rows], 0),
            )
            parts.append(Part(rows, compound))
        return Combined.of(parts, Layout(support.rounded, modelled, known, self.history.single))


def normalised(weights: np.ndarray) -> np.ndarray:
    """Return weights that add up to 1 along the first axis, unless they are all 0."""
    return weights / np.where(weights.any(0), weights.sum(0), 1)
