"""Narrowing the chunks of work that a device's memory cannot hold.

A shortage can show in three places: in what XLA says that a compiled program needs, in the call of
that program, or only when a result is awaited. In each case the work starts again from the host's
arrays, since a failed call may have used up those on the device.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple, TypeVar

import jax

from jssm.batch import devices
from jssm.typing import PyTree

_Result = TypeVar("_Result")

# The share of an accelerator's memory that one program may take.
_MEMORY_SHARE = 0.9
# If a failure does not tell how much was missing, the chunk shrinks by this factor.
_BLIND_FACTOR = 4
_MOST_REMEMBERED = 256
_MIB = 2**20


class _TooWideError(Exception):
    """A compiled program needs more memory than it may take."""

    def __init__(self, needed: int, allowed: int) -> None:
        super().__init__(f"The program needs {needed // _MIB:,} MiB of {allowed // _MIB:,} MiB.")
        self.factor = needed / allowed


class Task(NamedTuple):
    """Some work on series of one shape, whose chunks need the same memory each time.

    Attributes:
        work: tells it from other work, as an estimator does.
        arrays: of some of the series, along a first axis.
        least: how an error names the least that the devices must hold.
    """

    work: Hashable
    arrays: PyTree
    least: str = "even one series"

    @property
    def key(self) -> Hashable:
        """All that the widest chunk depends on."""
        shapes = tuple((x.shape[1:], x.dtype) for x in jax.tree.leaves(self.arrays))
        return self.work, shapes, tuple(devices.local()), devices.backend()


# For each task that has run short, the width at which it then succeeded.
_widest: dict[Hashable, int] = {}
_writing = threading.Lock()


def affordable(task: Task, width: int) -> int:
    """Return `width`, or less if the task has run out of memory before."""
    return min(width, _widest.get(task.key, width)) if _widest else width


def narrowing(task: Task, width: int, attempt: Callable[[int], _Result]) -> _Result:
    """Return `attempt(width)`, with the width lowered until the devices' memory is enough.

    The attempt must wait for its results, and leave no array on the devices.
    """
    with devices.reserved():
        width = first_width = affordable(task, width)
        while True:
            try:
                result = attempt(width)
                break
            except Exception as error:
                if not _is_shortage(error):
                    raise
                if width == 1:
                    raise MemoryError(_hopeless(task, error)) from error
                factor = error.factor if isinstance(error, _TooWideError) else _BLIND_FACTOR
            # The error is gone by now, and with it the arrays that its traceback held.
            width = devices.width_within(width / factor)
        if width < first_width:
            _remember(task, width)
    return result


@contextlib.contextmanager
def ignored() -> Iterator[None]:
    """Let a shortage end a `with` block quietly."""
    try:
        yield
    except Exception as error:
        if not _is_shortage(error):
            raise


def _is_shortage(error: Exception) -> bool:
    """Tell whether an error says that a device ran out of memory."""
    if isinstance(error, _TooWideError):
        return True
    # XLA gives another code to a program that fails because an earlier one had no memory, and JAX
    # may pass either on as a ValueError.
    is_from_xla = isinstance(error, jax.errors.JaxRuntimeError) or type(error) is ValueError
    return is_from_xla and ("RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error))


def require_room(program: jax.stages.Compiled) -> None:
    """End an attempt whose program cannot fit. XLA would first wait for memory, and log a dump."""
    memory, needs = devices.memory_bytes(), program.memory_analysis()
    if memory is None or needs is None:
        return
    needed = needs.argument_size_in_bytes + needs.temp_size_in_bytes
    needed += needs.output_size_in_bytes - needs.alias_size_in_bytes
    if needed > _MEMORY_SHARE * memory:
        raise _TooWideError(needed, int(_MEMORY_SHARE * memory))


def _remember(task: Task, width: int) -> None:
    with _writing:
        _widest[task.key] = width
        if len(_widest) > _MOST_REMEMBERED:
            del _widest[next(iter(_widest))]


def _hopeless(task: Task, error: Exception) -> str:
    cause = str(error).splitlines()[0]
    return (
        f"The memory of {devices.local()[0]} cannot hold the work on {task.least}. Use a smaller "
        "model, fewer steps or draws, or dtype=float32; or free that memory, or choose another "
        f"device with jax.default_device. The cause: {cause}"
    )
