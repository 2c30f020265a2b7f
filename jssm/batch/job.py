"""One call's work on a batch: its precision, its threads or executor, and its progress bar."""

import collections
import concurrent.futures
import contextlib
import functools
import os
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jssm.batch import devices, forks
from jssm.errors import InputTypeError
from jssm.kalman.native import library
from jssm.progress import Bar
from jssm.typing import PyTree

_Task = TypeVar("_Task")

# How many blocks an executor is given at a time, and how many workers it is assumed to have.
_IN_FLIGHT, _REMOTE_WORKERS = 256, 8


class Settings(NamedTuple):
    """How a batch is run, as in `jssm.fit`."""

    dtype: np.dtype = np.dtype(np.float64)
    progress: bool | None = None
    executor: concurrent.futures.Executor | None = None

    def afterwards(self) -> "Settings":
        """Return the settings for work that follows a fit: with a bar only if it is long."""
        return self._replace(progress=self.progress and None)

    def with_executor(self, executor: concurrent.futures.Executor | None) -> "Settings":
        """Return the settings with the executor that a user gave."""
        if executor is not None and not hasattr(executor, "submit"):
            raise InputTypeError(
                "executor must be a concurrent.futures executor, such as a ProcessPoolExecutor "
                f'with the "spawn" context; got {executor!r}.'
            )
        forks.refuse_forking(executor)
        return self._replace(executor=executor)


def cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _on_backend(backend: str | None, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    with contextlib.nullcontext() if backend is None else library.backend(backend):
        return function(*arguments)


# Closures that are unpickled anew are unequal, and each block would compile again.
_unpickled = functools.lru_cache(maxsize=16)(pickle.loads)


def _call_pickled(code: bytes, arrays: dict[int, np.ndarray]) -> PyTree:
    function, structure, leaves = _unpickled(code)
    return function(*structure.unflatten(arrays.get(i, x) for i, x in enumerate(leaves)))


def _result(future: concurrent.futures.Future[PyTree]) -> PyTree:
    """Wait in short spells. Ctrl-C does not end a long one on Windows, or once polars is loaded."""
    while not future.done():
        with contextlib.suppress(TimeoutError):
            future.exception(0.1)
    return future.result()


class Job:
    """One call's work: its precision, its threads and its progress bar."""

    def __init__(self, total: int, label: str, settings: Settings, unit: str = " series") -> None:
        self.dtype, progress, self.executor = settings
        self._precision = jax.enable_x64(self.dtype == np.float64)
        # One thread prepares an accelerator's next chunk while another waits for the last.
        self._threads = cores() if devices.local()[0].platform == "cpu" else 2
        forks.note_start()
        self.workers = (
            self._threads if self.executor is None else max(_REMOTE_WORKERS, self._threads)
        )
        self._cancelled = threading.Event()
        self._bar = Bar(label, total, unit, progress)

    def __enter__(self) -> "Job":
        self._precision.__enter__()
        self._bar.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._cancelled.set()
        self._precision.__exit__(None, None, None)
        self._bar.__exit__()

    def report(self, finished: int) -> None:
        """Count finished series. A worker whose job was interrupted stops here."""
        if self._cancelled.is_set():
            raise concurrent.futures.CancelledError
        self._bar.advance(finished)

    def submit(
        self, function: Callable[..., PyTree], calls: Iterable[tuple[PyTree, ...]]
    ) -> Iterator[PyTree]:
        """Yield the executor's result for each call, in order. Retrying is the executor's job."""
        assert self.executor is not None
        pending: collections.deque[concurrent.futures.Future[PyTree]] = collections.deque()
        try:
            for arguments in calls:
                pending.append(
                    self.executor.submit(
                        _on_backend, library.forced.value, *self._portable(function, arguments)
                    )
                )
                if len(pending) >= _IN_FLIGHT:
                    yield _result(pending.popleft())
            while pending:
                yield _result(pending.popleft())
        finally:
            for future in pending:
                future.cancel()

    def _portable(self, function: Callable[..., PyTree], arguments: PyTree) -> tuple[PyTree, ...]:
        """Return a call that plain pickle can send, though it holds closures, as optax's do."""
        if isinstance(self.executor, concurrent.futures.ThreadPoolExecutor):
            return function, *arguments
        import cloudpickle

        leaves, structure = jax.tree.flatten(arguments)
        arrays = {i: x for i, x in enumerate(leaves) if isinstance(x, np.ndarray)}
        code = function, structure, [None if i in arrays else x for i, x in enumerate(leaves)]
        return _call_pickled, cloudpickle.dumps(code), arrays

    def map(
        self, work: Callable[[_Task], PyTree], tasks: Sequence[_Task], on_host: bool = False
    ) -> Iterator[PyTree]:
        """Yield the result of each task, in order.

        XLA does not spread operations this small over cores, so each core gets a thread.
        Work `on_host` gets one in all, since more would only pass Python's lock to and fro. The
        caller just waits, so Ctrl-C reaches it at once; the threads stop at their next report.
        """
        device, backend = jax.default_device.value, library.forced.value

        def run(task: _Task) -> PyTree:
            # JAX's settings are local to a thread.
            precision = jax.enable_x64(self.dtype == np.float64)
            with precision, jax.default_device(device), library.forced(backend):
                return work(task)

        pool = concurrent.futures.ThreadPoolExecutor(1 if on_host else self._threads, "jssm")
        try:
            pending = collections.deque(pool.submit(run, task) for task in tasks)
            while pending:
                yield _result(pending.popleft())
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
