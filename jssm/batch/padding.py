"""A dataset as the kernels take it: series padded to a few lengths, each with its own options."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jssm import checks
from jssm.batch import devices
from jssm.data.dataset import Dataset
from jssm.data.notes import note
from jssm.estimation.series import Series, Survey
from jssm.kalman.timeline import index_tree
from jssm.models.inputs import Inputs
from jssm.models.model import Model
from jssm.typing import PyTree, Seed

Values = dict[str, np.ndarray]  # of parameters by name, with a series axis

SHORTEST_BUCKET = 128
# Where padding costs little, all shorter series get this length, and horizons this one.
_USUAL_BUCKET, _USUAL_HORIZON = 512, 64
# So many padded steps of a constant system cost less than to trace another shape.
_SPARE_STEPS = 2**17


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
    y, exog, times, relative_var = data.columns
    time = data.times(rows, length)
    inputs = Inputs(
        time if times is None else np.nan_to_num(time),
        None if times is None else np.nan_to_num(np.diff(time, append=np.nan)),
        {name: _filled(data.padded(x, rows, length, None)) for name, x in exog.items()},  # type: ignore[misc]
        None if relative_var is None else data.padded(relative_var, rows, length, 1.0),  # type: ignore[arg-type]
    )
    lengths = data.lengths[rows].astype(np.int32)
    own: PyTree = index_tree(options or Options(), rows)
    fields: PyTree = data.padded(y, rows, length), lengths, inputs, *own
    with np.errstate(over="ignore"):
        return jax.tree.map(
            lambda x: x.astype(dtype, copy=False) if x.dtype.kind == "f" else x, Series(*fields)
        )


def _filled(block: np.ndarray) -> np.ndarray:
    """Give a missing regressor the latest value of its own series, or else its first, or 1."""
    if not (missing := np.isnan(block)).any():
        return block
    steps = np.where(missing, missing.argmin(1)[:, None], np.arange(block.shape[1]))
    return np.nan_to_num(np.take_along_axis(block, np.maximum.accumulate(steps, 1), 1), nan=1)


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
    """Group series by a padded length, longest first: a chunk costs as much as its longest.

    There are few such lengths, so that few shapes are compiled. One long series does not
    lengthen the others' beyond `shortest`, unless that takes no more than `spare` further steps
    in all and so saves a shape.
    """
    rows = rows[np.argsort(-data.lengths[rows], kind="stable")]
    lengths = np.maximum(data.lengths[rows], model.traits.diffuse_states + 1)
    if not model.traits.reads_history:
        # A batch of short series is spared half of the padding.
        shortest //= 1 + (2 * data.lengths.max() <= shortest)
        lengths = padded_length(np.maximum(lengths, shortest))
        kept = [_USUAL_BUCKET]
        for length in np.unique(lengths)[::-1]:
            own, longer = lengths == length, min((n for n in kept if n >= length), default=length)
            lengths[own] = longer if (longer - length) * own.sum() <= spare else length
            kept.append(lengths[own][0])
    for length in np.unique(lengths):
        yield int(length), rows[lengths == length]


def spare_steps(model: Model, data: Dataset) -> int:
    """Return the `spare` of `buckets`, for work whose loops over time are all the kernel's."""
    if devices.backend() != "native":
        return 0
    _, exog, times, relative_var = data.columns
    constant = model.components and not exog and times is None and relative_var is None
    cost = 1 if constant and model.family is None else 4 * model.traits.states + 16
    return _SPARE_STEPS // (cost * model.traits.outputs)


def horizon(model: Model, future: Dataset) -> int:
    """Return the steps to which a forecast is padded."""
    steps, traits = int(future.lengths[0]), model.traits
    length = int(padded_length(np.maximum(steps, _USUAL_HORIZON)))
    cheap = (length - steps) * len(future) * traits.states**2 <= 64 * _SPARE_STEPS
    return length if cheap and not traits.reads_history and traits.max_steps is None else steps


def padded_length(needed: np.ndarray) -> np.ndarray:
    """Round up to a power of two, or for long series to an eighth of one."""
    octave = 2 ** np.ceil(np.log2(np.maximum(needed, 1))).astype(int)
    grain = np.where(octave > 1024, octave // 8, octave)
    return -(-np.maximum(needed, 1) // grain) * grain


def outside_support(model: Model, data: Dataset) -> np.ndarray:
    """Tell which series hold a value that the model's family cannot take."""
    if model.family is None:
        return np.zeros(len(data), bool)
    y = data.columns.y.reshape(-1, data.outputs)
    known = model.family.known({name: x[:, None] for name, x in data.columns.exog.items()})
    return data.total(model.family.outside(known, np.nan_to_num(y)) & np.isfinite(y)) > 0


def repeated(tree: PyTree, count: int) -> PyTree:
    """Return each array once for each series."""
    return jax.tree.map(lambda x: np.repeat(np.asarray(x)[None], count, axis=0), tree)


def entropy(seed: Seed) -> list[int]:
    """Return a whole number or a JAX key as the numbers that seed a NumPy generator."""
    if isinstance(seed, jax.Array):
        is_key = seed.ndim > 0 or jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)
        if is_key:
            return np.ravel(jax.random.key_data(seed)).tolist()
    return [checks.whole_number("seed", seed, 0)]


def seeds(seed: Seed, rows: np.ndarray, count: int) -> np.ndarray:
    """Return the bits of `count` keys for each row. They do not depend on the other rows."""
    numbers = entropy(seed)
    streams = (np.random.SeedSequence(numbers, spawn_key=(int(row),)) for row in rows)
    return np.stack([stream.generate_state(2 * count).reshape(count, 2) for stream in streams])
