"""What a model asks of the data, and the model that a table's columns make of it."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from jssm.data.dataset import Dataset
from jssm.data.tables import regressors
from jssm.data.tables.layout import Needs
from jssm.data.tables.regressors import Wanted
from jssm.errors import InputError
from jssm.models.model import Model
from jssm.notes import note
from jssm.typing import DTypeLike


def of(model: Model) -> Needs:
    """Return a model's outputs, regressors and periods."""
    parts, traits = model.components, model.traits
    # A constant in the model stands for the first level of a category, which then needs no column.
    has_constant = any(part.has_level or "mean" in part.constraints() for part in parts)
    wanted = Wanted(traits.regressors, _categorical_regressors(model), every_level=not has_constant)
    periods = [period for part in parts for period in part.calendar_periods]
    if any(part.event_step is not None for part in parts):
        periods.append(math.inf)  # This tells the calendar that the model counts every step.
    return Needs(traits.outputs, wanted, periods)


def _categorical_regressors(model: Model) -> list[str]:
    """Return the regressors that may hold categories, since nothing needs them to be numbers."""
    linear, numeric = set(), set(model.traits.positive_regressors)
    for part in model.components:
        linear |= set(part.linear_regressors)
        numeric |= set(part.regressor_names) - set(part.linear_regressors)
    if model.family is not None:
        numeric |= set(model.family.regressor_names)
    return sorted(linear - numeric)


def check_interventions(model: Model, data: Dataset) -> None:
    """Say so if an intervention's step looks like one of the table's times, as a year does."""
    labels = data.labels
    if labels is None or labels.dated or not labels.calendar.even:
        return
    for part in model.components:
        at = part.event_step
        if at is None:
            continue
        last_step = data.lengths.max()
        step_if_a_time = labels.steps[0] + 1 + (at - labels.stamps[0]) / labels.calendar.step
        if at > last_step and 1 <= step_if_a_time <= last_step:
            note(
                f"{part!r} counts steps from 1, and so lies after the data. The time "
                f"{at} is step {step_if_a_time:.0f} of the first series."
            )


def check_unseen_outputs(model: Model, data: Dataset, is_pooled: bool) -> None:
    """Say so if an output has no value, though the model may have parameters for it alone."""
    if model.traits.outputs == 1 or model.traits.needs_every_output or not model.param_names:
        return
    counts = np.stack([data.total(~np.isnan(column)) for column in data.columns.y.T], axis=1)
    counts = counts.sum(0, keepdims=True) if is_pooled else counts
    unseen = (counts == 0) & counts.any(1, keepdims=True)
    if unseen.any():
        where = "" if len(counts) == 1 else f" in {unseen.any(1).sum():,} of the series"
        note(
            f"The outputs {np.flatnonzero(unseen.any(0)).tolist()}, counted from 0, have no "
            f"value{where}. Any parameter that only they could fix stays at its start, and makes "
            "their forecasts and imputed values arbitrary. Drop them, or fix those parameters."
        )


def uncentred_regressors(model: Model) -> list[str]:
    """Return the regressors whose level must be told from that of some other diffuse state."""
    if model.centring is not None or model.traits.diffuse_states < 2:
        return []
    return [name for part in model.components for name in part.linear_regressors]


def check_far_from_zero(names: Iterable[str], data: Dataset, dtype: DTypeLike) -> None:
    """Say so if one of these regressors varies, but too little to be told from a constant."""
    # The diffuse start ignores a column that differs from the others by less than the root of eps.
    least_share = 4 * np.sqrt(np.finfo(dtype).eps)
    for name in names:
        low, high = data.extremes(data.columns.exog[name])
        size = np.maximum(np.abs(low), np.abs(high))
        rows = np.flatnonzero((high > low) & (high - low < least_share * size))
        if len(rows):
            low, high = low[rows[0]], high[rows[0]]
            where = "" if data.single else f" in {len(rows):,} series"
            note(
                f"The regressor {name!r} barely varies{where}: by {high - low:.3g} about "
                f"{low:.3g}. In {np.dtype(dtype)} it can pass for a constant, and be ignored. If "
                "that variation is real, subtract a typical value, the same one in the fit and in "
                "forecasts. If it is rounding, round it away, or it can get an enormous effect."
            )


def with_quarterly_columns(model: Model, data: Dataset) -> Model:
    """Return the model with any quarterly outputs numbered as the table's columns."""
    labels = data.labels
    if labels is None or not model.quarterly_outputs:
        return model
    model = model.with_output_names(labels.targets)
    if labels.calendar.kind != "month":
        return model
    if labels.calendar.step != 1:
        raise InputError("quarterly is for outputs among monthly ones, but these are not.")
    months_since_1970 = labels.times(*data.positions()).astype("M8[M]").astype(int)
    ends_a_quarter = months_since_1970 % 3 == 2
    for output in map(int, model.quarterly_outputs):
        has_value = ~np.isnan(data.columns.y[:, output])
        if not ends_a_quarter[has_value].all():
            note(
                f"{labels.targets[output]!r} has values outside March, June, September and "
                "December. Each is read as that of the quarter which ends in its month."
            )
    return model


def with_indicators(model: Model, data: Dataset) -> Model:
    """Return the model with a regressor for each of the data's indicators."""
    if not data.levels:
        return model
    indicators = {}
    for name in data.levels:
        of_every_level = regressors.indicators(name, data.levels)
        indicators[name] = [column for column in of_every_level if column in data.columns.exog]
    return model.with_indicators(indicators)
