"""Running compiled functions over many series: in chunks of one shape, on all cores."""

import collections
import concurrent.futures
import contextlib
import functools
import os
import pickle
import sys
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jssm.batch import devices
from jssm.batch.programs import program
from jssm.kalman.native import library
from jssm.kalman.timeline import index_tree
from jssm.typing import PyTree, Tree

_Task = TypeVar("_Task")

# How many blocks an executor is given at a time, and how many workers it is assumed to have.
_IN_FLIGHT, _REMOTE_WORKERS = 256, 8


class Settings(NamedTuple):
    """How a batch is run, as in `jssm.fit`."""

    dtype: np.dtype = np.dtype(np.float64)
    progress: bool | None = None
    executor: concurrent.futures.Executor | None = None

    def afterwards(self) -> "Settings":
        """Return the settings for work that follows a fit: local, with a bar only if it is long."""
        return self._replace(progress=self.progress and None, executor=None)


class Task(NamedTuple):
    """Series of one padded length, to be run in chunks of one width."""

    rows: np.ndarray
    length: int
    width: int


def tasks(buckets: Iterable[tuple[int, np.ndarray]], numbers: Callable[[int], int]) -> list[Task]:
    """Cut groups of series into single chunks, given the floats that a padded length needs."""
    widths = [(length, rows, devices.width(len(rows), numbers(length))) for length, rows in buckets]
    return [Task(part, n, width) for n, rows, width in widths for part in split(rows, width)]


@program(static=3)
def each(
    function: Callable[..., PyTree], model: Hashable, static: tuple[Hashable, ...], *arrays: PyTree
) -> PyTree:
    """Return `function(model, *arrays, *static)` for each series of a chunk."""
    return devices.over_series(lambda *one: function(model, *one, *static))(*arrays)


def cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def put(tree: PyTree, index: np.ndarray | tuple[np.ndarray, ...], values: PyTree) -> None:
    """Assign to every array of a pytree along its first axis."""
    for target, source in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        target[index] = source


def stored(results: Tree | None, count: int, rows: np.ndarray, part: Tree) -> Tree:
    """Put some series' results among those of all `count`, which the first call allocates."""
    results = index_tree(part, np.zeros(count, int)) if results is None else results
    put(results, rows, part)
    return results


def call(
    function: Callable[..., PyTree], arguments: PyTree, index: np.ndarray, size: int
) -> PyTree:
    """Apply a vmapped function to the items `index`, repeated to fill a chunk of `size`."""
    result = function(*index_tree(arguments, np.resize(index, size)))
    return jax.tree.map(lambda x: np.asarray(x)[: len(index)], result)


def call_all(function: Callable[..., PyTree], arguments: PyTree, size: int) -> PyTree:
    """Apply a vmapped function to all items, a chunk at a time."""
    index = np.arange(len(jax.tree.leaves(arguments)[0]))
    parts = [call(function, arguments, chunk, size) for chunk in split(index, size)]
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)


def split(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Cut `rows` into pieces of at most `size`."""
    return [rows[i : i + size] for i in range(0, len(rows), size)]


def _on_backend(backend: str | None, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    with contextlib.nullcontext() if backend is None else library.backend(backend):
        return function(*arguments)


# Closures that are unpickled anew are unequal, and each block would compile again.
_unpickled = functools.lru_cache(maxsize=16)(pickle.loads)


def _call_pickled(code: bytes, arrays: dict[int, np.ndarray]) -> PyTree:
    function, structure, leaves = _unpickled(code)
    return function(*structure.unflatten(arrays.get(i, x) for i, x in enumerate(leaves)))


class Job:
    """One call's work: its precision, its threads and its progress bar."""

    def __init__(self, total: int, label: str, settings: Settings, unit: str = " series") -> None:
        self.dtype, progress, self.executor = settings
        self._precision = jax.enable_x64(self.dtype == np.float64)
        # One thread prepares an accelerator's next chunk while another waits for the last.
        self._threads = cores() if devices.local()[0].platform == "cpu" else 2
        self.workers = (
            self._threads if self.executor is None else max(_REMOTE_WORKERS, self._threads)
        )
        self._cancelled = threading.Event()
        self._lock = threading.Lock()
        self._bar = None
        terminal = sys.stderr is not None and sys.stderr.isatty()
        if progress or (progress is None and terminal):
            from tqdm import tqdm

            self._bar = tqdm(total=total, desc=label, unit=unit, delay=0 if progress else 2)

    def __enter__(self) -> "Job":
        self._precision.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._precision.__exit__(None, None, None)
        if self._bar is not None:
            self._bar.close()

    def report(self, finished: int) -> None:
        """Count finished series. A worker whose job was interrupted stops here."""
        if self._cancelled.is_set():
            raise concurrent.futures.CancelledError
        if self._bar is not None:
            with self._lock:
                self._bar.update(finished)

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
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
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

    def map(self, work: Callable[[_Task], PyTree], tasks: Sequence[_Task]) -> Iterator[PyTree]:
        """Yield the result of each task, in order.

        XLA does not spread operations this small over cores, so each core gets a thread.
        """
        device, backend = jax.default_device.value, library.forced.value

        def run(task: _Task) -> PyTree:
            # JAX's settings are local to a thread.
            precision = jax.enable_x64(self.dtype == np.float64)
            with precision, jax.default_device(device), library.forced(backend):
                return work(task)

        if len(tasks) <= 1:
            yield from map(run, tasks)
            return
        with concurrent.futures.ThreadPoolExecutor(self._threads) as pool:
            try:
                yield from pool.map(run, tasks)
            except BaseException:
                self._cancelled.set()
                raise
