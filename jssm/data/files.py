"""Tables in files, as people save them."""

import bz2
import csv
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

import narwhals.stable.v2 as nw

from jssm import checks, memory
from jssm.data import dates, delimited, heading, workbook
from jssm.data.atomic import replacing
from jssm.data.numerals import Style
from jssm.data.source import Source
from jssm.extras import need
from jssm.typing import Table

MOST_BYTES = 2**31  # of a file
MOST_UNPACKED = 2**30  # of a compressed one
MOST_CELLS = 2**30  # in Parquet
_BLOCK = 2**24
_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_OTHER_KINDS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password. Save it as .xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "compressed by zstd. Unpack it, or use gzip",
}
# A spreadsheet runs a cell that begins with one of these as a formula.
_FORMULA = r"^[=+\-@\t\r]"


def read(path: Path, style: Style, encoding: str | None = None, sheet: str | None = None) -> Source:
    """Read Parquet, xlsx or delimited text, whichever the bytes are. "-" is standard input."""
    pl, style = need("polars", "cli"), style._replace(has_flags=True)
    if style.decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be . or , but got {style.decimal!r}.")
    if style.date_order is not None:
        checks.choice("--date-order", style.date_order, dates.ORDERS)
    try:
        raw = _unpacked(_content(path))
        if raw.startswith(b"PAR1"):
            return Source(_parquet(raw), style)
        if raw.startswith(b"PK\x03\x04"):
            return workbook.read(raw, sheet, style)
        for kind in (kind for mark, kind in _OTHER_KINDS.items() if raw.startswith(mark)):
            raise ValueError(f"it is {kind}.")
        return delimited.read(delimited.decoded(raw, encoding), style)
    except (
        ValueError,
        csv.Error,
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
    ) as error:
        if isinstance(error, ValueError) and not checks.is_refusal(error):
            raise
        raise ValueError(f"Cannot read {path}: {str(error).partition(chr(10))[0]}") from error


def _check_size(size: int, most: int, what: str) -> None:
    if size > most:
        raise ValueError(
            f"{what} over the limit of {most // 2**30} GiB. Split it, or save it as Parquet."
        )
    memory.require("Reading it", "Split it, or save it as Parquet.", size * 3 // 4)


def _content(path: Path) -> bytes:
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


def _unpacked(raw: bytes) -> bytes:
    """Return the content of a compressed file, or of a zip archive of one table."""
    opener = next((x for mark, x in _COMPRESSED.items() if raw.startswith(mark)), None)
    try:
        if raw.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(raw))
            members = [
                x
                for x in archive.infolist()
                if x.file_size and not re.match(r"__MACOSX|.*\.DS_Store", x.filename)
            ]
            if len(members) == 1:
                _check_size(members[0].file_size, MOST_UNPACKED, "it unpacks to")
                with archive.open(members[0]) as member:
                    return member.read(members[0].file_size)
            if not any(x.filename.startswith("xl/") for x in members):
                raise ValueError(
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
        raise ValueError(f"it is compressed, but truncated or damaged ({error}).") from error


def _parquet(raw: bytes) -> nw.DataFrame:
    pl = need("polars", "cli")
    table = pl.scan_parquet(io.BytesIO(raw))
    schema = table.collect_schema()
    heading.check_width(len(schema))
    # pandas stores an index that only counts the rows under this name.
    idle = [
        x
        for x, kind in schema.items()
        if kind.is_nested() or (x == "__index_level_0__" and kind.is_integer())
    ]
    if (cells := table.select(pl.len()).collect().item() * len(schema)) > MOST_CELLS:
        raise ValueError(f"it has {cells:,} cells, over the limit of {MOST_CELLS:,}. Split it.")
    memory.require("Reading it", "Split it.", cells, 3)
    return nw.from_native(table.drop(idle).collect())


def _holds_days(column: Table) -> bool:
    unzoned = getattr(column.dtype, "time_zone", "") is None
    return unzoned and bool((column == column.dt.truncate("1d")).all())


def write(frame: Table, path: Path | None) -> None:
    """Write a polars frame as Parquet or CSV, by the name's ending; with no name, print CSV."""
    pl = need("polars", "cli")
    if path is None or path.suffix.lower() not in (".parquet", ".pq"):
        frame = frame.fill_nan(None).with_columns(
            pl.col(pl.String, pl.Categorical, pl.Enum)
            .cast(pl.String)
            .str.replace(f"({_FORMULA})", "'$1")
        )
        days = [x for x in frame if _holds_days(x)]
        frame = frame.with_columns(x.cast(pl.Date) for x in days)
        frame = frame.rename(lambda name: "'" * bool(re.match(_FORMULA, name)) + name)
        options = {
            "datetime_format": "%Y-%m-%dT%H:%M:%S%.f"
            + "%:z" * any(getattr(t, "time_zone", None) for t in frame.dtypes)
        }
        if path is None or str(path) == "-":
            text, binary = frame.write_csv(**options), getattr(sys.stdout, "buffer", None)
            binary.write(text.encode()) if binary else sys.stdout.write(text)
            sys.stdout.flush()
            return
        with replacing(path) as file:
            frame.write_csv(
                file, separator="\t" if path.suffix.lower() == ".tsv" else ",", **options
            )
        return
    with replacing(path) as file:
        frame.write_parquet(file)
