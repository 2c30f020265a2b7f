"""The programs that XLA has compiled, in a cache of bounded size.

Each program holds memory maps, of which Linux allows a process 65,530, and `jax.jit` keeps every
shape that it has met. So each shape gets a jit of its own here, and the least recently used are
released. The caches of the user's own JAX code are never touched.
"""

from __future__ import annotations

import collections
import contextlib
import functools
import operator
import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import jax
import numpy as np

from jssm.batch import devices, forks, heap, transfers
from jssm.kalman import inlining
from jssm.kalman.linalg import precise
from jssm.kalman.native import library
from jssm.typing import PyTree

_Result = TypeVar("_Result")

# A program holds about 100 maps, and on the scan `auto` needs 35 for each bucket of lengths.
_MOST_PROGRAMS = {"scan": 112, "native": 32}
_COMPILER_OPTIONS = {}
if jax.__version_info__ < (0, 11):
    # In jaxlib 0.10, XLA's newer code generator takes twice as long over a program, for no gain.
    _COMPILER_OPTIONS["xla_cpu_use_fusion_emitters"] = False


class Cache(Generic[_Result]):
    """The `size` values that were used last. Only one thread at a time makes a new one.

    `release` is called with each value that drops out.
    """

    def __init__(self, size: int, release: Callable[[_Result], object] | None = None) -> None:
        self.size = size
        self._release = release
        self._lock = threading.RLock()
        self._values: collections.OrderedDict[Hashable, _Result] = collections.OrderedDict()

    def __contains__(self, key: Hashable) -> bool:
        return key in self._values

    def get(self, key: Hashable, make: Callable[[], _Result]) -> _Result:
        """Return the value for a key, calling `make` if the cache lacks it."""
        with self._lock:
            if key not in self._values:
                self._values[key] = make()
            self._values.move_to_end(key)
            while len(self._values) > self.size:
                self._drop_oldest()
                heap.hand_back_free_pages()
            return self._values[key]

    def _drop_oldest(self) -> None:
        _, oldest = self._values.popitem(last=False)
        if self._release is not None:
            self._release(oldest)


_caches: dict[str, Cache[jax.stages.Wrapped]] = {
    backend: Cache(size, operator.methodcaller("clear_cache"))
    for backend, size in _MOST_PROGRAMS.items()
}


class Program(Generic[_Result]):
    """A function to jit, whose first `static` arguments are hashable and the rest arrays.

    NumPy's arrays among them go whole to every device. `donated` counts from the first array
    argument, and names those whose memory the results take over.
    """

    def __init__(
        self, function: Callable[..., _Result], static: int, donated: tuple[int, ...] = ()
    ) -> None:
        self.__name__ = function.__name__
        self._function = precise(function)
        self._static, self._donated = static, donated

    def __call__(self, *arguments: PyTree) -> _Result:
        forks.require_threads()
        jitted, arrays = self._jitted(arguments), arguments[self._static :]
        if devices.is_host():
            # No array leaves the host, and to hand each over explicitly would only cost time.
            with jax.transfer_guard_host_to_device("allow"):
                return jitted(*arrays)
        return jitted(*jax.tree.map(_on_devices, arrays))

    def trace(self, *arguments: PyTree) -> jax.stages.Traced:
        """Return the program for these arguments, not yet compiled."""
        return self._jitted(arguments).trace(*arguments[self._static :])

    def compile(self, *arguments: PyTree) -> jax.stages.Compiled:
        """Return the program for these arguments or their shapes. Later calls use the same one."""
        forks.require_threads()
        return self.trace(*arguments).lower().compile()

    def is_known(self, *arguments: PyTree) -> bool:
        """Tell whether the cache holds the program for these arguments."""
        return self._key(arguments) in _caches[library.current()]

    def _traced(self, *arguments: PyTree) -> _Result:
        with without_nested_jit():
            return self._function(*arguments)

    def _key(self, arguments: tuple[PyTree, ...]) -> Hashable:
        leaves, structure = jax.tree.flatten(arguments[self._static :])
        shapes = tuple((x.shape, x.dtype) for x in leaves)
        return self, arguments[: self._static], structure, shapes, tuple(devices.local())

    def _jitted(self, arguments: tuple[PyTree, ...]) -> jax.stages.Wrapped:
        def make() -> jax.stages.Wrapped:
            bound = functools.partial(self._traced, *arguments[: self._static])
            return jax.jit(bound, donate_argnums=self._donated, compiler_options=_COMPILER_OPTIONS)

        return _caches[library.current()].get(self._key(arguments), make)


def without_nested_jit() -> contextlib.AbstractContextManager[None]:
    """Return the context in which to trace a work, so that JAX keeps no part of that trace.

    The scan's programs keep their jits, since they call the same long functions several times.
    """
    return inlining.inlined() if devices.backend() == "native" else contextlib.nullcontext()


def _on_devices(array: PyTree) -> PyTree:
    return transfers.replicated(array) if isinstance(array, np.ndarray | np.generic) else array


def program(
    static: int, donated: tuple[int, ...] = ()
) -> Callable[[Callable[..., _Result]], Program[_Result]]:
    """Return a decorator that makes a `Program` of a function."""
    return functools.partial(Program, static=static, donated=donated)
