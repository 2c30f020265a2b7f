"""Pausing Python's collector of cycles, during work that makes many lasting objects."""

import contextlib
import gc
import sys
from collections.abc import Iterator

_MANY_MODULES = 100  # as JAX has


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Pause the collector, which an import or a trace would set walking all of JAX's objects."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Pause it, and then make what was imported old in one walk, not in one for each generation."""
    enabled, before = gc.isenabled(), len(sys.modules)
    with paused():
        yield
        if enabled and len(sys.modules) - before > _MANY_MODULES:
            gc.collect(1)
