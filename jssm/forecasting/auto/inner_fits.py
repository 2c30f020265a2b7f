"""The fits within an automatic forecaster, which take the precision and executor of its call."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jssm import fitting
from jssm.batch.job import Settings
from jssm.data.dataset import Dataset
from jssm.models.model import Model
from jssm.results.fit import Fit


def fit(
    model: Model,
    data: Dataset,
    settings: Settings,
    fixed: Mapping[str, np.ndarray] | None = None,
) -> Fit:
    """Return what `jssm.fit` does, but show no bar: the forecaster has one for all its fits."""
    return fitting.fit(
        model,
        data,
        fixed=fixed,
        dtype=settings.dtype,
        progress=False,
        executor=settings.executor,
    )
