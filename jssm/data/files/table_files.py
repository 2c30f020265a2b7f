"""Tables in files, as people save them."""

import bz2
import csv
import functools
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import IO, Any

from jssm import checks, memory
from jssm.data.files import delimited, parquet, workbook
from jssm.data.files.atomic import naming_failures, replacing
from jssm.data.notes import note
from jssm.data.tables.source import Source
from jssm.data.text import dates, numerals
from jssm.data.text.numerals import Style
from jssm.errors import InputError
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
# What macOS adds to an archive, and what the World Bank and Statistics Canada put beside a table.
_NO_TABLE = r"__MACOSX|.*\.DS_Store|Metadata_|.*(_MetaData|[_ ]Metadata)\.(csv|txt)$"
# A spreadsheet runs a cell that begins with one of these as a formula.
_FORMULA = r"^[=+\-@\t\r]"


def read(path: Path, style: Style, encoding: str | None = None, sheet: str | None = None) -> Source:
    """Read Parquet, xlsx or delimited text, whichever the bytes are. "-" is standard input."""
    pl = need("polars", "cli")
    style = checked(style)
    try:
        raw = _unpacked(_content(path))
        if raw.startswith(b"PK\x03\x04"):
            return workbook.read(raw, sheet, style)
        if sheet is not None:
            note(f"--sheet is not used for {path}, which is no workbook.")
        if raw.startswith(b"PAR1"):
            return _parquet(raw, style)
        for kind in (kind for mark, kind in _OTHER_KINDS.items() if raw.startswith(mark)):
            raise InputError(f"it is {kind}.")
        return delimited.read(delimited.decoded(raw, encoding), style)
    except (
        InputError,
        csv.Error,
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
    ) as error:
        raise InputError(f"Cannot read {path}: {str(error).partition(chr(10))[0]}") from error


def checked(style: Style) -> Style:
    """Return the style that the command's flags give."""
    if style.decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be . or , but got {style.decimal!r}.")
    if style.date_order is not None:
        checks.choice("--date-order", style.date_order, dates.ORDERS)
    for code in style.missing:
        if not numerals.is_number(code) and re.fullmatch(r"[-\d.]+([,; ]+[-\d.]+)+", code):
            raise InputError(f"--missing takes one code, but got {code!r}. Repeat it for each.")
    return style._replace(has_flags=True)


def _check_size(size: int, most: int, what: str) -> None:
    if size > most:
        raise InputError(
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


def _parquet(raw: bytes, style: Style) -> Source:
    pl = need("polars", "cli")
    scan = parquet.scan(raw)
    table = scan.table
    cells = table.select(pl.len()).collect().item() * len(table.collect_schema())
    if cells > MOST_CELLS:
        raise InputError(f"it has {cells:,} cells, over the limit of {MOST_CELLS:,}. Split it.")
    memory.require("Reading it", "Split it.", cells, 3)
    return scan.source(table.collect(), style)


def _midnights(frame: Table) -> set[str]:
    """Return the columns of unzoned times that are all whole days."""
    unzoned = (x for x in frame if getattr(x.dtype, "time_zone", "") is None)
    return {x.name for x in unzoned if (x == x.dt.truncate("1d")).all()}


def write(frame: Table, path: Path | None) -> None:
    """Write a polars frame as Parquet or CSV, by the name's ending; with no name, print CSV."""
    if path is not None and _is_parquet(path):
        _write_parquet(frame.write_parquet, path)
    else:
        _write_text([frame], _midnights(frame), path)


def write_joined(parts: Sequence[Path], path: Path | None) -> None:
    """Write the tables of some Parquet files as one, without holding them all."""
    pl = need("polars", "cli")
    if path is not None and _is_parquet(path):
        _write_parquet(pl.scan_parquet(parts, glob=False).sink_parquet, path)
    else:
        read = functools.partial(pl.read_parquet, glob=False)
        _write_text(map(read, parts), set.intersection(*map(_midnights, map(read, parts))), path)


def _is_parquet(path: Path) -> bool:
    return path.suffix.lower() in (".parquet", ".pq")


class _Sink(io.RawIOBase):
    """Passes bytes on to a file, and keeps the system's error, which polars would not raise."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.error: OSError | None = None

    def write(self, content: Any) -> int:
        if self.error is None:
            try:
                self._file.write(content)
            except OSError as error:
                self.error = error
        return len(content)


def _write_parquet(write_to: Callable[[_Sink], object], path: Path) -> None:
    with replacing(path) as file:
        write_to(sink := _Sink(file))
        if sink.error is not None:
            raise sink.error


def _write_text(frames: Iterable[Table], days: set[str], path: Path | None) -> None:
    separator = "\t" if path is not None and path.suffix.lower() == ".tsv" else ","
    texts = (_as_text(frame, days, separator, i == 0) for i, frame in enumerate(frames))
    if path is not None and str(path) != "-":
        with replacing(path) as file:
            file.writelines(text.encode() for text in texts)
        return
    with naming_failures("to standard output"):
        for text in texts:
            _print(text)
        sys.stdout.flush()


def _print(text: str) -> None:
    binary = getattr(sys.stdout, "buffer", None)
    if binary is None:
        sys.stdout.write(text)
        return
    rest = memoryview(text.encode())
    while rest:  # If it is unbuffered, it takes only what fits, and fails the next time.
        rest = rest[binary.write(rest) :]


def _as_text(frame: Table, days: set[str], separator: str, with_header: bool) -> str:
    pl = need("polars", "cli")
    words = pl.col(pl.String, pl.Categorical, pl.Enum).cast(pl.String)
    frame = frame.fill_nan(None).with_columns(words.str.replace(f"({_FORMULA})", "'$1"))
    frame = frame.cast(dict.fromkeys(days, pl.Date))
    frame = frame.rename(lambda name: "'" * bool(re.match(_FORMULA, name)) + name)
    zoned = any(getattr(kind, "time_zone", None) for kind in frame.dtypes)
    return frame.write_csv(
        separator=separator,
        include_header=with_header,
        datetime_format="%Y-%m-%dT%H:%M:%S%.f" + "%:z" * zoned,
    )
