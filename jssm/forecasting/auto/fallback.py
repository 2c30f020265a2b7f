"""The forecast of a series that gets no other model: its last value."""

import dataclasses

import numpy as np

from jssm.batch.job import Settings
from jssm.data.dataset import Dataset
from jssm.forecasting.auto import inner_fits
from jssm.forecasting.auto.members import Member
from jssm.models.components.trend import Level


def last_values(
    data: Dataset, finite: np.ndarray, pooled: np.ndarray, settings: Settings
) -> tuple[list[Member], dict[str, np.ndarray]]:
    """Return random walks for the series that are not `pooled`, and the statuses that tell why."""
    members, count, plain = [], data.observed(), dataclasses.replace(data.with_exog({}), levels={})
    for model, needed in ((Level(), count != 1), (Level(1.0), count == 1)):
        if len(rows := np.flatnonzero(finite & ~pooled & needed)):
            own = plain.subset(rows).repacked()
            fit = inner_fits.fit(model, own, settings)
            members.append(Member(fit, rows, np.ones(len(rows))))
    constant = ~data.varies(data.columns.y) & (count > 1)
    return members, {
        "infinite_data": ~finite,
        "empty": count == 0,
        "constant": constant,
        "naive": ~pooled,
    }
