"""`jssm.fit`."""

from typing import Any

import numpy as np

from jssm.batch import chunks, driver, panel
from jssm.batch.result import Fit
from jssm.estimation.mle import maximum_likelihood
from jssm.models.model import Model


def fit(
    model: Model,
    y: Any,
    *,
    method: str = "mle",
    optimizer: Any = None,
    max_iterations: int | None = None,
    dtype: Any = np.float64,
    progress: bool | None = None,
) -> Fit:
    """Fit a model to each series, with its own parameters.

    A series that cannot be fitted gets a status that says why, and does not affect the others.

    Args:
        model: what to fit, such as `Trend() + Seasonal(12) + Noise()`.
        y: `(time,)`, `(series, time)`, or a list of series of any lengths. NaN is a missing value.
        method: "mle", for maximum likelihood.
        optimizer: an optax optimiser, in place of the default BFGS.
        max_iterations: the limit on steps from each start.
        dtype: float64 or float32, whatever JAX's own setting is.
        progress: whether to show a bar. By default one appears on long work in a terminal.
    """
    if method != "mle":
        raise ValueError(f"method must be 'mle', got {method!r}.")
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float64 or float32, got {np.dtype(dtype)}.")
    estimator = maximum_likelihood(model, optimizer, max_iterations)
    series, single = panel.read(y)
    with chunks.Job(len(series), "fit", progress, dtype) as job:
        estimate = driver.estimate_all(estimator, series, job)
    return Fit(model, series, estimate, single, job.dtype, progress)
