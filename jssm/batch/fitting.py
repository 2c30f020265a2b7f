"""`jssm.fit`."""

import dataclasses
from typing import Any

import numpy as np

from jssm.analysis.distributions import BoxCox
from jssm.batch import reading
from jssm.batch.futures import last_times, transformed
from jssm.batch.result import Fit
from jssm.estimation.em import expectation_maximisation
from jssm.estimation.estimator import checked_model
from jssm.estimation.gibbs import sampler
from jssm.estimation.mle import maximum_likelihood
from jssm.kalman import checks
from jssm.models.model import Model

_SEARCH = {"start": None, "max_iterations": None, "pooled": False}
# Each method's estimator, and its options with their defaults.
_METHODS: dict[str, tuple[Any, dict[str, Any]]] = {
    "mle": (maximum_likelihood, _SEARCH | {"optimizer": None}),
    "em": (expectation_maximisation, _SEARCH | {"accelerate": True, "finish": False}),
    "gibbs": (sampler, {"priors": None, "chains": 4, "draws": 1000, "warmup": 500, "seed": 0}),
}


def fit(
    model: Model,
    y: Any,
    *,
    exog: Any = None,
    times: Any = None,
    relative_var: Any = None,
    transform: str | float | None = None,
    method: str = "mle",
    dtype: Any = np.float64,
    progress: bool | None = None,
    **options: Any,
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
        method: "mle", "em" or "gibbs".
        dtype: float64 or float32, whatever JAX's own setting is.
        progress: whether to show a bar. By default one appears on long work in a terminal.
        **options: those of the method's own function. `start` may hold a value for each series,
            and "gibbs" takes `seed`, a whole number or a key.
    """
    build, defaults = _METHODS[checks.choice("method", method, _METHODS)]
    for name in options.keys() - defaults.keys():
        raise TypeError(f"method={method!r} takes the options {list(defaults)}, but not {name!r}.")
    options = defaults | options
    start, seed = options.pop("start", None), options.pop("seed", None)
    if transform is not None and checked_model(model)._family is not None:
        raise ValueError("Counts take no transform: their model already has a log link.")
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float64 or float32, got {np.dtype(dtype)}.")
    suited = checked_model(model)._suited(times is not None, relative_var is not None)
    estimator, box_cox = build(suited, **options), BoxCox.read(transform)
    values, lengths, single = reading.series("y", y, model._outputs)
    data = reading.panel(model, values, lengths, exog, times, relative_var)
    seeds = reading.seeds(seed, np.arange(len(data)), 1)[:, 0] if method == "gibbs" else None
    data = dataclasses.replace(data, start=reading.start(suited, start, len(data)), seed=seeds)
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
