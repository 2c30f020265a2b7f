"""Pausing Python's garbage collector, during work that makes many lasting objects.

Importing JAX or tracing a function makes so many objects that the collector starts again and again.
Each time it walks through JAX's objects, and frees next to nothing.
"""

from __future__ import annotations

import contextlib
import gc
import sys
from collections.abc import Iterator

# An import that loads more modules than this is a large one, such as that of JAX.
_MANY_MODULES = 100


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Pause the collector within a `with` block, and then leave it as the user had it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Pause the collector during an import, and run it once after a large one.

    That run moves the new objects straight to the oldest generation. Left alone, the collector
    would walk through them once for each generation on the way.
    """
    was_enabled = gc.isenabled()
    modules_before = len(sys.modules)
    with paused():
        yield
        if was_enabled and len(sys.modules) - modules_before > _MANY_MODULES:
            gc.collect(generation=1)
