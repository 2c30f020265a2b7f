"""What XLA must be told, on a CPU and on an accelerator, to compile a step in lanes well.

A CPU is bound by the work in its kernels, and an accelerator by their number. Nothing here changes
a result, but for the order of a sum. `make launches` holds the accelerator's counts to a budget.
"""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.experimental.layout import Layout, with_layout_constraint
from jax.experimental.xla_metadata import set_xla_metadata

from jssm.kalman.lanes.packing import Packing


class Loop(NamedTuple):
    """The size of a scan."""

    length: int
    operations: int  # of one step
    stages: int  # of one step


class Dialect(abc.ABC):
    """The choices that differ between kinds of device. All arrays here have lanes."""

    # Whether a loop's carry is one array, and its small outputs another.
    packs_loops = False

    @abc.abstractmethod
    def stored(self, arrays: Sequence[Array]) -> list[Array]:
        """Return the arrays of a stage, which XLA is not to fuse into their uses."""

    @abc.abstractmethod
    def concatenated(self, parts: Sequence[Array], axis: int) -> Array:
        """Do as `lax.concatenate` does."""

    def summed(self, array: Array, axes: tuple[int, ...]) -> Array:
        """Do as `jnp.sum` does."""
        return lax.reduce_sum(array, axes)

    def in_order(self, array: Array) -> Array:
        """Return an array whose lanes lie next to each other in memory."""
        return array

    def steps_in_a_turn(self, loop: Loop) -> int:
        """Return how far a scan is unrolled."""
        return 1


# XLA stores every term of a longer sum. So such a sum is taken in parts, if their size divides it.
_LONGEST_FUSED_SUM, _SIZES_OF_PARTS = 32, range(16, 3, -1)


class Cpu(Dialect):
    """Each kernel is to be a plain loop along the lanes, which LLVM turns into vector code.

    XLA would fuse a sum or a concatenation into its uses, where the first is repeated and the
    second branches. So both are stored.
    """

    def summed(self, array: Array, axes: tuple[int, ...]) -> Array:
        terms = math.prod(array.shape[axis] for axis in axes)
        if terms < 2:
            return super().summed(array, axes)
        longest = max(axes, key=array.shape.__getitem__)
        if (length := array.shape[longest]) > _LONGEST_FUSED_SUM:
            parts = [count for count in _SIZES_OF_PARTS if length % count == 0]
            if parts:
                sizes = length // parts[0], parts[0]
                cut = array.reshape(*array.shape[:longest], *sizes, *array.shape[longest + 1 :])
                return self.summed(self.summed(cut, (longest + 1,)), axes)
        # XLA would hand a sum that it recognises to a library, for which every term is stored.
        total = lax.reduce(array, array.dtype.type(0), lambda a, b: a - (-b), axes)
        return _behind_barrier(total) if terms > 2 else total

    def stored(self, arrays: Sequence[Array]) -> list[Array]:
        return [_behind_barrier(array) for array in arrays]

    def concatenated(self, parts: Sequence[Array], axis: int) -> Array:
        return _behind_barrier(lax.concatenate(parts, axis))


def _behind_barrier(array: Array) -> Array:
    if jax.__version_info__ >= (0, 11):
        return lax.optimization_barrier(array)
    # Older versions drop a barrier before they fuse, but they keep a call that may not be inlined.
    return set_xla_metadata(_identity(array), inlineable="false")


@jax.jit
def _identity(array: Array) -> Array:
    return array[None][0]  # JAX would drop a call that only hands its argument back.


# A shorter loop is not worth the time that it takes to compile more steps.
_SHORTEST_UNROLLED = 16
# A loop's own counting and stacking take a few kernels. So a turn has about this many stages,
# or if a step marks none, this many operations. More would take too long to compile.
_STAGES_IN_A_TURN, _OPERATIONS_IN_A_TURN = 16, 200


class Accelerator(Dialect):
    """Each stage of a step is to be one kernel, and the loop's own kernels are to be few."""

    packs_loops = True

    def stored(self, arrays: Sequence[Array]) -> list[Array]:
        types = [ShapedArray(x.shape[:-1], x.dtype) for x in arrays]
        packing = Packing.of(types, [True] * len(arrays))
        packed = jax.tree.map(self.in_order, packing.pack(arrays))
        return packing.unpack(lax.optimization_barrier(packed))

    def concatenated(self, parts: Sequence[Array], axis: int) -> Array:
        """Add up the padded parts, since XLA gives a concatenation a kernel of its own."""
        total, before, padded = sum(part.shape[axis] for part in parts), 0, []
        for part in parts:
            widths = [(0, 0, 0)] * part.ndim
            widths[axis] = before, total - before - part.shape[axis], 0
            padded.append(lax.pad(part, jnp.zeros((), part.dtype), widths))
            before += part.shape[axis]
        return functools.reduce(jnp.add, padded)

    def in_order(self, array: Array) -> Array:
        # XLA would otherwise take the layout from the caller's arrays, whose series come first.
        return with_layout_constraint(array, Layout(tuple(range(array.ndim))))

    def steps_in_a_turn(self, loop: Loop) -> int:
        if loop.length < _SHORTEST_UNROLLED:
            return 1
        if loop.stages > 1:
            most = min(_STAGES_IN_A_TURN // loop.stages, 4)
        else:
            most = min(_OPERATIONS_IN_A_TURN // max(loop.operations, 1), 8)
        # Steps that are left over are compiled once more, and all outputs are copied to join them.
        divisors = [count for count in range(most, most // 2, -1) if loop.length % count == 0]
        return divisors[0] if divisors else max(most, 1)
