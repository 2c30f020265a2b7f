"""Refusing, before any work, a request that memory cannot hold."""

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


def require(request: str, remedy: str, *sizes: int) -> None:
    """Refuse a request that holds the product of `sizes` in floats, if memory cannot."""
    needed = 8 * math.prod(map(int, sizes))
    if needed > _SMALL_BYTES and needed > (limit := _usable_bytes()):
        raise InputError(
            f"{request} would need {needed // 2**20 / 1024:,.1f} GiB, over the limit of "
            f"{limit / 2**30:,.1f} GiB of memory that this process can use. {remedy}"
        )


def _usable_bytes() -> int:
    """Return the least of the machine's memory, the container's, and the address space left."""
    limits = [_MOST_BYTES]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int(Path(path).read_text()))
    if os.name == "posix":
        import resource

        page, cap = resource.getpagesize(), resource.getrlimit(resource.RLIMIT_AS)[0]
        limits.append(page * os.sysconf("SC_PHYS_PAGES"))
        if cap != resource.RLIM_INFINITY:
            with contextlib.suppress(OSError):
                cap -= page * int(Path("/proc/self/statm").read_text().split()[0])
            limits.append(cap)
    return min(limits)
