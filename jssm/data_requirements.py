"""What a model asks of the data, and the model that a table's columns make of it."""

import dataclasses
import math
from collections.abc import Iterable

import numpy as np

from jssm.data.dataset import Dataset
from jssm.data.notes import note
from jssm.data.tables import regressors
from jssm.data.tables.layout import Needs
from jssm.data.tables.regressors import Wanted
from jssm.errors import InputError
from jssm.models.components.arima import ARIMA
from jssm.models.components.component import Sum
from jssm.models.components.regression import Intervention, Regression
from jssm.models.model import Model
from jssm.models.multivariate.dynamic_factor import DynamicFactor
from jssm.typing import DTypeLike


def of(model: Model) -> Needs:
    """Return a model's outputs, regressors and periods."""
    parts, traits = model.components, model.traits
    own = {name for part in parts if isinstance(part, Regression) for name in part.names}
    others = {x for p in parts if not isinstance(p, Regression) for x in p.regressor_names}
    others |= set(model.family.regressor_names if model.family else ())
    categorical = sorted(own - others - set(traits.positive_regressors))
    constant = any(part.has_level or "mean" in part.constraints() for part in parts)
    periods = [getattr(part, "period", None) for part in parts]
    periods += [part.seasonal[3] for part in parts if isinstance(part, ARIMA) and part.seasonal]
    periods += [math.inf for p in parts if isinstance(p, Intervention) and not p.regressor_names]
    wanted = Wanted(traits.regressors, categorical, every_level=not constant)
    return Needs(traits.outputs, wanted, [x for x in periods if isinstance(x, int | float)])


def check_interventions(model: Model, data: Dataset) -> None:
    """Say so if an intervention's step looks like one of the table's times, as a year does."""
    if (labels := data.labels) is None or labels.dated or not labels.calendar.even:
        return
    for part in model.components:
        if isinstance(part, Intervention) and not isinstance(part.at, str):
            step = labels.steps[0] + 1 + (part.at - labels.stamps[0]) / labels.calendar.step
            if part.at > data.lengths.max() >= step >= 1:
                note(
                    f"{part!r} counts steps from 1, and so lies after the data. The time "
                    f"{part.at} is step {step:.0f} of the first series."
                )


def uncentred_regressors(model: Model) -> list[str]:
    """Return the regressors whose level must be told from that of some other diffuse state."""
    if model.centring is not None or model.traits.diffuse_states < 2:
        return []
    return [name for x in model.components if isinstance(x, Regression) for name in x.names]


def check_far_from_zero(names: Iterable[str], data: Dataset, dtype: DTypeLike) -> None:
    """Say so if one of these regressors varies, but too little to be told from a constant."""
    # The diffuse start passes over what differs from its other columns by under the root of eps.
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
    """Return a factor model whose quarterly outputs are numbered as the table's columns."""
    if not isinstance(model, DynamicFactor) or not model.quarterly or data.labels is None:
        return model
    headers = data.labels.targets
    for name in (x for x in model.quarterly if isinstance(x, str) and x not in headers):
        raise InputError(f"quarterly names {name!r}, which is not one of {headers[:30]}.")
    numbers = [headers.index(x) if isinstance(x, str) else x for x in model.quarterly]
    if data.labels.calendar.kind == "month":
        if data.labels.calendar.step != 1:
            raise InputError("quarterly is for outputs among monthly ones, but these are not.")
        months = data.labels.times(*data.positions()).astype("M8[M]").astype(int)
        for i in (i for i in numbers if (months[~np.isnan(data.columns.y[:, i])] % 3 != 2).any()):
            note(
                f"{headers[i]!r} has values outside March, June, September and December. Each is "
                "read as that of the quarter which ends in its month."
            )
    return dataclasses.replace(model, quarterly=numbers)


def with_indicators(model: Model, data: Dataset) -> Model:
    """Return the model with a regressor for each of the data's indicators."""
    if not data.levels:
        return model
    if isinstance(model, Regression):
        each = {name: regressors.indicators(name, data.levels) for name in data.levels}
        return model.with_indicators(
            {k: [x for x in own if x in data.columns.exog] for k, own in each.items()}
        )
    if isinstance(model, Sum):
        return Sum(tuple(x for part in model.parts for x in with_indicators(part, data).components))
    inner = {k: with_indicators(x, data) for k, x in vars(model).items() if isinstance(x, Model)}
    return dataclasses.replace(model, **inner) if inner else model  # type: ignore[type-var]
