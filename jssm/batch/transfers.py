"""Copies between the host and the devices. All are explicit, as JAX's transfer guard asks."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec, Sharding, make_single_device_sharding

from jssm.batch import devices
from jssm.typing import PyTree, Tree


def sharded(tree: Tree) -> Tree:
    """Split the first axis of each array over the devices, whose number must divide its length."""
    return _put(tree, PartitionSpec(devices.AXIS))


def replicated(tree: Tree) -> Tree:
    """Put each array whole on every device."""
    return _put(tree, PartitionSpec())


def fetched(tree: PyTree) -> PyTree:
    """Wait for some results, and return them as NumPy arrays, which may be read-only."""
    if devices.is_host():  # There, `device_get` would take longer over an array than a view does.
        return jax.tree.map(np.asarray, tree)
    return jax.device_get(jax.block_until_ready(tree))


def as_if_sharded(tree: Tree, count: int) -> Tree:
    """Return the shapes that `sharded` would give for `count` rows like those of `tree`."""
    sharding = _sharding(PartitionSpec(devices.AXIS))
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((count, *x.shape[1:]), x.dtype, sharding=sharding), tree
    )


def _put(tree: Tree, layout: PartitionSpec) -> Tree:
    return tree if devices.is_host() else jax.device_put(tree, _sharding(layout))


def _sharding(layout: PartitionSpec) -> Sharding:
    first, *others = devices.local()
    return NamedSharding(devices.mesh(), layout) if others else make_single_device_sharding(first)


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Run JAX operations on the host's own CPU, for arithmetic on a few numbers in NumPy.

    If `JAX_PLATFORMS` leaves out the CPU, they run on the default device.
    """
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        cpu = jax.default_device.value
    with jax.default_device(cpu), jax.transfer_guard("allow"):
        yield


class Guard(NamedTuple):
    """The levels of JAX's transfer guard. They are local to a thread, so a new one is told them."""

    to_device: str | None
    between_devices: str | None
    to_host: str | None

    @classmethod
    def current(cls) -> Guard:
        """Return the levels in this thread."""
        return cls(
            jax.transfer_guard_host_to_device.value,
            jax.transfer_guard_device_to_device.value,
            jax.transfer_guard_device_to_host.value,
        )

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Set these levels within a `with` block."""
        with (
            jax.transfer_guard_host_to_device(self.to_device),
            jax.transfer_guard_device_to_device(self.between_devices),
            jax.transfer_guard_device_to_host(self.to_host),
        ):
            yield
