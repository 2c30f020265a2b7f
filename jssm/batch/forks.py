"""Refusing the work that would hang in a forked process.

A fork copies XLA's pools of threads without the threads, so the child waits for ever when it
compiles or runs a program. Work that stays in NumPy and the native kernel does survive a fork.
"""

from __future__ import annotations

import os
import sys
import types

import jax

from jssm.errors import InputError

_REMEDY = 'Start the processes with multiprocessing.get_context("spawn") or "forkserver".'
# The id of the process in which jssm first used XLA. A fork inherits this, but has another id.
_started_in: int | None = None
# How deep an executor's attributes are searched: a wrapper holds a pool, which holds a context.
_SEARCH_DEPTH = 2


def refuse_forking(executor: object) -> None:
    """Refuse an executor whose workers would be forks of this process."""
    if _holds_forking_context(executor, _SEARCH_DEPTH):
        raise InputError(
            f"executor is a {type(executor).__name__} that starts its workers by fork, in which "
            f"JAX hangs. {_REMEDY}"
        )


def _holds_forking_context(holder: object, depth: int) -> bool:
    """Tell whether `holder`, or an attribute up to `depth` deep, is a context that forks.

    No pool of processes has a public way to ask for its `multiprocessing` context.
    """
    multiprocessing = sys.modules.get("multiprocessing")
    if multiprocessing is None:
        return False
    # The module itself serves as the default context.
    if holder is multiprocessing or isinstance(holder, multiprocessing.context.BaseContext):
        return holder.get_start_method() == "fork"
    if depth == 0 or isinstance(holder, types.ModuleType):
        return False
    if type(holder).__name__ == "ThreadPool":  # It holds a context too, but starts no process.
        return False
    attributes = list(getattr(holder, "__dict__", {}).values())
    return any(_holds_forking_context(attribute, depth - 1) for attribute in attributes)


def note_start() -> None:
    """Record that this process has started XLA's threads. A fork keeps its parent's record."""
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
    """Make every compilation in a forked child raise an error, where it would hang.

    A `Program` checks for itself. This covers all other JAX code, such as `jssm.loglik`.
    """

    def on_event(event: str, *_: object, **__: object) -> None:
        if event.endswith("backend_compile_duration"):  # JAX sends this as a compilation starts.
            require_threads()

    jax.monitoring.register_scalar_listener(on_event)
