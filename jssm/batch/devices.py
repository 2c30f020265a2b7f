"""Where chunks run: on every local device, in sizes that suit its memory."""

from __future__ import annotations

from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jssm.kalman.native import library
from jssm.typing import PyTree

AXIS = "series"  # the one axis of the mesh of devices

# A chunk's width is its number of series. Each width is compiled apart, so there are few of them.
# On a CPU, a chunk wider than these would not fit in the cache.
_CPU_WIDTHS = (1, 4, 16, 64, 128)
# If an item needs at most `_TINY_ITEM` floats, a call costs more than its arithmetic.
_TINY_ITEM = 1024
_CPU_WIDTHS_OF_TINY_ITEMS = (*_CPU_WIDTHS, 256)
_CPU_WIDTHS_WITH_INNER_SEARCH = (1, 4, 16, 32)
_ACCELERATOR_WIDTHS = tuple(4**k for k in range(8))

_BYTES_PER_FLOAT = 8
_CPU_CHUNK_BYTES = 2**26
# The share of an accelerator's memory for one chunk; several are in flight at once.
_MEMORY_SHARE = 1 / 8
# The memory of an accelerator that does not report it.
_ASSUMED_MEMORY_BYTES = 2**32


def local() -> list[jax.Device]:
    """Return the devices to use: the default one if the user has set it, and else all."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def backend() -> str:
    """Return the back end that chunks run on. Only the scan can be spread over devices."""
    return library.current() if len(local()) == 1 else "scan"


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
    """Return how many of `count` items go in a chunk, if each needs `numbers_each` floats.

    That is the narrowest width that holds over half of the items, or else the widest that memory
    allows. With an `inner_search`, every item waits for the slowest, so a CPU takes fewer.
    """
    devices = local()
    if devices[0].platform == "cpu":
        widths = _cpu_widths(numbers_each, inner_search)
        chunk_bytes = _CPU_CHUNK_BYTES
    else:
        widths = _ACCELERATOR_WIDTHS
        chunk_bytes = int(_MEMORY_SHARE * min(map(_memory_bytes, devices)))

    per_device = 1
    for candidate in widths:
        if _BYTES_PER_FLOAT * candidate * numbers_each > chunk_bytes:
            break
        per_device = candidate
        if 2 * per_device * len(devices) > count:
            break
    return per_device * len(devices)


def _cpu_widths(numbers_each: int, inner_search: bool) -> tuple[int, ...]:
    if inner_search:
        return _CPU_WIDTHS_WITH_INNER_SEARCH
    if numbers_each <= _TINY_ITEM:
        return _CPU_WIDTHS_OF_TINY_ITEMS
    return _CPU_WIDTHS


def _memory_bytes(device: jax.Device) -> int:
    statistics = device.memory_stats() or {}
    return statistics.get("bytes_limit", _ASSUMED_MEMORY_BYTES)
