"""Marking the stages of a step, whose results are stored and not computed again in each use."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jssm.typing import Tree


def at_once(arrays: Tree) -> Tree:
    """Return a pytree as it is, and mark that its arrays are found side by side, in one stage.

    In lanes on an accelerator, they then take one kernel. Outside lanes the mark has no effect.
    """
    return jax.tree.map(mark.bind, jax.tree.map(jnp.asarray, arrays))


# The identity. Marks that follow each other in a jaxpr make a stage. Unlike one barrier around all
# its arrays, they let JAX drop an array that nobody reads, and give no derivative to a constant.
mark = Primitive("jssm_mark")
mark.def_impl(lambda array: array)
mark.def_abstract_eval(lambda array: array)
mlir.register_lowering(mark, lambda _, array: [array])
batching.defvectorized(mark)
ad.deflinear(mark, lambda cotangent: [mark.bind(cotangent)])
