"""JAX's operations on arrays that have one more axis, for the lanes, at their end.

`jax.vmap` would move that axis to the front in each of these.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn

Shape = tuple[int, ...]

_ELEMENTWISE = {
    *("abs", "add", "add_any", "div", "integer_pow", "log", "max", "min", "mul", "neg", "rsqrt"),
    *("sqrt", "square", "sub", "and", "not", "or", "eq", "ge", "gt", "le", "lt", "ne"),
    *("convert_element_type", "is_finite", "select_n", "stop_gradient", "jssm_moving_zero"),
    "jssm_late_zero",
}


class Value(NamedTuple):
    """An array of one series that all lanes share, or else that of each along a last axis."""

    array: Array
    has_lanes: bool

    def in_lanes(self, lanes: int, shape: Shape | None = None) -> Array:
        """Return the array with a last axis of lanes, and its own axes broadcast to a shape."""
        own_shape = jnp.shape(self.array)[: jnp.ndim(self.array) - self.has_lanes]
        shape = own_shape if shape is None else shape
        axes = [*range(len(own_shape)), *[len(shape)] * self.has_lanes]
        return lax.broadcast_in_dim(self.array, (*shape, lanes), axes)


def bind(equation: JaxprEqn, *operands: Array) -> list[Array]:
    """Return the results of an equation for other operands."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def apply(equation: JaxprEqn, operands: Sequence[Value], lanes: int) -> list[Array]:
    """Return the results of an equation in each lane."""
    name = equation.primitive.name
    shape = cast(ShapedArray, equation.outvars[0].aval).shape
    if name in _ELEMENTWISE and equation.params.get("sharding") is None:
        return bind(equation, *(operand.in_lanes(lanes, shape) for operand in operands))
    if name in _RULES and (result := _RULES[name](equation, operands, shape, lanes)) is not None:
        return [result]
    # JAX's own rules are right for all the rest, and most of them leave the lanes where they are.
    axes = [jnp.ndim(x.array) - 1 if x.has_lanes else None for x in operands]
    mapped = jax.vmap(functools.partial(bind, equation), tuple(axes), out_axes=-1)
    return mapped(*(operand.array for operand in operands))


def _broadcast(equation: JaxprEqn, operands: Sequence[Value], shape: Shape, lanes: int) -> Array:
    axes = (*equation.params["broadcast_dimensions"], len(shape))
    return lax.broadcast_in_dim(operands[0].array, (*shape, lanes), axes)


def _reshape(
    equation: JaxprEqn, operands: Sequence[Value], shape: Shape, lanes: int
) -> Array | None:
    if equation.params["dimensions"] is not None:
        return None
    return lax.reshape(operands[0].array, (*shape, lanes))


def _transpose(equation: JaxprEqn, operands: Sequence[Value], shape: Shape, lanes: int) -> Array:
    return lax.transpose(operands[0].array, (*equation.params["permutation"], len(shape)))


def _dynamic_slice(
    equation: JaxprEqn, operands: Sequence[Value], shape: Shape, lanes: int
) -> Array | None:
    whole, *starts = operands
    if not starts or any(start.has_lanes for start in starts):
        return None
    indices = [start.array for start in starts]
    indices.append(jnp.zeros_like(indices[0]))
    return lax.dynamic_slice(whole.array, indices, (*shape, lanes), allow_negative_indices=False)


# A rule gives None if it does not cover the equation.
_RULES: dict[str, Callable[[JaxprEqn, Sequence[Value], Shape, int], Array | None]] = {
    "broadcast_in_dim": _broadcast,
    "dynamic_slice": _dynamic_slice,
    "reshape": _reshape,
    "transpose": _transpose,
}
