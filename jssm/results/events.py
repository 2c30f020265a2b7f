"""A fit's outliers and breaks."""

import numbers
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jssm.analysis import surprises
from jssm.analysis.surprises import Effects
from jssm.batch.mapping import Mapper
from jssm.batch.padding import Values
from jssm.data.notes import note
from jssm.distributions.compound import Compound
from jssm.distributions.gaussian import Gaussian
from jssm.errors import InputError
from jssm.models.families.student import StudentT
from jssm.results.fitted import Fitted

# An event with a t statistic above this is taken out of the data, to see which others then remain.
_CLEAR = 3.5
# The most that are taken out of one series. Each costs a pass of the smoother.
_MOST_REMOVED = 32
_LEAST_DF = 6  # of the Student's t by which an outlier is judged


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


def _no_effects(mapper: Mapper) -> Effects:
    """Return room for the effects that are removed from each series."""
    shape = len(mapper.history), _MOST_REMOVED
    step, kind, output = np.zeros((3, *shape), np.int32)
    return Effects(step, kind, output, np.zeros(shape, mapper.settings.dtype))


def _scores(mapper: Mapper, removed: Effects) -> _Scores:
    """Return the scores in the model's Gaussian form."""
    found = mapper.over_past(surprises.scores, *map(np.asarray, removed))
    gradient, variance = np.stack([found[kind] for kind in surprises.kinds(mapper.model)], axis=3)
    return _Scores(gradient / variance, gradient / np.sqrt(variance))


def _outliers_of_family(fit: Fitted) -> np.ndarray:
    """Return the normal quantile of each value's place in its distribution given all the others."""
    family, data = fit.model.family, fit.history.whole
    assert family is not None
    signal = Gaussian(
        *fit.drop_series_axis(fit.drop_output_axis(fit.mapper.over_past(surprises.left_out)))
    )
    params = fit.family_params(data, int(data.lengths.max()))
    if isinstance(family, StudentT):
        params = _with_lighter_tails(family, params)
    predicted = Compound.of(signal, family, params)
    return predicted.normal_scores(fit.drop_series_axis(data.values()))


def _with_lighter_tails(family: StudentT, params: Values) -> Values:
    """Return the t distribution that has the same central 68%, and enough degrees of freedom.

    A few outliers make the fitted tails so heavy that each of them would look ordinary.
    """
    lighter = params | {"df": np.maximum(params["df"], _LEAST_DF)}
    old, new = (family.noise_quantile(x, NormalDist().cdf(1)) for x in (params, lighter))
    return lighter | {"var": params["var"] * (old / new) ** 2}


def _statistics(fit: Fitted, scores: _Scores) -> np.ndarray:
    """Return the auxiliary residuals."""
    statistics = scores.statistic.copy()
    if fit.model.family is not None:
        statistics[:, :, 0] = _outliers_of_family(fit).reshape(statistics[:, :, 0].shape)
    return statistics


def auxiliary_residuals(fit: Fitted) -> dict[str, np.ndarray]:
    """Return the t statistics of each kind of event."""
    each = np.moveaxis(_statistics(fit, _scores(fit.mapper, _no_effects(fit.mapper))), 2, 0)
    return fit.drop_series_axis(
        fit.drop_output_axis(dict(zip(surprises.kinds(fit.problem.model), each, strict=True)))
    )


def events(fit: Fitted, threshold: float, breaks: bool) -> list[Event]:
    """List the breaks, or else the outliers, whose auxiliary residuals exceed a threshold."""
    if not (isinstance(threshold, numbers.Real) and threshold > 0):
        raise InputError(f"threshold must be positive, got {threshold!r}.")
    if failed := int(fit.estimate.failed.sum()):
        note(f"{failed:,} series could not be fitted, and so are not searched. See fit.reason.")
    return sorted(
        event._replace(series=int(rows[event.series]))
        for rows, part in fit.by_length()
        for event in _events(part, threshold, breaks)
    )


def _events(fit: Fitted, threshold: float, breaks: bool) -> list[Event]:
    """Do so for series of similar lengths."""
    kinds, scores = surprises.kinds(fit.problem.model), _scores(fit.mapper, _no_effects(fit.mapper))
    wanted = np.array([[breaks != (kind == "outlier")] for kind in kinds])
    statistics = _statistics(fit, scores)
    found = _without_echoes(fit.mapper, scores, np.abs(statistics), threshold, wanted)
    if breaks:  # The statistics of a break at adjacent steps are alike, so only a peak counts.
        sizes = np.pad(np.where(found, np.abs(statistics), 0), ((0, 0), (1, 1), (0, 0), (0, 0)))
        found &= (sizes[:, 1:-1] > sizes[:, :-2]) & (sizes[:, 1:-1] >= sizes[:, 2:])
    listed, times = [], fit.history.whole.times()
    for series, step, kind, output in np.argwhere(found & wanted).tolist():
        score = float(statistics[series, step, kind, output])
        listed.append(Event(series, float(times[series, step]), kinds[kind], score, output))
    return listed


def _without_echoes(
    mapper: Mapper, scores: _Scores, sizes: np.ndarray, threshold: float, wanted: np.ndarray
) -> np.ndarray:
    """Tell which statistics have `sizes` above the threshold, and not because of a larger event.

    One event also raises the statistics of its neighbours, of other kinds and of other outputs. So
    the largest is taken out of the data, and all are scored again (Chen and Liu 1993). One that
    was misjudged beside another is taken again. Of effects that the data cannot tell apart, the
    first of a `wanted` kind is taken.
    """
    clear, removed = np.zeros(sizes.shape, bool), _no_effects(mapper)
    now, left = scores, np.nan_to_num(sizes)
    tie = np.finfo(mapper.settings.dtype).eps ** 0.5
    for index in range(_MOST_REMOVED):
        strength = np.abs(np.nan_to_num(now.statistic)) * (1 + 2 * tie * wanted)
        strength = np.where(left > max(threshold, _CLEAR), strength, 0).reshape(len(left), -1)
        largest = (strength >= (1 - tie) * strength.max(1, keepdims=True)).argmax(1)
        found = strength.any(1)
        place = np.flatnonzero(found), *np.unravel_index(largest[found], left.shape[1:])
        clear[place] = True
        for column, values in zip(removed, (*place[1:], now.size[place]), strict=True):
            column[found, index] = values

        unsettled = found & ((left > threshold) & wanted & ~clear).any((1, 2, 3))
        if not unsettled.any():
            break
        now = _scores(mapper._replace(failed=~unsettled), removed)  # The others get NaN.
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.minimum(np.abs(now.statistic / scores.statistic), 1)
        left[unsettled] = np.nan_to_num(sizes * share)[unsettled]
    return clear | (left > threshold)
