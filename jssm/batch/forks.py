"""Refusing the work that would hang in a forked process.

A fork copies XLA's pools of threads without the threads, so the child waits for ever when it
compiles or runs a program. Work that stays in NumPy and the native kernel does survive a fork.
"""

import os
import sys
import types

import jax

from jssm.errors import InputError

_REMEDY = 'Start the processes with multiprocessing.get_context("spawn") or "forkserver".'
# The process in which jssm first used XLA. A fork inherits the number.
_started_in: int | None = None


def refuse_forking(executor: object) -> None:
    """Refuse an executor whose workers would be forks of this process."""
    if _forks(executor, depth=2):
        raise InputError(
            f"executor is a {type(executor).__name__} that starts its workers by fork, in which "
            f"JAX hangs. {_REMEDY}"
        )


def _forks(holder: object, depth: int) -> bool:
    """Look for a forking context. No pool shows its own, and a pool may be wrapped."""
    if (multiprocessing := sys.modules.get("multiprocessing")) is None:
        return False
    if holder is multiprocessing or isinstance(holder, multiprocessing.context.BaseContext):
        return holder.get_start_method() == "fork"
    # A pool of threads holds a context too, but starts no process.
    if depth == 0 or isinstance(holder, types.ModuleType) or type(holder).__name__ == "ThreadPool":
        return False
    return any(_forks(x, depth - 1) for x in list(getattr(holder, "__dict__", {}).values()))


def note_start() -> None:
    """Record that XLA's threads now run in this process, unless it is a fork of one with them."""
    global _started_in
    if _started_in is None:
        _started_in = os.getpid()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=_refuse_compilations)


def require_threads() -> None:
    """Refuse to use XLA in a fork of the process that started it."""
    if _started_in not in (None, os.getpid()):
        raise RuntimeError(
            f"This process was forked after JAX had started its threads, and would hang. {_REMEDY}"
        )


def _refuse_compilations() -> None:
    """Also stop the compilations that are no `Program`, as those of the pure functions are."""

    def at_start(event: str, *_: object, **__: object) -> None:
        if event.endswith("backend_compile_duration"):
            require_threads()

    jax.monitoring.register_scalar_listener(at_start)
