"""A dataset as the kernels take it: series padded to a few lengths, each with its own options."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jssm import checks
from jssm.batch import devices
from jssm.data.dataset import Dataset
from jssm.estimation.series import Series, Survey
from jssm.kalman.timeline import index_tree
from jssm.models.inputs import Inputs
from jssm.models.model import Model
from jssm.notes import note
from jssm.typing import PyTree, Seed

Values = dict[str, np.ndarray]  # of parameters by name, with a series axis

# Shorter series are padded to this length, so that they all share one compiled program.
SHORTEST_BUCKET = 128
# Where padding costs little, shorter series get this length, and shorter horizons this one.
_USUAL_BUCKET, _USUAL_HORIZON = 512, 64
# So many padded steps of a constant system cost less than to trace another shape.
_SPARE_STEPS = 2**17
# Up to this length, series are padded to a power of two.
_LONG = 1024


class Options(NamedTuple):
    """The fields of `Series` that follow its data, with a series axis."""

    start: Values | None = None
    seed: np.ndarray | None = None
    fixed: Values | None = None
    penalty: PyTree = None


def differs_by_series(values: Values) -> bool:
    """Tell whether any parameter has different values for different series."""
    return any(np.ptp(value, axis=0).any() for value in values.values())


def survey(data: Dataset, penalised: bool) -> Survey:
    """Return what an estimator wants to know of a dataset beforehand."""
    return Survey(
        values=data.values_by_length,
        series_count=len(data),
        steps=int(data.lengths.max()),
        observed=int(data.observed().max()),
        uneven=data.columns.times is not None,
        weighted=data.columns.relative_var is not None,
        penalised=penalised,
    )


def series(
    data: Dataset, rows: np.ndarray, length: int, dtype: np.dtype, options: Options | None = None
) -> Series:
    """Return some series, padded to `length`. Regressors repeat their last, valid value."""
    columns, time = data.columns, data.times(rows, length)
    gap, relative_var = None, None
    if columns.times is not None:
        time, gap = np.nan_to_num(time), np.nan_to_num(np.diff(time, append=np.nan))
    if columns.relative_var is not None:
        relative_var = data.padded(columns.relative_var, rows, length, 1.0)
    exog = {
        name: _filled(data.padded(column, rows, length, None))
        for name, column in columns.exog.items()
    }

    def in_precision(array: np.ndarray) -> np.ndarray:
        return array.astype(dtype, copy=False) if array.dtype.kind == "f" else array

    # `Series` and `Inputs` are declared for JAX arrays, and take NumPy's just as well.
    inputs: PyTree = time, gap, exog, relative_var
    values: PyTree = data.padded(columns.y, rows, length), data.lengths[rows].astype(np.int32)
    own_options: PyTree = index_tree(options or Options(), rows)
    fields: PyTree = *values, Inputs(*inputs), *own_options
    with np.errstate(over="ignore"):
        return jax.tree.map(in_precision, Series(*fields))


def _filled(block: np.ndarray) -> np.ndarray:
    """Give a missing regressor the latest value of its own series, or else its first, or 1."""
    missing = np.isnan(block)
    if not missing.any():
        return block
    first_known = missing.argmin(1)[:, None]
    known_steps = np.where(missing, first_known, np.arange(block.shape[1]))
    latest_known = np.maximum.accumulate(known_steps, 1)
    return np.nan_to_num(np.take_along_axis(block, latest_known, 1), nan=1)


def note_filled_regressors(model: Model, data: Dataset) -> None:
    """Say so if steps that count may read the value that `series` gives a missing regressor."""
    if not model.traits.reads_history:
        return
    for name, column in data.columns.exog.items():
        if count := int(data.total(np.isnan(column)).sum()):
            note(
                f"The regressor {name!r} is missing at {count:,} step(s), and the model may read "
                "it from other steps, as a lag does. Those see the latest known value in its "
                "place, which biases estimates and forecasts. Fill the gaps, or compute lags "
                "beforehand."
            )
            return


def buckets(
    data: Dataset, rows: np.ndarray, model: Model, shortest: int = SHORTEST_BUCKET, spare: int = 0
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each padded length with its rows, which are sorted from the longest series down.

    A chunk costs as much as its longest series, so series of like lengths go together. There are
    few padded lengths, so that few shapes are compiled.

    Args:
        shortest: the least padded length. If no series is over half as long, half of it is enough.
        spare: a bucket joins a longer one if that adds no more padded steps than this.
    """
    rows = rows[np.argsort(-data.lengths[rows], kind="stable")]
    lengths = np.maximum(data.lengths[rows], model.traits.diffuse_states + 1)
    if not model.traits.reads_history:  # Such a model would read the padding too.
        if 2 * data.lengths.max() <= shortest:
            shortest //= 2
        lengths = _merged(padded_length(np.maximum(lengths, shortest)), spare)
    for length in np.unique(lengths):
        yield int(length), rows[lengths == length]


def _merged(lengths: np.ndarray, spare: int) -> np.ndarray:
    """Raise each length to the next that is in use, if that adds at most `spare` steps in all."""
    merged, in_use = lengths.copy(), [_USUAL_BUCKET]
    for length in np.unique(lengths)[::-1]:
        members = lengths == length
        longer = min((other for other in in_use if other >= length), default=length)
        chosen = longer if (longer - length) * members.sum() <= spare else length
        merged[members] = chosen
        in_use.append(chosen)
    return merged


def spare_steps(model: Model, data: Dataset) -> int:
    """Return the `spare` of `buckets`, for work whose loops over time are all the kernel's."""
    if devices.backend() != "native":
        return 0
    columns, traits = data.columns, model.traits
    has_inputs = bool(columns.exog) or columns.times is not None or columns.relative_var is not None
    is_constant = bool(model.components) and model.family is None and not has_inputs
    relative_cost = 1 if is_constant else 4 * traits.states + 16  # of a step
    return _SPARE_STEPS // (relative_cost * traits.outputs)


def horizon(model: Model, future: Dataset) -> int:
    """Return the steps to which a forecast is padded, so that other horizons share its program."""
    steps, traits = int(future.lengths[0]), model.traits
    if traits.reads_history or traits.max_steps is not None:
        return steps
    padded = int(padded_length(np.maximum(steps, _USUAL_HORIZON)))
    added_work = (padded - steps) * len(future) * traits.states**2
    return padded if added_work <= 64 * _SPARE_STEPS else steps


def padded_length(needed: np.ndarray) -> np.ndarray:
    """Round up to a power of two. Round a long series up to a multiple of an eighth of that."""
    needed = np.maximum(needed, 1)
    power_of_two = 2 ** np.ceil(np.log2(needed)).astype(int)
    unit = np.where(power_of_two > _LONG, power_of_two // 8, power_of_two)
    return (needed + unit - 1) // unit * unit


def outside_support(model: Model, data: Dataset) -> np.ndarray:
    """Tell which series hold a value that the model's family cannot take."""
    if model.family is None:
        return np.zeros(len(data), bool)
    return data.total(values_outside_support(model, data)) > 0


def values_outside_support(model: Model, data: Dataset) -> np.ndarray:
    """Tell which entries of the column y the model's family cannot take."""
    if model.family is None:
        return np.zeros(data.columns.y.shape, bool)
    y = data.columns.y.reshape(-1, data.outputs)
    known = model.family.known({name: x[:, None] for name, x in data.columns.exog.items()})
    is_outside = model.family.outside(known, np.nan_to_num(y)) & np.isfinite(y)
    return np.reshape(is_outside, data.columns.y.shape)


def repeated(tree: PyTree, count: int) -> PyTree:
    """Return each array once for each series."""
    return jax.tree.map(lambda x: np.repeat(np.asarray(x)[None], count, axis=0), tree)


def entropy(seed: Seed) -> list[int]:
    """Return a whole number or a JAX key as the numbers that seed a NumPy generator."""
    if isinstance(seed, jax.Array):
        is_key = seed.ndim > 0 or jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)
        if is_key:
            return jax.device_get(jax.random.key_data(seed)).ravel().tolist()
    return [checks.whole_number("seed", seed, 0)]


def seeds(seed: Seed, rows: np.ndarray, count: int) -> np.ndarray:
    """Return the bits of `count` keys for each row. They do not depend on the other rows."""
    numbers = entropy(seed)
    streams = (np.random.SeedSequence(numbers, spawn_key=(int(row),)) for row in rows)
    return np.stack([stream.generate_state(2 * count).reshape(count, 2) for stream in streams])
