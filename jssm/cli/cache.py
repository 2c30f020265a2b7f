"""The command's cache on disk: of plans for NumPy, and of the programs that XLA compiles.

A plan is keyed on jssm's whole source and on the versions of what it runs on. JAX keys a program on
its whole text and on its own version. Neither can therefore be stale.
"""

import contextlib
import errno
import functools
import hashlib
import importlib
import io
import marshal
import os
import pickle
import stat
import sys
import warnings
import zlib
from collections.abc import Callable, Hashable
from pathlib import Path
from types import CellType, FunctionType
from typing import Any, TypeVar

from jssm import collector
from jssm.data.files.atomic import replacing
from jssm.notes import note

_Value = TypeVar("_Value")

_MOST_BYTES = 2**28  # for each of the two kinds
_LEAST_COMPILE_SECONDS = 0.05  # A program that compiles faster is not kept.


def enable() -> None:
    """Keep plans and programs on disk from here on, if there is a safe folder for them."""
    folder = _private_folder()
    if folder is None:
        return
    with collector.importing():
        import jax  # slow to import

        from jssm.batch import runners

    runners.store = Plans(folder)
    if os.access(folder, os.W_OK) and keeps_compiled_programs():
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_COMPILE_SECONDS)
        _empty_on_damage(folder)


def _private_folder() -> Path | None:
    """Return the cache's folder, unless another user has access to it. Its files are code."""
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        if not base.is_absolute():  # The XDG standard says to ignore a relative path.
            base = Path.home() / ".cache"
        folder = base / "jssm"
        folder.mkdir(mode=stat.S_IRWXU, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # The second means that the user has no home.
        return None
    if not hasattr(os, "getuid"):  # Windows has no such owners and modes.
        return folder
    is_open_to_others = status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
    return folder if status.st_uid == os.getuid() and not is_open_to_others else None


def keeps_compiled_programs() -> bool:
    """Tell whether XLA's programs are cached, as well as the plans.

    On many CPUs, jaxlib before 0.10.2 prints a false error about illegal instructions for each
    program that it loads.
    """
    import jaxlib.version

    return jaxlib.version.__version_info__ >= (0, 10, 2)


class Plans:
    """Values on disk, with a file for each key. A file that fails only costs its value's making."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def get(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """Return the value for a key, from its file if there is one."""
        path = self._path(key)
        # The checksum of zlib reveals a torn file.
        with contextlib.suppress(OSError, zlib.error):
            value = pickle.loads(zlib.decompress(path.read_bytes()))
            with contextlib.suppress(OSError):
                path.touch()  # It then counts as recently used.
            return value
        value = make()
        self._write(path, value)
        return value

    def _path(self, key: Hashable) -> Path:
        pickled = io.BytesIO()
        pickler = pickle.Pickler(pickled)
        pickler.fast = True  # Equal keys then give equal bytes, whichever objects they share.
        pickler.dump(key)
        digest = hashlib.sha256(_release() + pickled.getvalue())
        return self._folder / f"{digest.hexdigest()}.plan"

    def _write(self, path: Path, value: object) -> None:
        pickled = io.BytesIO()
        _ClosurePickler(pickled).dump(value)
        try:
            with replacing(path, durable=False) as file:
                file.write(zlib.compress(pickled.getvalue(), level=zlib.Z_BEST_SPEED))
            self._trim()
        except OSError as error:
            _note_if_full(self._folder, str(error))

    def _trim(self) -> None:
        """Keep the files that were used last, up to `_MOST_BYTES` of them."""
        statuses = {path: path.stat() for path in self._folder.glob("*.plan")}
        total = 0
        for path in sorted(statuses, key=lambda path: statuses[path].st_mtime, reverse=True):
            total += statuses[path].st_size
            if total > _MOST_BYTES:
                path.unlink(missing_ok=True)


class _ClosurePickler(pickle.Pickler):
    """Pickles the nested functions of which a plan is made, for the same release to load.

    cloudpickle would also copy what they use of their modules, which is slow.
    """

    def reducer_override(self, value: object) -> Any:
        if not isinstance(value, FunctionType) or "<" not in value.__qualname__:
            return NotImplemented
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        code = marshal.dumps(value.__code__)
        return _closure, (value.__module__, code, value.__defaults__, captured)


def _closure(module: str, code: bytes, defaults: Any, captured: list[object]) -> FunctionType:
    names, cells = vars(importlib.import_module(module)), tuple(map(CellType, captured))
    return FunctionType(marshal.loads(code), names, argdefs=defaults, closure=cells)


def _note_if_full(folder: Path, failure: str) -> None:
    """Say that the cache has no room. The results do not depend on it, so the command goes on."""
    for reason in map(os.strerror, (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)):
        if reason in failure:
            note(f"Cannot write the cache in {folder}: {reason}. Going on without it.")


@functools.cache
def _release() -> bytes:
    """Return a digest of all the code that a plan depends on."""
    packages = "jax", "jaxlib", "numpy"
    versions = [importlib.import_module(name).__version__ for name in packages]
    digest = hashlib.sha256(repr([sys.version, *versions]).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def _empty_on_damage(folder: Path) -> None:
    """Delete all of XLA's programs from the cache whenever JAX warns of one of them.

    JAX never replaces a torn entry, and its warning does not name the file.
    """
    show = warnings.showwarning

    def handle(message: Warning | str, *details: object, **more: object) -> None:
        if "persistent compilation cache" not in str(message):
            return show(message, *details, **more)  # type: ignore[arg-type]
        _note_if_full(folder, str(message))
        for entry in (*folder.glob("*-cache"), *folder.glob("*-atime")):
            with contextlib.suppress(OSError):
                entry.unlink()

    warnings.showwarning = handle
