"""`jssm.fit`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jssm import checks
from jssm.analysis.distributions import BoxCox
from jssm.data import arrays as reading
from jssm.data.dataset import Panel, last_times, transformed
from jssm.estimation.em import expectation_maximisation
from jssm.estimation.estimator import checked_model
from jssm.estimation.gibbs import sampler
from jssm.estimation.mle import maximum_likelihood
from jssm.estimation.penalties import objective
from jssm.models.model import Model
from jssm.results.fit import Fit

_SEARCH = {
    "start": None,
    "max_iterations": None,
    "pooled": False,
    "batch_size": None,
    "fixed": None,
}
# Each method's estimator, and its options with their defaults.
_METHODS: dict[str, tuple[Any, dict[str, Any]]] = {
    "mle": (maximum_likelihood, _SEARCH | {"optimizer": None, "priors": None, "penalty": None}),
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
    id_col: str | None = None,
    time_col: str | None = None,
    target_col: str | Sequence[str] | None = None,
    freq: Any = None,
    transform: str | float | None = None,
    method: str = "mle",
    dtype: Any = np.float64,
    progress: bool | None = None,
    executor: Any = None,
    **options: Any,
) -> Fit:
    """Fit a model to each series, with its own parameters.

    A series that cannot be fitted gets a status that says why, and does not affect the others.

    Args:
        model: what to fit, such as `Trend() + Seasonal(12) + Noise()`.
        y: `(time,)`, `(series, time)`, or a list of series of any lengths. NaN is a missing value.
            A model of several outputs adds a last axis for them. Or a dataframe, long or wide.
        exog: the regressors by name. Each, like the next two, is `(time,)` and shared by series of
            one length, or is given for each series as `y` is.
        times: the sorted times of the observations, if they are uneven. Ties are allowed.
        relative_var: known factors on the variance of each observation's noise.
        id_col, time_col, target_col: a dataframe's columns, if they lack the usual names.
        freq: its frequency, such as "month", if it is not to be inferred; or "uneven".
        transform: "log", or a Box-Cox power. The model describes the transformed data, and
            forecasts return to the original units.
        method: "mle", "em" or "gibbs".
        dtype: float64 or float32, whatever JAX's own setting is.
        progress: whether to show a bar. By default one appears on long work in a terminal.
        executor: a `concurrent.futures` executor, such as Dask's, to fit blocks of series.
        **options: those of the method's own function. `start` and `fixed` may hold a value for
            each series. `pooled` may name the parameters that all series share, and `batch_size`
            then begins their search on minibatches. "gibbs" takes `seed`, a number or a key.
    """
    columns = {"id_col": id_col, "time_col": time_col, "target_col": target_col, "freq": freq}
    data, single, labels = reading.data(
        checked_model(model), y, exog, times, relative_var, **columns
    )
    return fit_panel(
        model,
        data,
        single,
        labels,
        transform=transform,
        method=method,
        dtype=dtype,
        progress=progress,
        executor=executor,
        **options,
    )


def fit_panel(
    model: Model,
    data: Panel,
    single: bool = False,
    labels: Any = None,
    *,
    transform: Any = None,
    method: str = "mle",
    dtype: Any = np.float64,
    progress: bool | None = None,
    executor: Any = None,
    **options: Any,
) -> Fit:
    """Return `fit` of series that have been read."""
    build, defaults = _METHODS[checks.choice("method", method, _METHODS)]
    for name in options.keys() - defaults.keys():
        raise TypeError(f"method={method!r} takes the options {list(defaults)}, but not {name!r}.")
    options = defaults | options
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures executor, got {executor!r}.")
    if transform is not None and checked_model(model).family is not None:
        raise ValueError("Counts take no transform: their model already has a log link.")
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float64 or float32, got {np.dtype(dtype)}.")
    suited, box_cox = _suited(model, data, labels), BoxCox.read(transform)
    own = {
        key: reading.per_series(suited, options.pop(key, None), len(data))
        for key in ("start", "fixed")
    }
    batch_size = options.pop("batch_size", None)
    shared: tuple[str, ...] = ()
    if method == "gibbs":
        own["seed"] = reading.seeds(options.pop("seed"), np.arange(len(data)), 1)[:, 0]
    elif options["pooled"] is not True or batch_size is not None:
        shared, options["pooled"] = (
            _shared(suited, options["pooled"], batch_size, own["fixed"]),
            False,
        )
    if method == "mle":
        with jax.enable_x64(True):
            terms = objective(suited, options.pop("priors"), options.pop("penalty"), dtype)
        own["penalty"] = jax.tree.map(
            lambda x: np.broadcast_to(x, (len(data), *np.shape(x))), terms
        )
    estimator = build(suited, **options).given(own["fixed"] or (), own.get("penalty"), shared)
    if estimator.problem.pooled and any(
        np.ptp(x, axis=0).any() for x in (own["fixed"] or {}).values()
    ):
        raise ValueError(
            "With pooled=True, fixed values cannot differ by series. Name the shared parameters."
        )
    start, not_positive = unfitted(
        model, dataclasses.replace(data, options=own), single, labels, box_cox, dtype, progress
    )
    return start._estimated(estimator, not_positive, executor, batch_size)


def unfitted(
    model: Model,
    data: Panel,
    single: bool = False,
    labels: Any = None,
    box_cox: BoxCox | None = None,
    dtype: Any = np.float64,
    progress: bool | None = None,
) -> tuple[Fit, np.ndarray]:
    """Return a fit that lacks its estimate, and which series the transform cannot take."""
    data, jacobian, not_positive = transformed(data, box_cox)
    ends = data.lengths, last_times(data)
    return Fit(
        model, (data,), single, np.dtype(dtype), box_cox, progress, *ends, jacobian, labels
    ), not_positive


def _suited(model: Model, data: Panel, labels: Any) -> Model:
    try:
        return model.suited_to(
            data.columns.times is not None, data.columns.relative_var is not None
        )
    except ValueError as error:
        if labels is None or labels.calendar.even:
            raise
        raise ValueError(
            f"The table's times lie on no regular grid; if they should, give freq. {error}"
        ) from None


def _shared(model: Model, pooled: Any, batch_size: int | None, fixed: Any) -> tuple[str, ...]:
    """Return the names of the parameters that `pooled` shares."""
    free = [name for name in model.param_names if name not in (fixed or ())]
    names = free if pooled is True else [pooled] if isinstance(pooled, str) else list(pooled or ())
    for name in names:
        if name not in free:
            raise ValueError(f"pooled names {name!r}, but the free parameters are {free}.")
    if batch_size is not None:
        checks.whole_number("batch_size", batch_size, 1)
        if not names:
            raise ValueError("batch_size is for shared parameters: give pooled= too.")
    return tuple(names)
