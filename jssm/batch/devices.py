"""Where chunks run: on every local device, in sizes that suit its memory."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jssm.kalman.native import library
from jssm.typing import PyTree

AXIS = "series"  # the one axis of the mesh of devices

# A chunk's width is its number of series on each device. Each width is compiled apart, so there are
# few of them. On a CPU, a chunk wider than these would not fit in the cache.
_CPU_WIDTHS = (1, 4, 16, 64, 128)
# If an item needs at most `_TINY_ITEM` floats, a call costs more than its arithmetic.
_TINY_ITEM = 1024
_CPU_WIDTHS_OF_TINY_ITEMS = (*_CPU_WIDTHS, 256)
_CPU_WIDTHS_WITH_INNER_SEARCH = (1, 4, 16, 32)
_ACCELERATOR_WIDTHS = (1, 4, 16, 64, 256, *(2**k for k in range(10, 17)))

_BYTES_PER_FLOAT = 8
_CPU_CHUNK_BYTES = 2**26
# Estimates of memory can be several times too high. So on an accelerator they only rule out widths
# that are this far beyond it, and `shortage` then goes by what the compiled program needs.
_ESTIMATE_SLACK = 8
# The memory of an accelerator that does not report it.
_ASSUMED_MEMORY_BYTES = 2**32

_reservations: dict[tuple[jax.Device, ...], threading.RLock] = {}


def local() -> list[jax.Device]:
    """Return the devices to use: the default one if the user has set it, and else all."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def are_accelerators() -> bool:
    """Tell whether the devices are other than CPUs."""
    return local()[0].platform != "cpu"


def is_host() -> bool:
    """Tell whether the only device is the host's CPU, which reads NumPy's arrays in place."""
    return len(local()) == 1 and not are_accelerators()


def memory_bytes() -> int | None:
    """Return the memory of the device that has least, if they report it. CPUs do not."""
    limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in local()]
    return min(limits) or None


def reserved() -> contextlib.AbstractContextManager[object]:
    """Keep jssm's other threads off the accelerators, so that one block has all their memory."""
    if not are_accelerators():
        return contextlib.nullcontext()
    return _reservations.setdefault(tuple(local()), threading.RLock())


def backend() -> str:
    """Return the back end that chunks run on. Only the scan can be spread over devices."""
    return library.current() if is_host() else "scan"


def mesh() -> Mesh:
    """Return the devices in one row."""
    return Mesh(np.array(local()), AXIS)


def on_each(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Have each device apply a function to its own share of the first axis of every array."""
    if len(local()) == 1:
        return function
    split = PartitionSpec(AXIS)
    return jax.shard_map(function, mesh=mesh(), in_specs=split, out_specs=split, check_vma=False)


def width(count: int, numbers_each: int, inner_search: bool = False) -> int:
    """Return how many of `count` items a device takes at once, if each needs so many floats.

    That is the narrowest width that holds over half of the items, or else the widest that memory
    allows. With an `inner_search`, every item waits for the slowest, so a CPU takes fewer.
    """
    if are_accelerators():
        widths: tuple[int, ...] = _ACCELERATOR_WIDTHS
        chunk_bytes = _ESTIMATE_SLACK * (memory_bytes() or _ASSUMED_MEMORY_BYTES)
    else:
        widths = _cpu_widths(numbers_each, inner_search)
        chunk_bytes = _CPU_CHUNK_BYTES

    chosen = 1
    for candidate in widths:
        if _BYTES_PER_FLOAT * candidate * numbers_each > chunk_bytes:
            break
        chosen = candidate
        if 2 * chosen * len(local()) > count:
            break
    return chosen


def width_within(limit: float) -> int:
    """Return the widest of the usual widths that is at most `limit`, or else 1."""
    widths = _ACCELERATOR_WIDTHS if are_accelerators() else _CPU_WIDTHS_OF_TINY_ITEMS
    return max((width for width in widths if width <= limit), default=1)


def _cpu_widths(numbers_each: int, inner_search: bool) -> tuple[int, ...]:
    if inner_search:
        return _CPU_WIDTHS_WITH_INNER_SEARCH
    if numbers_each <= _TINY_ITEM:
        return _CPU_WIDTHS_OF_TINY_ITEMS
    return _CPU_WIDTHS
