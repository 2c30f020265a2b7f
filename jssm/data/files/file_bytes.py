"""The bytes of a file or a pipe, unpacked if they are compressed."""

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
from typing import IO, Any

from jssm import memory
from jssm.errors import InputError

MOST_BYTES = 2**31  # of a file
MOST_UNPACKED = 2**30  # of a compressed one
_BLOCK = 2**24
_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# What macOS adds to an archive, and what the World Bank and Statistics Canada put beside a table.
_NO_TABLE = r"__MACOSX|.*\.DS_Store|Metadata_|.*(_MetaData|[_ ]Metadata)\.(csv|txt)$"


def _check_size(size: int, most: int, what: str) -> None:
    if size > most:
        raise InputError(
            f"{what} over the limit of {most // 2**30} GiB. Split it, or save it as Parquet."
        )
    memory.require("Reading it", "Split it, or save it as Parquet.", size * 3 // 4)


def content(path: Path) -> bytes:
    if str(path) != "-" and path.is_file():
        _check_size(path.stat().st_size, MOST_BYTES, "its size is")
        return path.read_bytes()
    if str(path) == "-":
        return _drained(sys.stdin.buffer)
    with path.open("rb") as pipe:
        return _drained(pipe)


def _drained(stream: IO[bytes]) -> bytes:
    blocks = []
    while block := stream.read(_BLOCK):
        blocks.append(block)
        _check_size(sum(map(len, blocks)), MOST_BYTES, "its size is")
    return b"".join(blocks)


def unpacked(raw: bytes) -> bytes:
    """Return the content of a compressed file, or of a zip archive of one table."""
    opener = next((x for mark, x in _COMPRESSED.items() if raw.startswith(mark)), None)
    try:
        if raw.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(raw))
            members = [
                x for x in archive.infolist() if x.file_size and not re.match(_NO_TABLE, x.filename)
            ]
            if len(members) == 1:
                _check_size(members[0].file_size, MOST_UNPACKED, "it unpacks to")
                with archive.open(members[0]) as member:
                    return member.read(members[0].file_size)
            if not any(x.filename.startswith("xl/") for x in members):
                raise InputError(
                    "it is a zip archive, but neither an xlsx workbook nor one table. Unpack it."
                )
        if opener is None:
            return raw
        with opener(
            io.BytesIO(raw)
        ) as stream:  # Measured first, so that a refusal needs no memory.
            while stream.read(_BLOCK):
                _check_size(stream.tell(), MOST_UNPACKED, "it unpacks to")
            stream.seek(0)
            return stream.read()
    except (
        OSError,
        EOFError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(f"it is compressed, but truncated or damaged ({error}).") from error
