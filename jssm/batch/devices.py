"""Where chunks run: on every local device, in sizes that suit its memory."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jssm.kalman.native import library
from jssm.kalman.timeline import index_tree
from jssm.typing import PyTree, Tree

# Few widths mean few compilations. On a CPU, a wider chunk no longer fits in the cache.
_CPU_WIDTHS, _CPU_BYTES = (1, 4, 16, 64, 128), 2**26
# Up to this many floats each, dispatch outweighs arithmetic, and a chunk is twice as wide.
_TINY = 1024
_ACCELERATOR_WIDTHS = tuple(4**k for k in range(8))
# The share of an accelerator's memory for one chunk; several are in flight at once.
_MEMORY_SHARE = 1 / 8


def local() -> list[jax.Device]:
    """Return the devices to use: the default one if the user has set it, and else all."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def backend() -> str:
    """Return the back end that chunks run on. Only the scan can be spread over devices."""
    return library.current() if len(local()) == 1 else "scan"


def _mesh() -> Mesh:
    return Mesh(np.array(local()), "series")


def over_series(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Map a function over the first axis, of which each device takes its own share."""
    if len(local()) == 1:
        return jax.vmap(function)
    split = PartitionSpec("series")
    return jax.shard_map(
        jax.vmap(function), mesh=_mesh(), in_specs=split, out_specs=split, check_vma=False
    )


def width(count: int, numbers_each: int, inner_search: bool = False) -> int:
    """Return how many of `count` items go in a chunk, if each needs that many floats of memory.

    With an `inner_search`, every item waits for the slowest, so a CPU takes fewer.
    """
    devices = local()
    widths: tuple[int, ...] = _CPU_WIDTHS
    budget = _CPU_BYTES
    if inner_search:
        widths = (*widths[:3], 2 * widths[2])
    elif numbers_each <= _TINY:
        widths += (2 * widths[-1],)
    if devices[0].platform != "cpu":
        widths = _ACCELERATOR_WIDTHS
        budget = int(
            _MEMORY_SHARE * min((d.memory_stats() or {}).get("bytes_limit", 2**32) for d in devices)
        )
    affordable = [w for w in widths if 8 * w * numbers_each <= budget] or [1]
    return len(devices) * next(
        (w for w in affordable if 2 * w * len(devices) > count), affordable[-1]
    )


def resident(tree: Tree) -> Callable[[np.ndarray], Tree]:
    """Put arrays on the devices once, and return a function that takes rows of them there."""
    if len(local()) == 1 and local()[0].platform == "cpu":
        return functools.partial(index_tree, tree)
    # Padded to a power of two, so that the gather is compiled for few sizes.
    count = len(jax.tree.leaves(tree)[0])
    tree = index_tree(tree, np.resize(np.arange(count), 2 ** (count - 1).bit_length()))
    return functools.partial(_gather, jax.device_put(tree, NamedSharding(_mesh(), PartitionSpec())))


_gather = jax.jit(index_tree)


def sharded(tree: Tree) -> Tree:
    """Split the first axis of each array, whose length they divide, over the devices."""
    return (
        tree
        if len(local()) == 1
        else jax.device_put(tree, NamedSharding(_mesh(), PartitionSpec("series")))
    )
