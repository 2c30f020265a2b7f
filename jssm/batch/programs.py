"""The compiled programs that the host calls, in a cache of bounded size.

Each program holds memory maps, of which Linux allows a process 65,530, and `jax.jit` keeps every
shape that it has met. So each shape gets a jit of its own here, and the least recently used are
released. The caches of the user's own JAX code are never touched.
"""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import jax
import numpy as np

from jssm.kalman.linalg import precise
from jssm.kalman.native import library
from jssm.typing import PyTree

_Result = TypeVar("_Result")

# A program holds about 100 maps, and `auto` needs 35 programs for each bucket of lengths.
_MOST_PROGRAMS = 160
# XLA's newer code generator in jaxlib 0.10 takes twice as long over a program, for no gain.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}

_cache: collections.OrderedDict[Hashable, jax.stages.Wrapped] = collections.OrderedDict()
_lock = threading.Lock()


class Program(Generic[_Result]):
    """A function to jit, whose first `static` arguments are hashable and the rest arrays."""

    def __init__(self, function: Callable[..., _Result], static: int) -> None:
        self.__name__, self._function, self._static = function.__name__, precise(function), static

    def __call__(self, *arguments: PyTree) -> _Result:
        return self._jitted(arguments)(*arguments[self._static :])

    def trace(self, *arguments: PyTree) -> jax.stages.Traced:
        """Return the program for these arguments, not yet compiled."""
        return self._jitted(arguments).trace(*arguments[self._static :])

    def zeros(self, *arguments: PyTree) -> _Result:
        """Return zeros in the shape of the result, without compiling."""
        shapes = self.trace(*arguments).out_info
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)

    def is_known(self, *arguments: PyTree) -> bool:
        """Tell whether the cache holds the program for these arguments."""
        return self._key(arguments) in _cache

    def _key(self, arguments: tuple[PyTree, ...]) -> Hashable:
        leaves, structure = jax.tree.flatten(arguments[self._static :])
        shapes = tuple((x.shape, x.dtype) for x in leaves)
        return self, arguments[: self._static], structure, shapes, library.current()

    def _jitted(self, arguments: tuple[PyTree, ...]) -> jax.stages.Wrapped:
        key = self._key(arguments)
        with _lock:
            if (jitted := _cache.pop(key, None)) is None:
                bound = functools.partial(self._function, *arguments[: self._static])
                jitted = jax.jit(bound, compiler_options=_OPTIONS)
            _cache[key] = jitted
            if len(_cache) > _MOST_PROGRAMS:
                _cache.popitem(last=False)[1].clear_cache()  # type: ignore[attr-defined]
        return jitted


def program(static: int) -> Callable[[Callable[..., _Result]], Program[_Result]]:
    """Make a `Program` of a function."""
    return functools.partial(Program, static=static)
