"""A fit's outliers and breaks."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jssm.analysis import surprises
from jssm.analysis.surprises import Effects
from jssm.batch.mapping import Mapper
from jssm.distributions.compound import Compound
from jssm.errors import InputError
from jssm.notes import note
from jssm.results.fitted import Fitted

# An event with a t statistic above this is taken out of the data, to see which others then remain.
_CLEAR = 3.5
# The most that are taken out of one series. Each costs a pass of the smoother.
_MOST_REMOVED = 32


class Event(NamedTuple):
    """An outlier or a break. `time` is what `Intervention` takes, and `score` a t statistic."""

    series: int
    time: float
    kind: str
    score: float
    output: int


class _Scores(NamedTuple):
    """The estimated size of each effect, and its t statistic: `(series, time, kinds, outputs)`."""

    size: np.ndarray
    statistic: np.ndarray


def auxiliary_residuals(fit: Fitted) -> dict[str, np.ndarray]:
    """Return the t statistics of each kind of event."""
    statistics = _statistics(fit, _scores(fit.mapper, _no_effects(fit.mapper)))
    kinds = surprises.kinds(fit.problem.model)
    by_kind = {kind: statistics[:, :, index] for index, kind in enumerate(kinds)}
    return fit.drop_series_axis(fit.drop_output_axis(by_kind))


def events(fit: Fitted, threshold: float, breaks: bool) -> list[Event]:
    """List the breaks, or else the outliers, whose auxiliary residuals exceed a threshold."""
    if not (isinstance(threshold, numbers.Real) and threshold > 0):
        raise InputError(f"threshold must be positive, got {threshold!r}.")
    failed = fit.estimate.failed.sum()
    if failed:
        note(f"{failed:,} series could not be fitted, and so are not searched. See fit.reason.")
    found = []
    for rows, part in fit.by_length():
        for event in _events_of_group(part, threshold, breaks):
            found.append(event._replace(series=int(rows[event.series])))
    return sorted(found)


def _events_of_group(fit: Fitted, threshold: float, breaks: bool) -> Iterator[Event]:
    """Yield the events of series of similar lengths."""
    kinds = surprises.kinds(fit.problem.model)
    is_break = np.array(kinds)[:, None] != "outlier"  # (kinds, 1), for all the outputs
    wanted = is_break if breaks else ~is_break
    scores = _scores(fit.mapper, _no_effects(fit.mapper))
    statistics = _statistics(fit, scores)
    found = _without_echoes(fit.mapper, scores, np.abs(statistics), threshold, wanted)
    if breaks:  # The statistics of a break at adjacent steps are alike, so only a peak counts.
        found &= _peaks(np.where(found, np.abs(statistics), 0))
    times = fit.history.whole.times()
    for series, step, kind, output in np.argwhere(found & wanted).tolist():
        score = float(statistics[series, step, kind, output])
        yield Event(series, float(times[series, step]), kinds[kind], score, output)


def _peaks(strengths: np.ndarray) -> np.ndarray:
    """Tell which steps are above the one before, and not below the one after."""
    padded = np.pad(strengths, ((0, 0), (1, 1), (0, 0), (0, 0)))
    return (strengths > padded[:, :-2]) & (strengths >= padded[:, 2:])


def _without_echoes(
    mapper: Mapper, scores: _Scores, strengths: np.ndarray, threshold: float, wanted: np.ndarray
) -> np.ndarray:
    """Tell which absolute statistics exceed the threshold, and not because of a larger event.

    One event also raises the statistics of its neighbours, of other kinds and of other outputs. So
    the largest is taken out of the data, and all are scored again (Chen and Liu 1993). An event
    whose size was misjudged beside another can be taken out a second time.
    """
    taken_out, removed = np.zeros(strengths.shape, bool), _no_effects(mapper)
    current, remaining = scores, np.nan_to_num(strengths)
    tie = np.finfo(mapper.settings.dtype).eps ** 0.5
    for turn in range(_MOST_REMOVED):
        candidates = np.where(remaining > max(threshold, _CLEAR), current.statistic, 0)
        place = _strongest(np.abs(np.nan_to_num(candidates)), wanted, tie)
        series, step, kind, output = place
        taken_out[place] = True
        removed.step[series, turn], removed.kind[series, turn] = step, kind
        removed.output[series, turn], removed.size[series, turn] = output, current.size[place]

        undecided = (remaining > threshold) & wanted & ~taken_out
        goes_on = np.isin(np.arange(len(strengths)), series) & undecided.any((1, 2, 3))
        if not goes_on.any():
            break
        current = _scores(mapper._replace(failed=~goes_on), removed)  # The others get NaN.
        with np.errstate(divide="ignore", invalid="ignore"):
            share_left = np.minimum(np.abs(current.statistic / scores.statistic), 1)
        remaining[goes_on] = np.nan_to_num(strengths * share_left)[goes_on]
    return taken_out | (remaining > threshold)


def _strongest(strengths: np.ndarray, wanted: np.ndarray, tie: float) -> tuple[np.ndarray, ...]:
    """Return the series that have a strength above 0, and the step, kind and output of their most.

    Strengths within a share `tie` of each other belong to effects that the data cannot tell apart.
    Of those, the first of a `wanted` kind is taken.
    """
    favoured = np.where(wanted, (1 + 2 * tie) * strengths, strengths).reshape(len(strengths), -1)
    series = np.flatnonzero(favoured.any(1))
    tied_for_most = favoured >= (1 - tie) * favoured.max(1, keepdims=True)
    return series, *np.unravel_index(tied_for_most.argmax(1)[series], strengths.shape[1:])


def _no_effects(mapper: Mapper) -> Effects:
    """Return room for the effects that are removed from each series."""
    shape = len(mapper.history), _MOST_REMOVED
    step, kind, output = np.zeros((3, *shape), np.int32)
    return Effects(step, kind, output, np.zeros(shape, mapper.settings.dtype))


def _scores(mapper: Mapper, removed: Effects) -> _Scores:
    """Return the scores in the model's Gaussian form, with some effects taken out of the data."""
    by_kind = mapper.over_past(surprises.scores, *map(np.asarray, removed))
    in_order = [by_kind[kind] for kind in surprises.kinds(mapper.model)]
    gradient = np.stack([score.gradient for score in in_order], axis=2)
    variance = np.stack([score.variance for score in in_order], axis=2)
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
