"""What a model may need at each step besides its parameters: times, regressors, error variances."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks


class Inputs(NamedTuple):
    """Arrays with one entry a step."""

    time: Any  # 1, 2, ... unless time is uneven
    gap: Any  # from each step to the next; None if time is even
    exog: dict[str, Any]
    relative_var: Any  # None for ones


class Units(NamedTuple):
    """Typical sizes in one series, which make its parameters' free numbers of order one."""

    scale: Array  # of a step of each output
    level: Array
    gap: Array
    span: Array  # from the first observation to the last
    exog: dict[str, Array]
    error: Array  # the root of relative_var


def column_names(name: str, value: Any) -> tuple[str, ...]:
    """Return one name, or several, as a tuple."""
    names = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(one, str) for one in names):
        raise TypeError(f"{name} must be names of entries of exog, got {value!r:.60}.")
    return names


def regressors(exog: Any, names: Sequence[str]) -> dict[str, Any]:
    """Return the columns of `exog` that a model names."""
    if exog is not None and not (isinstance(exog, Mapping) or hasattr(exog, "columns")):
        raise TypeError(f"exog must be a dict from names to values, got a {type(exog).__name__}.")
    given = [] if exog is None else list(getattr(exog, "columns", exog))
    if given and not names:
        raise ValueError(f"exog has {given}, but the model uses no regressor. Add a Regression.")
    if missing := [name for name in names if name not in given]:
        raise ValueError(f"exog lacks the regressors {missing}; it has {given}.")
    return {name: exog[name] for name in names}


def check_column(name: str, values: Any) -> None:
    """Check the values of a regressor, of `times` or of `relative_var` for one series."""
    checks.finite(name, values)
    if checks.is_traced(values):
        return
    values = np.asarray(values, float)
    if name.startswith("times") and (back := np.flatnonzero(np.diff(values) < 0)).size:
        raise ValueError(
            f"{name} must be sorted, but {values[back[0] + 1]} at position {back[0] + 1} comes "
            f"after {values[back[0]]}. Sort the observations by time."
        )
    if name.startswith("relative_var") and (values < 0).any():
        raise ValueError(f"{name} holds the negative variance {values.min()}.")


def check_exposure(name: str, values: Any) -> None:
    """Refuse an exposure that has no logarithm."""
    if not checks.is_traced(values) and (np.asarray(values) <= 0).any():
        raise ValueError(
            f"exog[{name!r}] is an exposure and must be positive, but holds {np.min(values)}. "
            "Where there was none, give any positive value and mark the count as missing."
        )


def single(
    exog: dict[str, Any], times: Any, relative_var: Any, steps: int | None, dtype: Any
) -> Inputs:
    """Check the inputs of one series, whose length is `steps` if that is known."""

    def column(name: str, values: Any) -> Any:
        nonlocal steps
        if values is None:
            return None
        values = checks.real_array(name, values)
        steps = len(values) if steps is None and values.ndim == 1 else steps
        if values.shape != (steps,):
            raise ValueError(
                f"{name} must have one value for each of {steps} steps, got {values.shape}."
            )
        check_column(name, values)
        return values

    exog = {name: jnp.asarray(column(f"exog[{name!r}]", x), dtype) for name, x in exog.items()}
    times, relative_var = column("times", times), column("relative_var", relative_var)
    if relative_var is not None:
        relative_var = jnp.asarray(relative_var, dtype)
    if times is None:
        return Inputs(
            None if steps is None else jnp.arange(1, steps + 1, dtype=dtype),
            None,
            exog,
            relative_var,
        )
    # Subtracted before the cast, since times far from zero lose their gaps in float32.
    gap = jnp.append(jnp.asarray(times[1:] - times[:-1], dtype), 0)[:steps]
    return Inputs(jnp.asarray(times, dtype), gap, exog, relative_var)
