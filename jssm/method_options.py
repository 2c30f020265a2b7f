"""The options of `fit` that belong to its method: checked, and made into an estimator."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jssm import checks
from jssm.batch import padding, transfers
from jssm.batch.padding import Options, Values, differs_by_series
from jssm.data.dataset import Dataset
from jssm.data.updates.matching import is_labelled_series
from jssm.errors import InputError, InputTypeError
from jssm.estimation import given
from jssm.estimation.estimator import Estimator
from jssm.estimation.methods.em import expectation_maximisation
from jssm.estimation.methods.mle import maximum_likelihood
from jssm.estimation.penalties import objective
from jssm.estimation.sampling.gibbs import sampler
from jssm.models.model import Model
from jssm.typing import PyTree

_OF_A_SEARCH = {
    "start": None,
    "max_iterations": None,
    "pooled": False,
    "batch_size": None,
    "fixed": None,
}
# Each method's options, with their defaults.
_DEFAULTS: dict[str, dict[str, Any]] = {
    "mle": _OF_A_SEARCH | {"optimizer": None, "priors": None, "penalty": None},
    "em": _OF_A_SEARCH | {"accelerate": True, "finish": False},
    "gibbs": {"priors": None, "fixed": None, "chains": 4, "draws": 1000, "warmup": 500, "seed": 0},
}


class Method(NamedTuple):
    """An estimator, the options that differ by series, and the size of any minibatches."""

    estimator: Estimator
    options: Options
    batch_size: int | None


class _Pooling(NamedTuple):
    """What the option `pooled` asks for."""

    is_one_pool: bool  # all parameters are shared, and found by one search of all series
    shared: tuple[str, ...]  # or else these are, by a search around those of each series


def read(
    model: Model, method: str, asked: Mapping[str, Any], data: Dataset, dtype: np.dtype
) -> Method:
    """Return the method that a user asked for, ready for some series."""
    defaults = _DEFAULTS[checks.choice("method", method, _DEFAULTS)]
    for name in asked:
        if name not in defaults:
            raise InputTypeError(
                f"method={method!r} takes the options {list(defaults)}, but not {name!r}."
            )
    options, count = {**defaults, **asked}, len(data)
    ids = None if data.labels is None else data.labels.ids
    start = given.for_each("start", model, _matched_by_id(options.get("start"), ids), count)
    fixed = given.for_each("fixed", model, _matched_by_id(options["fixed"], ids), count)
    batch_size = options.get("batch_size")
    pooling = _pooling(model, options.get("pooled"), batch_size, fixed)
    given.refuse_idle(model, fixed, start, options.get("priors"))

    seed, penalty = None, None
    if method == "mle":
        penalty = _penalty(model, options["priors"], options["penalty"], count, dtype)
        estimator = maximum_likelihood(
            model, options["optimizer"], options["max_iterations"], pooling.is_one_pool
        )
    elif method == "em":
        estimator = expectation_maximisation(
            model,
            options["accelerate"],
            options["finish"],
            options["max_iterations"],
            pooling.is_one_pool,
        )
    else:
        seed = padding.seeds(options["seed"], np.arange(count), 1)[:, 0]
        estimator = sampler(
            model,
            options["priors"],
            options["chains"],
            options["draws"],
            options["warmup"],
            fixed or (),
        )
    estimator = estimator.holding(fixed or (), pooling.shared)
    return Method(estimator, Options(start, seed, fixed, penalty), batch_size)


def _matched_by_id(values: Any, ids: np.ndarray | None) -> Any:
    """Put each pandas Series whose labels are a table's ids into the order of that table's series.

    A plain range from 0 is no label, and stays an order by position.
    """
    if ids is None or not isinstance(values, Mapping):
        return values
    matched, wanted = dict(values), ids.tolist()
    for name, value in values.items():
        if not is_labelled_series(value):
            continue
        by_label = dict(value.items())
        if all(one in by_label for one in wanted):
            matched[name] = [by_label[one] for one in wanted]
    return matched


def _penalty(
    model: Model, priors: Any, penalty: Callable[..., Any] | None, count: int, dtype: np.dtype
) -> PyTree:
    """Return the terms that priors and a penalty add to the objective, once for each series."""
    with jax.enable_x64(True), transfers.on_host():
        terms = jax.device_get(objective(model, priors, penalty, dtype))
    return jax.tree.map(lambda x: np.broadcast_to(x, (count, *np.shape(x))), terms)


def _pooling(
    model: Model,
    pooled: bool | str | Sequence[str] | None,
    batch_size: int | None,
    fixed: Values | None,
) -> _Pooling:
    """Check the options `pooled` and `batch_size`."""
    free = [name for name in model.param_names if name not in (fixed or ())]
    if pooled is None or isinstance(pooled, int | np.bool_):
        if pooled and batch_size is None:
            if differs_by_series(fixed or {}):
                raise InputError(
                    "With pooled=True, fixed values cannot differ by series. Name the shared "
                    "parameters."
                )
            return _Pooling(is_one_pool=True, shared=())
        names = free if pooled else []
    else:
        names = [pooled] if isinstance(pooled, str) else list(pooled)
    for name in names:
        if name not in free:
            raise InputError(f"pooled names {name!r}, but the free parameters are {free}.")
    if batch_size is not None:
        checks.whole_number("batch_size", batch_size, 1)
        if not names:
            raise InputError("batch_size is for shared parameters: give pooled= too.")
    return _Pooling(is_one_pool=False, shared=tuple(dict.fromkeys(names)))
