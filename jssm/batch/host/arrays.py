"""JAX's primitives that rearrange, reduce and multiply arrays, in NumPy with a last axis of lanes.

A rule is called once, when a plan is made, and returns the operation that the plan will run. It
takes the arguments' `shapes`, the shape of the first `result`, and the primitive's parameters.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from jssm.batch.host.lanes import Shape, broadcast_copy, lanes_of
from jssm.batch.host.plan import Operation

Rule = Callable[..., Operation]
Axes = Sequence[int]
_Index = tuple[slice | int, ...] | EllipsisType
# Of a `dot_general`: the summed axes of its left and right arguments, and then their batch axes.
_ProductAxes = tuple[tuple[Axes, Axes], tuple[Axes, Axes]]

# From this many multiplications in one lane's product, a call of BLAS for each lane is the faster.
LARGE_PRODUCT = 1024


def reshape_to(shape: Shape) -> Operation:
    """Return the operation that gives an array this shape before its lanes."""
    if 0 in shape:  # NumPy cannot infer the length -1 for an empty array.
        return lambda x: x.reshape((*shape, x.shape[-1]))
    return operator.methodcaller("reshape", (*shape, -1))


def expand_to(shape: Shape) -> Operation:
    """Return the operation that broadcasts an array to this shape before its lanes."""
    return lambda x: broadcast_copy(x, shape, x.shape[-1])


def _along(axis: int, index: slice | int) -> _Index:
    """Return an index into one axis: `x[_along(2, i)]` is `x[:, :, i]`."""
    earlier_axes = (slice(None),) * axis
    return (*earlier_axes, index)


def _reshape(
    shapes: list[Shape], result: Shape, dimensions: Axes | None = None, **_: object
) -> Operation:
    if dimensions is None:
        return reshape_to(result)
    return lambda x: x.transpose(*dimensions, -1).reshape((*result, x.shape[-1]))


def _squeeze(shapes: list[Shape], result: Shape, **_: object) -> Operation:
    return reshape_to(result)


def _transpose(shapes: list[Shape], result: Shape, permutation: Axes) -> Operation:
    return operator.methodcaller("transpose", *permutation, -1)


def _tile(shapes: list[Shape], result: Shape, reps: Sequence[int]) -> Operation:
    return functools.partial(np.tile, reps=(*reps, 1))


def _slice(
    shapes: list[Shape],
    result: Shape,
    start_indices: Sequence[int],
    limit_indices: Sequence[int],
    strides: Sequence[int] | None,
) -> Operation:
    strides = strides or [1] * len(result)
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, strides)))


def _reverse(shapes: list[Shape], result: Shape, dimensions: Axes) -> Operation:
    steps = (-1 if axis in dimensions else 1 for axis in range(len(result)))
    return operator.itemgetter(tuple(slice(None, None, step) for step in steps))


def _consecutive_parts(axis: int, lengths: Sequence[int]) -> list[_Index]:
    """Return the indices that cut an axis into parts of these lengths."""
    edges = itertools.accumulate(map(int, lengths), initial=0)
    return [_along(axis, slice(start, stop)) for start, stop in itertools.pairwise(edges)]


def _assembler(result: Shape, places: Sequence[_Index]) -> Operation:
    """Return the operation that writes each of its arguments to its place in a new array."""

    def assemble(*parts: np.ndarray) -> np.ndarray:
        whole = np.empty((*result, lanes_of(parts)), parts[0].dtype)
        for place, part in zip(places, parts, strict=True):
            whole[place] = part
        return whole

    return assemble


def _concatenate(shapes: list[Shape], result: Shape, dimension: int) -> Operation:
    lengths = [shape[dimension] for shape in shapes]
    return _assembler(result, _consecutive_parts(dimension, lengths))


def _stack(shapes: list[Shape], result: Shape, axis: int) -> Operation:
    return _assembler(result, [_along(axis, i) for i in range(len(shapes))])


def _split(shapes: list[Shape], result: Shape, sizes: Sequence[int], axis: int) -> Operation:
    places = _consecutive_parts(axis, sizes)
    return lambda x: [x[place] for place in places]


def _unstack(shapes: list[Shape], result: Shape, axis: int) -> Operation:
    return lambda x: list(np.moveaxis(x, axis, 0))


def _pad(
    shapes: list[Shape], result: Shape, padding_config: Sequence[tuple[int, int, int]]
) -> Operation:
    """Pad each axis with `low` entries before it, `high` after it, and `gap` between its entries.

    A negative `low` or `high` removes entries. It is first taken for zero, and cut off afterwards.
    """
    uncut_shape, data_slices, kept_slices = [], [], []
    for length, result_length, padding in zip(shapes[0], result, padding_config, strict=True):
        low, high, gap = padding
        before, after = max(low, 0), max(high, 0)
        length_with_gaps = max((length - 1) * (gap + 1) + 1, 0)
        uncut_shape.append(before + length_with_gaps + after)
        data_slices.append(slice(before, before + length_with_gaps, gap + 1))
        removed = before - low
        kept_slices.append(slice(removed, removed + result_length))
    # The padding value is written everywhere, and the data over it.
    assemble = _assembler(tuple(uncut_shape), [..., tuple(data_slices)])
    kept = tuple(kept_slices)
    return lambda x, value: assemble(value, x)[kept]


def _reduce(
    function: np.ufunc, shapes: list[Shape], result: Shape, axes: Axes, **_: object
) -> Operation:
    axes = tuple(axes)
    size = math.prod(shapes[0])
    if size == math.prod(result):  # There is nothing to combine.
        return reshape_to(result)
    if function not in (np.maximum, np.minimum):
        return lambda x: function.reduce(x, axes, x.dtype)  # NumPy would widen small integers.
    if size == 0:
        return lambda x: np.full((*result, 1), _extreme_of_nothing(function, x.dtype), x.dtype)
    return functools.partial(function.reduce, axis=axes)


def _extreme_of_nothing(function: np.ufunc, dtype: np.dtype) -> float:
    """Return XLA's maximum or minimum of an empty array, for which NumPy raises an error."""
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        return limits.min if function is np.maximum else limits.max
    return -np.inf if function is np.maximum else np.inf


def _index_of_extreme(
    method: str, shapes: list[Shape], result: Shape, axes: Axes, index_dtype: np.dtype
) -> Operation:
    return lambda x: getattr(x, method)(axes[0]).astype(index_dtype)


def _accumulate(
    function: np.ufunc, shapes: list[Shape], result: Shape, axis: int, reverse: bool
) -> Operation:
    order = _along(axis, slice(None, None, -1 if reverse else 1))
    return lambda x: function.accumulate(x[order], axis, x.dtype)[order]


def _sort(
    shapes: list[Shape], result: Shape, dimension: int, num_keys: int, **_: object
) -> Operation:
    def sort(*arguments: np.ndarray) -> list[np.ndarray]:
        arrays = np.broadcast_arrays(*arguments)
        keys = arrays[:num_keys]
        order = np.lexsort(keys[::-1], axis=dimension)  # NumPy sorts by its last key first.
        return [np.take_along_axis(x, order, dimension) for x in arrays]

    return sort


class ProductSizes(NamedTuple):
    """A `dot_general` as several products of `(rows, inner)` and `(inner, columns)` matrices."""

    matrices: int
    rows: int
    inner: int
    columns: int

    @property
    def multiplications(self) -> int:
        """The number of multiplications in one of those products."""
        return self.rows * self.inner * self.columns


def product_sizes(shapes: list[Shape], dimension_numbers: _ProductAxes) -> ProductSizes:
    """Return the sizes of a `dot_general` of arguments with these shapes."""
    left, right = shapes
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers
    return ProductSizes(
        matrices=math.prod(left[axis] for axis in left_batch),
        rows=math.prod(left[axis] for axis in _other_axes(left, left_batch, left_summed)),
        inner=math.prod(left[axis] for axis in left_summed),
        columns=math.prod(right[axis] for axis in _other_axes(right, right_batch, right_summed)),
    )


def _other_axes(shape: Shape, batch: Axes, summed: Axes) -> list[int]:
    return [axis for axis in range(len(shape)) if axis not in batch and axis not in summed]


def _product(
    shapes: list[Shape], result: Shape, dimension_numbers: _ProductAxes, **_: object
) -> Operation:
    sizes = product_sizes(shapes, dimension_numbers)
    matrices, rows, inner, columns = sizes
    is_small = sizes.multiplications < LARGE_PRODUCT
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers
    left_others = _other_axes(shapes[0], left_batch, left_summed)
    right_others = _other_axes(shapes[1], right_batch, right_summed)
    left_order = (*left_batch, *left_summed, *left_others, -1)
    right_order = (*right_batch, *right_summed, *right_others, -1)

    def multiply(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        left = left.transpose(left_order).reshape(matrices, inner, rows, left.shape[-1])
        right = right.transpose(right_order).reshape(matrices, inner, columns, right.shape[-1])
        lanes = max(left.shape[-1], right.shape[-1])
        if lanes == 1 and inner > 1:  # BLAS takes these as they lie, transposed or not.
            product = (left[..., 0].transpose(0, 2, 1) @ right[..., 0])[..., None]
        elif is_small or inner == 1:
            # Given its result's memory, einsum takes the lanes in its innermost loop.
            product = np.empty((matrices, rows, columns, lanes), np.result_type(left, right))
            np.einsum("bki...,bkj...->bij...", left, right, out=product)
        else:  # BLAS needs each matrix in one piece of memory, so the lanes go first.
            left = left.transpose(3, 0, 2, 1).copy()  # (lanes, matrices, rows, inner)
            right = right.transpose(3, 0, 1, 2).copy()  # (lanes, matrices, inner, columns)
            product = (left @ right).transpose(1, 2, 3, 0).copy()
        return product.reshape((*result, product.shape[-1]))

    return multiply


# The results of these primitives share the memory of their argument.
VIEWS = {"reshape", "rev", "slice", "split", "squeeze", "transpose", "unstack"}
# These copy their arguments into a new array, so an argument need not be broadcast beforehand.
ASSEMBLING = {"concatenate", "pad", "stack"}
RULES: dict[str, Rule] = {
    "argmax": functools.partial(_index_of_extreme, "argmax"),
    "argmin": functools.partial(_index_of_extreme, "argmin"),
    "concatenate": _concatenate,
    "cummax": functools.partial(_accumulate, np.maximum),
    "cummin": functools.partial(_accumulate, np.minimum),
    "cumprod": functools.partial(_accumulate, np.multiply),
    "cumsum": functools.partial(_accumulate, np.add),
    "dot_general": _product,
    "pad": _pad,
    "reduce_and": functools.partial(_reduce, np.bitwise_and),
    "reduce_max": functools.partial(_reduce, np.maximum),
    "reduce_min": functools.partial(_reduce, np.minimum),
    "reduce_or": functools.partial(_reduce, np.bitwise_or),
    "reduce_prod": functools.partial(_reduce, np.multiply),
    "reduce_sum": functools.partial(_reduce, np.add),
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "sort": _sort,
    "split": _split,
    "squeeze": _squeeze,
    "stack": _stack,
    "tile": _tile,
    "transpose": _transpose,
    "unstack": _unstack,
}
