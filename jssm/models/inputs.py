"""What a model may need at each step besides its parameters: times, regressors, error variances."""

from __future__ import annotations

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
    whole: WholeSeries | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WholeSeries:
    """The inputs of a series from its first step on. Steps from `length` on are padding."""

    inputs: Inputs
    length: Array | np.ndarray
    # The values that `length` may have, in ascending order.
    lengths: tuple[int, ...] = dataclasses.field(metadata={"static": True})


class Units(NamedTuple):
    """Typical sizes in one series, which make its parameters' free numbers of order one."""

    scale: Array  # the standard deviation of each output's changes from step to step
    level: Array  # the mean of each output
    gap: Array  # the typical time between two steps
    span: Array  # the time from the first observation to the last
    exog: dict[str, Array]  # the typical size of each regressor
    error: Array  # the root of a typical relative_var
    # The levels about which a search takes some regressors, if `Model.own_units` has set any.
    centres: dict[str, Array] | None = None


def column_names(name: str, value: str | Sequence[str]) -> tuple[str, ...]:
    """Return one name, or several, as a tuple."""
    names: tuple = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(one, str) for one in names):
        raise InputTypeError(f"{name} must be names of entries of exog, got {value!r:.60}.")
    return names


def checked_inputs(
    exog: Mapping[str, ArrayLike],
    times: ArrayLike | None,
    relative_var: ArrayLike | None,
    steps: int | None,
    dtype: DTypeLike,
) -> Inputs:
    """Return the inputs of one series. If `steps` is None, the first of them sets the length."""
    dtype = np.dtype(dtype)

    def checked(name: str, values: ArrayLike) -> Array | np.ndarray:
        nonlocal steps
        column = checks.real_array(name, values)
        if steps is None and column.ndim == 1:
            steps = len(column)
        if column.shape != (steps,):
            raise InputError(
                f"{name} must have one value for each of {steps} steps, got {column.shape}."
            )
        checks.column(name, column)
        return column

    regressors = {
        name: jnp.asarray(checked(f"exog[{name!r}]", values), dtype)
        for name, values in exog.items()
    }
    time = gap = variances = None
    if times is not None:
        exact_times = checked("times", times)
        # The gaps are found before the cast, since times far from zero lose them in float32.
        gaps_between = jnp.asarray(exact_times[1:] - exact_times[:-1], dtype)
        time, gap = jnp.asarray(exact_times, dtype), jnp.append(gaps_between, 0)[:steps]
    if relative_var is not None:
        variances = jnp.asarray(checked("relative_var", relative_var), dtype)
    if time is None and steps is not None:
        time = jnp.arange(1, steps + 1, dtype=dtype)
    return Inputs(time, gap, regressors, variances)
