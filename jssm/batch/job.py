"""One call's work on a batch: its precision, its threads or executor, and its progress bar."""

from __future__ import annotations

import collections
import concurrent.futures
import copy
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np

from jssm.batch import devices, executors, forks, transfers
from jssm.errors import InputTypeError
from jssm.kalman.native import library
from jssm.progress import Bar
from jssm.typing import PyTree

_Task = TypeVar("_Task")

# An executor does not say how many workers it has, so it is taken to have at least these.
_REMOTE_WORKERS = 8


class Settings(NamedTuple):
    """How a batch is run, as in `jssm.fit`."""

    dtype: np.dtype = np.dtype(np.float64)
    progress: bool | None = None
    executor: concurrent.futures.Executor | None = None

    def afterwards(self) -> Settings:
        """Return the settings for work that follows a fit.

        A bar that was asked for is the fit's own. Later work shows one only if it takes long.
        """
        return self._replace(progress=None) if self.progress else self

    def with_executor(self, executor: concurrent.futures.Executor | None) -> Settings:
        """Return the settings with the executor that a user gave."""
        if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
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


class Job:
    """One call's work, within a `with` block. Leaving the block stops the job's threads.

    Attributes:
        dtype: the precision, to which JAX is set within the block.
        executor: the user's, if blocks of series are to go there.
        workers: how many blocks can run at once.
    """

    def __init__(self, total: int, label: str, settings: Settings, unit: str = " series") -> None:
        forks.note_start()
        self.dtype, self.executor = settings.dtype, settings.executor
        self._precision = jax.enable_x64(self.dtype == np.float64)
        self._threads = self.workers = cores()
        if devices.are_accelerators():
            # One thread prepares the next block, while the other's has the devices to itself.
            self._threads, self.workers = 2, 1
        if self.executor is not None:
            self.workers = max(_REMOTE_WORKERS, self._threads)
        self._cancelled = threading.Event()
        self._bar = Bar(label, total, unit, settings.progress)

    def __enter__(self) -> Self:
        self._precision.__enter__()
        self._bar.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._cancelled.set()
        self._precision.__exit__(None, None, None)
        self._bar.__exit__()

    def report(self, finished: int) -> None:
        """Count finished series. A thread whose job was interrupted stops here."""
        if self._cancelled.is_set():
            raise concurrent.futures.CancelledError
        self._bar.advance(finished)

    def reopen(self, count: int) -> None:
        """Take back the count of some finished series, which are to be worked on again."""
        self._bar.advance(-count)

    def uncounted(self) -> Job:
        """Return the same job for a side task, whose series the bar does not count."""
        side = copy.copy(self)
        side._bar = Bar("", wanted=False)  # noqa: SLF001
        return side

    def map(
        self, work: Callable[[_Task], PyTree], tasks: Sequence[_Task], holds_python: bool = False
    ) -> Iterator[PyTree]:
        """Yield the result of each task in order, from the job's own threads.

        XLA does not spread operations this small over cores, so each core gets a thread. Work that
        `holds_python`, in NumPy, gets a single thread, since more would only wait for the lock.
        The caller does nothing but wait, so Ctrl-C reaches it at once, and the threads stop at
        their next report.
        """
        device, backend = jax.default_device.value, library.forced.value
        guard = transfers.Guard.current()

        def run(task: _Task) -> PyTree:
            # JAX's settings are local to a thread.
            precision = jax.enable_x64(self.dtype == np.float64)
            with precision, jax.default_device(device), library.forced(backend), guard.applied():
                return work(task)

        threads = concurrent.futures.ThreadPoolExecutor(
            1 if holds_python else self._threads, "jssm"
        )
        try:
            pending = collections.deque(threads.submit(run, task) for task in tasks)
            while pending:
                yield executors.result(pending.popleft())
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
