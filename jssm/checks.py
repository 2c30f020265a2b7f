"""Checks of arguments. Each raises `InputError`, under the `name` that the user knows.

Under `jax.jit` the values of an array are not known yet, so only its shape and type are checked.
"""

from __future__ import annotations

import operator
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, SupportsIndex

import numpy as np

from jssm.errors import InputError, InputTypeError
from jssm.typing import ArrayLike, PyTree, Regressors

if TYPE_CHECKING:
    import jax

MAX_STATES = 1024
MAX_HORIZON = 100_000


def is_traced(value: PyTree) -> bool:
    """Tell whether any part of `value` is unknown until the program runs."""
    jax = sys.modules.get("jax")
    if jax is None:  # Nothing can be traced before JAX is imported, and importing it is slow.
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def random_key(key: Any) -> Any:
    """Return a JAX key, and refuse the number that one is made from."""
    if isinstance(key, int | np.integer | None):
        raise InputTypeError(f"key must be a JAX key, such as jax.random.key(0), got {key!r}.")
    return key


def real_array(name: str, value: Any) -> Any:
    """Return `value` as an array of real numbers, in which masked entries and None are NaN.

    A JAX array stays one. All else becomes a NumPy array, and so keeps its precision until a kernel
    picks the dtype. Floats too narrow for a filter, such as bfloat16, become float32.
    """
    jax = sys.modules.get("jax")
    if jax and isinstance(value, jax.Array):
        array = value
    elif jax and isinstance(value, list | tuple) and is_traced(value):
        array = jax.numpy.asarray(value)
    else:
        array = _numpy_array(name, value)
    dtype = array.dtype
    if not isinstance(dtype, np.dtype) or not np.can_cast(dtype, np.longdouble):
        raise InputTypeError(f"{name} must hold real numbers, but its dtype is {dtype}.")
    # NumPy does not give bfloat16 the kind "f", so a float is whatever is no integer or boolean.
    is_narrow_float = dtype.kind not in "iub" and dtype.itemsize < 4
    return array.astype(np.float32) if is_narrow_float else array


def _numpy_array(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} must be a rectangular array: its rows differ.") from error
    if array.dtype.kind in "OUS":  # objects or text
        items = np.asarray(value, dtype=object)
        numbers = [_number(name, index, item) for index, item in np.ndenumerate(items)]
        array = np.array(numbers).reshape(items.shape)
    if np.ma.is_masked(value):
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    return array


def _number(name: str, index: tuple[int, ...], item: object) -> float:
    """Return one entry as a float. None and pandas' NA are NaN, and text is refused."""
    if item is None or type(item).__name__ == "NAType":
        return np.nan
    if not isinstance(item, str | bytes):
        try:
            return float(item)  # type: ignore[arg-type]
        except (TypeError, ValueError, OverflowError):
            pass
    raise InputTypeError(
        f"{name} must be numeric, but holds the non-numeric value {item!r}{_at_position(index)}."
    )


def _at_position(index: tuple[int, ...]) -> str:
    """Return words such as " at position 2, 0", or none for the empty index of a scalar."""
    if not index:
        return ""
    return f" at position {', '.join(map(str, index))}"


def finite(name: str, array: jax.Array | np.ndarray) -> None:
    """Refuse NaN and infinity, unless the values are not known yet."""
    if is_traced(array):
        return
    values = np.asarray(array)
    is_finite = np.isfinite(values)
    if not is_finite.all():
        first = tuple(np.argwhere(~is_finite)[0])
        raise InputError(f"{name} must be finite, but holds {values[first]}{_at_position(first)}.")


def whole_number(name: str, value: object, minimum: int) -> int:
    """Return `value` as an int of at least `minimum`."""
    if is_traced(value):
        raise InputTypeError(
            f"{name} sets a shape and cannot be traced. Make it a static argument."
        )
    if isinstance(value, bool) or not isinstance(value, SupportsIndex):
        raise InputTypeError(f"{name} must be a whole number, got {value!r}.")
    if operator.index(value) < minimum:
        raise InputError(f"{name} must be at least {minimum}, got {value}.")
    return operator.index(value)


def choice(name: str, value: object, options: Iterable[str]) -> str:
    """Return `value`, which must be one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")
    return value


def horizon(steps: object) -> int:
    """Return the length of a forecast, refusing one that is surely a mistake."""
    count = whole_number("steps", steps, 1)
    if count > MAX_HORIZON:
        raise InputError(
            f"steps is {count:,}, over the longest horizon of {MAX_HORIZON:,} steps. "
            "Ask for fewer steps, or aggregate the series to a coarser time step."
        )
    return count


def state_count(count: int) -> None:
    """Refuse a state whose covariance would take hours to filter."""
    if count > MAX_STATES:
        raise InputError(
            f"The model has {count:,} states, over the limit of {MAX_STATES:,}. Describe a long "
            "season by a few harmonics, as in Seasonal(period, harmonics=5), lower the orders, "
            "or aggregate the series to a coarser time step."
        )


def regressors(exog: Regressors | None, names: Sequence[str]) -> dict[str, ArrayLike]:
    """Return the columns of `exog` that a model names."""
    if exog is not None and not (isinstance(exog, Mapping) or hasattr(exog, "columns")):
        raise InputTypeError(
            f"exog must be a dict from names to values, got a {type(exog).__name__}."
        )
    # A table lists its names in `columns`, and a dict when it is iterated over.
    given = [] if exog is None else list(getattr(exog, "columns", exog))
    if given and not names:
        raise InputError(f"exog has {given}, but the model uses no regressor. Add a Regression.")
    if missing := [name for name in names if name not in given]:
        raise InputError(f"exog lacks the regressors {missing}; it has {given}.")
    return {} if exog is None else {name: exog[name] for name in names}


def column(name: str, values: jax.Array | np.ndarray) -> None:
    """Check the values of a regressor, of `times` or of `relative_var` for one series."""
    finite(name, values)
    if is_traced(values):
        return
    values = np.asarray(values, float)
    if name.startswith("times"):
        _check_sorted(name, values)
    if name.startswith("relative_var") and (values < 0).any():
        raise InputError(f"{name} holds the negative variance {values.min()}.")


def _check_sorted(name: str, times: np.ndarray) -> None:
    goes_back = np.diff(times) < 0
    if goes_back.any():
        position = goes_back.argmax() + 1
        raise InputError(
            f"{name} must be sorted, but {times[position]} at position {position} comes "
            f"after {times[position - 1]}. Sort the observations by time."
        )


def exposure(name: str, values: jax.Array | np.ndarray) -> None:
    """Refuse an exposure that has no logarithm."""
    if not is_traced(values) and (np.asarray(values) <= 0).any():
        raise InputError(
            f"exog[{name!r}] is an exposure and must be positive, but holds {np.nanmin(values)}. "
            "Where there was none, give any positive value and mark the count as missing."
        )


def trials(name: str, values: jax.Array | np.ndarray) -> None:
    """Refuse numbers of trials that are negative or fractional."""
    if is_traced(values):
        return
    known = np.nan_to_num(np.asarray(values))
    if ((known < 0) | (known % 1 != 0)).any():
        raise InputError(f"exog[{name!r}] counts trials, so it must be whole and not negative.")
