"""JAX's primitives that rearrange, reduce and multiply arrays, in NumPy with a last axis of lanes.

Each rule takes the shapes of the arguments and of the first result, and the primitive's parameters.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jssm.batch.host.plan import Operation, filled, lanes_of

Shape = tuple[int, ...]
Rule = Callable[..., Operation]

# From this many multiplications in one lane's product, a call of BLAS for each lane is the faster.
LARGE_PRODUCT = 1024


def reshaped(shape: Shape) -> Operation:
    """Return the operation that gives an array this shape before its lanes."""
    if 0 in shape:
        return lambda x: x.reshape((*shape, x.shape[-1]))
    return operator.methodcaller("reshape", (*shape, -1))


def expanded(shape: Shape) -> Operation:
    """Return the operation that broadcasts an array to this shape before its lanes."""
    return lambda x: filled(x, shape, x.shape[-1])


def _reshape(shapes: list[Shape], result: Shape, dimensions: Any = None, **_: Any) -> Operation:
    if dimensions is None:
        return reshaped(result)
    return lambda x: x.transpose(*dimensions, -1).reshape((*result, x.shape[-1]))


def _slice(
    shapes: list[Shape], result: Shape, start_indices: Shape, limit_indices: Shape, strides: Any
) -> Operation:
    strides = strides or [1] * len(result)
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, strides)))


def _reverse(shapes: list[Shape], result: Shape, dimensions: Shape) -> Operation:
    steps = (-1 if axis in dimensions else 1 for axis in range(len(result)))
    return operator.itemgetter(tuple(slice(None, None, step) for step in steps))


def _spans(axis: int, lengths: Sequence[int]) -> list[tuple[slice, ...]]:
    ends = itertools.pairwise(itertools.accumulate(map(int, lengths), initial=0))
    return [(*[slice(None)] * axis, slice(*pair)) for pair in ends]


def _assembled(result: Shape, places: Sequence[Any]) -> Operation:
    def assemble(*parts: np.ndarray) -> np.ndarray:
        whole = np.empty((*result, lanes_of(parts)), parts[0].dtype)
        for place, part in zip(places, parts, strict=True):
            whole[place] = part
        return whole

    return assemble


def _concatenate(shapes: list[Shape], result: Shape, dimension: int) -> Operation:
    return _assembled(result, _spans(dimension, [shape[dimension] for shape in shapes]))


def _stack(shapes: list[Shape], result: Shape, axis: int) -> Operation:
    return _assembled(result, [(*[slice(None)] * axis, i) for i in range(len(shapes))])


def _split(shapes: list[Shape], result: Shape, sizes: Shape, axis: int) -> Operation:
    places = _spans(axis, sizes)
    return lambda x: [x[place] for place in places]


def _unstack(shapes: list[Shape], result: Shape, axis: int) -> Operation:
    return lambda x: list(np.moveaxis(x, axis, 0))


def _pad(shapes: list[Shape], result: Shape, padding_config: Sequence[Shape]) -> Operation:
    """Negative padding is added first as none, and then cut off."""
    sizes, inner, kept = [], [], []
    for length, size, (low, high, gap) in zip(shapes[0], result, padding_config, strict=True):
        before, span = max(low, 0), max((length - 1) * (gap + 1) + 1, 0)
        sizes.append(before + span + max(high, 0))
        inner.append(slice(before, before + span, gap + 1))
        kept.append(slice(before - low, before - low + size))
    assemble, cut = _assembled(tuple(sizes), [..., tuple(inner)]), tuple(kept)
    return lambda x, value: assemble(value, x)[cut]


def _reduce(function: np.ufunc, shapes: list[Shape], result: Shape, axes: Shape, **_: Any) -> Any:
    axes = tuple(axes)
    if math.prod(shapes[0]) == math.prod(result):
        return reshaped(result)
    if function not in (np.maximum, np.minimum):
        return lambda x: function.reduce(x, axes, x.dtype)
    if math.prod(shapes[0]):
        return functools.partial(function.reduce, axis=axes)

    def of_nothing(x: np.ndarray) -> np.ndarray:
        integer = np.iinfo(x.dtype) if x.dtype.kind in "iu" else None
        low, high = (integer.min, integer.max) if integer else (-np.inf, np.inf)
        return np.full((*result, 1), low if function is np.maximum else high, x.dtype)

    return of_nothing


def _place_of(
    method: str, shapes: list[Shape], result: Shape, axes: Shape, index_dtype: np.dtype
) -> Operation:
    return lambda x: getattr(x, method)(axes[0]).astype(index_dtype)


def _accumulate(
    function: np.ufunc, shapes: list[Shape], result: Shape, axis: int, reverse: bool
) -> Operation:
    order = (*[slice(None)] * axis, slice(None, None, -1 if reverse else 1))
    return lambda x: function.accumulate(x[order], axis, x.dtype)[order]


def _sort(shapes: list[Shape], result: Shape, dimension: int, num_keys: int, **_: Any) -> Operation:
    def sort(*arrays: np.ndarray) -> list[np.ndarray]:
        whole = np.broadcast_arrays(*arrays)
        order = np.lexsort(whole[:num_keys][::-1], axis=dimension)
        return [np.take_along_axis(x, order, dimension) for x in whole]

    return sort


def product_sizes(shapes: list[Shape], dimension_numbers: Any) -> tuple[int, int, int, int]:
    """Return a `dot_general`'s number of matrices, and their rows, inner length and columns."""
    (summed, _), (batch, _) = dimension_numbers
    inner, count = (math.prod(shapes[0][axis] for axis in axes) for axes in (summed, batch))
    rows, columns = (
        math.prod(n for axis, n in enumerate(shape) if axis not in (*own[0], *own[1]))
        for shape, own in zip(shapes, zip(*dimension_numbers, strict=True), strict=True)
    )
    return count, rows, inner, columns


def _product(shapes: list[Shape], result: Shape, dimension_numbers: Any, **_: Any) -> Operation:
    count, rows, inner, columns = product_sizes(shapes, dimension_numbers)
    left_order, right_order = (
        (*batch, *summed, *(i for i in range(len(shape) + 1) if i not in (*batch, *summed)))
        for shape, summed, batch in zip(shapes, *dimension_numbers, strict=True)
    )

    def multiply(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        left = left.transpose(left_order).reshape(count, inner, rows, left.shape[-1])
        right = right.transpose(right_order).reshape(count, inner, columns, right.shape[-1])
        if rows * inner * columns < LARGE_PRODUCT:
            whole = np.einsum("bki...,bkj...->bij...", left, right, order="C")
        else:
            left, right = left.transpose(3, 0, 2, 1).copy(), right.transpose(3, 0, 1, 2).copy()
            whole = (left @ right).transpose(1, 2, 3, 0).copy()
        return whole.reshape((*result, whole.shape[-1]))

    return multiply


_ARITHMETIC = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}
_REDUCTIONS = _ARITHMETIC | {"and": np.bitwise_and, "or": np.bitwise_or}
# Their results share the memory of their argument.
VIEWS = {"reshape", "rev", "slice", "split", "squeeze", "transpose", "unstack"}
# Their arguments may be left to broadcast.
ASSEMBLING = {"concatenate", "pad", "stack"}
RULES: dict[str, Rule] = {
    **{f"reduce_{name}": functools.partial(_reduce, f) for name, f in _REDUCTIONS.items()},
    **{f"cum{name}": functools.partial(_accumulate, f) for name, f in _ARITHMETIC.items()},
    **{name: functools.partial(_place_of, name) for name in ("argmax", "argmin")},
    "concatenate": _concatenate,
    "dot_general": _product,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "sort": _sort,
    "split": _split,
    "squeeze": lambda shapes, result, **_: reshaped(result),
    "stack": _stack,
    "tile": lambda shapes, result, reps: functools.partial(np.tile, reps=(*reps, 1)),
    "transpose": lambda *_, permutation: operator.methodcaller("transpose", *permutation, -1),
    "unstack": _unstack,
}
