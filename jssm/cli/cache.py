"""The command's cache on disk: of plans for NumPy, and of the programs that XLA compiles.

A plan is keyed on jssm's whole source and on the versions of what it runs on. JAX keys a program on
its whole text and on its own version. So neither is ever stale.
"""

import contextlib
import errno
import functools
import hashlib
import io
import os
import pickle
import sys
import warnings
import zlib
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TypeVar

from jssm.data.files.atomic import replacing
from jssm.data.notes import note

_Value = TypeVar("_Value")

_MOST_BYTES = 2**28  # for each of the two kinds


def enable() -> None:
    """Use a folder that only this user can write, since its files are code."""
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))  # A relative one is to be ignored.
        folder = (base if base.is_absolute() else Path.home() / ".cache") / "jssm"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077):
        return
    import jax  # slow to import

    from jssm.batch import runners

    runners.store = Plans(folder)
    if os.access(folder, os.W_OK) and keeps_compiled_programs():
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
        _empty_on_damage(folder)


def keeps_compiled_programs() -> bool:
    """Tell whether XLA's programs are cached, as well as the plans.

    On many CPUs, jaxlib before 0.10.2 prints a false error about illegal instructions for each
    program that it loads.
    """
    import jaxlib.version

    return jaxlib.version.__version_info__ >= (0, 10, 2)


class Plans:
    """A file for each key. One that cannot be read is made again, and one not written is missed."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def get(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """Return the value for a key, from its file if there is one."""
        import cloudpickle

        pickler = pickle.Pickler(text := io.BytesIO())
        pickler.fast = True  # Equal keys then give equal bytes, whichever objects they share.
        pickler.dump(key)
        path = self._folder / f"{hashlib.sha256(_release() + text.getvalue()).hexdigest()}.plan"
        with contextlib.suppress(OSError, zlib.error):  # zlib holds a checksum.
            value = pickle.loads(zlib.decompress(path.read_bytes()))
            with contextlib.suppress(OSError):
                path.touch()
            return value
        value = make()
        try:
            with replacing(path, durable=False) as file:
                file.write(zlib.compress(cloudpickle.dumps(value), 1))
            self._trim()
        except OSError as error:
            _note_if_full(self._folder, str(error))
        return value

    def _trim(self) -> None:
        """Keep the files that were used last."""
        files, room = [(path.stat(), path) for path in self._folder.glob("*.plan")], _MOST_BYTES
        for status, path in sorted(files, key=lambda pair: -pair[0].st_mtime):
            if (room := room - status.st_size) < 0:
                path.unlink(missing_ok=True)


def _note_if_full(folder: Path, failure: str) -> None:
    """Say that the cache has no room. The results do not depend on it, so the command goes on."""
    for reason in map(os.strerror, (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)):
        if reason in failure:
            note(f"Cannot write the cache in {folder}: {reason}. Going on without it.")


@functools.cache
def _release() -> bytes:
    """Return a digest of all the code that a plan depends on."""
    versions = [sys.modules[name].__version__ for name in ("jax", "jaxlib", "numpy", "cloudpickle")]
    digest = hashlib.sha256(repr([sys.version, *versions]).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def _empty_on_damage(folder: Path) -> None:
    """JAX only warns of a torn entry, and never replaces it. The warning does not name the file."""
    show = warnings.showwarning

    def handle(message: Warning | str, *details: object, **more: object) -> None:
        if "persistent compilation cache" not in str(message):
            return show(message, *details, **more)  # type: ignore[arg-type]
        _note_if_full(folder, str(message))
        for entry in (*folder.glob("*-cache"), *folder.glob("*-atime")):
            with contextlib.suppress(OSError):
                entry.unlink()

    warnings.showwarning = handle
