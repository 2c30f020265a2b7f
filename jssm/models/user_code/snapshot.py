"""A user's function as it computes at one moment, in a form that can key compiled programs.

A function will not do as such a key. It equals itself even after a global variable that it reads
has changed, and two closures differ even if they compute the same.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import numpy as np

from jssm.models.user_code.fingerprint import fingerprint
from jssm.typing import PyTree


class Snapshot:
    """A differentiable function, traced once. Two are equal if they compute the same.

    Args:
        shapes: its arguments, with a `jax.ShapeDtypeStruct` for each array.
    """

    def __init__(self, function: Callable[..., PyTree], *shapes: PyTree) -> None:
        self._function, self._shapes = function, shapes
        # JAX keeps the trace of a function that it has met, so it is given a new one.
        trace = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)
        traced, self.result_shapes = trace(*shapes)
        self._jaxpr = traced.jaxpr
        # The user may later write into a NumPy array that the function read.
        self._constants = [x if isinstance(x, jax.Array) else np.array(x) for x in traced.consts]
        # The derivative also shows any rules of the user's own, which the function's jaxpr hides.
        derivative = jax.make_jaxpr(self._with_derivative)(*shapes)
        self._key = fingerprint(derivative), jax.tree.structure((shapes, self.result_shapes))

    def __call__(self, *arguments: PyTree) -> PyTree:
        results = jax.core.eval_jaxpr(self._jaxpr, self._constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.result_shapes), results)

    def _with_derivative(self, *arguments: PyTree) -> PyTree:
        result, pull_back = jax.vjp(self, *arguments)
        return result, pull_back(result)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and vars(other)["_key"] == self._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[type[Snapshot], tuple[PyTree, ...]]:
        """Have another process trace the function itself, since a jaxpr cannot be pickled."""
        return Snapshot, (self._function, *self._shapes)
