"""The bytes of a file or a pipe, unpacked if they are compressed."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO

from jssm import memory
from jssm.errors import InputError

MOST_BYTES = 2**31  # of a file
MOST_UNPACKED = 2**30  # bytes, of a compressed one
ZIP_SIGNATURE = b"PK\x03\x04"  # An xlsx workbook is a zip archive too.

_Opener = Callable[[IO[bytes]], io.BufferedIOBase]

_BLOCK = 2**24  # bytes that are read at a time
_OPENER_BY_SIGNATURE: dict[bytes, _Opener] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
# The members of an archive that are known to be no table.
_SIDE_FILE = re.compile(
    r"""
    __MACOSX | .*\.DS_Store                         # from macOS
  | Metadata_                                       # from the World Bank
  | .*(?: _MetaData | [_ ]Metadata )\.(?:csv|txt)$  # from Statistics Canada and the like
    """,
    re.VERBOSE,
)


def content(path: Path) -> bytes:
    """Return all the bytes of a file or a pipe. "-" is standard input."""
    if str(path) == "-":
        return _read_to_end(sys.stdin.buffer)
    if path.is_file():
        _check_file_size(path.stat().st_size)
        return path.read_bytes()
    with path.open("rb") as pipe:
        return _read_to_end(pipe)


def _read_to_end(stream: IO[bytes]) -> bytes:
    blocks, size = [], 0
    while block := stream.read(_BLOCK):
        blocks.append(block)
        size += len(block)
        _check_file_size(size)
    return b"".join(blocks)


def unpacked(raw: bytes) -> bytes:
    """Unpack a compressed file, or a zip archive of one table. Return any other bytes unchanged."""
    try:
        if raw.startswith(ZIP_SIGNATURE):
            return _unzipped(raw)
        for signature, opener in _OPENER_BY_SIGNATURE.items():
            if raw.startswith(signature):
                return _decompressed(raw, opener)
    except _DAMAGE as error:
        raise InputError(f"it is compressed, but truncated or damaged ({error}).") from error
    return raw


def _unzipped(raw: bytes) -> bytes:
    """Return the one table in an archive. A workbook stays packed, for its own reader."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    members = [
        member
        for member in archive.infolist()
        if member.file_size > 0 and not _SIDE_FILE.match(member.filename)
    ]
    if len(members) == 1:
        (table,) = members
        _check_unpacked_size(table.file_size)
        with archive.open(table) as stream:
            return stream.read(table.file_size)
    is_workbook = any(member.filename.startswith("xl/") for member in members)
    if not is_workbook:
        raise InputError(
            "it is a zip archive, but neither an xlsx workbook nor one table. Unpack it."
        )
    return raw


def _decompressed(raw: bytes, opener: _Opener) -> bytes:
    with opener(io.BytesIO(raw)) as stream:
        # A first pass only measures the content, so that refusing it needs no memory.
        while stream.read(_BLOCK):
            _check_unpacked_size(stream.tell())
        stream.seek(0)
        return stream.read()


def _check_file_size(size: int) -> None:
    _check_size(size, MOST_BYTES, "its size is")


def _check_unpacked_size(size: int) -> None:
    _check_size(size, MOST_UNPACKED, "it unpacks to")


def _check_size(size: int, limit: int, message_opening: str) -> None:
    remedy = "Split it, or save it as Parquet."
    if size > limit:
        raise InputError(f"{message_opening} over the limit of {limit // 2**30} GiB. {remedy}")
    memory.require("Reading it", remedy, size * 3 // 4)
