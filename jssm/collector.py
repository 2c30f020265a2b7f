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
# Python 3.12 freezes some hundred objects itself. Any more were frozen by the user.
_MOST_FROZEN_BY_PYTHON = 2000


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
    """Pause the collector during an import, and count the objects of a large one as old.

    Left alone, the collector would walk through them once for each generation on the way.
    """
    was_enabled = gc.isenabled()
    modules_before = len(sys.modules)
    with paused():
        yield
        if was_enabled and len(sys.modules) - modules_before > _MANY_MODULES:
            _make_all_old()


def _make_all_old() -> None:
    """Move all objects to the oldest generation, where they can still be collected."""
    if gc.get_freeze_count() > _MOST_FROZEN_BY_PYTHON:
        gc.collect(generation=1)  # This is slower, but leaves the user's objects frozen.
        return
    gc.freeze()
    gc.unfreeze()
