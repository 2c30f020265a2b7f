"""A fit's outliers and breaks."""

from __future__ import annotations

import numbers
from typing import NamedTuple

import numpy as np

from jssm.analysis import surprises
from jssm.analysis.surprises import Effects
from jssm.batch.mapping import Mapper
from jssm.distributions.compound import Compound
from jssm.errors import InputError
from jssm.kalman.timeline import index_tree
from jssm.notes import note
from jssm.results.fitted import Fitted

# An event with a t statistic above this is taken out of the data, to see which others then remain.
_CLEAR = 3.5
# The most that are taken out of one series. Each costs a pass of the smoother.
_MOST_REMOVED = 32
# Most series have no more than this, and a pass with room for so few is much quicker.
_FEW_REMOVED = 4


class Event(NamedTuple):
    """An outlier or a break. `time` is what `Intervention` takes, and `score` a t statistic."""

    series: int
    time: float
    kind: str
    score: float
    output: int


class Found(NamedTuple):
    """Some outliers and breaks. Entry i of each array describes the i-th of them."""

    series: np.ndarray
    step: np.ndarray  # counted from 0
    kind: np.ndarray  # as in `Event`
    output: np.ndarray
    size: np.ndarray  # on the model's own scale
    score: np.ndarray


class _Scores(NamedTuple):
    """The estimated size of each effect, and its t statistic: `(series, time, kinds, outputs)`."""

    size: np.ndarray
    statistic: np.ndarray


def auxiliary_residuals(fit: Fitted) -> dict[str, np.ndarray]:
    """Return the t statistics of each kind of event."""
    require_one_regime(fit)
    statistics = _statistics(fit, _scores(fit.mapper, _no_effects(fit.mapper, room=1)))
    kinds = surprises.kinds(fit.problem.model)
    by_kind = {kind: statistics[:, :, index] for index, kind in enumerate(kinds)}
    return fit.drop_series_axis(fit.drop_output_axis(by_kind))


def check_threshold(threshold: float) -> None:
    """Refuse what cannot be the least size of a score."""
    if not (isinstance(threshold, numbers.Real) and threshold > 0):
        raise InputError(f"threshold must be positive, got {threshold!r}.")


def require_one_regime(fit: Fitted) -> None:
    """Refuse a fit whose events cannot be judged."""
    remedy = "regimes() shows its shifts, and residuals(standardised=True) its surprises."
    fit.require_one_regime("A search for outliers and breaks", remedy)


def note_failed(is_failed: np.ndarray) -> None:
    """Say so if some series cannot be searched."""
    if failed := is_failed.sum():
        note(f"{failed:,} series could not be fitted, and so are not searched. See fit.reason.")


def events(fit: Fitted, threshold: float, breaks: bool) -> list[Event]:
    """List the breaks, or else the outliers, whose auxiliary residuals exceed a threshold."""
    check_threshold(threshold)
    require_one_regime(fit)
    note_failed(fit.estimate.failed)
    listed: list[Event] = []
    for rows, part in fit.by_length():
        found = search(part, threshold, outliers=not breaks, breaks=breaks)
        times = part.history.whole.times()[found.series, found.step]
        fields = rows[found.series], times, found.kind, found.score, found.output
        listed += map(Event, *(field.tolist() for field in fields))
    return sorted(listed)


def search(fit: Fitted, threshold: float, outliers: bool, breaks: bool) -> Found:
    """Return the outliers, the breaks or both, in series of similar lengths."""
    kinds = np.array(surprises.kinds(fit.problem.model), object)
    is_break = kinds[:, None] != "outlier"  # (kinds, 1), for all the outputs
    wanted = np.where(is_break, breaks, outliers)
    scores = _scores(fit.mapper, _no_effects(fit.mapper, room=1))
    statistics = _statistics(fit, scores)
    strengths = np.abs(statistics)
    found, sizes = _without_echoes(fit.mapper, scores, strengths, threshold, wanted)
    # The statistics of a break at adjacent steps are alike, so only a peak counts.
    found &= wanted & (~is_break | _peaks(np.where(found, strengths, 0)))
    series, step, kind, output = np.nonzero(found)
    return Found(series, step, kinds[kind], output, sizes[found], statistics[found])


def _peaks(strengths: np.ndarray) -> np.ndarray:
    """Tell which steps are above the one before, and not below the one after."""
    padded = np.pad(strengths, ((0, 0), (1, 1), (0, 0), (0, 0)))
    return (strengths > padded[:, :-2]) & (strengths >= padded[:, 2:])


def _without_echoes(
    mapper: Mapper, scores: _Scores, strengths: np.ndarray, threshold: float, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Tell which absolute statistics exceed the threshold, and not because of a larger event.

    One event also raises the statistics of its neighbours, of other kinds and of other outputs. So
    the largest is taken out of the data, and all are scored again (Chen and Liu 1993). An event
    whose size was misjudged beside another can be taken out a second time.

    Returns:
        Those flags, and the size of each effect once the others are taken out.
    """
    found, sizes = np.zeros(strengths.shape, bool), scores.size.copy()
    # All the arrays below hold only the series that are still searched.
    rows = np.flatnonzero((strengths > threshold).any(axis=(1, 2, 3)))
    first: _Scores = index_tree(scores, rows)
    current, remaining = first, np.nan_to_num(strengths[rows])
    removed = index_tree(_no_effects(mapper, _MOST_REMOVED), rows)
    taken_out, taken_size = np.zeros(remaining.shape, bool), np.zeros(remaining.shape)
    tie = np.finfo(mapper.settings.dtype).eps ** 0.5
    for turn in range(_MOST_REMOVED if len(rows) else 0):
        candidates = np.where(remaining > max(threshold, _CLEAR), current.statistic, 0)
        place = _strongest(np.abs(np.nan_to_num(candidates)), wanted, tie)
        series, step, kind, output = place
        removed.step[series, turn], removed.kind[series, turn] = step, kind
        removed.output[series, turn], removed.size[series, turn] = output, current.size[place]
        sizes[rows] = taken_size + current.size
        taken_out[place], taken_size[place] = True, taken_size[place] + current.size[place]
        found[rows] = taken_out | (remaining > threshold)

        undecided = (remaining > threshold) & wanted & ~taken_out
        goes_on = np.isin(np.arange(len(rows)), series) & undecided.any((1, 2, 3))
        if not goes_on.any():
            break
        kept = index_tree((rows, first, removed, taken_out, taken_size), goes_on)
        rows, first, removed, taken_out, taken_size = kept
        room = _FEW_REMOVED if turn < _FEW_REMOVED else _MOST_REMOVED
        current = _scores(
            mapper.subset(rows), index_tree(removed, np.s_[:, :room]), strengths.shape[1]
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            share_left = np.minimum(np.abs(current.statistic / first.statistic), 1)
        remaining = np.nan_to_num(strengths[rows] * share_left)
        found[rows] = taken_out | (remaining > threshold)
    return found, sizes


def _strongest(strengths: np.ndarray, wanted: np.ndarray, tie: float) -> tuple[np.ndarray, ...]:
    """Return the series that have a strength above 0, and the step, kind and output of their most.

    Strengths within a share `tie` of each other belong to effects that the data cannot tell apart.
    Of those, the first of a `wanted` kind is taken.
    """
    favoured = np.where(wanted, (1 + 2 * tie) * strengths, strengths).reshape(len(strengths), -1)
    series = np.flatnonzero(favoured.any(1))
    tied_for_most = favoured >= (1 - tie) * favoured.max(1, keepdims=True)
    return series, *np.unravel_index(tied_for_most.argmax(1)[series], strengths.shape[1:])


def _no_effects(mapper: Mapper, room: int) -> Effects:
    """Return room for so many effects to be removed from each series."""
    shape = len(mapper.history), room
    step, kind, output = np.zeros((3, *shape), np.int32)
    return Effects(step, kind, output, np.zeros(shape, mapper.settings.dtype))


def _scores(mapper: Mapper, removed: Effects, steps: int | None = None) -> _Scores:
    """Return the scores in the model's Gaussian form, with some effects taken out of the data.

    NaN pads them to so many `steps`.
    """
    by_kind = mapper.over_past(surprises.scores, *map(np.asarray, removed))
    in_order = [by_kind[kind] for kind in surprises.kinds(mapper.model)]
    gradient = np.stack([score.gradient for score in in_order], axis=2)
    variance = np.stack([score.variance for score in in_order], axis=2)
    if steps is not None:
        widths = (0, 0), (0, steps - gradient.shape[1]), (0, 0), (0, 0)
        gradient, variance = (
            np.pad(x, widths, constant_values=np.nan) for x in (gradient, variance)
        )
    return _Scores(gradient / variance, gradient / np.sqrt(variance))


def _statistics(fit: Fitted, scores: _Scores) -> np.ndarray:
    """Return the auxiliary residuals. A family judges its outliers by its own distribution."""
    statistics = scores.statistic.copy()
    if fit.model.family is not None:
        of_outliers = statistics[:, :, surprises.kinds(fit.problem.model).index("outlier")]
        of_outliers[...] = _outliers_of_family(fit).reshape(of_outliers.shape)
    return statistics


def _outliers_of_family(fit: Fitted) -> np.ndarray:
    """Return the normal quantile of each value's place in its distribution given all the others."""
    family, data = fit.model.family, fit.history.whole
    assert family is not None
    signal = fit.as_gaussian(fit.mapper.over_past(surprises.left_out))
    params = family.params_for_outliers(fit.family_params(data, int(data.lengths.max())))
    return Compound.of(signal, family, params).normal_scores(fit.drop_series_axis(data.values()))
