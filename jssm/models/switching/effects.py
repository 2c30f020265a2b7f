"""The constant coefficients of a switching model: their names, and the units of their search.

Far from zero, a regressor is all but a constant, and its effect trades off against the mean. So a
search takes the mean at the regressors' centres: y = (mean + b c) + b (x - c). That is the same
model, unless b switches and the mean does not.
"""

from __future__ import annotations

from collections.abc import Collection

import jax.numpy as jnp
from jax import Array

from jssm.models.inputs import Inputs, Units
from jssm.models.model import Model, Params
from jssm.models.switching.components import Effects


def parameter_names(model: Model) -> dict[str, str]:
    """Return the parameter of each constant coefficient in a regime's model, by the coefficient."""
    parts = [part for part in model.components if isinstance(part, Effects)]
    return {name: f"{part.name}.{key}" for part in parts for name, key in part.keys.items()}


def columns(model: Model, inputs: Inputs) -> list[Array]:
    """Return what each of those coefficients multiplies."""
    parts = [part for part in model.components if isinstance(part, Effects)]
    return [column for part in parts for column in part.regressor_columns(inputs)]


def mean_name(model: Model) -> str | None:
    """Return the parameter that is the level of the series, if there is one."""
    if model.traits.absorbs_level:
        return None
    names = [f"{part.name}.mean" for part in model.components if part.own_mean is not None]
    return next((name for name in names if name in model.param_names), None)


def _has_centre(model: Model, switching: Collection[str], parameter: str) -> bool:
    """Tell whether the model's level can take up a constant in a coefficient's column."""
    mean = mean_name(model)
    has_level = model.traits.absorbs_level or mean is not None
    return has_level and (parameter not in switching or mean in switching)


def _measured(column: Array, seen: Array) -> tuple[Array, Array, Array]:
    """Return a column's mean, its root mean square, and its spread beyond rounding."""
    size, spread = jnp.sqrt((column**2).mean(where=seen)), column.std(where=seen)
    varies = spread > 100 * jnp.finfo(size.dtype).eps * size
    return jnp.nan_to_num(column.mean(where=seen)), size, jnp.where(varies, spread, 0)


def with_sizes(
    model: Model, switching: Collection[str], units: Units, inputs: Inputs, seen: Array
) -> Units:
    """Return the units with each coefficient's column measured, about its centre if it has one."""
    sizes, centres = dict(units.exog), {}
    pairs = zip(parameter_names(model).items(), columns(model, inputs), strict=True)
    for (name, parameter), column in pairs:
        centre, size, spread = _measured(column, seen)
        if _has_centre(model, switching, parameter):
            centres[parameter], size = centre, jnp.where(spread > 0, spread, size)
        sizes[name] = jnp.where(size > 0, size, 1)
    return units._replace(exog=sizes, centres=centres)


def stuck_regressors(model: Model, switching: Collection[str], y: Array, inputs: Inputs) -> Params:
    """Return `Switching.stuck_regressors`."""
    found = {}
    for parameter, column in zip(
        parameter_names(model).values(), columns(model, inputs), strict=True
    ):
        centre, size, spread = _measured(column, jnp.isfinite(y))
        is_stuck = (spread if _has_centre(model, switching, parameter) else size) == 0
        found[parameter] = jnp.where(is_stuck, centre, jnp.nan)
    return found


def moved_to_centres(model: Model, params: Params, units: Units, sign: int) -> Params:
    """Return `Model.moved_to_centres`. Only the coefficients among `params` take part."""
    mean = mean_name(model)
    if mean is None or mean not in params:
        return params
    centres = (units.centres or {}).items()
    shift = sum(params[name] * centre for name, centre in centres if name in params)
    return params | {mean: params[mean] + sign * shift}
