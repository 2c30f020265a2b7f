"""The user's arrays, checked and laid end to end."""

import numpy as np

from jssm import checks
from jssm.data import pandas_frames
from jssm.errors import InputError, InputTypeError
from jssm.typing import ArrayLike, PyTree


def series(name: str, y: PyTree, outputs: int = 1) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the values in `y` end to end, the length of each series, and whether there is one."""
    tail, rank = (outputs,) * (outputs > 1), 1 + (outputs > 1)
    each = f"time, {outputs}" if tail else "time,"
    shapes = f"({each}) or (series, {each.rstrip(',')})"
    if isinstance(y, dict | set) or (hasattr(y, "columns") and not tail) or depth(y) == 0:
        raise InputTypeError(
            f"{name} must be an array of shape {shapes}, or a list of series, "
            f"got a {type(y).__name__}."
        )
    boxed = (
        isinstance(y, list | tuple)
        or (isinstance(y, np.ndarray) and y.shape[1:] == () and y.dtype == object)
        or (hasattr(y, "iloc") and y.ndim == 1)
    )
    if boxed and any(depth(one) >= rank for one in y):
        parts = [
            np.asarray(checks.real_array(f"{name}[{i}]", in_time_order(one)))
            for i, one in enumerate(y)
        ]
        for i, one in enumerate(parts):
            if one.shape != (0,) and (one.ndim != rank or one.shape[1:] != tail):
                raise InputError(
                    f"{name}[{i}] must be a series of shape ({each}), got {one.shape}."
                )
        values = np.concatenate([one.reshape(len(one), *tail) for one in parts], dtype=float)
        return values, np.array([len(one) for one in parts]), False
    array = np.array(checks.real_array(name, in_time_order(y)), float, order="C")
    if array.ndim not in (rank, rank + 1) or array.shape[array.ndim - len(tail) :] != tail:
        raise InputError(f"{name} must have shape {shapes}, got {array.shape}.")
    single = array.ndim == rank
    count, length = (1, len(array)) if single else array.shape[:2]
    if count == 0:
        raise InputError(f"{name} holds no series: its shape is {array.shape}.")
    return array.reshape(count * length, *tail), np.full(count, length), single


def in_time_order(values: PyTree) -> PyTree:
    """Return a pandas Series with dates from its earliest to its latest, and all else as it is."""
    dated = pandas_frames.is_timed(values) and values.index.nlevels == 1
    return (
        values.sort_index(kind="stable")
        if dated and values.index.inferred_type != "string"
        else values
    )


def depth(value: object) -> int:
    """Return the number of axes, going by first entries."""
    if isinstance(value, list | tuple):
        return 1 + (depth(value[0]) if value else 0)
    if isinstance(value, str | bytes) or not hasattr(value, "__len__"):
        return 0
    return getattr(value, "ndim", 1)


def column(name: str, given: ArrayLike, lengths: np.ndarray) -> np.ndarray:
    """Return a regressor, times or error variances, whether shared or given for each series."""
    values, counts, shared = series(name, given)
    if shared and (lengths != lengths[0]).any():
        raise InputError(f"{name} is shared, but the series differ in length. Give one for each.")
    if not shared and len(counts) != len(lengths):
        raise InputError(
            f"{name} has values for {len(counts)} series, but there are {len(lengths)}."
        )
    for i in np.flatnonzero(counts != lengths)[:1]:
        label, count = (name, counts[0]) if shared else (f"{name}[{i}]", counts[i])
        raise InputError(f"{label} has {count} values, but {lengths[i]} are needed, one a step.")

    suspect = ~np.isfinite(values) & (not name.startswith("exog"))
    if name == "times":
        owners = np.repeat(np.arange(len(counts)), counts)
        suspect[1:] |= (values[1:] < values[:-1]) & (owners[1:] == owners[:-1])
    elif name == "relative_var":
        suspect |= values < 0
    if suspect.any():
        ends = np.cumsum(counts)
        i = np.searchsorted(ends, suspect.argmax(), side="right")
        checks.column(name if shared else f"{name}[{i}]", values[ends[i] - counts[i] : ends[i]])
    return np.tile(values, len(lengths)) if shared else values
