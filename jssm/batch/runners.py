"""A function of one series, made ready for many: as a plan for NumPy, or compiled by XLA.

The choice rests on the size of the work alone, so the same call always gives the same digits.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import NamedTuple, Protocol

import jax
import numpy as np

from jssm import collector
from jssm.batch import chunks, devices
from jssm.batch.host.plan import Plan
from jssm.batch.host.support import UnsupportedError
from jssm.batch.host.translation import translate
from jssm.batch.job import Job
from jssm.batch.programs import Cache, program
from jssm.kalman.linalg import precise
from jssm.kalman.timeline import index_tree
from jssm.typing import PyTree

# Seconds: for one call of NumPy, for one element, and for XLA to compile a program.
_CALL, _ELEMENT, _COMPILATION = 1e-6, 6e-10, 1.5
# A chunk on the host has about this many elements at once, in at most so many lanes.
_ELEMENTS, _MOST_LANES = 2**20, 2048
_MOST_PLANS = 160
# A block for an executor works through about this many floats.
_BLOCK_NUMBERS = 2**24


class Work(NamedTuple):
    """`function(model, *arrays, *static)`, for the arrays of one series."""

    function: Callable[..., PyTree]
    model: Hashable
    static: tuple[Hashable, ...] = ()

    def __call__(self, *arrays: PyTree) -> PyTree:
        return self.function(self.model, *arrays, *self.static)


class Traced(NamedTuple):
    """What tracing a work showed."""

    plan: Plan | None  # None if NumPy cannot do it
    structure: PyTree  # of the result
    leaves: list[tuple[tuple[int, ...], np.dtype]]


class Store(Protocol):
    """A place where traces outlast the process."""

    def get(self, key: Hashable, make: Callable[[], Traced]) -> Traced: ...


store: Store | None = None  # The command sets one.
_traces: Cache[Traced] = Cache(_MOST_PLANS)


def _traced(work: Work, arguments: tuple[PyTree, ...]) -> Traced:
    leaves, structure = jax.tree.flatten(arguments)
    shapes, backend = tuple((x.shape[1:], x.dtype) for x in leaves), devices.backend()

    @collector.paused()
    def trace() -> Traced:
        one = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*shape) for shape in shapes])
        jaxpr, result = jax.make_jaxpr(precise(lambda x: work(*x)), return_shape=True)(one)
        try:
            plan = translate(jaxpr) if backend == "native" else None
        except UnsupportedError:
            plan = None
        return Traced(
            plan, jax.tree.structure(result), [(x.shape, x.dtype) for x in jaxpr.out_avals]
        )

    key = work, structure, shapes, backend
    return _traces.get(key, trace if store is None else functools.partial(store.get, key, trace))


def zeros(work: Work, *arguments: PyTree) -> PyTree:
    """Return zeros in the shape of the work's results for some series."""
    (_, structure, leaves), count = _traced(work, arguments), len(jax.tree.leaves(arguments)[0])
    return structure.unflatten(np.zeros((count, *shape), dtype) for shape, dtype in leaves)


@program(static=1)
def compiled(work: Work, *arguments: PyTree) -> PyTree:
    """Return a work's results for each series of a chunk."""
    return devices.over_series(work.__call__)(*arguments)


@functools.cache
def _keep_freed_memory() -> None:
    """Free one large block. glibc then stops handing each step's arrays back to the system."""
    np.empty(3 * _ELEMENTS)


def _on_host(traced: Traced, *arguments: PyTree) -> PyTree:
    assert traced.plan is not None
    _keep_freed_memory()
    given = [x.transpose(*range(1, x.ndim), 0).copy() for x in jax.tree.leaves(arguments)]
    with np.errstate(all="ignore"):
        results = traced.plan(*given)
    count = given[0].shape[-1]
    each = (x if x.shape[-1] == count else x.repeat(count, -1) for x in results)
    return traced.structure.unflatten(x.transpose(-1, *range(x.ndim - 1)) for x in each)


@dataclasses.dataclass(frozen=True)
class Runner:
    """Applies a work to chunks of at most `width` series, and at least `fewest`."""

    work: Work
    width: int
    fewest: int
    traced: Traced | None = None  # if it runs on the host

    @classmethod
    def of(
        cls, work: Work, arguments: tuple[PyTree, ...], width: int, count: int, repeats: float = 1
    ) -> "Runner":
        """Return the quicker way to run a work `repeats` times on each of `count` series.

        `arguments` are those of some of them, and `width` is that of XLA's chunks.
        """
        if devices.backend() == "native" and (plan := (traced := _traced(work, arguments)).plan):
            calls, elements, held = plan.cost
            lanes = max(width, min(int(_ELEMENTS / max(held, 1)) // 16 * 16, _MOST_LANES))
            seconds = calls * _CALL * -(-count // lanes) + elements * _ELEMENT * count
            if repeats * seconds < _COMPILATION:
                # NumPy sums a lone lane in another order, so one is not left alone by chance.
                return cls(work, lanes, min(count, 2), traced)
        return cls(work, width, width)

    @property
    def on_host(self) -> bool:
        """Whether NumPy does the work."""
        return self.traced is not None

    def is_ready(self, *arguments: PyTree) -> bool:
        """Tell whether a call would compile nothing."""
        return self.on_host or compiled.is_known(
            self.work, *index_tree(arguments, np.zeros(self.width, int))
        )

    def chunk(self, *arguments: PyTree) -> PyTree:
        """Return the results of one chunk."""
        return _on_host(self.traced, *arguments) if self.traced else compiled(self.work, *arguments)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return chunks.call_all(self.chunk, arguments, self.width, self.fewest)


def over_buckets(
    job: Job,
    work: Work,
    buckets: Iterable[tuple[int, np.ndarray]],
    arguments: Callable[[np.ndarray, int], tuple[PyTree, ...]],
    numbers: Callable[[int], int],
    unwanted: np.ndarray | None = None,
) -> Iterator[tuple[np.ndarray, int, PyTree]]:
    """Yield some rows, their padded length, and the work's results for them, until all are done.

    Args:
        buckets: each padded length, with its rows.
        arguments: gives those of the work, for some rows and their length.
        numbers: gives the floats that XLA needs for a series of some length.
        unwanted: a mask of the rows that may get zeros.
    """
    if job.executor is not None:
        yield from _submitted(job, work, buckets, arguments, numbers)
        return
    tasks: list[tuple[np.ndarray, int, Runner]] = []
    for length, rows in buckets:
        width = devices.width(len(rows), numbers(length))
        runner = Runner.of(work, arguments(rows[:1], length), width, len(rows))
        tasks += [(part, length, runner) for part in chunks.split(rows, runner.width)]

    def run(task: tuple[np.ndarray, int, Runner]) -> tuple[np.ndarray, int, PyTree]:
        rows, length, runner = task
        given, idle = arguments(rows, length), unwanted is not None and unwanted[rows].all()
        return rows, length, zeros(work, *given) if idle else runner(*given)

    for result in job.map(run, tasks, all(runner.on_host for *_, runner in tasks)):
        yield result
        job.report(len(result[0]))


def _submitted(
    job: Job,
    work: Work,
    buckets: Iterable[tuple[int, np.ndarray]],
    arguments: Callable[[np.ndarray, int], tuple[PyTree, ...]],
    numbers: Callable[[int], int],
) -> Iterator[tuple[np.ndarray, int, PyTree]]:
    """Do as `over_buckets` does, in blocks on the job's executor."""
    blocks = []
    for length, rows in buckets:
        share = min(-(-len(rows) // job.workers), _BLOCK_NUMBERS // numbers(length))
        size = max(share, devices.width(len(rows), numbers(length)))
        blocks += [(part, length, len(rows)) for part in chunks.split(rows, size)]
    calls = ((work, arguments(rows, n), numbers(n), total, job.dtype) for rows, n, total in blocks)
    for (rows, length, _), result in zip(blocks, job.submit(_run_block, calls), strict=True):
        yield rows, length, result
        job.report(len(rows))


def _run_block(
    work: Work, arguments: tuple[PyTree, ...], numbers: int, total: int, dtype: np.dtype
) -> PyTree:
    with jax.enable_x64(dtype == np.float64):
        return Runner.of(work, arguments, devices.width(total, numbers), total)(*arguments)
