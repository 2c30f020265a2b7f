"""The command's cache of compiled programs.

JAX keys each entry on the program's whole text and on its own version, so none is ever stale.
"""

import contextlib
import os
import warnings
from pathlib import Path

_MOST_BYTES = 2**28


def enable() -> None:
    """Keep compiled programs in a folder that only this user can write, since they are code."""
    import jax  # slow to import

    try:
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))  # A relative one is to be ignored.
        folder = (base if base.is_absolute() else Path.home() / ".cache") / "jssm"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    _empty_on_damage(folder)


def _empty_on_damage(folder: Path) -> None:
    """JAX only warns of a torn entry, and never replaces it. The warning does not name the file."""
    show = warnings.showwarning

    def handle(message: Warning | str, *details: object, **more: object) -> None:
        if "persistent compilation cache" not in str(message):
            return show(message, *details, **more)  # type: ignore[arg-type]
        for entry in (*folder.glob("*-cache"), *folder.glob("*-atime")):
            with contextlib.suppress(OSError):
                entry.unlink()

    warnings.showwarning = handle
