"""The data of a forecaster that was pickled when it numbered its steps from its first cutoff."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
from sktime.forecasting.base import ForecastingHorizon

_ID, _STEP, _Y = "jssm series", "jssm step", "jssm value"


def is_older(state: Mapping[str, Any]) -> bool:
    """Tell whether a pickle is that of such a forecaster, after a fit."""
    return "_origin" in state


def data_of(state: Mapping[str, Any]) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Return all `y` and `X` that the forecaster had been given."""
    rows, columns = state["_rows"], state["_columns"]
    # Each column of an instance is one series, and they all have the same steps and regressors.
    by_column = [rows[rows[_ID] % len(columns) == i] for i in range(len(columns))]
    first = by_column[0]

    codes, steps = first[_STEP].factorize(sort=True)
    horizon = ForecastingHorizon(steps.to_numpy(), is_relative=True)
    all_times = horizon.to_absolute_index(state["_origin"])
    names = state["_index_names"]
    if len(names) == 1:
        index = all_times.rename(names[0])
    else:
        instances = state["_instances"][first[_ID].to_numpy() // len(columns)]
        levels = [instances.get_level_values(level) for level in range(instances.nlevels)]
        index = pd.MultiIndex.from_arrays([*levels, all_times[codes]], names=names)

    y = pd.DataFrame({i: own[_Y].to_numpy() for i, own in enumerate(by_column)}, index)
    X = first[state["_regressors"]].set_axis(index) if state["_regressors"] else None
    return y.set_axis(columns, axis=1), X
