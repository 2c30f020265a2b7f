"""Telling glibc's allocator when to keep freed memory, and when to hand it back to the system."""

from __future__ import annotations

import ctypes
import functools
import sys
from collections.abc import Callable

import numpy as np


@functools.cache
def keep_freed_blocks(size: int) -> None:
    """Free one block of so many bytes. glibc then keeps smaller ones for the next step."""
    np.empty(size, np.uint8)


def hand_back_free_pages() -> None:
    """Hand back the free pages of all heaps.

    By itself glibc only shortens a heap from its end. A trace or a program that lies there pins all
    the freed arrays before it, so a process that keeps meeting new shapes would keep growing.
    """
    if (trim := _malloc_trim()) is not None:
        trim(ctypes.c_size_t(0))


@functools.cache
def _malloc_trim() -> Callable[[ctypes.c_size_t], int] | None:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
