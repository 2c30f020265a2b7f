"""`events_table`: the spikes, shifts and outages of the past."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jssm.batch import chunks
from jssm.batch.job import Job, Settings
from jssm.data import aligned
from jssm.data.dataset import Dataset
from jssm.data.labels import chosen_library
from jssm.data.outages import find_outages, run_ages
from jssm.distributions.gaussian import Gaussian
from jssm.kalman.timeline import index_tree
from jssm.results import past
from jssm.results.analyses import events
from jssm.results.fitted import Fitted
from jssm.results.tables import in_blocks
from jssm.typing import Table

if TYPE_CHECKING:
    from jssm.results.result import Result

EVENT_THRESHOLD = 4.0
SPIKE, SHIFT, SLOPE, OUTAGE = "spike", "shift", "slope", "outage"


class Events(NamedTuple):
    """Some events. Entry i of each array describes the i-th of them."""

    series: np.ndarray
    step: np.ndarray  # its first, counted from 0
    output: np.ndarray
    kind: np.ndarray
    size: np.ndarray  # in the data's units
    score: np.ndarray
    steps: np.ndarray  # how many it took

    @classmethod
    def of(
        cls, kind: str, places: Sequence[np.ndarray], size: np.ndarray, score: np.ndarray
    ) -> Events:
        """Return events of one kind and one step each, in the first output.

        `places` holds their series and their steps.
        """
        series, step = places
        kinds, zeros = np.full(len(series), kind, object), np.zeros(len(series), int)
        return cls(series, step, zeros, kinds, size, score, zeros + 1)

    @classmethod
    def joined(cls, parts: Sequence[Events]) -> Events:
        """Return all the events of some parts, of which there may be none."""
        no_places, no_numbers = np.zeros(0, int), np.zeros(0)
        return chunks.joined(
            [cls.of(SPIKE, (no_places, no_places), no_numbers, no_numbers), *parts]
        )

    def among(self, rows: np.ndarray) -> Events:
        """Return the events, whose series are `rows` of a larger batch."""
        return self._replace(series=rows[self.series])


def events_table(
    self: Result,
    *,
    threshold: float = EVENT_THRESHOLD,
    library: str | None = None,
    backend: str | None = None,
) -> Table:
    """Return the spikes, shifts and outages of the past, each judged by the values on both sides.

    Args:
        threshold: the size that a score must exceed. If the model is right, about 1 ordinary value
            in 10,000 gives an event at 4. Outages are listed whatever their score, and so is all
            that `auto` cleaned out of the data.

    Returns:
        The id and the time of each event; its `kind`; its `size`, in the data's units; its `score`,
        in standard errors; and the `steps` that it took. A "spike" is one value that is off by its
        size. A "shift" moves the level from then on, and a "slope" its rise in each step. An
        "outage" is a run of zeros, and its size is all that was lost.
    """
    events.check_threshold(threshold)
    library, history = chosen_library(library, backend), self.history
    is_failed = np.atleast_1d(self.failed)
    events.note_failed(is_failed)
    blocks = list(in_blocks(history, np.flatnonzero(~is_failed), self._relative_memory))
    with Job(len(history), "events", Settings()) as job:
        of_blocks = job.map(lambda rows: self._events(rows, threshold).among(rows), blocks)
        found = Events.joined(list(of_blocks))
    found = index_tree(found, np.lexsort((found.output, found.step, found.series)))

    data, labels = history.whole, history.labels
    times = data.columns.times
    times = None if times is None else times[data.first[found.series] + found.step]
    columns = {name: getattr(found, name) for name in ("kind", "size", "score", "steps")}
    if data.outputs > 1:
        columns = {"output": np.array(labels.targets, object)[found.output]} | columns
    return labels.frame(
        found.series, labels.times(found.series, found.step, times), columns, library
    )


def of_fit(fit: Fitted, threshold: float) -> Events:
    """Return the events of series of similar lengths."""
    events.require_one_regime(fit)
    data, given = fit.history.whole, fit.given_values()
    periods = [period for part in fit.model.components for period in part.calendar_periods]
    outages = outages_in(given, [*periods, *fit.history.labels.calendar.seasons])
    if not outages.any():
        return by_residuals(fit, threshold)
    fit = fit.with_data(without(data, outages))
    rows = np.flatnonzero(outages.reshape(len(data), -1).any(axis=1))
    usual = Usual.of(fit.subset(rows), given[rows])
    of_outages = usual.outages(outages[rows], given[rows]).among(rows)
    return Events.joined([of_outages, by_residuals(fit, threshold)])


def without(data: Dataset, flags: np.ndarray) -> Dataset:
    """Return a packed dataset with gaps at some of its `values()`."""
    is_step = np.arange(flags.shape[1]) < data.lengths[:, None]
    return data.with_y(np.where(flags[is_step], np.nan, data.columns.y))


def outages_in(values: np.ndarray, periods: Sequence[float]) -> np.ndarray:
    """Return `find_outages` for each output. Zeros that recur with a period are no outage."""
    periods = [period for period in periods if 2 <= period < values.shape[1]]
    by_line = np.moveaxis(values, 1, -1)
    lines = by_line.reshape(-1, values.shape[1])
    outages, has_zeros = (
        np.zeros(lines.shape, bool),
        (lines == 0).any(axis=1) & aligned.varies(lines),
    )
    if has_zeros.any():
        outages[has_zeros] = find_outages(lines[has_zeros], periods)
    return np.moveaxis(outages.reshape(by_line.shape), -1, 1)


class Usual(NamedTuple):
    """What a fit makes of the steps that were taken out of its data, shaped as `values()` is."""

    mean: np.ndarray
    std: np.ndarray
    scores: np.ndarray  # of the values that were taken out

    @classmethod
    def of(cls, fit: Fitted, given: np.ndarray) -> Usual:
        """Return what the other values say of the gaps in a fit's data, which held `given` ones."""
        data = fit.history.whole
        is_gap = np.isnan(data.values()) & ~np.isnan(given)
        normal = past.normal_imputed(fit)
        normal = Gaussian(*(np.where(is_gap, x, np.nan) for x in (normal.mean, normal.std)))
        usual = fit.in_data_units(normal, data)
        with np.errstate(divide="ignore", invalid="ignore"):
            scores = usual.normal_scores(given)
            # In logs a zero has no score, so its distance from the mean stands in.
            scores = np.where(np.isfinite(scores), scores, (given - usual.mean) / usual.std)
        return cls(usual.mean, usual.std, scores)

    def outages(self, flags: np.ndarray, given: np.ndarray) -> Events:
        """Return an event for each run of flags. A gap does not end a run."""
        if flags.ndim == 3:
            by_output = [
                Usual._make(x[..., i] for x in self).outages(flags[..., i], given[..., i])
                for i in range(flags.shape[2])
            ]
            return Events.joined([x._replace(output=x.output + i) for i, x in enumerate(by_output)])
        series, step = np.nonzero(flags)
        starts = np.flatnonzero(run_ages(flags, ~flags & ~np.isnan(given))[flags] == 1)
        if len(starts) == 0:
            return Events.joined([])
        size = -np.add.reduceat(np.nan_to_num(self.mean[flags]), starts)
        score = np.fmin.reduceat(self.scores[flags], starts)
        found = Events.of(OUTAGE, (series[starts], step[starts]), size, score)
        return found._replace(steps=np.maximum.reduceat(step, starts) - step[starts] + 1)


def by_residuals(fit: Fitted, threshold: float) -> Events:
    """Return the spikes and breaks that the auxiliary residuals show."""
    found = events.search(fit, threshold, outliers=True, breaks=True)
    kinds = np.array([_kind(name) for name in found.kind], object)
    size = found.size.astype(float)
    if fit.is_curved and len(size) > 0:
        size = _in_data_units(fit, found, is_spike=kinds == SPIKE)
    steps = np.ones(len(size), int)
    return Events(
        found.series, found.step, found.output, kinds, size, found.score.astype(float), steps
    )


def _kind(name: str) -> str:
    """Return the kind of an "outlier", or of a break such as "trend.level"."""
    return SPIKE if name == "outlier" else SLOPE if name.endswith("slope") else SHIFT


def _in_data_units(fit: Fitted, found: events.Found, is_spike: np.ndarray) -> np.ndarray:
    """Return the sizes of events that a transform or a link has on a scale of its own."""
    rows, places = np.unique(found.series, return_inverse=True)
    fit = fit.subset(rows)
    given = fit.given_values()
    at = (places, found.step, found.output)[: given.ndim]
    # A break starts from its prediction. So does a family's spike, which has no signal of its own.
    before = past.normal_predictions(fit).mean[at]
    if fit.transform is not None:
        own = fit.transform.apply(given[at])
        before = np.where(is_spike | np.isnan(before), own - found.size, before)
    else:
        before = np.where(np.isnan(before), past.normal_imputed(fit).mean[at], before)

    def in_units(signals: np.ndarray) -> np.ndarray:
        signal = np.full(given.shape, np.nan)
        signal[at] = signals
        return fit.in_data_units(Gaussian(signal, 0 * signal), fit.history.whole).mean[at]

    return np.where(is_spike, given[at], in_units(before + found.size)) - in_units(before)
