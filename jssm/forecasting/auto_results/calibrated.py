"""The distributions of the series that have a calibration, and paths that follow them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jssm.data.dataset import ALL, Dataset
from jssm.distributions.combined import Part
from jssm.distributions.compound import LEAST_TAIL
from jssm.distributions.gaussian import Gaussian
from jssm.distributions.with_events import Events, Ordinary, WithEvents
from jssm.forecasting.auto import averaging, preparation
from jssm.forecasting.auto.calibration import Calibration, Form
from jssm.forecasting.auto.cleaning.risks import Risks
from jssm.forecasting.auto_results.combination import Combination, Normals
from jssm.kalman.timeline import index_tree

# No spread is wider than this many times the size that the data make plausible.
_WIDEST = 2.0


class Steps(NamedTuple):
    """What is known of some steps, beside the models' forecasts. Arrays are `(series, steps)`."""

    leads: np.ndarray  # (steps,): how far each lies after the first step of its forecast
    reach: np.ndarray  # as in `Limits`
    closed: np.ndarray
    outage_chance: np.ndarray
    spike_chances: np.ndarray  # (kinds of spike, series, steps)


def closed_steps(pool: Combination, steps: Dataset) -> np.ndarray:
    """Tell at which of some steps each series is closed. They count from the history's first."""
    whole, length = pool.history.whole, int(steps.lengths.max())
    if not (pool.calibration.is_calibrated.any() and (whole.columns.y == 0).any()):
        return np.zeros((len(steps), length), bool)
    by_season, by_date = preparation.closed(whole, steps, pool.seasons)
    return steps.padded(by_season | by_date, ALL, length, fill=False) == 1


class Group(NamedTuple):
    """The series of one form: their ordinary steps, and what else can happen to them."""

    rows: np.ndarray
    ordinary: Ordinary
    risks: Risks
    spike_values: np.ndarray  # (kinds of spike, series, steps)
    spike_chances: np.ndarray  # the same
    closed: np.ndarray
    outage_chance: np.ndarray

    def subset(self, places: np.ndarray) -> Group:
        """Return the series at some places in the group."""
        return Group(
            self.rows[places],
            index_tree(self.ordinary, places),
            index_tree(self.risks, places),
            self.spike_values[:, places],
            self.spike_chances[:, places],
            self.closed[places],
            self.outage_chance[places],
        )

    def part(self) -> Part:
        """Return the distributions of all that can happen."""
        zero_chance = np.where(self.closed, 1, self.outage_chance)[None]
        spike_chances = self.spike_chances * (1 - zero_chance)
        values = np.concatenate([np.zeros_like(zero_chance), self.spike_values])
        events = Events(values, np.concatenate([zero_chance, spike_chances]))
        return Part(self.rows, WithEvents.of(self.ordinary, events))

    def paths(self, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return paths with the distributions of `part`, as `(paths, series, steps)`.

        `scores` are standard normal paths of that shape. They give the ordinary steps their places
        in their distributions, and so their correlation.
        """
        from scipy.special import ndtr  # slow to import

        values = self.ordinary.quantile(ndtr(scores).clip(LEAST_TAIL, 1 - LEAST_TAIL))
        self.add_events(values.transpose(1, 2, 0), rng)
        return values

    def add_events(self, paths: np.ndarray, rng: np.random.Generator) -> None:
        """Write spikes, outages and closed steps into ordinary paths, `(series, steps, paths)`."""
        values = paths.transpose(2, 0, 1)
        kinds = self.risks.draw_spikes(len(values), values.shape[2], rng)
        path, series, step = np.nonzero(kinds >= 0)
        values[path, series, step] = self.spike_values[kinds[path, series, step], series, step]
        outages = self.risks.draw_outages(len(values), self.closed, rng)
        np.copyto(values, 0, where=self.closed | outages)


def groups(
    pool: Combination, normals: Normals, weights: np.ndarray, steps: Steps
) -> Iterator[Group]:
    """Yield the calibrated series by their forms, given what the models in their slots say."""
    support = pool.support()
    for form in (Form.SPLIT_T, Form.UNITS, Form.AMOUNTS):
        rows = np.flatnonzero(pool.calibration.form == form)
        if len(rows) == 0:
            continue
        calibration: Calibration = index_tree(pool.calibration, rows)
        floor = support.floor[rows] if form == Form.SPLIT_T else np.zeros((len(rows), 1))
        average = _average(normals, weights, rows, floor)
        ordinary: Ordinary
        if form == Form.SPLIT_T:
            widest = _WIDEST * steps.reach[rows]
            ordinary = calibration.split_t(average, steps.leads, floor == 0, widest)
        elif form == Form.UNITS:
            ordinary = calibration.units(average, steps.leads)
        else:
            ordinary = calibration.amounts(average, steps.leads)
        risks = calibration.risks
        spikes = np.maximum(average.median + risks.kinds_of_spike[..., None], floor)
        spikes = np.where(support.rounded[rows], np.rint(spikes), spikes)
        chances = steps.spike_chances[:, rows], steps.closed[rows], steps.outage_chance[rows]
        yield Group(rows, ordinary, risks, spikes, *chances)


def _average(
    normals: Normals, weights: np.ndarray, rows: np.ndarray, floor: np.ndarray
) -> averaging.Average:
    def term(slot: int) -> averaging.Term:
        places = np.flatnonzero(weights[slot, rows].any(axis=1))
        at = slot, rows[places]
        normal = Gaussian(normals.means[at], normals.stds[at])
        return places, averaging.Quantiles.of(normal, normals.shifts[at]), weights[at]

    shape = len(rows), normals.means.shape[2]
    return averaging.averaged(map(term, range(len(weights))), floor, shape)
