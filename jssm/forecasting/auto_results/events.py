"""The events of an automatic result: those that cleaning took out, and those that it left.

Each series is judged by its member of most weight, over its whole history. What was cleaned is read
from the difference between that member's data and the given ones.
"""

from __future__ import annotations

import numpy as np

from jssm.data.history import History
from jssm.forecasting.auto.calibration import Form
from jssm.forecasting.auto.cleaning.risks import Risks
from jssm.forecasting.auto_results import calibrated, past
from jssm.forecasting.auto_results.combination import Combination
from jssm.forecasting.auto_results.shifts import ROUNDING, Moves
from jssm.kalman.timeline import index_tree
from jssm.results import refitting
from jssm.results.fit import record_of
from jssm.results.fitted import Fitted
from jssm.results.monitoring import past_events
from jssm.results.monitoring.past_events import SHIFT, SPIKE, Events, Usual, without

# Estimates serve until updates have added this share to the steps that they came from.
_MOST_UPDATED = 0.25


def events(pool: Combination, threshold: float) -> Events:
    """Return the events of series of similar lengths, each of which has a model."""
    whole = pool.history.whole
    given = past.Given.of(whole, list(pool.placed_members()))
    values, closed = whole.values(), calibrated.closed_steps(pool, whole)
    moves = _moves_of_values(given.moves, values.shape)
    at_todays_level = moves.scale * values + moves.offset
    is_kept = np.isclose(given.cleaned, at_todays_level, rtol=ROUNDING, atol=0)
    is_kept |= (given.cleaned == 0) & (values == 0)
    was_cleaned = given.is_recent & ~np.isnan(values) & ~is_kept & ~closed
    # The steps before the members' own were never cleaned, so their outages are still to be found.
    is_open = ~closed & ~given.before_launch
    outages = past_events.outages_in(np.where(is_open, values, np.nan), pool.seasons.periods)
    was_cleaned |= outages & ~given.is_recent

    is_demand = np.isin(pool.calibration.form, (Form.UNITS, Form.AMOUNTS))
    found, leaders = [], pool.weights.argmax(axis=0)
    for index, one in enumerate(pool.members):
        member = one.only((leaders[one.rows] == index) & (pool.weights[index, one.rows] > 0))
        if member is None:
            continue
        data = past.whole_data(member, given.data)
        own = np.s_[member.rows, : int(data.lengths.max())]
        data = without(data, was_cleaned[own] | (closed[own] & (values[own] == 0)))
        fit, own_moves = record_of(member.fit).with_data(data), index_tree(moves, own)
        found.append(
            _cleaned(fit, values[own], was_cleaned[own], own_moves, threshold).among(member.rows)
        )
        is_stale = _has_unseen_steps(member.fit.history, data.lengths)
        for is_chosen in (~is_demand[member.rows] & is_stale, ~is_demand[member.rows] & ~is_stale):
            if len(rows := np.flatnonzero(is_chosen)) > 0:
                left = _left(
                    fit.subset(rows), index_tree(own_moves, rows), is_stale[rows[0]], threshold
                )
                found.append(left.among(member.rows[rows]))
    if is_demand.any():
        rows = np.flatnonzero(is_demand)
        found.append(_spikes_of_demand(pool.subset(rows), was_cleaned[rows], threshold).among(rows))
    return Events.joined(found)


def _has_unseen_steps(own: History, lengths: np.ndarray) -> np.ndarray:
    """Tell where a member was estimated without the oldest steps, or without many of the latest."""
    return (lengths > own.lengths) | (lengths > (1 + _MOST_UPDATED) * own.pieces[0].lengths)


def _moves_of_values(moves: Moves | None, shape: tuple[int, ...]) -> Moves:
    """Return what moved each value. In `Moves`, the first after a shift still counts as before."""
    if moves is None:
        return Moves(np.ones(shape), np.zeros(shape))
    scale = np.pad(moves.scale[:, 1:], ((0, 0), (0, 1)), constant_values=1)
    return Moves(scale, np.pad(moves.offset[:, 1:], ((0, 0), (0, 1))))


def _cleaned(
    fit: Fitted,
    values: np.ndarray,
    was_cleaned: np.ndarray,
    moves: Moves,
    threshold: float,
) -> Events:
    """Return the spikes, outages and shifts that cleaning took out of a member's series."""
    (scale, offset), data = moves, fit.history.whole
    is_shift = np.pad((np.diff(scale) != 0) | (np.diff(offset) != 0), ((0, 0), (1, 0)))
    is_shift &= np.arange(values.shape[1]) < data.lengths[:, None]
    if not (was_cleaned.any() or is_shift.any()):
        return Events.joined([])
    fit = fit.with_data(without(data, is_shift))
    today = Usual.of(fit, np.where(is_shift, 0, scale * values + offset))
    usual = Usual((today.mean - offset) / scale, today.std / scale, today.scores)

    # Cleaning keeps moved values within the series' range, which alters some that are no spikes.
    was_moved = (scale != 1) | (offset != 0)
    is_spike = was_cleaned & (values != 0) & ~is_shift
    is_spike &= ~was_moved | (np.abs(usual.scores) > threshold)
    sizes = (values - usual.mean)[is_spike]
    spikes = Events.of(SPIKE, np.nonzero(is_spike), sizes, usual.scores[is_spike])

    series, step = np.nonzero(is_shift)
    before = (today.mean[series, step] - offset[series, step - 1]) / scale[series, step - 1]
    sizes = usual.mean[series, step] - before
    with np.errstate(divide="ignore", invalid="ignore"):
        shifts = Events.of(SHIFT, (series, step), sizes, sizes / usual.std[series, step])
    return Events.joined([spikes, shifts, usual.outages(was_cleaned & (values == 0), values)])


def _left(fit: Fitted, moves: Moves, has_unseen_steps: bool, threshold: float) -> Events:
    """Return the spikes and shifts that are still in a member's data."""
    if has_unseen_steps:  # Estimates from some steps would take ordinary other ones for events.
        fit = refitting.searched_again(fit)
    found = past_events.by_residuals(fit, threshold)
    return found._replace(size=found.size / moves.scale[found.series, found.step])


def _spikes_of_demand(pool: Combination, was_cleaned: np.ndarray, threshold: float) -> Events:
    """Judge demand by its own distribution. To a Gaussian, most of its sales would be spikes."""
    calibration = pool.calibration._replace(risks=Risks.none(len(pool.history)))
    predicted, values = (
        past.predictions(pool._replace(calibration=calibration)),
        pool.history.whole.values(),
    )
    scores = predicted.normal_scores(values)
    is_spike = (scores > threshold) & ~was_cleaned[:, : values.shape[1]]
    return Events.of(
        SPIKE, np.nonzero(is_spike), (values - predicted.mean)[is_spike], scores[is_spike]
    )
