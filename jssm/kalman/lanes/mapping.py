"""Nested vmaps of a scan, with the largest of them laid out in lanes."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jax.interpreters import partial_eval

from jssm.kalman import loops
from jssm.kalman.lanes.dialects import Accelerator, Cpu, Dialect
from jssm.kalman.lanes.interpreter import Interpreter, equations
from jssm.kalman.lanes.rules import Value

Flat = Callable[..., list[Array]]
Axes = tuple[int | None, ...]  # the axis of each operand that one vmap maps

# Fewer series than this would not fill a CPU's vectors.
_FEWEST_LANES = 8
# A CPU takes the lanes in groups, whose carries hold about this many numbers and stay in its cache.
_CACHED_NUMBERS = 36_000


class Target(NamedTuple):
    """Where a program is to run."""

    is_accelerator: bool
    is_sharded: bool  # whether XLA splits its arrays among devices

    @property
    def dialect(self) -> Dialect:
        """How to write a step for it."""
        return Accelerator() if self.is_accelerator else Cpu()


def mapped(function: Flat, vmaps: Sequence[Axes], target: Target, *operands: Array) -> list[Array]:
    """Return the results of a function under some vmaps, which are listed from the innermost."""
    arrays, flags, sizes = _mapped_axes_first(operands, vmaps)
    level = max(range(len(sizes)), key=sizes.__getitem__, default=None)
    if level is None or sizes[level] < _FEWEST_LANES:
        if not target.is_accelerator:
            return _vmapped(function, flags)(*arrays)
        jaxpr = _traced(_vmapped(function, flags), arrays)  # Its loops are still unrolled.
        shared = [Value(x, False) for x in arrays]
        return [x.array for x in Interpreter(1, target.dialect).run(jaxpr, shared)]

    axes = [
        sum(outer[i] for outer in flags[:level]) if is_mapped else None
        for i, is_mapped in enumerate(flags[level])
    ]
    of_one_lane = [
        jax.ShapeDtypeStruct(tuple(n for i, n in enumerate(x.shape) if i != axis), x.dtype)
        for x, axis in zip(arrays, axes, strict=True)
    ]
    jaxpr = _traced(_vmapped(function, flags[:level] + flags[level + 1 :]), of_one_lane)
    if _has_matrix_products_in_a_loop(jaxpr.jaxpr):  # Those want the series in front.
        evaluate = functools.partial(jax.core.eval_jaxpr, jaxpr.jaxpr, jaxpr.consts)
        return jax.vmap(evaluate, tuple(axes), level)(*arrays)
    results = _in_groups(jaxpr, arrays, axes, sizes[level], target)
    return [jnp.moveaxis(x, 0, level) for x in results]


def _mapped_axes_first(
    operands: Sequence[Array], vmaps: Sequence[Axes]
) -> tuple[list[Array], list[list[bool]], list[int]]:
    """Move each operand's mapped axes to its front, with the outermost first.

    Also returns, for each vmap from the outermost, which operands it maps and over how many items.
    """
    arrays, flags, sizes = list(operands), [], []
    placed = [0] * len(arrays)
    for axes in reversed(vmaps):
        for i, axis in enumerate(axes):
            if axis is not None:
                arrays[i] = jnp.moveaxis(arrays[i], placed[i] + axis, placed[i])
                size = arrays[i].shape[placed[i]]
                placed[i] += 1
        flags.append([axis is not None for axis in axes])
        sizes.append(size)
    return arrays, flags, sizes


def _vmapped(function: Flat, flags: Sequence[Sequence[bool]]) -> Flat:
    for is_mapped in reversed(flags):
        function = jax.vmap(function, tuple(0 if flag else None for flag in is_mapped))
    return function


def _traced(function: Flat, arguments: Sequence[Array | jax.ShapeDtypeStruct]) -> ClosedJaxpr:
    """Return a function's jaxpr, without the work that no result needs."""
    closed = jax.make_jaxpr(function)(*arguments)
    jaxpr, _ = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), True)
    return ClosedJaxpr(jaxpr, closed.consts)


def _has_matrix_products_in_a_loop(jaxpr: Jaxpr) -> bool:
    bodies = [x.params["jaxpr"].jaxpr for x in _scans(jaxpr)]
    return any(x.primitive.name == "dot_general" for body in bodies for x in equations(body))


def _in_groups(
    jaxpr: ClosedJaxpr,
    arrays: Sequence[Array],
    axes: Sequence[int | None],
    lanes: int,
    target: Target,
) -> list[Array]:
    """Return the results of all lanes, which are then on the first axis."""

    def of_group(width: int, own: Sequence[Array]) -> list[Array]:
        arguments = [
            Value(x, False) if axis is None else Value(jnp.moveaxis(x, axis, -1), True)
            for x, axis in zip(own, axes, strict=True)
        ]
        results = Interpreter(width, target.dialect).run(jaxpr, arguments)
        return [jnp.moveaxis(x.in_lanes(width), -1, 0) for x in results]

    count = round(lanes / _lanes_in_cache(jaxpr.jaxpr))
    if count <= 1 or target.is_accelerator or target.is_sharded:
        return of_group(lanes, arrays)
    width = _FEWEST_LANES * math.ceil(lanes / count / _FEWEST_LANES)

    def add_group(results: list[Array], first: Array) -> tuple[list[Array], None]:
        own = [
            x if axis is None else lax.dynamic_slice_in_dim(x, first, width, axis)
            for x, axis in zip(arrays, axes, strict=True)
        ]
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return list(map(put, results, of_group(width, own))), None

    # A slice that would pass the end is moved back, so the last group repeats some lanes.
    firsts = np.arange(0, lanes, width, dtype=np.uint32)
    empty = [jnp.zeros((lanes, *x.shape), x.dtype) for x in jaxpr.out_avals]
    return loops.scan(add_group, empty, firsts)[0]


def _lanes_in_cache(jaxpr: Jaxpr) -> int:
    """Return for about how many lanes the carry of the filter fits in a CPU's cache.

    The filter is the first of the longest scans. A function and its gradient then get groups of
    one width, and XLA compiles the kernels that they have in common only once.
    """
    size = 0
    if scans := _scans(jaxpr):
        longest = max(scans, key=lambda equation: equation.params["length"])
        carry = longest.outvars[: loops.scan_sizes(longest.params)[1]]
        size = sum(cast(ShapedArray, var.aval).size for var in carry)
    return max(_CACHED_NUMBERS // max(size, 1), 2 * _FEWEST_LANES)


def _scans(jaxpr: Jaxpr) -> list[JaxprEqn]:
    return [equation for equation in equations(jaxpr) if equation.primitive.name == "scan"]
