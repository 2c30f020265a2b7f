"""What a weighted pool says of the steps that it has seen: one-step predictions, and gaps.

The members were fitted to the recent part of each series, after cleaning. A user asks about the
series as it was given, so this module undoes the differences:

- A gap that cleaning filled is a gap again. Its filling was made from the values after it.
- The steps before the recent part get a pass of their own, with the same parameters.
- What is said of the steps before a great shift is moved back to the level that they had.

Arrays are `(series, time)` over the whole history, unless they say otherwise.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jssm.data.dataset import Dataset, joined
from jssm.data.outages import run_ages
from jssm.distributions.combined import Combined
from jssm.distributions.gaussian import Gaussian
from jssm.forecasting.auto.members import Member
from jssm.forecasting.auto_results import calibrated
from jssm.forecasting.auto_results.combination import (
    SLIGHT_WEIGHT,
    Combination,
    Normals,
    Place,
    normalised,
)
from jssm.forecasting.auto_results.limits import Limits
from jssm.forecasting.auto_results.shifts import Moves
from jssm.results import past
from jssm.results.fit import record_of

# What a member says of each step of some data of its series, on the scale where that is normal.
_Estimator = Callable[[Member, Dataset], Gaussian]
# A rate of counts that is moved back to before a shift keeps at least this share of itself.
_LEAST_SHARE_OF_RATE = 1e-3


def predictions(pool: Combination, at: np.ndarray | None = None) -> Combined:
    """Return each observation given those before it, or only those `at` each series' steps."""
    return _combined(pool, _predicted, known=np.nan, at=at)


def imputed(pool: Combination) -> Combined:
    """Return each missing value given all the data, and each other as it was given."""
    past.note_steps_not_imputed(pool.history.whole)
    has_model = pool.weights.sum(0) > 0
    known = np.where(has_model[:, None], pool.history.whole.values(), np.nan)
    return _combined(pool, _smoothed, known)


def _smoothed(member: Member, data: Dataset) -> Gaussian:
    return past.normal_imputed(record_of(member.fit).with_data(data))


def _predicted(member: Member, data: Dataset) -> Gaussian:
    """Predict some data. A step that `update` added is predicted just as it was forecast."""
    record, history = record_of(member.fit), member.fit.history
    predicted = past.normal_predictions(record.with_data(data))
    was_updated = (history.lengths > history.pieces[0].lengths).any()
    is_recent_part = (data.lengths == history.lengths).all()
    if was_updated and is_recent_part and (data.observed() < history.whole.observed()).any():
        # Those forecasts went by the filled gaps, which all lie before these steps.
        added = np.arange(history.lengths.max()) >= history.pieces[0].lengths[:, None]
        return _where(added, past.normal_predictions(record), predicted)
    return predicted


class Given(NamedTuple):
    """The whole history of a batch, made ready for its members."""

    data: Dataset  # at today's level, and missing before a launch
    moves: Moves | None  # what took them to that level, if any series had a shift
    before_launch: np.ndarray
    is_recent: np.ndarray  # the members' own steps
    cleaned: np.ndarray  # what the members hold at those, in the data's units

    @classmethod
    def of(cls, whole: Dataset, members: Sequence[tuple[Member, Place]]) -> Given:
        """Return that of a batch, with its members in their slots."""
        values = whole.values()
        steps = values.shape[1]
        cleaned = np.full(values.shape, np.nan)
        cut_off, of_counts = np.zeros(len(whole), int), np.zeros(len(whole), bool)
        # All the members of a series hold the same steps and values, so its first speaks for them.
        for member, place in members:
            if (place.slots == 0).any():
                cut_off[member.rows] = whole.lengths[member.rows] - member.fit.history.lengths
                cleaned[member.rows] = _cleaned_values(member, cut_off[member.rows], steps)
                of_counts[member.rows] = member.fit.model.family is not None

        before_launch = _before_launch(values, cut_off)
        moves = Moves.find(values, cleaned, of_counts) if members else None
        if moves is not None:
            values = moves.scale * values + moves.offset
        values = np.where(before_launch, np.nan, values)
        data = whole.with_y(values[_inside(whole.lengths, steps)])
        return cls(data, moves, before_launch, ~_inside(cut_off, steps), cleaned)


def _combined(
    pool: Combination,
    estimator: _Estimator,
    known: np.ndarray | float,
    at: np.ndarray | None = None,
) -> Combined:
    """Return what the members say together, at the steps whose value is not `known`."""
    whole = pool.history.whole
    steps = int(whole.lengths.max())
    pool.require_memory("The predictions", "Take fewer series at a time, with take().", steps)
    members = list(pool.placed_members())
    given = Given.of(whole, members)

    limits, normals = Limits.within(whole), Normals.blank(pool.slots, len(whole), steps)
    weights, leads = np.zeros((pool.slots, len(whole), 1)), np.zeros(steps, int)
    bounded, explodes = np.zeros((2, *normals.means.shape), bool)
    for member, place in members:
        normal = _over_whole_history(member, given.data, estimator)
        limited = limits.subset(member.rows).applied(member.fit, normal)
        normals.put(place, member.fit, pool.widened(member.rows, limited.normal, leads))
        weights[place] = member.weights[:, None]
        bounded[place], explodes[place] = _is_bounded(normal), limited.explodes
    if given.moves is not None:
        normals = _moved_back(normals, given.moves)

    # As in a forecast, a member that explodes is set aside, unless all of them do.
    sound = bounded & ~explodes
    in_use = np.where(sound.any(0), sound, bounded)
    # A step needs every member that counts. Those that can predict earlier may be far worse.
    all_bounded = bounded.any(0) & (bounded | (weights <= SLIGHT_WEIGHT)).all(0)
    can_say = ~given.before_launch & ~whole.steps_without_regressors() & np.isnan(known)
    closed = calibrated.closed_steps(pool, whole) & pool.calibration.is_calibrated[:, None]
    modelled, known = can_say & all_bounded & ~closed, np.where(can_say & closed, 0, known)
    weights = normalised(np.where(in_use, weights, 0))
    reach = np.broadcast_to(limits.reach, closed.shape)
    spikes = pool.calibration.risks.usual_spike_chances()
    about = calibrated.Steps(leads, reach, closed, _outage_chances(pool, given, closed), spikes)
    if at is not None:
        pick = functools.partial(_picked, at)
        about = calibrated.Steps(np.zeros(at.shape[1], int), *map(pick, about[1:]))
        means, stds, shifts = map(pick, (normals.means, normals.stds, normals.shifts))
        normals = normals._replace(means=means, stds=stds, shifts=shifts)
        weights, modelled, known = map(pick, (weights, modelled, known))
    parts = [group.part() for group in calibrated.groups(pool, normals, weights, about)]
    return pool.distribution(parts, normals, weights, modelled, known)


def _picked(steps: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return `(..., series, time)` values at each series' steps, unless they are constant."""
    return values if values.shape[-1] == 1 else values[..., np.arange(len(steps))[:, None], steps]


def _outage_chances(pool: Combination, given: Given, closed: np.ndarray) -> np.ndarray:
    """Return the chance of an outage at each step, given whether the step before had one."""
    values = pool.history.whole.values()
    is_open = ~np.isnan(values) & ~closed
    outages = (values == 0) & (given.cleaned != 0) & given.is_recent & is_open
    ages = run_ages(outages, others_end=is_open & ~outages)
    risks = pool.calibration.risks
    chances = risks.chance_of_outage(np.pad(ages[:, :-1], ((0, 0), (1, 0))))
    return np.where((risks.ended_outages + risks.outage_age > 0)[:, None], chances, 0)


def _over_whole_history(member: Member, source: Dataset, estimator: _Estimator) -> Gaussian:
    """Return what a member says of every step of its series, or NaN.

    `source` holds the given values of the whole batch, at today's level.
    """
    steps = int(source.lengths.max())
    recent = _with_gaps(member, source)
    cut_off = source.lengths[member.rows] - recent.lengths
    found = estimator(member, recent)
    mean = _delayed(found.mean, recent.lengths, cut_off, steps)
    std = _delayed(found.std, recent.lengths, cut_off, steps)

    is_cut = cut_off > 0
    longer = member.only(is_cut)
    if longer is not None:
        found = estimator(longer, whole_data(longer, source))
        # This pass also serves the first recent steps, which the other spent on fixing its start.
        place = np.s_[is_cut, : found.mean.shape[1]]
        of_recent = Gaussian(mean[place], std[place])
        both = _where(_is_bounded(of_recent), of_recent, found)
        mean[place], std[place] = both.mean, both.std
    return Gaussian(mean, std)


def whole_data(member: Member, source: Dataset) -> Dataset:
    """Return all the steps of a member's series, on its scale. Only its own steps are cleaned."""
    data = joined([_earlier(member, source), _with_gaps(member, source)])
    return dataclasses.replace(data, skipped=np.zeros(len(data), int))


def _with_gaps(member: Member, source: Dataset) -> Dataset:
    """Return the member's own data, without the values that cleaning put into gaps."""
    own, given = member.fit.history.whole, source.subset(member.rows)
    given = given.window(given.lengths - own.lengths, own.lengths)
    is_gap = np.isnan(given.columns.y[given.places()])
    return own.with_y(np.where(is_gap, np.nan, own.columns.y))


def _earlier(member: Member, source: Dataset) -> Dataset:
    """Return the steps before a member's own, on its scale. A value that it cannot take is NaN."""
    earlier, fit = member.earlier_steps(source), member.fit
    y = earlier.columns.y
    if fit.model.family is not None:
        y = np.where(y < 0, np.nan, np.rint(y))
    elif fit.transform is not None:
        y = fit.transform.apply(y)
    return earlier.with_y(np.where(np.isfinite(y), y, np.nan))


def _cleaned_values(member: Member, cut_off: np.ndarray, steps: int) -> np.ndarray:
    """Return the values that a member was fitted to, in the data's units."""
    history, transform = member.fit.history, member.fit.transform
    values = history.whole.values()
    if transform is not None:
        values = transform.undo(values)
    return _delayed(values, history.lengths, cut_off, steps)


def _before_launch(given: np.ndarray, cut_off: np.ndarray) -> np.ndarray:
    """Tell which steps lie up to the last of the leading zeros that were not fitted."""
    has_begun = np.logical_or.accumulate(np.nan_to_num(given) != 0, axis=1)
    leading_zero = (given == 0) & ~has_begun & _inside(cut_off, given.shape[1])
    return np.logical_or.accumulate(leading_zero[:, ::-1], axis=1)[:, ::-1]


def _moved_back(normals: Normals, moves: Moves) -> Normals:
    """Return the distributions of y, given those of `scale * y + offset`.

    A normal stays normal, and a lognormal gets another shift. Counts keep their family, and only
    their rate is moved.
    """
    scale, offset = moves
    in_logs, counts = ~np.isnan(normals.shifts), normals.of_counts
    means = np.where(in_logs, normals.means - np.log(scale), (normals.means - offset) / scale)
    stds = np.where(in_logs | counts[:, None], normals.stds, normals.stds / scale)
    rates = np.exp(normals.means[:, counts])
    rates = np.maximum(rates - offset[counts], _LEAST_SHARE_OF_RATE * rates) / scale[counts]
    with np.errstate(divide="ignore"):
        means[:, counts] = np.log(rates)
    return normals._replace(means=means, stds=stds, shifts=(normals.shifts + offset) / scale)


def _delayed(values: np.ndarray, lengths: np.ndarray, delay: np.ndarray, steps: int) -> np.ndarray:
    """Return each row's first `lengths` values, `delay` steps later in a row of `steps` NaN."""
    rows, step = np.nonzero(_inside(lengths, values.shape[1]))
    delayed = np.full((len(values), steps), np.nan)
    delayed[rows, step + delay[rows]] = values[rows, step]
    return delayed


def _inside(lengths: np.ndarray, steps: int) -> np.ndarray:
    """Tell which of so many steps lie within each series' first `lengths`."""
    return np.arange(steps) < lengths[:, None]


def _is_bounded(normal: Gaussian) -> np.ndarray:
    return np.isfinite(normal.mean) & np.isfinite(normal.std)


def _where(condition: np.ndarray, first: Gaussian, second: Gaussian) -> Gaussian:
    mean = np.where(condition, first.mean, second.mean)
    return Gaussian(mean, np.where(condition, first.std, second.std))
