"""The matrices of components, and the system that they make together."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputError, InputTypeError
from jssm.kalman.constants import constants_of, promise
from jssm.kalman.system import Initial, System
from jssm.kalman.timeline import float_type
from jssm.models.inputs import Inputs
from jssm.typing import ArrayLike, PyTree

NO_STATES = np.zeros((0, 0))
# How many axes each array has, besides the time axis that it has if it varies.
_RANKS = {
    "transition": 2,
    "design": 1,
    "state_cov": 2,
    "selection": 2,
    "obs_var": 0,
    "obs_intercept": 0,
    "state_intercept": 1,
}


class Block(NamedTuple):
    """A component's share of a `System`. An array that varies has a leading time axis.

    Attributes:
        transition: T, `(states, states)`.
        design: the row Z, `(states,)`.
        state_cov: Q, `(shocks, shocks)`.
        selection: R, `(states, shocks)`; the identity if left out.
        obs_var, obs_intercept: what it adds to H and to d.
        state_intercept: c, `(states,)`.
        initial_cov: `(states, states)`. Left out, the states that are not diffuse start stationary.
        initial_mean: `(states,)`, which goes with `initial_cov`. Left out, it is zero.

    Example:
        >>> jssm.Block(transition=[[1, 1], [0, 1]], design=[1, 0], state_cov=np.eye(2)).obs_var
        0.0
    """

    transition: ArrayLike
    design: ArrayLike
    state_cov: ArrayLike
    selection: ArrayLike | None = None
    obs_var: ArrayLike = 0.0
    obs_intercept: ArrayLike = 0.0
    state_intercept: ArrayLike | None = None
    initial_cov: ArrayLike | None = None
    initial_mean: ArrayLike | None = None

    def checked(self, name: str, states: int) -> Block:
        """Return the block as arrays, having checked them against the number of states."""
        if not isinstance(self, Block):
            raise InputTypeError(f"{name}'s block must return a jssm.Block, got {self!r:.60}.")
        block = self._replace(selection=np.eye(states)) if self.selection is None else self
        arrays = {
            field: checks.real_array(f"{name}'s {field}", value)
            for field, value in block._asdict().items()
            if value is not None
        }
        shock_axis = arrays["selection"].shape[-1:]
        shapes = {
            "transition": (states, states),
            "design": (states,),
            "state_cov": (*shock_axis, *shock_axis),
            "selection": (states, *shock_axis),
        }
        for field, shape in shapes.items():
            if shape not in (arrays[field].shape, arrays[field].shape[1:]):
                raise InputError(
                    f"{name}'s {field} must have shape {shape}, or that after a time axis; "
                    f"got {arrays[field].shape}."
                )
        if arrays["design"].shape == (1, states):  # a row, as `System` takes it
            arrays["design"] = arrays["design"][0]
        return Block(**arrays)

    def varying(self) -> dict[str, Array]:
        """Return the arrays of a checked block that have a time axis."""
        arrays = {name: getattr(self, name) for name in _RANKS}
        return {name: x for name, x in arrays.items() if np.ndim(x) > _RANKS[name]}


class RealPole(NamedTuple):
    """The drift `rate (nilpotent - I)`. Its T has a closed form, as the series of exp(N x) ends."""

    rate: Array
    nilpotent: np.ndarray


def dtype_of(params: dict[str, Array], inputs: Inputs) -> np.dtype:
    """Return the dtype of a model's system: that of its parameters, or else of its inputs."""
    return float_type(params or inputs)


def block_diagonal(matrices: Sequence[Array | np.ndarray]) -> Array:
    """Put matrices along a diagonal. Any of them may have a leading time axis."""
    filled = [matrix for matrix in matrices if matrix.shape[-2:] != (0, 0)] or matrices[:1]
    if len(filled) == 1:
        return jnp.asarray(filled[0])
    time = jnp.broadcast_shapes(*(matrix.shape[:-2] for matrix in filled))
    ends = np.cumsum([matrix.shape[-1] for matrix in filled])
    rows = []
    for matrix, end in zip(filled, ends, strict=True):
        sides = (end - matrix.shape[-1], ends[-1] - end)
        padded = _library_for(matrix).pad(matrix, [(0, 0)] * (matrix.ndim - 1) + [sides])
        rows.append(_at_each_step(padded, time, rank=2))
    return jnp.asarray(_library_for(*rows).concatenate(rows, axis=-2))


def _end_to_end(vectors: Sequence[Array | np.ndarray]) -> Array:
    """Concatenate vectors. Any of them may have a leading time axis."""
    filled = [vector for vector in vectors if vector.shape[-1] > 0]
    time = jnp.broadcast_shapes(*(vector.shape[:-1] for vector in filled))
    parts = [_at_each_step(vector, time, rank=1) for vector in filled]
    return jnp.asarray(_library_for(*parts).concatenate(parts, axis=-1))


def _at_each_step(
    array: Array | np.ndarray, time: tuple[int, ...], rank: int
) -> Array | np.ndarray:
    """Give an array the time axis, if there is one."""
    return jnp.broadcast_to(array, time + array.shape[-rank:]) if time else array


def _library_for(*arrays: ArrayLike) -> ModuleType:
    """Return NumPy for constants, whose operations then need not be traced, and else JAX's."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def _in_type(value: ArrayLike, dtype: np.dtype) -> Array | np.ndarray:
    return _library_for(value).asarray(value, dtype)


def joined_transition(matrices: Sequence[Array | np.ndarray], dtype: np.dtype) -> Array:
    """Return the `block_diagonal` of some transitions, with a promise of its constant entries."""
    size = sum(matrix.shape[-1] for matrix in matrices)
    constants, first = np.zeros((size, size)), 0
    for matrix in matrices:
        own = slice(first, first + matrix.shape[-1])
        constants[own, own], first = constants_of(matrix), own.stop
    return promise(block_diagonal([_in_type(matrix, dtype) for matrix in matrices]), constants)


def join(blocks: list[Block], diffuse_sizes: list[int], dtype: np.dtype) -> System:
    """Return the system whose output is the sum of the blocks' outputs."""
    if not any(np.shape(block.design)[-1] for block in blocks):
        # The model is noise alone. The kernels need a state, so it gets one that does nothing.
        zero = np.zeros((1, 1))
        blocks = [*blocks, Block(transition=zero, design=zero[0], state_cov=zero, selection=zero)]
        diffuse_sizes = [*diffuse_sizes, 0]
    sizes = [np.shape(block.design)[-1] for block in blocks]

    def of_each(field: str, rank: int = 2) -> list[Array | np.ndarray]:
        """Return one array of each block, or zeros where a block leaves it out."""
        values = [getattr(block, field) for block in blocks]
        return [
            _in_type(np.zeros((size,) * rank) if value is None else value, dtype)
            for value, size in zip(values, sizes, strict=True)
        ]

    def end_to_end(field: str) -> Array:
        return _end_to_end(of_each(field, rank=1))

    def total(field: str) -> Array:
        return jnp.asarray(functools.reduce(operator.add, of_each(field, rank=0)))

    diffuse = np.concatenate(
        [np.arange(size) < count for size, count in zip(sizes, diffuse_sizes, strict=True)]
    )
    stationary = ~diffuse & np.repeat([block.initial_cov is None for block in blocks], sizes)
    has_mean = any(block.initial_mean is not None for block in blocks)
    transitions: list[PyTree] = [block.transition for block in blocks]
    designs: list[PyTree] = [block.design for block in blocks]
    constant_design = np.concatenate([constants_of(design, rank=1) for design in designs])
    return System(
        transition=joined_transition(transitions, dtype),
        design=promise(end_to_end("design")[..., None, :], constant_design[None]),
        selection=block_diagonal(of_each("selection")),
        state_cov=block_diagonal(of_each("state_cov")),
        obs_cov=total("obs_var")[..., None, None],
        state_intercept=end_to_end("state_intercept"),
        obs_intercept=total("obs_intercept")[..., None],
        initial=Initial(
            mean=end_to_end("initial_mean") if has_mean else None,
            cov=block_diagonal(of_each("initial_cov")),
            diffuse=diffuse,
            stationary=stationary if stationary.any() else None,
        ),
    )
