"""Checking the methods of a user's family, by their signatures and the shapes that they return."""

from __future__ import annotations

import inspect
from typing import Any

import jax
import jax.numpy as jnp

from jssm.errors import InputError, InputTypeError

# The arguments of each method. All but the first are optional.
_ARGUMENTS = {
    "log_density": ("params", "y", "signal"),
    "outside": ("y",),
    "guess": ("y",),
    "mean_and_variance": ("params", "mean", "variance"),
    "cdf": ("params", "y", "signal"),
    "sample": ("params", "key", "signal"),
}
# A method is called on single numbers, and on arrays such as (time, outputs).
_SHAPES = (3, 2), ()


def is_defined(family: object, method: str) -> bool:
    """Tell whether a family has an optional method, and not just a field of that name."""
    return callable(getattr(family, method, None))


def check(family: Any) -> None:
    """Refuse a method that is not elementwise, or that JAX cannot trace. Nothing is computed."""
    if getattr(family, "regressor_names", ()):
        raise InputError(
            f"{type(family).__name__} has regressor_names, but your own family cannot read "
            "regressors. Put them into the signal, as with Regression."
        )
    for method in _ARGUMENTS:
        if is_defined(family, method):
            for shape in _SHAPES:
                _check_call(family, method, shape)


def _check_call(family: Any, method: str, shape: tuple[int, ...]) -> None:
    function, names = getattr(family, method), _ARGUMENTS[method]
    title = f"{type(family).__name__}.{method}"
    try:
        inspect.signature(function).bind(*names)
    except TypeError:
        raise InputTypeError(f"{title} must take (self, {', '.join(names)}).") from None

    dtype = jnp.result_type(float)
    special = {
        "params": dict.fromkeys(family.constraints(), jax.ShapeDtypeStruct((), dtype)),
        "key": jax.eval_shape(jax.random.key, 0),
    }
    arguments = [special.get(name, jax.ShapeDtypeStruct(shape, dtype)) for name in names]
    try:
        result = jax.eval_shape(lambda *given: function(*given), *arguments)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputTypeError(
            f"{title} must be written in JAX: use jax.numpy and jax.scipy in place of NumPy, SciPy "
            "and math, and jnp.where in place of if."
        ) from error
    except KeyError as error:
        raise InputError(
            f"{title} reads {error}, but params holds only what constraints() names: "
            f"{list(family.constraints())}."
        ) from error
    except (IndexError, TypeError, ValueError) as error:
        if "NoneType" in str(error):
            raise InputError(
                f"{title} computes with None. The field of a free parameter holds None, so read "
                "its value from params, and not from self."
            ) from error
        raise InputError(
            f"{title} must be elementwise, with jnp.where in place of if, but fails on arguments "
            f"of shape {shape}: {error}"
        ) from error

    count = 2 if method == "mean_and_variance" else 1
    results = result if isinstance(result, tuple | list) and count > 1 else [result]
    shapes = [getattr(one, "shape", type(one).__name__) for one in results]
    if shapes != [shape] * count:
        wanted = "two arrays" if count > 1 else "an array"
        raise InputError(
            f"{title} must return {wanted} of its arguments' shape {shape}, with an entry for each "
            f"value and no sum; got {', '.join(map(str, shapes))}."
        )
    if method == "outside" and result.dtype != bool:
        raise InputTypeError(f"{title} must return booleans, got {result.dtype}.")
