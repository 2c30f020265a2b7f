"""Taking a value from one formula, and its derivatives from another."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def with_derivatives_of(value: Array, twin: Array) -> Array:
    """Return `value` with the derivatives, of every order, of `twin`.

    The two are equal but for rounding: one formula is the more accurate or the cheaper, and the
    other is smooth. Unless a derivative is taken, `twin` is never computed.
    """
    return lax.stop_gradient(value) + moving_zero.bind(twin)


# x - stop_gradient(x), but with a value that does not read x. This is no `custom_jvp`, because JAX
# drops those from a scan when it differentiates twice.
moving_zero = Primitive("jssm_moving_zero")
moving_zero.def_impl(jnp.zeros_like)
moving_zero.def_abstract_eval(lambda x: x)
mlir.register_lowering(moving_zero, mlir.lower_fun(jnp.zeros_like, multiple_results=False))
batching.defvectorized(moving_zero)
ad.primitive_jvps[moving_zero] = lambda values, tangents: (moving_zero.bind(*values), tangents[0])
