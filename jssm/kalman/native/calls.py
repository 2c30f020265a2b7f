"""Calling the compiled kernel for one series. Under vmap, the series go into its lanes."""

from __future__ import annotations

import array
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jssm.kalman.native import library

Shape = tuple[int, ...]
# An array, or None if it is left out, and its rank at one step.
Argument = tuple[Array | np.ndarray | None, int]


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


def call(
    name: str, sizes: Sizes, arguments: Sequence[Argument], results: Sequence[Spec]
) -> list[Array]:
    """Run a kernel. A result that is not wanted is empty.

    Everything is passed and returned in the float type of the first argument. `jax.jvp` runs the
    kernel of the same name with "_tangent" added, which kernels.h must list.
    """
    dtype = jnp.result_type(arguments[0][0])
    flat = [
        _nothing(dtype) if x is None else jnp.asarray(x, dtype).reshape(Spec.like(x, rank).flat)
        for x, rank in arguments
    ]
    arrays = _differentiable(name, sizes, tuple(spec.flat for spec in results), *flat)
    return [
        x.reshape(((spec.steps,) if spec.steps else ()) + spec.shape) if spec.wanted else x
        for x, spec in zip(arrays, results, strict=True)
    ]


def _nothing(dtype: np.dtype) -> np.ndarray:
    return np.zeros((1, 0), dtype)


def _run(
    name: str, sizes: Sizes, results: Sequence[Shape], *arguments: Array | np.ndarray
) -> list[Array]:
    shapes = [jax.ShapeDtypeStruct(shape, arguments[0].dtype) for shape in results]
    run = jax.ffi.ffi_call(library.TARGET, shapes, vmap_method="expand_dims")
    return list(run(*arguments, name=name, **{k: np.int64(n) for k, n in sizes._asdict().items()}))


_differentiable = jax.custom_jvp(_run, nondiff_argnums=(0, 1, 2))


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _run_with_tangents(
    name: str,
    sizes: Sizes,
    results: Sequence[Shape],
    arguments: Sequence[Array],
    tangents: Sequence[Array | SymbolicZero],
) -> tuple[list[Array], list[Array]]:
    """Pass each argument with its tangent, as `Group` in algebra/arrays.h takes them."""
    pairs: list[Array | np.ndarray] = []
    for argument, tangent in zip(arguments, tangents, strict=True):
        pairs.append(argument)
        pairs.append(_nothing(argument.dtype) if isinstance(tangent, SymbolicZero) else tangent)
    return _run(name, sizes, results, *arguments), _run(f"{name}_tangent", sizes, results, *pairs)


@dataclasses.dataclass(frozen=True)
class DirectCall:
    """What `call` asks of XLA, done on NumPy arrays that have the series on a last axis."""

    name: bytes
    layout: bytes  # as `jssm_run` in handler.cc reads it
    results: tuple[Shape, ...]

    @classmethod
    def of(
        cls, name: str, sizes: Sizes, dtype: np.dtype, arguments: list[Shape], results: list[Shape]
    ) -> DirectCall:
        """Return the call for one series' arrays of these shapes."""
        counts = dtype.itemsize, len(arguments), len(results), len(results[0])
        lengths = (length for shape in arguments + results for length in shape)
        layout = array.array("q", [*sizes, *counts, *lengths]).tobytes()
        return cls(name.encode(), layout, tuple(results))

    def __call__(self, *given: np.ndarray) -> list[np.ndarray]:
        arguments, count = list(map(np.ascontiguousarray, given)), max(x.shape[-1] for x in given)
        results = [np.empty((*shape, count), given[0].dtype) for shape in self.results]
        table = [n for x in arguments + results for n in (x.ctypes.data, x.shape[-1])]
        library.run(self.name, self.layout, array.array("q", table).tobytes())
        return results
