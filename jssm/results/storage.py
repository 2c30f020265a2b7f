"""Fits in files: a zip archive of JSON and NumPy arrays, which docs/format.md describes."""

from __future__ import annotations

import contextlib
import json
import math
import os
import zipfile
from collections.abc import Iterator

import numpy as np

from jssm.data.files.atomic import replacing
from jssm.errors import InputError
from jssm.models import description
from jssm.typing import PyTree

VERSION = 4
_INDEX = "jssm.json"
# `write` does not compress, so a sound file is as large as its content. A file whose content is
# larger by over so many bytes is refused, since a small one could otherwise fill the memory.
_MOST_GROWTH = 2**28
# A zip archive begins with this signature, and the name of its first member lies at this offset.
_ZIP_SIGNATURE, _NAME_OFFSET = b"PK\x03\x04", 30
_FIRST_MEMBER = b"0.npy"


class RefusedError(InputError):
    """A file that may be sound, but is not read."""


def write(path: str | os.PathLike[str], content: dict[str, PyTree]) -> None:
    """Write plain data, in which each array becomes a member of the archive."""
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:

        def store(value: np.ndarray | np.generic) -> PyTree:
            array = np.asarray(value)
            if array.dtype == object or array.ndim == 0:
                return array.tolist()
            name = f"{len(archive.namelist())}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
            return {"$array": name}

        index = json.dumps({"version": VERSION, **content}, default=store, allow_nan=False)
        archive.writestr(_INDEX, index)


def is_saved_fit(path: str | os.PathLike[str]) -> bool:
    """Tell whether a file begins as a saved fit does, even if the rest is damaged."""
    with open(path, "rb") as file:
        start = file.read(_NAME_OFFSET + len(_FIRST_MEMBER))
    return start.startswith(_ZIP_SIGNATURE) and start[_NAME_OFFSET:] == _FIRST_MEMBER


@contextlib.contextmanager
def reporting_damage(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn any error that bad bytes cause into an `InputError` that calls the file damaged."""
    try:
        yield
    except (RefusedError, description.ModelNeededError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{path} is not a saved jssm fit, or it is truncated or damaged."
        ) from error


def read(path: str | os.PathLike[str]) -> dict[str, PyTree]:
    """Invert `write`."""
    with open(path, "rb") as file, reporting_damage(path), zipfile.ZipFile(file) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > os.fstat(file.fileno()).st_size + _MOST_GROWTH:
            raise RefusedError(
                f"{path} declares {unpacked:,} bytes, over the limit of its own size and "
                f"{_MOST_GROWTH // 2**20} MiB more. It is damaged, or was compressed after saving."
            )
        unread = set(archive.namelist())

        def fetch(node: dict[str, PyTree]) -> PyTree:
            if node.keys() != {"$array"}:
                return node
            # This fails if a member is named twice, by which a file could get past the limit.
            unread.remove(node["$array"])
            return _array(archive, node["$array"])

        with archive.open(_INDEX) as member:
            index = member.read(archive.getinfo(_INDEX).file_size)
        version = json.loads(index)["version"]
        if version > VERSION:
            raise RefusedError(
                f"{path} has format version {version}, which is newer than this jssm's {VERSION}. "
                "Upgrade jssm."
            )
        return json.loads(index, object_hook=fetch)


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read an array whose header agrees with its size. Reading it to the end checks its CRC."""
    with archive.open(name) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        size = archive.getinfo(name).file_size - member.tell()
        if math.prod(shape) * dtype.itemsize != size or dtype.itemsize == 0:
            raise InputError(f"{name} declares the shape {shape}, and has {size} bytes.")
        member.seek(0)
        return np.load(member, allow_pickle=False)
