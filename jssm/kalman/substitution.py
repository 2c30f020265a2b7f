"""Using one formula for a value, and another where its derivatives are taken."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def _zero_primitive(name: str) -> Primitive:
    """Return a primitive that gives zeros like its operand, and has no derivative rule yet."""
    primitive = Primitive(name)
    primitive.def_impl(jnp.zeros_like)
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, mlir.lower_fun(jnp.zeros_like, multiple_results=False))
    batching.defvectorized(primitive)
    return primitive


def with_derivatives_of(value: Array, twin: Array) -> Array:
    """Return `value` with the derivatives, of every order, of `twin`.

    The two are equal but for rounding: one formula is the more accurate or the cheaper, and the
    other is smooth. Unless a derivative is taken, `twin` is never computed.
    """
    return lax.stop_gradient(value) + moving_zero.bind(twin)


# x - stop_gradient(x), but with a value that does not read x. This is no `custom_jvp`, because JAX
# drops those from a scan when it differentiates twice.
moving_zero = _zero_primitive("jssm_moving_zero")
ad.primitive_jvps[moving_zero] = lambda values, tangents: (moving_zero.bind(*values), tangents[0])


def moving_from_second_order(twin: Array) -> Array:
    """Return a zero that a first derivative takes for a constant.

    Any further derivative sees it move as `twin` does. That is exact for an input in which the
    function's slope is always zero, and it spares a gradient all the work of `twin`.
    """
    return _late_zero.bind(twin)


_late_zero = _zero_primitive("jssm_late_zero")
ad.primitive_jvps[_late_zero] = lambda values, _: (
    moving_zero.bind(*values),
    ad.Zero(jax.typeof(values[0]).to_tangent_aval()),
)


def is_differentiated(array: Array) -> Array:
    """Tell whether a derivative in an array is being taken.

    It may only choose between formulas of the same value, one of which lacks that derivative.
    """
    return _one_if_moving.bind(array.sum()) > 0


_one_if_moving = _zero_primitive("jssm_one_if_moving")
ad.primitive_jvps[_one_if_moving] = lambda values, _: (
    jnp.ones_like(values[0]),
    ad.Zero(jax.typeof(values[0]).to_tangent_aval()),
)
