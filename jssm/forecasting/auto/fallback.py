"""What a series gets if no other model suits it: its last value, and a status that says why."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from jssm.batch.job import Settings
from jssm.data.dataset import Dataset
from jssm.forecasting.auto import inner_fits
from jssm.forecasting.auto.members import Member
from jssm.forecasting.auto.pool import STATUS_DTYPE
from jssm.models.components.trend import Level


def last_values(data: Dataset, series: np.ndarray, settings: Settings) -> list[Member]:
    """Return random walks, with no regressor, for the series that are flagged."""
    plain = dataclasses.replace(data.with_exog({}), levels={})
    has_one_value = data.observed() == 1  # That cannot give a variance, so any one will do.
    members = []
    for model, suits in ((Level(), ~has_one_value), (Level(1.0), has_one_value)):
        rows = np.flatnonzero(series & suits)
        if len(rows) > 0:
            fit = inner_fits.fit(model, plain.subset(rows).repacked(), settings)
            members.append(Member(fit, rows, np.ones(len(rows))))
    return members


def statuses(
    data: Dataset, finite: np.ndarray, modelled: np.ndarray, caveats: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Return each series' status: the first that applies to it, or else "converged".

    Args:
        finite: which series hold no infinite value.
        modelled: which series have a model other than their last value.
        caveats: further statuses for those, each with the series that it applies to.
    """
    count = data.observed()
    applies = {
        "infinite_data": ~finite,
        "empty": count == 0,
        "constant": ~modelled & ~data.varies(data.columns.y) & (count > 1),
        "naive": ~modelled,
        **caveats,
    }
    return np.select(list(applies.values()), list(applies), "converged").astype(STATUS_DTYPE)
