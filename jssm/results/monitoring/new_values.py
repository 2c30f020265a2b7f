"""`update_table`: the rows of an update, each beside what was expected of it."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jssm.analysis import regime_prediction
from jssm.batch import padding
from jssm.data.dataset import Dataset
from jssm.data.history import Changes
from jssm.data.labels import Labels, chosen_library
from jssm.data.updates import revision
from jssm.distributions.compound import Compound
from jssm.distributions.distribution import Scored, check_level
from jssm.distributions.gaussian import Gaussian
from jssm.errors import InputError
from jssm.estimation.status import Status
from jssm.kalman.timeline import index_tree
from jssm.results import past, regimes
from jssm.results.analyses.events import check_threshold
from jssm.results.fitted import Fitted
from jssm.results.tables import Columns, in_blocks, without_nan
from jssm.typing import Table

if TYPE_CHECKING:
    from jssm.results.result import Result

ALERT_THRESHOLD = 3.0
_RESULTS = "expected", "lower", "upper", "score"
# With a family, a value must be hidden from its own prediction. That takes up to so many passes.
_MOST_PASSES = 8


def update_table(
    self: Result,
    *,
    level: float = 0.95,
    threshold: float = ALERT_THRESHOLD,
    library: str | None = None,
    backend: str | None = None,
) -> Table:
    """Return each row of the latest `update`: what became of it, and how surprising its value is.

    Args:
        level: the probability of the interval from `lower` to `upper`.
        threshold: a row is an `alert` if its score exceeds this in size. If the model is right, 1
            ordinary value in 370 exceeds 3, and 1 in 16,000 exceeds 4.

    Returns:
        The id and the time; the `action`, which is "appended", "revised", "unchanged",
        "new_series", or "before_start" if the row was left out; the value; its `expected` mean and
        its interval, given the values before it; its `score`; and `alert`. The score is the normal
        quantile of the value's place in that distribution, so it means the same in every series.
        Several outputs each get these columns, as in `expected_gdp`.
    """
    changes, library = changes_of(self), chosen_library(library, backend)
    check_level(level)
    check_threshold(threshold)
    labels, outputs = self.history.labels, self.history.pieces[0].outputs
    shape = len(changes.series), outputs
    y = np.full(shape, np.nan) if changes.values is None else changes.values.reshape(shape)
    found = _compared(self, changes, y, level)
    found["alert"] = np.abs(found["score"]) > threshold

    columns = {"action": revision.ACTIONS[changes.actions]}
    for output, name in enumerate(labels.targets if outputs > 1 else [_name_of_values(labels)]):
        suffix = f"_{name}" if outputs > 1 else ""
        columns[name] = y[:, output]
        columns |= {result + suffix: values[:, output] for result, values in found.items()}
    columns = _apart_from_keys(columns, labels)
    return without_nan(labels.frame(changes.series, changes.stamps, columns, library), columns)


def changes_of(self: Result) -> Changes:
    """Return what the update did that made a result."""
    changes = self._latest_changes()
    if changes is None:
        raise InputError(
            "update_table() describes the result of update(), but this fit is not one."
        )
    return changes


def _name_of_values(labels: Labels) -> str:
    name = labels.value_col
    return "y" if name in ("action", "alert", *_RESULTS) else name


def _apart_from_keys(columns: Columns, labels: Labels) -> Columns:
    """Return the columns, with "_" after any name that an id or the time has."""
    keys = {*labels.id_columns(np.zeros(0, int)), labels.time_col}
    return {f"{name}_" if name in keys else name: values for name, values in columns.items()}


def _compared(self: Result, changes: Changes, y: np.ndarray, level: float) -> Columns:
    """Return the `_RESULTS` of each row, as `(rows, outputs)`. A new series has none."""
    found = {name: np.full(y.shape, np.nan) for name in _RESULTS}
    if changes.steps is None:
        return found
    rows = np.flatnonzero(~np.isin(changes.actions, (revision.NEW_SERIES, revision.BEFORE_START)))
    rows = rows[np.lexsort((changes.steps[rows], changes.series[rows]))]
    counts = np.bincount(changes.series[rows], minlength=len(self.history))
    first = counts.cumsum() - counts
    for series in in_blocks(self.history, np.flatnonzero(counts), self._relative_memory):
        # Each series' rows, and then its last one again until all have as many.
        nth = np.minimum(np.arange(counts[series].max()), counts[series, None] - 1)
        own = rows[first[series, None] + nth]
        predicted = self._predicted_at(series, changes.steps[own])
        values = y[own].reshape(predicted.mean.shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            if_certain = np.where(values == predicted.mean, 0, (values - predicted.mean) * np.inf)
            scores = np.where(predicted.std == 0, if_certain, predicted.normal_scores(values))
        results = predicted.mean, *predicted.interval(level), scores
        for name, result in zip(_RESULTS, results, strict=True):
            found[name][own] = result.reshape(*own.shape, -1)
    return found


def predicted_at(fit: Fitted, steps: np.ndarray) -> Scored:
    """Return the one-step predictions of each series at some of its steps, `(series, count)`.

    A value that the model cannot take, such as a zero in logs, has ended its series' fit. It still
    gets its prediction here, and counts as missing in the later ones.
    """
    fit = _revived(fit)
    data, family, series = fit.history.whole, fit.model.family, np.arange(len(steps))[:, None]
    if fit.model.traits.has_regimes:
        members = past.members(fit, regime_prediction.one_step)
        return regimes.as_mixture(fit, index_tree(members, (series, steps)), fit.transform)
    mean, std = np.empty((2, *steps.shape, *data.columns.y.shape[1:]))
    # Laplace's approximation rests on all the values that it is given, the later ones too.
    passes = 1 if family is None else min(steps.shape[1], _MOST_PASSES)
    for columns in np.array_split(np.arange(steps.shape[1]), passes):
        earlier = fit if family is None else fit.with_data(_before(data, steps[:, columns[-1]]))
        normal = past.where_regressors_are_known(fit, past.normal_predictions(earlier))
        at = series, steps[:, columns]
        mean[:, columns], std[:, columns] = normal.mean[at], normal.std[at]

    normal = Gaussian(mean, std)
    if family is None:
        return normal if fit.transform is None else fit.transform.distribution(normal)
    longest = int(data.lengths.max())
    params = {
        name: np.broadcast_to(values, (len(steps), longest, *values.shape[2:]))[series, steps]
        for name, values in fit.family_params(data, longest).items()
    }
    return Compound.of(normal, family, params)


def _before(data: Dataset, steps: np.ndarray) -> Dataset:
    """Return the data without each series' values from one of its steps on."""
    y = data.columns.y.copy()
    y[data.window(steps, data.lengths - steps).places()] = np.nan
    return data.with_y(y)


def _revived(fit: Fitted) -> Fitted:
    """Return the fit in which a series that has parameters is sound, but for gaps at bad values."""
    estimate = fit.estimate
    has_params = np.ones(len(fit.history), bool)
    for name in fit.problem.estimated:
        has_params &= np.isfinite(estimate.params[name]).reshape(len(has_params), -1).all(axis=1)
    if not (estimate.failed & has_params).any():
        return fit
    data = fit.history.whole
    is_bad = np.isinf(data.columns.y) | padding.values_outside_support(fit.model, data)
    status = np.where(has_params, Status.CONVERGED, estimate.status).astype(np.int32)
    fit = dataclasses.replace(fit, estimate=estimate._replace(status=status))
    return fit.with_data(data.with_y(np.where(is_bad, np.nan, data.columns.y)))
