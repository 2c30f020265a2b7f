"""Sending calls to a user's executor, whose workers may be other processes or machines."""

from __future__ import annotations

import collections
import contextlib
import functools
import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import jax
import numpy as np

from jssm.batch.transfers import Guard
from jssm.kalman.native import library
from jssm.typing import PyTree

# A function, and its arguments.
Call = tuple[Callable[..., PyTree], tuple[PyTree, ...]]

# The most calls that an executor is given at a time, which bounds the memory of their arguments.
_IN_FLIGHT = 256


def run(executor: Executor, calls: Iterable[Call], dtype: np.dtype) -> Iterator[PyTree]:
    """Yield the result of each call, in order. To retry a lost call is the executor's business."""
    settings = library.forced.value, dtype, Guard.current()
    pending: collections.deque[Future[PyTree]] = collections.deque()
    try:
        for call in calls:
            is_local = isinstance(executor, ThreadPoolExecutor)
            function, arguments = call if is_local else _portable(*call)
            pending.append(executor.submit(_with_settings, *settings, function, arguments))
            if len(pending) >= _IN_FLIGHT:
                yield result(pending.popleft())
        while pending:
            yield result(pending.popleft())
    finally:
        for future in pending:
            future.cancel()


def result(future: Future[PyTree]) -> PyTree:
    """Wait in short spells. Ctrl-C does not end a long one on Windows, or once polars is loaded."""
    while not future.done():
        with contextlib.suppress(TimeoutError):
            future.exception(0.1)
    return future.result()


def _with_settings(
    backend: str | None,
    dtype: np.dtype,
    guard: Guard,
    function: Callable[..., PyTree],
    arguments: tuple[PyTree, ...],
) -> PyTree:
    """Make a call on a worker, with the caller's back end, precision and transfer guard."""
    on_backend = contextlib.nullcontext() if backend is None else library.backend(backend)
    with on_backend, jax.enable_x64(dtype == np.float64), guard.applied():
        return function(*arguments)


def _portable(function: Callable[..., PyTree], arguments: tuple[PyTree, ...]) -> Call:
    """Return a call that plain pickle can send, even if it holds closures, as optax's do.

    The arrays travel apart from the code, so that the code is the same for every block.
    """
    import cloudpickle

    leaves, structure = jax.tree.flatten(arguments)
    arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, np.ndarray)}
    other_leaves = [None if i in arrays else leaf for i, leaf in enumerate(leaves)]
    code = cloudpickle.dumps((function, structure, other_leaves))
    return _call_pickled, (code, arrays)


# Closures that are unpickled anew are unequal, and each block would then compile again.
_unpickled = functools.lru_cache(maxsize=16)(pickle.loads)


def _call_pickled(code: bytes, arrays: dict[int, np.ndarray]) -> PyTree:
    function, structure, other_leaves = _unpickled(code)
    leaves = [arrays.get(i, leaf) for i, leaf in enumerate(other_leaves)]
    return function(*structure.unflatten(leaves))
