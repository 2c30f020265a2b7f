"""Tracing a function with no jit inside it, which is quicker and leaves nothing behind.

Most functions of `jax.numpy` are jitted. For each new shape, JAX traces such a function apart,
copies that trace into the caller's, and keeps it as long as the process lives. `jax.disable_jit`
spares all three. But it also unrolls loops, so `loops.py` and users' functions turn jit on again.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp

from jssm.typing import PyTree

_Result = TypeVar("_Result")

_MOST_SHARED = 32
# This tells `inlined` from a user's own `jax.disable_jit`, under which loops are to be unrolled.
_is_inlining = contextvars.ContextVar("is_inlining", default=False)


@contextlib.contextmanager
def _switched(is_on: bool) -> Iterator[None]:
    token = _is_inlining.set(is_on)
    try:
        with jax.disable_jit(is_on):
            yield
    finally:
        _is_inlining.reset(token)


def inlined() -> contextlib.AbstractContextManager[None]:
    """Return the context in which to make such a trace."""
    return _switched(True)


def suspended() -> contextlib.AbstractContextManager[None]:
    """Return a context in which JAX traces as it does outside of `inlined`."""
    return _switched(False) if _is_inlining.get() else contextlib.nullcontext()


def as_loop(
    loop: Callable[[Callable[..., PyTree]], _Result], body: Callable[..., PyTree]
) -> _Result:
    """Return `loop(body)`, which stays a loop while its body is inlined."""
    if not _is_inlining.get():
        return loop(body)
    with _switched(False):
        return loop(_switched(True)(body))


def shared(function: Callable[..., _Result], *static: Hashable) -> Callable[..., _Result]:
    """Return `function(*static, *arrays)` as a function of the arrays, to be traced only once.

    That is for a long function which several inlined traces call with arrays of the same shapes.
    """

    def call(*arrays: PyTree) -> _Result:
        if not _is_inlining.get():
            return function(*static, *arrays)
        shapes = tuple(map(jnp.shape, jax.tree.leaves(arrays)))
        with _switched(False):
            return _jitted(function, static, shapes)(*arrays)

    return call


@functools.lru_cache(maxsize=_MOST_SHARED)
def _jitted(
    function: Callable[..., PyTree], static: tuple[Hashable, ...], shapes: Hashable
) -> jax.stages.Wrapped:
    """Return a jit for some shapes alone. JAX forgets its trace when it drops out of this cache."""
    return jax.jit(_switched(True)(lambda *arrays: function(*static, *arrays)))
