"""Writing a file whole or not at all, and leaving no draft behind.

Where the system allows, a draft has no name until it is complete, so it vanishes with its writer.
A draft that has a name is locked for as long as its writer lives. Each writer removes the drafts
in its folder that nobody has locked.
"""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

if sys.platform != "win32":
    import fcntl

_DRAFT = re.compile(r"\.jssm-[0-9a-f]{32}\.draft")
_ABANDONED_AFTER = 86_400  # seconds; on Windows, which has no such locks


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], durable: bool = True) -> Iterator[IO[bytes]]:
    """Yield a file that takes the place of `path` once the block has ended without an error.

    If `durable`, it is first forced to the disk, so that a power cut cannot tear it.
    """
    with naming_failures(path):
        if Path(path).exists() and not Path(path).is_file():  # such as a pipe
            with open(path, "wb") as file:
                yield file
            return
        target = Path(path).resolve()
        if not target.parent.is_dir():
            raise FileNotFoundError(f"Cannot write {path}: there is no folder {target.parent}.")
        _remove_abandoned(target.parent)
        with _draft(target) as file:
            yield file
            file.flush()
            if durable:
                os.fsync(file.fileno())


@contextlib.contextmanager
def naming_failures(what: object) -> Iterator[None]:
    """Make an error of the system, such as a full disk, say `what` could not be written."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, f"Cannot write {what}: {error.strerror}.") from error


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """Yield a private temporary folder. If the process is killed, the next one removes it."""
    parent = Path(tempfile.gettempdir())
    _remove_abandoned(parent)
    with _reserved(parent, lambda path: path.mkdir(mode=0o700)) as folder:
        yield folder


def _draft(target: Path) -> contextlib.AbstractContextManager[IO[bytes]]:
    """Return a file that replaces `target` when its block ends. If it can, it has no name yet."""
    if not hasattr(os, "O_TMPFILE") or not os.path.isdir("/proc/self/fd"):
        return _named_draft(target)
    try:
        descriptor = os.open(target.parent, os.O_TMPFILE | os.O_RDWR, 0o666)
    except OSError:  # This file system has no nameless files.
        return _named_draft(target)
    return _nameless_draft(descriptor, target)


@contextlib.contextmanager
def _nameless_draft(descriptor: int, target: Path) -> Iterator[IO[bytes]]:
    """Yield an open file that has no name. Once it is whole, give it that of `target`."""
    with open(descriptor, "wb") as file:
        yield file
        _lock(descriptor)
        draft = _new_name(target.parent)  # A link cannot replace a file, but a renaming can.
        try:
            # Given a descriptor, Python calls linkat, which can follow the link in /proc. The
            # path is absolute, so any descriptor will do.
            os.link(f"/proc/self/fd/{descriptor}", draft, src_dir_fd=descriptor)
        except OSError:  # Some file systems have no links.
            _replace_by_copy(descriptor, target)
            return
        try:
            _copy_mode(target, draft)
            os.replace(draft, target)
        finally:
            _remove(draft)


def _replace_by_copy(descriptor: int, target: Path) -> None:
    with open(descriptor, "rb", closefd=False) as whole, _named_draft(target) as copy:
        whole.seek(0)
        shutil.copyfileobj(whole, copy)
        copy.flush()
        os.fsync(copy.fileno())


@contextlib.contextmanager
def _named_draft(target: Path) -> Iterator[IO[bytes]]:
    """Yield a hidden file beside `target`. Once it is whole, rename it to `target`."""
    with _reserved(target.parent, lambda path: path.touch(exist_ok=False)) as draft:
        with open(draft, "wb") as file:
            _copy_mode(target, draft)
            yield file
        os.replace(draft, target)


def _copy_mode(target: Path, draft: Path) -> None:
    with contextlib.suppress(FileNotFoundError):
        shutil.copymode(target, draft)


def _new_name(folder: Path) -> Path:
    return folder / f".jssm-{uuid.uuid4().hex}.draft"


@contextlib.contextmanager
def _reserved(folder: Path, create: Callable[[Path], None]) -> Iterator[Path]:
    """Yield a new file or folder, which is locked during the block and removed after it."""
    with contextlib.ExitStack() as stack:
        while True:
            path = _new_name(folder)
            create(path)
            stack.callback(_remove, path)
            if sys.platform == "win32":
                break
            # Until it is locked, another writer may take it for abandoned, and remove it. The
            # loop then makes another.
            with contextlib.suppress(FileNotFoundError):
                descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
                stack.callback(os.close, descriptor)
                _lock(descriptor)
                if path.exists():
                    break
        yield path


def _lock(descriptor: int) -> None:
    # Where the file system has no locks, nobody can take one to remove the draft either.
    with contextlib.suppress(OSError):
        fcntl.flock(descriptor, fcntl.LOCK_EX)


def _remove_abandoned(folder: Path) -> None:
    """Remove the drafts whose writers were killed."""
    try:
        drafts = [folder / name for name in os.listdir(folder) if _DRAFT.fullmatch(name)]
    except OSError:  # A folder may be writable and not readable.
        return
    for draft in drafts:
        with contextlib.suppress(OSError):
            if sys.platform == "win32":
                if time.time() - draft.stat().st_mtime > _ABANDONED_AFTER:
                    _remove(draft)
                continue
            descriptor = os.open(draft, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)  # fails if its writer lives
                _remove(draft)
            finally:
                os.close(descriptor)


def _remove(draft: Path) -> None:
    if draft.is_dir():
        shutil.rmtree(draft, ignore_errors=True)
    else:
        draft.unlink(missing_ok=True)
