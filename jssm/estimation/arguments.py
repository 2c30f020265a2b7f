"""Checking the model and the data that a pure estimator is given."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array

from jssm import checks
from jssm.errors import InputError, InputTypeError
from jssm.estimation.series import Series
from jssm.kalman.timeline import float_type
from jssm.models.model import Model
from jssm.typing import ArrayLike, Regressors


def checked_model(model: object) -> Model:
    """Refuse anything but a model."""
    if not isinstance(model, Model):
        raise InputTypeError(
            f"model must be a jssm model, such as jssm.Level() + jssm.Noise(), got {model!r:.60}."
        )
    return model


def one_series(
    model: Model,
    y: ArrayLike,
    exog: Regressors | None,
    times: ArrayLike | None,
    relative_var: ArrayLike | None,
    start: Mapping[str, ArrayLike] | None = None,
    pooled: bool = False,
) -> tuple[Model, Series]:
    """Return the model as it suits the data, and the checked data as a series or a pool."""
    suited = checked_model(model).suited_to(times is not None, relative_var is not None)
    if pooled not in (True, False, None):
        raise InputTypeError(
            f"pooled must be True or False here, got {pooled!r}. To share only some "
            "parameters, use jssm.fit."
        )
    values = checks.real_array("y", y)
    checked_start = None if start is None else suited.check_params(start)
    # The kernels need one step more than differencing uses up.
    as_series = functools.partial(_series, model, suited.traits.diffuse_states + 1)
    if not pooled:
        return suited, as_series(values, exog, times, relative_var)._replace(start=checked_start)

    if values.ndim < 2:
        raise InputError(
            f"With pooled=True, y must have a leading axis of series; got {values.shape}."
        )
    regressors = checks.regressors(exog, model.traits.regressors)
    extras = (
        {name: checks.real_array(name, column) for name, column in regressors.items()},
        None if times is None else checks.real_array("times", times),
        None if relative_var is None else checks.real_array("relative_var", relative_var),
    )
    # An extra is given for each series, or once for all.
    axes = jax.tree.map(lambda x: 0 if x.ndim == 2 else None, extras)
    pool = jax.vmap(as_series, (0, *axes))(values, *extras)
    return suited, pool._replace(start=checked_start)


def _series(
    model: Model,
    fewest_steps: int,
    y: Array,
    exog: Regressors | None,
    times: ArrayLike | None,
    relative_var: ArrayLike | None,
) -> Series:
    """Return one series with its inputs, padded to `fewest_steps` if it is shorter."""
    y = jnp.asarray(model.check_series(y), float_type(y))
    _, inputs = model.bind(exog, times, relative_var, len(y), y.dtype)
    extra = max(fewest_steps - len(y), 0)
    padding = jnp.full((extra, *y.shape[1:]), jnp.nan, y.dtype)
    inputs = jax.tree.map(lambda x: jnp.pad(x, (0, extra), constant_values=1), inputs)
    return Series(jnp.concatenate([y, padding]) if extra else y, jnp.int32(len(y)), inputs)
