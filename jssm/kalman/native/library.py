"""Finding the compiled kernel, and choosing between it and the scan."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import importlib.util
import logging
import os
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import jax

from jssm import checks

TARGET = "jssm_kernel"
_SLOW_SECONDS = 2
_loading = threading.Lock()

# Part of every compiled program's key, and local to a thread. None leaves the choice to `current`.
forced = jax.make_user_context(None)


@functools.cache
def _library() -> ctypes.CDLL | str:
    """Load the kernel for the widest vectors that can run here, or say why there is none."""
    spec = importlib.util.find_spec("_jssm_native")
    folders = spec.submodule_search_locations or () if spec else ()
    files = {int(x.stem[6:]): str(x) for folder in folders for x in Path(folder).glob("vector*.so")}
    if not files:
        return "it was not built, as happens when jssm is installed with no C++ compiler"
    try:
        widest = ctypes.CDLL(files[min(files)]).jssm_vector_bytes()
        widest = min(widest, int(os.environ.get("JSSM_VECTOR_BYTES", widest)))
        library = ctypes.CDLL(files[max((n for n in files if n <= widest), default=min(files))])
        library.jssm_run.argtypes = [ctypes.c_char_p] * 3
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(library.jssm_kernel), platform="cpu")
    except (AttributeError, OSError, RuntimeError) as error:
        return f"it could not be loaded ({error})"
    return library


def why_missing() -> str | None:
    """Say why the kernel cannot run, if it cannot."""
    with _loading:  # XLA refuses a second registration.
        library = _library()
    return library if isinstance(library, str) else None


def run(name: bytes, layout: bytes, arrays: bytes) -> None:
    """Call `jssm_run` of handler.cc."""
    library = _library()
    assert isinstance(library, ctypes.CDLL)
    if (failure := library.jssm_run(name, layout, arrays)) == 1:
        raise MemoryError("jssm's native kernel ran out of memory.")
    assert not failure, f"The native kernel {name!r} refused its arrays."


def on_cpu() -> bool:
    """Tell whether computations go to a CPU by default."""
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def current() -> str:
    """Return the back end in use: "native" wherever it can run, unless "scan" is forced."""
    return forced.value or ("native" if on_cpu() and why_missing() is None else "scan")


@contextlib.contextmanager
def explaining_slowness() -> Iterator[None]:
    """Say once, after slow work on a CPU, if the native kernel would have run but is missing."""
    begin = time.monotonic()
    yield
    if time.monotonic() - begin > _SLOW_SECONDS and forced.value is None and on_cpu():
        _explain()


@functools.cache
def _explain() -> None:
    if reason := why_missing():
        # A log record is shown by default, and unlike a warning is never turned into an error.
        logging.getLogger("jssm").warning(
            f"jssm is running on its slower scan kernels. The native kernel is missing: {reason}. "
            "Install jssm again with g++ or clang++ at hand."
        )


@contextlib.contextmanager
def backend(name: str) -> Iterator[None]:
    """Force a back end for the calls within a `with` block. `Fit.backend` says which one ran.

    Args:
        name: "native", the compiled CPU kernel, which is the default wherever it can run; or
            "scan", the `lax.scan` kernels that define every result.

    Example:
        >>> with jssm.backend("scan"):
        ...     jssm.fit(jssm.Level(1), [1, 3, 2]).backend
        'scan'
    """
    if checks.choice("backend", name, ("native", "scan")) == "native":
        reason = why_missing() if on_cpu() else "it is for a CPU, which is not the default device"
        if reason is not None:
            raise RuntimeError(f"The native kernel cannot run: {reason}.")
    with forced(name):
        yield
