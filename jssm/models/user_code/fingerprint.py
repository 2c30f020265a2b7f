"""Telling apart what one function computes at different times.

Traced programs are cached by their model, and a function equals itself even after a global
variable that it reads has changed. Its jaxpr shows the change.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from typing import TypeGuard

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


def fingerprint(traced: ClosedJaxpr) -> str:
    """Return a digest of a traced function's operations, and of all the numbers that it holds."""
    digest = hashlib.sha256(str(traced.jaxpr).encode())
    for constant in _constants(traced):
        if isinstance(constant, jax.core.Tracer):
            continue
        if _is_random_key(constant):  # NumPy cannot hold one.
            with jax.core.eval_context():
                constant = jax.random.key_data(constant)
        digest.update(np.asarray(constant).tobytes())
    return digest.hexdigest()


def _is_random_key(value: object) -> TypeGuard[jax.Array]:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _constants(value: object) -> Iterator[object]:
    """Yield the constants of a jaxpr, and of those within it. Its text leaves arrays out."""
    if isinstance(value, tuple | list):
        for item in value:
            yield from _constants(item)
    elif isinstance(value, Literal):
        yield value.val
    elif isinstance(value, ClosedJaxpr | Jaxpr):
        yield from getattr(value, "consts", ())
        jaxpr = getattr(value, "jaxpr", value)
        for equation in jaxpr.eqns:
            yield from _constants([*equation.invars, *equation.params.values()])
        yield from _constants(jaxpr.outvars)
