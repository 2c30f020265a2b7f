"""Checking the model and the data that a pure estimator is given."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array

from jssm import checks
from jssm.errors import InputError, InputTypeError
from jssm.estimation.series import Series
from jssm.kalman.timeline import float_type
from jssm.models.model import Model
from jssm.typing import ArrayLike, Table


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
    exog: Mapping[str, ArrayLike] | Table | None,
    times: ArrayLike | None,
    relative_var: ArrayLike | None,
    start: Mapping[str, ArrayLike] | None = None,
    pooled: bool = False,
) -> tuple[Model, Series]:
    """Check the arguments of a pure estimator."""
    suited = checked_model(model).suited_to(times is not None, relative_var is not None)
    if pooled not in (True, False, None):
        raise InputTypeError(
            f"pooled must be True or False here, got {pooled!r}. To share only some "
            "parameters, use jssm.fit."
        )
    values = checks.real_array("y", y)
    given_start = None if start is None else suited.check_params(start)

    def one(
        y: Array,
        exog: Mapping[str, ArrayLike] | Table | None,
        times: ArrayLike | None,
        relative_var: ArrayLike | None,
    ) -> Series:
        y = jnp.asarray(model.check_series(y), float_type(y))
        inputs = model.bind(exog, times, relative_var, len(y), y.dtype)[1]
        # The kernels need one step more than differencing uses up.
        extra = max(suited.traits.diffuse_states + 1 - len(y), 0)
        padded = jnp.pad(y, [(0, extra)] + [(0, 0)] * (y.ndim - 1), constant_values=jnp.nan)
        inputs = jax.tree.map(lambda x: jnp.pad(x, (0, extra), constant_values=1), inputs)
        return Series(padded, jnp.int32(len(y)), inputs)

    if not pooled:
        return suited, one(values, exog, times, relative_var)._replace(start=given_start)
    if values.ndim < 2:
        raise InputError(
            f"With pooled=True, y must have a leading axis of series; got {values.shape}."
        )
    given = {
        name: checks.real_array(name, x)
        for name, x in checks.regressors(exog, model.traits.regressors).items()
    }
    times, relative_var = (
        None if x is None else checks.real_array("times or relative_var", x)
        for x in (times, relative_var)
    )
    columns = given, times, relative_var
    axes = jax.tree.map(lambda x: 0 if x.ndim == 2 else None, columns)
    return suited, jax.vmap(one, (0, *axes))(values, *columns)._replace(start=given_start)
