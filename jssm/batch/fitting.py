"""`jssm.fit`."""

from typing import Any

import numpy as np

from jssm.analysis.distributions import BoxCox
from jssm.batch import reading
from jssm.batch.futures import last_times, transformed
from jssm.batch.result import Fit
from jssm.estimation.estimator import checked_model
from jssm.estimation.mle import maximum_likelihood
from jssm.models.model import Model


def fit(
    model: Model,
    y: Any,
    *,
    exog: Any = None,
    times: Any = None,
    relative_var: Any = None,
    transform: str | float | None = None,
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
            A model of several outputs adds a last axis for them.
        exog: the regressors by name. Each, like the next two, is `(time,)` and shared by series of
            one length, or is given for each series as `y` is.
        times: the sorted times of the observations, if they are uneven. Ties are allowed.
        relative_var: known factors on the variance of each observation's noise.
        transform: "log", or a Box-Cox power. The model describes the transformed data, and
            forecasts return to the original units.
        method: "mle", for maximum likelihood.
        optimizer: "bfgs", the default; "newton"; or an optax optimiser.
        max_iterations: the limit on steps from each start.
        dtype: float64 or float32, whatever JAX's own setting is.
        progress: whether to show a bar. By default one appears on long work in a terminal.
    """
    if method != "mle":
        raise ValueError(f"method must be 'mle', got {method!r}.")
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float64 or float32, got {np.dtype(dtype)}.")
    suited = checked_model(model)._suited(times is not None, relative_var is not None)
    estimator, box_cox = (
        maximum_likelihood(suited, optimizer, max_iterations),
        BoxCox.read(transform),
    )
    values, lengths, single = reading.series("y", y, model._outputs)
    data = reading.panel(model, values, lengths, exog, times, relative_var)
    data, jacobian, not_positive = transformed(data, box_cox)
    unfitted = Fit(
        model,
        (data,),
        single,
        np.dtype(dtype),
        box_cox,
        progress,
        lengths,
        last_times(data),
        jacobian,
    )
    return unfitted._estimated(estimator, not_positive)
