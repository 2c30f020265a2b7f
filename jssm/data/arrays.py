"""The user's arrays, checked and copied into a panel."""

from typing import Any

import jax
import numpy as np

from jssm import checks
from jssm.data import layout
from jssm.data.dataset import Columns, Panel
from jssm.data.source import Source
from jssm.models import inputs
from jssm.models.model import Model


def series(name: str, y: Any, outputs: int = 1) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the values in `y` end to end, the length of each series, and whether there is one."""
    tail, rank = (outputs,) * (outputs > 1), 1 + (outputs > 1)
    each = f"time, {outputs}" if tail else "time,"
    shapes = f"({each}) or (series, {each.rstrip(',')})"
    if isinstance(y, dict | set) or (hasattr(y, "columns") and not tail) or depth(y) == 0:
        raise TypeError(
            f"{name} must be an array of shape {shapes}, or a list of series, "
            f"got a {type(y).__name__}."
        )
    boxed = (
        isinstance(y, list | tuple)
        or (isinstance(y, np.ndarray) and y.shape[1:] == () and y.dtype == object)
        or (hasattr(y, "iloc") and y.ndim == 1)
    )
    if boxed and any(depth(one) >= rank for one in y):
        parts = [np.asarray(checks.real_array(f"{name}[{i}]", one)) for i, one in enumerate(y)]
        for i, one in enumerate(parts):
            if one.shape != (0,) and (one.ndim != rank or one.shape[1:] != tail):
                raise ValueError(
                    f"{name}[{i}] must be a series of shape ({each}), got {one.shape}."
                )
        values = np.concatenate([one.reshape(len(one), *tail) for one in parts], dtype=float)
        return values, np.array([len(one) for one in parts]), False
    array = np.array(checks.real_array(name, y), float, order="C")
    if array.ndim not in (rank, rank + 1) or array.shape[array.ndim - len(tail) :] != tail:
        raise ValueError(f"{name} must have shape {shapes}, got {array.shape}.")
    single = array.ndim == rank
    count, length = (1, len(array)) if single else array.shape[:2]
    if count == 0:
        raise ValueError(f"{name} holds no series: its shape is {array.shape}.")
    return array.reshape(count * length, *tail), np.full(count, length), single


def depth(value: Any) -> int:
    """Return the number of axes, going by first entries."""
    if isinstance(value, list | tuple):
        return 1 + (depth(value[0]) if value else 0)
    if isinstance(value, str | bytes) or not hasattr(value, "__len__"):
        return 0
    return getattr(value, "ndim", 1)


def column(name: str, given: Any, lengths: np.ndarray) -> Any:
    """Return a regressor, times or error variances, whether shared or given for each series."""
    if given is None:
        return None
    values, found, shared = series(name, given)
    if shared and (lengths != lengths[0]).any():
        raise ValueError(f"{name} is shared, but the series differ in length. Give one for each.")
    if not shared and len(found) != len(lengths):
        raise ValueError(
            f"{name} has values for {len(found)} series, but there are {len(lengths)}."
        )
    for i in np.flatnonzero(found != lengths)[:1]:
        label, count = (name, found[0]) if shared else (f"{name}[{i}]", found[i])
        raise ValueError(f"{label} has {count} values, but {lengths[i]} are needed, one a step.")

    suspect = ~np.isfinite(values)
    if name == "times":
        owners = np.repeat(np.arange(len(found)), found)
        suspect[1:] |= (values[1:] < values[:-1]) & (owners[1:] == owners[:-1])
    elif name == "relative_var":
        suspect |= values < 0
    if suspect.any():
        ends = np.cumsum(found)
        i = np.searchsorted(ends, suspect.argmax(), side="right")
        inputs.check_column(
            name if shared else f"{name}[{i}]", values[ends[i] - found[i] : ends[i]]
        )
    return np.tile(values, len(lengths)) if shared else values


def panel(
    model: Model,
    values: np.ndarray,
    lengths: np.ndarray,
    exog: Any,
    times: Any,
    relative_var: Any,
    skipped: Any = 0,
) -> Panel:
    """Return series with their inputs."""
    model.check_length(int((lengths + skipped).max()))
    regressors = inputs.regressors(exog, model.traits.regressors)
    columns = Columns(
        y=values,
        exog={name: column(f"exog[{name!r}]", x, lengths) for name, x in regressors.items()},
        times=column("times", times, lengths),
        relative_var=column("relative_var", relative_var, lengths),
    )
    for name in model.traits.positive_regressors:
        inputs.check_exposure(name, columns.exog[name])
    return Panel.packed(columns, lengths, skipped)


def from_table(model: Model, table: layout.Arranged, skipped: Any = 0) -> Panel:
    """Return the series that a table held."""
    model.check_length(int((table.lengths + skipped).max()))
    for name in model.traits.positive_regressors:
        inputs.check_exposure(name, table.exog[name])
    if table.relative_var is not None:
        inputs.check_column("relative_var", table.relative_var)
    return Panel.packed(
        Columns(table.values, table.exog, table.times, table.relative_var), table.lengths, skipped
    )


def data(
    model: Model, y: Any, exog: Any, times: Any, relative_var: Any, **columns: Any
) -> tuple[Panel, bool, Any]:
    """Return the series in arrays or in a table, whether there is a single one, and any labels."""
    if (source := Source.of(y)) is None:
        for name in (name for name, value in columns.items() if value is not None):
            raise ValueError(f"{name} describes a dataframe, but y is a {type(y).__name__}.")
        values, lengths, single = series("y", y, model.traits.outputs)
        return panel(model, values, lengths, exog, times, relative_var), single, None
    if exog is not None or times is not None or not isinstance(relative_var, str | None):
        raise ValueError(
            "With a table, regressors and times are its columns, and relative_var names one."
        )
    table, labels = layout.arrange(
        source, model.traits.outputs, model.traits.regressors, variance_col=relative_var, **columns
    )
    return from_table(model, table), labels.ids is None, labels


def per_series(model: Model, values: Any, count: int) -> Any:
    """Return values of parameters, shared or given for each series, with a series axis."""
    if values is None:
        return None
    found = {}
    for name, value in values.items():
        constraint, array = (
            model.parameter(name).constraint,
            np.asarray(checks.real_array(name, value), float),
        )
        if array.shape != (count, *constraint.shape):
            array = np.asarray(constraint.check(name, array))
        else:
            # NaN is what a failed fit leaves, and gives only its own series a status.
            for row in np.flatnonzero(np.isfinite(array).reshape(count, -1).all(1)):
                if fault := constraint.fault(array[row]):
                    raise ValueError(f"{name} {fault}, got {array[row]} for series {row}.")
        found[name] = np.broadcast_to(array, (count, *constraint.shape))
    return found


def seeds(seed: Any, rows: np.ndarray, count: int) -> np.ndarray:
    """Return `count` keys' worth of bits for each series, from a whole number or a JAX key."""
    if isinstance(seed, jax.Array) and (
        seed.ndim or jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)
    ):
        entropy = np.ravel(jax.random.key_data(seed)).tolist()
    else:
        entropy = [checks.whole_number("seed", seed, 0)]
    streams = (np.random.SeedSequence(entropy, spawn_key=(int(row),)) for row in rows)
    return np.stack([stream.generate_state(2 * count).reshape(count, 2) for stream in streams])
