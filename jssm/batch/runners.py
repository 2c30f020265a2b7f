"""A function of one series, made ready for many: as a plan for NumPy, or compiled by XLA.

The choice rests on the size of the work alone, so the same call always gives the same digits.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple, Protocol

import jax
import numpy as np

from jssm import collector
from jssm.batch import chunks, devices, heap, shortage, transfers
from jssm.batch.host.plan import Plan
from jssm.batch.host.support import UnsupportedError
from jssm.batch.host.translation import translate
from jssm.batch.programs import Cache, program, without_nested_jit
from jssm.kalman.linalg import precise
from jssm.kalman.timeline import index_tree
from jssm.typing import PyTree

# Seconds: for one call of NumPy, for one element, and for XLA to compile a program.
_CALL, _ELEMENT, _COMPILATION = 1e-6, 6e-10, 1.5
# A chunk in NumPy holds about this many elements at once, and at most this many series.
_ELEMENTS, _WIDEST = 2**20, 2048
# It may be this much wider to take all series, since a second chunk repeats every call of NumPy.
_STRETCH = 1.5
# Its width is otherwise a multiple of this, which fills the native kernel's vector lanes.
_WIDTH_STEP = 16
_MOST_PLANS = 160
_KEPT_BYTES = 24 * _ELEMENTS  # three times the float64 of a chunk


class Work(NamedTuple):
    """`function(subject, *arrays, *static)`, for the arrays of one series.

    Attributes:
        subject: the model, problem or estimator that the function is about.
    """

    function: Callable[..., PyTree]
    subject: Hashable
    static: tuple[Hashable, ...] = ()

    def __call__(self, *arrays: PyTree) -> PyTree:
        return self.function(self.subject, *arrays, *self.static)


class Traced(NamedTuple):
    """What tracing a work showed."""

    plan: Plan | None  # None if NumPy cannot do it
    structure: PyTree  # of the result
    leaves: list[tuple[tuple[int, ...], np.dtype]]  # the shape and type of each, for one series


class Store(Protocol):
    """A place where traces outlast the process."""

    def get(self, key: Hashable, make: Callable[[], Traced]) -> Traced: ...


store: Store | None = None  # The command sets one.
_traces: Cache[Traced] = Cache(_MOST_PLANS)


def _traced(work: Work, arguments: tuple[PyTree, ...]) -> Traced:
    """Trace a work for one of these series, or find that trace in a cache."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves)
    backend = devices.backend()

    @collector.paused()
    def trace() -> Traced:
        one = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*shape) for shape in shapes])
        function = precise(lambda x: work(*x))
        with without_nested_jit():
            jaxpr, result = jax.make_jaxpr(function, return_shape=True)(one)
        try:
            plan = translate(jaxpr) if backend == "native" else None
        except UnsupportedError:
            plan = None
        result_shapes = [(aval.shape, aval.dtype) for aval in jaxpr.out_avals]
        return Traced(plan, jax.tree.structure(result), result_shapes)

    key = work, structure, shapes, backend
    if store is None:
        return _traces.get(key, trace)
    return _traces.get(key, functools.partial(store.get, key, trace))


def zeros(work: Work, *arguments: PyTree) -> PyTree:
    """Return zeros in the shape of the work's results for some series."""
    traced, count = _traced(work, arguments), chunks.count_of(arguments)
    leaves = [np.zeros((count, *shape), dtype) for shape, dtype in traced.leaves]
    return traced.structure.unflatten(leaves)


@program(static=1)
def compiled(work: Work, *arguments: PyTree) -> PyTree:
    """Return a work's results for each series of a chunk."""
    return devices.on_each(jax.vmap(work.__call__))(*arguments)


def _on_host(traced: Traced, *arguments: PyTree) -> PyTree:
    """Run a plan, which wants the series on the last axis of every array."""
    assert traced.plan is not None
    heap.keep_freed_blocks(_KEPT_BYTES)
    views = [x.transpose(*range(1, x.ndim), 0) for x in jax.tree.leaves(arguments)]
    inputs = [x.copy() if read else x for x, read in zip(views, traced.plan.is_read, strict=True)]
    with np.errstate(all="ignore"):
        outputs = traced.plan(*inputs)
    count, leaves = inputs[0].shape[-1], []
    for output in outputs:
        # A result that is the same for all series comes only once.
        each = output if output.shape[-1] == count else output.repeat(count, -1)
        leaves.append(each.transpose(-1, *range(each.ndim - 1)))
    return traced.structure.unflatten(leaves)


@dataclasses.dataclass(frozen=True)
class Runner:
    """Applies a work to chunks of at most `width` series, and at least `fewest`."""

    work: Work
    width: int
    fewest: int
    traced: Traced | None = None  # if NumPy does the work
    needs_one_chunk: bool = False  # for all the series that NumPy was chosen for

    @classmethod
    def of(
        cls, work: Work, arguments: tuple[PyTree, ...], width: int, count: int, repeats: float = 1
    ) -> Runner:
        """Return the quicker way to run a work `repeats` times on each of `count` series.

        That is NumPy if it would be done before XLA had compiled the work. `arguments` are those
        of some of the series, and `width` is that of XLA's chunks on each device.
        """
        width *= len(devices.local())
        by_xla = cls(work, width, fewest=width)
        if devices.backend() != "native":
            return by_xla
        traced = _traced(work, arguments)
        if traced.plan is None:
            return by_xla
        calls, elements, elements_at_once, _ = traced.plan.cost
        affordable = int(_ELEMENTS / max(elements_at_once, 1)) // _WIDTH_STEP * _WIDTH_STEP
        host_width = max(width, min(affordable, _WIDEST))
        if host_width < count <= _STRETCH * host_width:
            host_width = count
        seconds = calls * _CALL * math.ceil(count / host_width) + elements * _ELEMENT * count
        if repeats * seconds >= _COMPILATION:
            return by_xla
        # NumPy sums a chunk of one series in another order. So that the digits do not depend on
        # where a batch is cut, a series that is left over is doubled.
        return cls(work, host_width, min(count, 2), traced, needs_one_chunk=count <= host_width)

    @property
    def on_host(self) -> bool:
        """Whether NumPy does the work."""
        return self.traced is not None

    @property
    def holds_python(self) -> bool:
        """Whether most of the work holds Python's lock, so that more threads would only wait.

        The native kernel lets go of the lock, and so does NumPy while it loops over an array. But
        to share out a single chunk would repeat each call, and the kernel uses all cores anyway.
        """
        if self.traced is None or self.traced.plan is None:
            return False
        cost = self.traced.plan.cost
        seconds_without_lock = (cost.native + cost.elements) * _ELEMENT * self.width
        return self.needs_one_chunk or seconds_without_lock < cost.calls * _CALL

    def is_ready(self, *arguments: PyTree) -> bool:
        """Tell whether a call would compile nothing."""
        if self.on_host:
            return True
        return compiled.is_known(self.work, *index_tree(arguments, np.zeros(self.width, int)))

    def require_room(self, *arguments: PyTree) -> None:
        """Do as `shortage.require_room` does, for chunks of such series."""
        if devices.are_accelerators():
            chunk = transfers.as_if_sharded(arguments, self.width)
            shortage.require_room(compiled.compile(self.work, *chunk))

    def chunk(self, *arguments: PyTree) -> PyTree:
        """Return the results of one chunk, as NumPy arrays."""
        if self.traced is not None:
            return _on_host(self.traced, *arguments)
        return transfers.fetched(compiled(self.work, *transfers.sharded(arguments)))

    def __call__(self, *arguments: PyTree) -> PyTree:
        """Return the results of any number of series."""
        return chunks.call_all(self.chunk, arguments, self.width, self.fewest)
