"""What cleaning took out of each series, as the chance that it happens again.

One spike is an accident, and so is one outage. From two on, they are a risk.

A spike may last several steps. It goes on to the next step as often as the earlier ones did.

Outages come and go as a chain of two states. One begins at the rate at which the earlier ones did.
The chance that it ends is learned from all the steps of outage so far, its own too. So the longer
one lasts, the longer it is expected to go on, as that of a product which was withdrawn does.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jssm.data import aligned
from jssm.data.outages import run_ages

_FEWEST_EVENTS = 2
# The spikes upward are summed up in three groups, which end at these shares of them by size. Those
# downward are one group.
_GROUP_ENDS = 0.5, 0.85, 1.0
_GROUPS = len(_GROUP_ENDS) + 1


class Risks(NamedTuple):
    """The spikes and outages that each series can expect. Arrays have a series axis."""

    spike_sizes: np.ndarray  # (series, groups): what each kind of spike adds
    spike_chances: np.ndarray  # (series, groups): the share of steps that have each kind
    spike_goes_on: np.ndarray  # the chance of that, from one step to the next
    present_spike: np.ndarray  # what one that has not ended adds, or 0
    outage_chance: np.ndarray  # that one begins, after a step without one
    ended_outages: np.ndarray
    ended_steps: np.ndarray  # the total length of those
    outage_age: np.ndarray  # the length of one that has not ended, or 0

    @classmethod
    def none(cls, count: int) -> Risks:
        """Return the risks of series that have none."""
        return cls(*np.zeros((2, count, _GROUPS)), *np.zeros((6, count)))

    @classmethod
    def of(cls, excess: np.ndarray, outages: np.ndarray, ordinary: np.ndarray) -> Risks:
        """Return the risks that some `(series, time)` matrices show.

        Args:
            excess: what was taken off each spike, and zero at the other steps.
            outages, ordinary: the steps that were in an outage, and the others that had a value.
        """
        values = np.maximum(ordinary.sum(axis=1), 1)
        sizes, counts = _spike_groups(excess)
        last = aligned.last_observed(np.where(outages | ordinary, 0, np.nan))
        present = np.take_along_axis(excess, last, axis=1)[:, 0]
        continued = (np.sign(excess[:, 1:]) * np.sign(excess[:, :-1]) > 0).sum(axis=1)
        spiked = (excess != 0).sum(axis=1)
        is_risk = spiked - continued >= _FEWEST_EVENTS

        ages = run_ages(outages, others_end=ordinary)
        age, begun = np.take_along_axis(ages, last, axis=1)[:, 0], (outages & (ages == 1)).sum(1)
        return cls(
            spike_sizes=sizes,
            spike_chances=counts * (is_risk / values)[:, None],
            spike_goes_on=is_risk * continued / np.maximum(spiked - (present != 0), 1),
            present_spike=is_risk * present,
            outage_chance=np.where(begun >= _FEWEST_EVENTS, begun / values, 0),
            ended_outages=(begun - (age > 0)).astype(float),
            ended_steps=(outages.sum(axis=1) - age).astype(float),
            outage_age=age.astype(float),
        )

    @property
    def kinds_of_spike(self) -> np.ndarray:
        """What each group of spikes adds, and last the present one, as `(kinds, series)`."""
        return np.vstack([self.spike_sizes.T, self.present_spike])

    def usual_spike_chances(self) -> np.ndarray:
        """Return the share of steps that have each kind, as `(kinds, series, 1)`."""
        return np.pad(self.spike_chances.T, ((0, 1), (0, 0)))[..., None]

    def spikes_ahead(self, steps: int) -> np.ndarray:
        """Return the chance of each kind at each of the next steps, as `(kinds, series, steps)`."""
        share, begins, goes_on = (x[:, None] for x in self._spike_rates())
        is_present, later_steps = self.present_spike[:, None] != 0, np.arange(1, steps + 1)
        any_spike = share + (is_present - share) * (goes_on - begins) ** later_steps
        present = is_present * goes_on**later_steps
        of_later = np.maximum(any_spike - present, 0) / np.where(share > 0, share, 1)
        return np.concatenate([self.spike_chances.T[..., None] * of_later, present[None]])

    def draw_spikes(self, paths: int, steps: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the kinds of `spikes_ahead`, or -1 for none, as `(paths, series, steps)`."""
        share, begins, goes_on = self._spike_rates()
        kinds = np.full((paths, len(share), steps), -1, np.int8)
        if not share.any():
            return kinds
        borders = self.spike_chances.cumsum(axis=1).T * begins / np.where(share > 0, share, 1)
        kind = np.where(self.present_spike != 0, _GROUPS, -1)
        for step in range(steps):
            draws = rng.random(kinds.shape[:2])
            new_kind = np.where(draws < borders[-1], (draws >= borders[:, None]).sum(axis=0), -1)
            kind = np.where(kind < 0, new_kind, np.where(draws < goes_on, kind, -1))
            kinds[..., step] = kind
        return kinds

    def _spike_rates(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the share of steps in a spike, and the chances that one begins and goes on."""
        share, goes_on = self.spike_chances.sum(axis=1), self.spike_goes_on
        return share, share * (1 - goes_on) / (1 - share), goes_on

    def chance_of_outage(self, age: np.ndarray) -> np.ndarray:
        """Return the chance of an outage after steps at which one had these ages, or 0 for none.

        The series are on the first axis of `age`, which has two.
        """
        ended, steps = self.ended_outages[:, None], self.ended_steps[:, None]
        # Half an end is added, so that a first outage can end too.
        ends = (ended + 0.5) / (steps + np.maximum(age, 1))
        is_accident = (ended == 0) & (age == 1)
        return np.where(age == 0, self.outage_chance[:, None], np.where(is_accident, 0, 1 - ends))

    def outage_ahead(self, closed: np.ndarray) -> np.ndarray:
        """Return the chance of an outage at the next steps, given which of them are `closed`.

        Both are `(series, steps)`. Like the past outages, those to come count only open steps.
        """
        steps = closed.shape[1]
        chances = self._present_outage_lasts(steps)
        if self.outage_chance.any():
            later, goes_on = np.zeros(len(chances)), self._later_outage_goes_on()
            in_none = (self.outage_age == 0) * 1.0
            for step in range(steps):
                later = later * goes_on + in_none * self.outage_chance
                chances[:, step] += later
                in_none = 1 - chances[:, step]
        return np.take_along_axis(chances, _open_before(closed), axis=1)

    def draw_outages(self, paths: int, closed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw outages with the chances of `outage_ahead`, as `(paths, series, steps)`."""
        shape, steps = (paths, len(closed)), closed.shape[1]
        outages = rng.random((*shape, 1)) < self._present_outage_lasts(steps)
        if self.outage_chance.any():
            later, goes_on = np.zeros(shape, bool), self._later_outage_goes_on()
            in_none = self.outage_age == 0
            for step in range(steps):
                later = rng.random(shape) < later * goes_on + in_none * self.outage_chance
                outages[..., step] |= later
                in_none = ~outages[..., step]
        return np.take_along_axis(outages, _open_before(closed)[None], axis=2)

    def _present_outage_lasts(self, steps: int) -> np.ndarray:
        age = self.outage_age[:, None]
        return (age > 0) * self.chance_of_outage(age + np.arange(steps)).cumprod(axis=1)

    def _later_outage_goes_on(self) -> np.ndarray:
        return self.chance_of_outage(np.maximum(self.outage_age, 1)[:, None])[:, 0]


def _open_before(closed: np.ndarray) -> np.ndarray:
    """Count, at each step, the earlier steps that are not closed."""
    return (~closed).cumsum(axis=1) - ~closed


def _spike_groups(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean size of each group of spikes, and how many spikes it holds.

    A spike on the border between two groups counts for a part in each.
    """
    sizes, counts = np.zeros((2, len(excess), _GROUPS))
    for row in np.flatnonzero(excess.any(axis=1)):
        downward, upward = excess[row][excess[row] < 0], np.sort(excess[row][excess[row] > 0])
        if len(downward) > 0:
            sizes[row, 0], counts[row, 0] = downward.mean(), len(downward)
        if len(upward) > 0:
            borders = len(upward) * np.array([0, *_GROUP_ENDS])
            sums = np.interp(borders, np.arange(len(upward) + 1), np.r_[0, upward.cumsum()])
            counts[row, 1:] = np.diff(borders)
            sizes[row, 1:] = np.diff(sums) / counts[row, 1:]
    return sizes, counts
