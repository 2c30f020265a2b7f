"""The user's arrays, checked and laid end to end."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jssm import checks
from jssm.data import pandas_frames
from jssm.errors import InputError, InputTypeError
from jssm.typing import ArrayLike, PyTree


class EndToEnd(NamedTuple):
    """The values of some series, one series after the other."""

    values: np.ndarray
    lengths: np.ndarray
    single: bool  # whether one series was given alone, without a series axis


def series(name: str, y: PyTree, outputs: int = 1) -> EndToEnd:
    """Return the series in the argument `name`: one series, an array of them, or a list of them."""
    step_shape = (outputs,) if outputs > 1 else ()
    is_table = hasattr(y, "columns")  # Its columns can only be the outputs of one series.
    if isinstance(y, dict | set) or (is_table and not step_shape) or depth(y) == 0:
        raise InputTypeError(
            f"{name} must be an array of shape {_allowed_shapes(step_shape)}, or a list of series, "
            f"got a {type(y).__name__}."
        )
    if _is_list_like(y) and any(depth(entry) > len(step_shape) for entry in y):
        return _from_list(name, y, step_shape)
    return _from_array(name, y, step_shape)


def _is_list_like(y: PyTree) -> bool:
    """Tell whether the entries of `y` can be series of different lengths."""
    if isinstance(y, np.ndarray):
        return y.ndim == 1 and y.dtype == object
    return isinstance(y, list | tuple) or (hasattr(y, "iloc") and y.ndim == 1)


def _from_list(name: str, y: PyTree, step_shape: tuple[int, ...]) -> EndToEnd:
    def as_array(i: int, entry: PyTree) -> np.ndarray:
        if type(entry) is np.ndarray and entry.dtype == float:  # The checks would pass, but slowly.
            return entry
        return np.asarray(checks.real_array(f"{name}[{i}]", in_time_order(entry)))

    parts = [as_array(i, entry) for i, entry in enumerate(y)]
    for i, part in enumerate(parts):
        is_series = part.ndim > 0 and part.shape[1:] == step_shape
        if not is_series and part.shape != (0,):
            shape = _shape_of_one(step_shape)
            raise InputError(f"{name}[{i}] must be a series of shape {shape}, got {part.shape}.")
    values = np.concatenate([part.reshape(len(part), *step_shape) for part in parts], dtype=float)
    return EndToEnd(values, np.array([len(part) for part in parts]), single=False)


def _from_array(name: str, y: PyTree, step_shape: tuple[int, ...]) -> EndToEnd:
    array = np.array(checks.real_array(name, in_time_order(y)), float, order="C")
    leading_axes = array.ndim - len(step_shape)  # time, or series and time
    if leading_axes not in (1, 2) or array.shape[leading_axes:] != step_shape:
        shapes = _allowed_shapes(step_shape)
        raise InputError(f"{name} must have shape {shapes}, got {array.shape}.")
    single = leading_axes == 1
    count, length = (1, len(array)) if single else array.shape[:2]
    if count == 0:
        raise InputError(f"{name} holds no series: its shape is {array.shape}.")
    return EndToEnd(array.reshape(count * length, *step_shape), np.full(count, length), single)


def _shape_of_one(step_shape: tuple[int, ...]) -> str:
    return f"(time, {step_shape[0]})" if step_shape else "(time,)"


def _allowed_shapes(step_shape: tuple[int, ...]) -> str:
    of_batch = f"(series, time, {step_shape[0]})" if step_shape else "(series, time)"
    return f"{_shape_of_one(step_shape)} or {of_batch}"


def in_time_order(values: PyTree) -> PyTree:
    """Return a pandas Series with dates from its earliest to its latest, and all else as it is."""
    if not pandas_frames.is_timed(values):
        return values
    # Dates in text do not sort by time: "02/01/2021" comes before "03/01/2020".
    if values.index.nlevels > 1 or values.index.inferred_type == "string":
        return values
    return values.sort_index(kind="stable")


def depth(value: object) -> int:
    """Return the number of axes of an array, or of nested lists by their first entries."""
    if isinstance(value, list | tuple):
        return 1 + (depth(value[0]) if value else 0)
    if isinstance(value, str | bytes) or not hasattr(value, "__len__"):
        return 0
    return getattr(value, "ndim", 1)


def column(name: str, given: ArrayLike, lengths: np.ndarray) -> np.ndarray:
    """Return a regressor, times or error variances, with a value for each step of each series.

    The user gives either one series of them, which all series share, or one for each series.
    """
    found = series(name, given)
    _check_lengths(name, found, lengths)
    if not name.startswith("exog"):  # A regressor may hold anything, and may be missing.
        _check_values(name, found)
    return np.tile(found.values, len(lengths)) if found.single else found.values


def _check_lengths(name: str, given: EndToEnd, lengths: np.ndarray) -> None:
    if given.single and (lengths != lengths[0]).any():
        raise InputError(f"{name} is shared, but the series differ in length. Give one for each.")
    if not given.single and len(given.lengths) != len(lengths):
        raise InputError(
            f"{name} has values for {len(given.lengths)} series, but there are {len(lengths)}."
        )
    differs = given.lengths != lengths
    if differs.any():
        i = differs.argmax()
        label = name if given.single else f"{name}[{i}]"
        raise InputError(
            f"{label} has {given.lengths[i]} values, but {lengths[i]} are needed, one a step."
        )


def _check_values(name: str, given: EndToEnd) -> None:
    """Find the first series with a bad value in one pass, and let `checks.column` refuse it."""
    values, lengths, single = given
    is_bad = ~np.isfinite(values)
    if name == "times":
        owners = np.repeat(np.arange(len(lengths)), lengths)
        is_bad[1:] |= (values[1:] < values[:-1]) & (owners[1:] == owners[:-1])
    elif name == "relative_var":
        is_bad |= values < 0
    if is_bad.any():
        ends = np.cumsum(lengths)
        i = np.searchsorted(ends, is_bad.argmax(), side="right")
        checks.column(name if single else f"{name}[{i}]", values[ends[i] - lengths[i] : ends[i]])
