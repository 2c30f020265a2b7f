"""Refusing, before any work, a request that memory cannot hold."""

from __future__ import annotations

import contextlib
import math
import os
from pathlib import Path

from jssm.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Stands in for the machine's memory where the platform does not tell it.
_MOST_BYTES = 2**42
# A request this small is not worth asking the system about.
_SMALL_BYTES = 2**26
_BYTES_PER_FLOAT = 8
_MIB, _GIB = 2**20, 2**30


def require(request: str, remedy: str, *sizes: int) -> None:
    """Refuse a request if memory cannot hold an array of floats whose shape is `sizes`.

    The message starts with `request`, such as "1,000 paths", and ends with `remedy`.
    """
    needed = _BYTES_PER_FLOAT * math.prod(map(int, sizes))
    if needed <= _SMALL_BYTES:
        return
    limit = _usable_bytes()
    if needed > limit:
        raise InputError(
            f"{request} would need {needed // _MIB / 1024:,.1f} GiB, over the limit of "
            f"{limit / _GIB:,.1f} GiB of memory that this process can use. {remedy}"
        )


def _usable_bytes() -> int:
    """Return the least of the machine's memory, the container's, and the address space left."""
    return min([_MOST_BYTES, *_container_limits(), *_posix_limits()])


def _container_limits() -> list[int]:
    limits = []
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # The file may be absent, or say "max".
            limits.append(int(Path(path).read_text()))
    return limits


def _posix_limits() -> list[int]:
    """Return the machine's memory, and what is left of the address space if that is limited."""
    if os.name != "posix":
        return []
    import resource  # Windows lacks this module.

    page_bytes = resource.getpagesize()
    physical = page_bytes * os.sysconf("SC_PHYS_PAGES")
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space == resource.RLIM_INFINITY:
        return [physical]
    with contextlib.suppress(OSError):  # Only Linux has this file.
        pages_in_use = int(Path("/proc/self/statm").read_text().split()[0])
        address_space -= page_bytes * pages_in_use
    return [physical, address_space]
