"""JAX's primitives that read and write at computed indices. The rules are as in `arrays.py`.

A gather reads windows of its operand, and a scatter writes them. Each row of the indices says where
one window starts. Here, each element of a window gets a position: its index in the flat operand.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import lax

from jssm.batch.host.arrays import Axes, Rule
from jssm.batch.host.lanes import Shape, broadcast_copy, lanes_of
from jssm.batch.host.plan import Operation
from jssm.batch.host.support import UnsupportedError

_Mode = lax.GatherScatterMode
# Takes the indices. Returns each element's position, and whether its window lies in the operand.
_Locator = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
# The position of an update that is dropped. `_write` keeps a spare last row for it.
_DROPPED = -1


class _Layout(NamedTuple):
    """The dimension numbers of a gather or a scatter, in JAX's order, under names for both.

    "The windows" is the array of all windows: a gather's result, or a scatter's updates.
    """

    window_axes: Axes  # of the windows: those that run within one window
    collapsed_axes: Axes  # of the operand: a window has one entry there, and no axis
    indexed_axes: Axes  # of the operand: those for which a row of indices gives a start
    operand_batch_axes: Axes  # of the operand: each entry there has indices of its own
    index_batch_axes: Axes  # of the indices: those that match the operand's batch axes


def _locator(operand: Shape, windows: Shape, layout: _Layout) -> _Locator:
    """Return the function that finds the windows in the operand, given the shapes of both.

    A window that would stick out of the operand is moved inside it, as XLA does when it clips.
    """
    if 0 in operand and 0 not in windows:
        raise UnsupportedError("indices into an empty array")
    strides = [math.prod(operand[axis + 1 :]) for axis in range(len(operand))]
    without_window_axis = (*layout.collapsed_axes, *layout.operand_batch_axes)
    spanned_axes = [axis for axis in range(len(operand)) if axis not in without_window_axis]
    window_axis_of = dict(zip(spanned_axes, layout.window_axes, strict=True))
    offsets = _offsets(strides, windows, layout, window_axis_of)

    # These two are columns, `(indexed axes, 1)`, which broadcast against a row of indices.
    last_starts = np.empty((len(layout.indexed_axes), 1), int)
    start_strides = np.empty_like(last_starts)
    for i, axis in enumerate(layout.indexed_axes):
        window_length = windows[window_axis_of[axis]] if axis in window_axis_of else 1
        last_starts[i] = operand[axis] - window_length
        start_strides[i] = strides[axis]
    one_per_window = [1 if axis in layout.window_axes else n for axis, n in enumerate(windows)]

    def locate(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shape = (*one_per_window, indices.shape[-1])
        starts = np.minimum(np.maximum(indices, 0), last_starts)
        is_inside = (starts == indices).all(axis=-2).reshape(shape)
        start_positions = (starts * start_strides).sum(axis=-2).reshape(shape)
        return offsets + start_positions, is_inside

    return locate


def _offsets(
    strides: list[int], windows: Shape, layout: _Layout, window_axis_of: dict[int, int]
) -> np.ndarray:
    """Return the position that each element of the windows would have if all indices were zero.

    `window_axis_of` maps an axis of the operand to the axis of a window that runs along it.
    """
    counting_axes = [axis for axis in range(len(windows)) if axis not in layout.window_axes]
    runs_along = dict(window_axis_of)
    for axis, index_axis in zip(layout.operand_batch_axes, layout.index_batch_axes, strict=True):
        runs_along[axis] = counting_axes[index_axis]
    coordinates = np.indices((*windows, 1), sparse=True)
    offsets = np.zeros((*windows, 1), int)
    for operand_axis, windows_axis in runs_along.items():
        offsets += strides[operand_axis] * coordinates[windows_axis]
    return offsets


def _flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(math.prod(array.shape[:-1]), array.shape[-1])


def _read(operand: np.ndarray, positions: np.ndarray) -> np.ndarray:
    if positions.shape[-1] == 1:  # All lanes read at the same positions.
        return _flat(operand).take(positions[..., 0], axis=0)
    lanes = operand.shape[-1]
    return operand.take(positions * lanes + np.arange(lanes))


def _write(
    combine: np.ufunc | None, operand: np.ndarray, positions: np.ndarray, updates: np.ndarray
) -> np.ndarray:
    """Return a copy of the operand, with entries set to the updates or combined with them."""
    lanes = lanes_of([operand, positions, updates])
    with_spare_row = np.empty((math.prod(operand.shape[:-1]) + 1, lanes), operand.dtype)
    with_spare_row[:-1] = _flat(operand)
    lanes_share_positions = positions.shape[-1] == 1
    index = positions[..., 0] if lanes_share_positions else (positions, np.arange(lanes))
    if combine is None:
        with_spare_row[index] = updates
    elif np.unique(positions).size == positions.size:
        with_spare_row[index] = combine(with_spare_row[index], updates)
    else:  # Only the slower `at` applies every update of an entry that has several.
        combine.at(with_spare_row, index, broadcast_copy(updates, positions.shape[:-1], lanes))
    return with_spare_row[:-1].reshape((*operand.shape[:-1], lanes))


def _gather(
    shapes: list[Shape],
    result: Shape,
    dimension_numbers: lax.GatherDimensionNumbers,
    mode: _Mode,
    fill_value: float | None,
    **_: object,
) -> Operation:
    locate = _locator(shapes[0], result, _Layout(*dimension_numbers))

    def gather_or_clip(operand: np.ndarray, indices: np.ndarray) -> np.ndarray:
        positions, _ = locate(indices)
        return _read(operand, positions)

    def gather_or_fill(operand: np.ndarray, indices: np.ndarray) -> np.ndarray:
        # In this mode, JAX looks only at an index's lowest 32 bits.
        positions, is_inside = locate(indices.astype(np.int32, copy=False))
        values = _read(operand, positions)
        return np.where(is_inside, values, np.array(fill_value, values.dtype))

    return gather_or_fill if mode == _Mode.FILL_OR_DROP else gather_or_clip


def _scatter(
    combine: np.ufunc | None,
    shapes: list[Shape],
    result: Shape,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: _Mode,
    **_: object,
) -> Operation:
    _operand_shape, _index_shape, update_shape = shapes
    locate = _locator(result, update_shape, _Layout(*dimension_numbers))
    clips = mode == _Mode.CLIP

    def scatter(operand: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
        positions, is_inside = locate(indices)
        if not clips:
            positions = np.where(is_inside, positions, _DROPPED)
        return _write(combine, operand, positions, updates)

    return scatter


def check_single_writes(
    shapes: list[Shape],
    indices: np.ndarray | None,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: _Mode,
    unique_indices: bool,
    **_: object,
) -> None:
    """Refuse a scatter that may set an entry twice, since XLA may then keep either value.

    `indices` is None unless they are constant.
    """
    operand_shape, index_shape, update_shape = shapes
    if indices is not None:
        add = _scatter(np.add, shapes, operand_shape, dimension_numbers, mode)
        writes = add(np.zeros((*operand_shape, 1), int), indices, np.ones((*update_shape, 1), int))
        sets_each_once = writes.max(initial=0) <= 1
    else:
        batch_axes = _Layout(*dimension_numbers).index_batch_axes
        windows = math.prod(n for axis, n in enumerate(index_shape[:-1]) if axis not in batch_axes)
        # Clipping can move two different indices to the same entry.
        sets_each_once = windows <= 1 or (unique_indices and mode != _Mode.CLIP)
    if not sets_each_once:
        raise UnsupportedError("a scatter that may set an entry twice")


class _Window:
    """The one window of a dynamic slice. It has a start on each axis, and stays in the operand."""

    def __init__(self, operand: Shape, window: Shape) -> None:
        axes = range(len(operand))
        layout = _Layout(
            window_axes=axes,
            collapsed_axes=(),
            indexed_axes=axes,
            operand_batch_axes=(),
            index_batch_axes=(),
        )
        self._operand = operand
        self._window = window
        self._locate = _locator(operand, window, layout)

    def slices(self, starts: Sequence[np.ndarray]) -> tuple[slice, ...]:
        """Return the window at starts that all lanes share."""
        slices = []
        for start, available, length in zip(starts, self._operand, self._window, strict=True):
            first = min(max(start.item(), 0), available - length)
            slices.append(slice(first, first + length))
        return tuple(slices)

    def positions(self, starts: Sequence[np.ndarray]) -> np.ndarray:
        """Return the window at starts that differ from lane to lane."""
        positions, _ = self._locate(np.stack(np.broadcast_arrays(*starts)))
        return positions


def _dynamic_slice(shapes: list[Shape], result: Shape, **_: object) -> Operation:
    window = _Window(shapes[0], result)

    def read(operand: np.ndarray, *starts: np.ndarray) -> np.ndarray:
        if lanes_of(starts) > 1:
            return _read(operand, window.positions(starts))
        return operand[window.slices(starts)]

    return read


def _dynamic_update_slice(shapes: list[Shape], result: Shape) -> Operation:
    window = _Window(result, shapes[1])

    def write(operand: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
        if lanes_of(starts) > 1:
            return _write(None, operand, window.positions(starts), update)
        updated = broadcast_copy(operand, result, lanes_of([operand, update]))
        updated[window.slices(starts)] = update
        return updated

    return write


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": functools.partial(_scatter, None),
    "scatter-add": functools.partial(_scatter, np.add),
    "scatter-mul": functools.partial(_scatter, np.multiply),
}
