"""`jssm.fit`."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from jssm import data_requirements, method_options
from jssm.batch import padding
from jssm.batch.job import Settings
from jssm.data import reading
from jssm.data.dataset import Dataset
from jssm.data.reading import Extras
from jssm.data.tables.roles import Roles, listed
from jssm.data.tables.source import Source
from jssm.distributions.transformed import BoxCox
from jssm.errors import InputError, InputTypeError
from jssm.estimation.arguments import checked_model
from jssm.models.components.regression import Regression
from jssm.models.model import Model
from jssm.results import density_check, shrinking
from jssm.results.estimating import Rescaled, estimated
from jssm.results.fit import Fit
from jssm.results.fitted import Fitted
from jssm.typing import ArrayLike, DTypeLike, Regressors, Table


def fit(
    model: Model,
    y: ArrayLike | Table,
    *,
    exog: Regressors | str | Sequence[str] | None = None,
    times: ArrayLike | None = None,
    relative_var: ArrayLike | None = None,
    id_col: str | Sequence[str] | None = None,
    time_col: str | Sequence[str] | None = None,
    target_col: str | Sequence[str] | None = None,
    freq: object = None,
    transform: str | float | None = None,
    shrink: str | Sequence[str] | None = None,
    method: str = "mle",
    dtype: DTypeLike = np.float64,
    progress: bool | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> Fit:
    """Fit a model to each series, with its own parameters.

    A series that cannot be fitted gets a status that says why, and does not affect the others.
    A mistake in the input as a whole, such as two rows for one time, raises an `InputError`.

    Args:
        model: what to fit, such as `Trend() + Seasonal(12) + Noise()`.
        y: `(time,)`, `(series, time)`, or a list of series of any lengths. NaN is a missing value.
            A model of several outputs adds a last axis for them. Or a dataframe, long or wide.
        exog: the regressors by name. Each, like the next two, is `(time,)` and shared by series of
            one length, or is given for each series as `y` is. With a dataframe it may instead name
            some of its columns, and those that the model does not use yet get a `Regression`.
        times: the sorted times of the observations, if they are uneven. Ties are allowed.
        relative_var: known factors on the variance of each observation's noise.
        id_col, time_col, target_col: a dataframe's columns, if they lack the usual names. An id
            or a time may be made of several, as `["shop", "item"]` and `["year", "month"]`.
        freq: its frequency, such as "month", if it is not to be inferred; or "uneven".
        transform: "log", "log1p", or a Box-Cox power. The model describes the transformed data, and
            forecasts return to the original units.
        shrink: regressors whose coefficients are drawn toward those of the other series, by
            empirical Bayes. A short series then borrows its effects from the batch.
        method: "mle", "em" or "gibbs".
        dtype: float64 or float32, whatever JAX's own setting is.
        progress: whether to show a bar. By default one appears on long work in a terminal.
        executor: a `concurrent.futures` executor, such as Dask's, to fit blocks of series.
            With `pooled=True` all series are one block.
        **options: those of the method's own function. `start` and `fixed` may hold a value for
            each series. A series whose start is NaN or leads nowhere gets the usual starts.
            `pooled` may name the parameters that all series share, and `batch_size` then begins
            their search on minibatches. "gibbs" takes `seed`, a number or a key.

    Returns:
        A `Fit`, which has the estimates and forecasts.

    Example:
        >>> fit = jssm.fit(jssm.Level(0) + jssm.Noise(), [1, 3, 2, 4, 5])
        >>> fit.status, fit.params["noise.var"].round(2), fit.forecast(2).mean.round(2)
        ('converged', np.float64(2.5), array([3., 3.]))
    """
    settings, box_cox = (
        checked_settings(dtype, progress, executor),
        checked_transform(model, transform),
    )
    extras, roles = Extras(exog, times, relative_var), Roles(id_col, time_col, target_col, freq)
    data, model, _ = read_for(model, y, extras, roles, settings.dtype)
    rescaled = Rescaled.of(data, box_cox)

    def run(model: Model, options: Mapping[str, Any]) -> Fitted:
        suited = model.suited_to(
            data.columns.times is not None, data.columns.relative_var is not None
        )
        estimator, per_series, batch_size = method_options.read(
            suited, method, options, data, settings.dtype
        )
        data_requirements.check_unseen_outputs(model, data, estimator.problem.pooled)
        return estimated(model, estimator, rescaled, per_series, settings, batch_size)

    fitted = shrinking.fitted(run, model, data, shrink, options)
    density_check.report(fitted)
    return Fit(fitted)


def checked_transform(model: Model, transform: str | float | None) -> BoxCox | None:
    """Return the argument `transform` of `fit`, checked."""
    box_cox = BoxCox.read(transform)
    if box_cox is not None and checked_model(model).family is not None:
        raise InputError(
            f"{model.family!r} takes no transform: give it the values that it is to describe."
        )
    return box_cox


def checked_settings(
    dtype: DTypeLike, progress: bool | None, executor: Executor | None
) -> Settings:
    """Return these arguments of `fit`, checked."""
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise InputError(f"dtype must be float64 or float32, got {np.dtype(dtype)}.")
    return Settings(np.dtype(dtype), progress).with_executor(executor)


def read_for(
    model: Model, y: ArrayLike | Table, extras: Extras, roles: Roles, dtype: DTypeLike = np.float64
) -> tuple[Dataset, Model, Model]:
    """Read the data that a model needs.

    Returns:
        The data; the model with the regressors that the table adds to it; and that model in the
        form that suits the data's times and variances.
    """
    model = checked_model(model)
    if isinstance(extras.exog, str | list | tuple):
        model = _with_columns(model, y, listed(extras.exog))
        extras = extras._replace(exog=None)
    data = reading.read(y, data_requirements.of(model), extras, roles)
    data_requirements.check_interventions(model, data)
    model = data_requirements.with_indicators(model, data)
    model = data_requirements.with_quarterly_columns(model, data)
    model.check_data(int(data.lengths.max()), data.columns.exog)
    if not isinstance(y, Dataset):  # That was checked when it was read.
        uncentred = data_requirements.uncentred_regressors(model)
        data_requirements.check_far_from_zero(uncentred, data, dtype)
        padding.note_filled_regressors(model, data)
    uneven, weighted = data.columns.times is not None, data.columns.relative_var is not None
    try:
        return data, model, model.suited_to(uneven, weighted)
    except InputError as error:
        if data.labels is None or data.labels.calendar.even:
            raise
        raise InputError(
            f"The table's times lie on no regular grid; if they should, give freq. {error}"
        ) from None


def _with_columns(model: Model, y: ArrayLike | Table, names: list[str]) -> Model:
    """Return the model with a `Regression` on those of the named columns that it does not use."""
    if not all(isinstance(name, str) for name in names):
        raise InputTypeError("exog must name its regressors, as in exog={'price': values}.")
    if names and Source.of(y) is None:
        raise InputError("exog names columns, but y is no table. Give a dict of their values.")
    # The indicator "weather=sun" comes from the column "weather".
    used = {*model.traits.regressors, *(x.partition("=")[0] for x in model.traits.regressors)}
    unused = [name for name in dict.fromkeys(names) if name not in used]
    if not unused:
        return model
    if not model.components or model.traits.outputs > 1:
        raise InputError(
            f"exog names {unused}, which {model!r} does not use. Only a sum of components of one "
            "output gets a Regression added; name the regressors in the model itself."
        )
    is_taken = any(part.name == "regression" for part in model.components)
    return operator.add(model, Regression(*unused, name="exog" if is_taken else "regression"))
