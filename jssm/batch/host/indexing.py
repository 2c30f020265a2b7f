"""JAX's primitives that read and write at computed places, as in `arrays.py`."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jssm.batch.host.arrays import Rule, Shape
from jssm.batch.host.plan import Operation, filled, lanes_of
from jssm.batch.host.support import UnsupportedError

# From indices to each element's place in the flat operand, and whether its window lies inside.
_Locator = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _locator(
    operand: Shape,
    windows: Shape,
    window_axes: Sequence[int],
    dropped: Sequence[int],
    indexed: Sequence[int],
    operand_batch: Sequence[int],
    index_batch: Sequence[int],
) -> _Locator:
    """Describe a gather's result, or a scatter's updates, of shape `windows`.

    The other arguments are their dimension numbers, in JAX's order.
    """
    if 0 in operand and 0 not in windows:
        raise UnsupportedError("indices into an empty array")
    strides = [math.prod(operand[axis + 1 :]) for axis in range(len(operand))]
    spanned = [axis for axis in range(len(operand)) if axis not in (*dropped, *operand_batch)]
    batch_axes = [axis for axis in range(len(windows)) if axis not in window_axes]
    counted = dict(zip(spanned, window_axes, strict=True))
    room = [operand[axis] - (windows[counted[axis]] if axis in counted else 1) for axis in indexed]
    counted |= {axis: batch_axes[i] for axis, i in zip(operand_batch, index_batch, strict=True)}
    grid, offsets = np.indices((*windows, 1), sparse=True), np.zeros((*windows, 1), int)
    for axis, own in counted.items():
        offsets += strides[axis] * grid[own]
    shape = tuple(1 if axis in window_axes else n for axis, n in enumerate(windows))
    most, steps = (np.array(x, int)[:, None] for x in (room, [strides[axis] for axis in indexed]))

    def locate(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        starts, own = np.minimum(np.maximum(indices, 0), most), (*shape, indices.shape[-1])
        inside = (starts == indices).all(-2).reshape(own)
        return offsets + (starts * steps).sum(-2).reshape(own), inside

    return locate


def _flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(math.prod(array.shape[:-1]), array.shape[-1])


def _read(operand: np.ndarray, places: np.ndarray) -> np.ndarray:
    if places.shape[-1] == 1:
        return _flat(operand).take(places[..., 0], 0)
    return operand.take(places * operand.shape[-1] + np.arange(operand.shape[-1]))


def _gather(
    shapes: list[Shape], result: Shape, dimension_numbers: Any, mode: Any, fill_value: Any, **_: Any
) -> Operation:
    locate, fills = _locator(shapes[0], result, *dimension_numbers), mode.name == "FILL_OR_DROP"

    def gather(operand: np.ndarray, indices: np.ndarray) -> np.ndarray:
        # Where it fills, JAX looks only at an index's lowest 32 bits.
        places, inside = locate(indices.astype(np.int32, copy=False) if fills else indices)
        values = _read(operand, places)
        return np.where(inside, values, np.array(fill_value, values.dtype)) if fills else values

    return gather


def _write(
    combine: np.ufunc | None, operand: np.ndarray, places: np.ndarray, updates: np.ndarray
) -> np.ndarray:
    """Return the operand with the updates. Those whose place is -1 are dropped."""
    lanes = lanes_of([operand, places, updates])
    whole = np.empty((math.prod(operand.shape[:-1]) + 1, lanes), operand.dtype)
    whole[:-1] = _flat(operand)
    index = places[..., 0] if places.shape[-1] == 1 else (places, np.arange(lanes))
    if combine is None:
        whole[index] = updates
    elif np.unique(places).size == places.size:
        whole[index] = combine(whole[index], updates)
    else:
        combine.at(whole, index, filled(updates, places.shape[:-1], lanes))
    return whole[:-1].reshape((*operand.shape[:-1], lanes))


def _scatter(
    combine: np.ufunc | None,
    shapes: list[Shape],
    result: Shape,
    dimension_numbers: Any,
    mode: Any,
    **_: Any,
) -> Operation:
    locate, clips = _locator(result, shapes[2], *dimension_numbers), mode.name == "CLIP"

    def scatter(operand: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
        places, inside = locate(indices)
        return _write(combine, operand, np.where(inside | clips, places, -1), updates)

    return scatter


def check_single_writes(
    shapes: list[Shape],
    indices: np.ndarray | None,
    dimension_numbers: Any,
    mode: Any,
    unique_indices: bool,
    **_: Any,
) -> None:
    """Refuse a scatter that may set an entry twice, since which value then stays is not defined.

    `indices` is None unless they are constant.
    """
    if indices is not None:
        count = _scatter(np.add, shapes, shapes[0], dimension_numbers, mode)
        writes = count(np.zeros((*shapes[0], 1), int), indices, np.ones((*shapes[2], 1), int))
        single = writes.max(initial=0) <= 1
    else:
        batching = dimension_numbers.scatter_indices_batching_dims
        rows = math.prod(n for axis, n in enumerate(shapes[1][:-1]) if axis not in batching)
        single = rows <= 1 or (unique_indices and mode.name != "CLIP")
    if not single:
        raise UnsupportedError("a scatter that may set an entry twice")


def _window(operand: Shape, sizes: Shape) -> Callable[[Sequence[np.ndarray]], Any]:
    """Return a map from starts to slices, if all lanes share them, and else to places."""
    axes = range(len(operand))
    locate = _locator(operand, sizes, axes, (), axes, (), ())

    def window(starts: Sequence[np.ndarray]) -> tuple[slice, ...] | np.ndarray:
        if lanes_of(starts) > 1:
            return locate(np.stack(np.broadcast_arrays(*starts)))[0]
        firsts = (min(max(starts[i].item(), 0), operand[i] - sizes[i]) for i in axes)
        return tuple(slice(first, first + n) for first, n in zip(firsts, sizes, strict=True))

    return window


def _dynamic_slice(shapes: list[Shape], result: Shape, **_: Any) -> Operation:
    window = _window(shapes[0], result)

    def read(operand: np.ndarray, *starts: np.ndarray) -> np.ndarray:
        place = window(starts)
        return operand[place] if isinstance(place, tuple) else _read(operand, place)

    return read


def _dynamic_update_slice(shapes: list[Shape], result: Shape) -> Operation:
    window = _window(result, shapes[1])

    def write(operand: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
        if not isinstance(place := window(starts), tuple):
            return _write(None, operand, place, update)
        whole = filled(operand, result, lanes_of([operand, update]))
        whole[place] = update
        return whole

    return write


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": functools.partial(_scatter, None),
    "scatter-add": functools.partial(_scatter, np.add),
    "scatter-mul": functools.partial(_scatter, np.multiply),
}
