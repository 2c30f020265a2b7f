"""Calling the compiled kernel for one series. Under vmap, the series go into its lanes."""

from __future__ import annotations

import array
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jssm.kalman.native import library

Shape = tuple[int, ...]
# An array, or None if it is left out, and its rank at one step.
Argument = tuple[Array | np.ndarray | None, int]
# The shape of an argument that is left out.
_NOTHING = (1, 0)


class Sizes(NamedTuple):
    """What `Call` in algebra/arrays.h holds."""

    steps: int
    states: int
    outputs: int = 1
    columns: int = 1
    shocks: int = 0
    unreported: int = 0

    def work(self, kernel: str) -> int:
        """Return how many numbers a kernel's passes move, roughly, for one series."""
        has_covariances = not kernel.startswith(("schur", "autoregress", "hamilton"))
        return self.steps * self.states * (self.columns + (self.states if has_covariances else 0))


class Spec(NamedTuple):
    """A result: its shape at one step, and its number of steps if it has a time axis."""

    shape: Shape
    steps: int | None = None
    wanted: bool = True

    @classmethod
    def like(cls, values: Array | np.ndarray, rank: int, wanted: bool = True) -> Spec:
        """Describe an array that has `rank` axes, and one more in front if it varies in time."""
        varies = values.ndim > rank
        return cls(values.shape[varies:], len(values) if varies else None, wanted)

    @property
    def flat(self) -> Shape:
        """The shape that the kernel sees."""
        return self.steps or 1, math.prod(self.shape) * self.wanted

    @property
    def returned(self) -> Shape:
        """The shape that the caller gets."""
        if not self.wanted:
            return self.flat
        return (self.steps, *self.shape) if self.steps else self.shape


def call(
    name: str, sizes: Sizes, arguments: Sequence[Argument], results: Sequence[Spec]
) -> list[Array]:
    """Run a kernel. A result that is not wanted is empty.

    Everything is passed and returned in the float type of the first argument. `jax.jvp` runs the
    kernel of the same name with "_tangent" added, which kernels.h must list.
    """
    dtype = jnp.result_type(arguments[0][0])
    operands = [_operand(values, dtype) for values, _ in arguments]
    seen = tuple(_NOTHING if x is None else Spec.like(x, rank).flat for x, rank in arguments)
    return primitive.bind(*operands, request=KernelRequest(name, sizes, seen, tuple(results)))


def _operand(values: Array | np.ndarray | None, dtype: np.dtype) -> Array | np.ndarray:
    if values is None:
        return np.zeros(_NOTHING, dtype)
    return values if values.dtype == dtype else values.astype(dtype)


@dataclasses.dataclass(frozen=True)
class KernelRequest:
    """What a kernel is asked for.

    Attributes:
        arguments: the shape in which the kernel sees each one, as in `Spec.flat`.
        batch: the axes that vmaps have put in front of each result. Each argument has them too,
            with the length 1 where the series share it.
    """

    name: str
    sizes: Sizes
    arguments: tuple[Shape, ...]
    results: tuple[Spec, ...]
    batch: Shape = ()

    @property
    def result_shapes(self) -> list[Shape]:
        """The shapes in which the caller gets the results."""
        return [self.batch + spec.returned for spec in self.results]

    def seen_by_kernel(self, shapes: Sequence[Shape]) -> tuple[list[Shape], list[Shape]]:
        """Return the kernel's shapes of arguments that have these `shapes`, and of the results."""
        pairs = zip(shapes, self.arguments, strict=True)
        arguments = [shape[: len(self.batch)] + flat for shape, flat in pairs]
        return arguments, [self.batch + spec.flat for spec in self.results]


# One primitive stands for the call and for reshaping its arrays, which is slow to trace.
primitive = Primitive("jssm_kernel")
primitive.multiple_results = True


@primitive.def_impl
def _through_xla(*operands: Array, request: KernelRequest) -> list[Array]:
    arguments, results = request.seen_by_kernel([x.shape for x in operands])
    types = [jax.ShapeDtypeStruct(shape, operands[0].dtype) for shape in results]
    sizes = {name: np.int64(size) for name, size in request.sizes._asdict().items()}
    run = jax.ffi.ffi_call(library.TARGET, types)
    found = run(*map(jnp.reshape, operands, arguments), name=request.name, **sizes)
    return list(map(jnp.reshape, found, request.result_shapes))


@primitive.def_abstract_eval
def _types(*operands: ShapedArray, request: KernelRequest) -> list[ShapedArray]:
    return [ShapedArray(shape, operands[0].dtype) for shape in request.result_shapes]


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], request: KernelRequest
) -> tuple[list[Array], list[int]]:
    leading = [
        jnp.expand_dims(x, 0) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands, axes, strict=True)
    ]
    count = next(x.shape[0] for x, axis in zip(leading, axes, strict=True) if axis is not None)
    of_all = dataclasses.replace(request, batch=(count, *request.batch))
    return primitive.bind(*leading, request=of_all), [0] * len(request.results)


def _differentiate(
    operands: Sequence[Array], tangents: Sequence[Array | ad.Zero], request: KernelRequest
) -> tuple[list[Array], list[Array]]:
    """Pass each argument with its tangent, as `Group` in algebra/arrays.h takes them."""
    pairs: list[Array | np.ndarray] = []
    seen: list[Shape] = []
    for operand, tangent, flat in zip(operands, tangents, request.arguments, strict=True):
        if isinstance(tangent, ad.Zero):
            pairs += [operand, np.zeros((1,) * len(request.batch) + _NOTHING, operand.dtype)]
            seen += [flat, _NOTHING]
        else:
            pairs += [operand, tangent]
            seen += [flat, flat]
    along = dataclasses.replace(request, name=f"{request.name}_tangent", arguments=tuple(seen))
    return primitive.bind(*operands, request=request), primitive.bind(*pairs, request=along)


mlir.register_lowering(primitive, mlir.lower_fun(_through_xla, multiple_results=True))
batching.primitive_batchers[primitive] = _batch
ad.primitive_jvps[primitive] = _differentiate


@dataclasses.dataclass(frozen=True)
class DirectCall:
    """What `call` asks of XLA, done on NumPy arrays that have the series on a last axis."""

    name: bytes
    layout: bytes  # as `jssm_run` in handler.cc reads it
    results: tuple[Shape, ...]

    @classmethod
    def of(cls, request: KernelRequest, dtype: np.dtype, shapes: Sequence[Shape]) -> DirectCall:
        """Return the call for one series' arguments of these shapes."""
        arguments, results = request.seen_by_kernel(shapes)
        counts = dtype.itemsize, len(arguments), len(results), len(results[0])
        lengths = (length for shape in arguments + results for length in shape)
        layout = array.array("q", [*request.sizes, *counts, *lengths]).tobytes()
        return cls(request.name.encode(), layout, tuple(request.result_shapes))

    def __call__(self, *given: np.ndarray) -> list[np.ndarray]:
        arguments, count = list(map(np.ascontiguousarray, given)), max(x.shape[-1] for x in given)
        results = [np.empty((*shape, count), given[0].dtype) for shape in self.results]
        table = [n for x in arguments + results for n in (x.ctypes.data, x.shape[-1])]
        library.run(self.name, self.layout, array.array("q", table).tobytes())
        return results
