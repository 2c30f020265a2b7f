"""What a model may need at each step besides its parameters: times, regressors, error variances."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputError, InputTypeError
from jssm.typing import ArrayLike, DTypeLike


class Inputs(NamedTuple):
    """Arrays with one entry a step."""

    time: Any  # 1, 2, ... unless time is uneven; None if the length is not known
    gap: Any  # from each step to the next; None if time is even
    exog: dict[str, Array]
    relative_var: Array | None  # None for ones
    # For a model that `reads_history`, if these steps are not exactly those of a whole series.
    whole: "WholeSeries | None" = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WholeSeries:
    """The inputs of a series from its first step on. Those from `length` on are padding."""

    inputs: Inputs
    length: Array | np.ndarray
    # The values that `length` may have, in ascending order.
    lengths: tuple[int, ...] = dataclasses.field(metadata={"static": True})


class Units(NamedTuple):
    """Typical sizes in one series, which make its parameters' free numbers of order one."""

    scale: Array  # of a step of each output
    level: Array
    gap: Array
    span: Array  # from the first observation to the last
    exog: dict[str, Array]
    error: Array  # the root of relative_var


def column_names(name: str, value: str | Sequence[str]) -> tuple[str, ...]:
    """Return one name, or several, as a tuple."""
    names: tuple = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(one, str) for one in names):
        raise InputTypeError(f"{name} must be names of entries of exog, got {value!r:.60}.")
    return names


def single(
    exog: Mapping[str, ArrayLike],
    times: Any,
    relative_var: Any,
    steps: int | None,
    dtype: DTypeLike,
) -> Inputs:
    """Check the inputs of one series, whose length is `steps` if that is known."""

    dtype = np.dtype(dtype)

    def column(name: str, values: ArrayLike | None) -> Any:
        nonlocal steps
        if values is None:
            return None
        values = checks.real_array(name, values)
        steps = len(values) if steps is None and values.ndim == 1 else steps
        if values.shape != (steps,):
            raise InputError(
                f"{name} must have one value for each of {steps} steps, got {values.shape}."
            )
        checks.column(name, values)
        return values

    columns = {name: jnp.asarray(column(f"exog[{name!r}]", x), dtype) for name, x in exog.items()}
    times, relative_var = column("times", times), column("relative_var", relative_var)
    if relative_var is not None:
        relative_var = jnp.asarray(relative_var, dtype)
    if times is None:
        return Inputs(
            None if steps is None else jnp.arange(1, steps + 1, dtype=dtype),
            None,
            columns,
            relative_var,
        )
    # Subtracted before the cast, since times far from zero lose their gaps in float32.
    gap = jnp.append(jnp.asarray(times[1:] - times[:-1], dtype), 0)[:steps]
    return Inputs(jnp.asarray(times, dtype), gap, columns, relative_var)
