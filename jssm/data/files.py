"""Tables in files, as people save them."""

import codecs
import csv
import datetime
import io
import re
import sys
from collections.abc import Callable
from pathlib import Path

import narwhals.stable.v2 as nw

from jssm.data import delimited
from jssm.data.atomic import replacing
from jssm.data.numerals import Style
from jssm.data.source import Source
from jssm.extras import need
from jssm.typing import Table

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A spreadsheet runs a cell that begins with one of these as a formula.
_FORMULA = r"^[=+\-@\t\r]"


def read(
    path: Path, style: Style, encoding: str | None, sheet: str | None, tell: Callable[[str], None]
) -> Source:
    """Read Parquet, xlsx or delimited text, whichever the bytes are. "-" is standard input."""
    pl = need("polars", "cli")
    raw = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
    try:
        if raw.startswith(b"PAR1"):
            return Source(nw.from_native(pl.read_parquet(raw)), style)
        if raw.startswith(b"PK\x03\x04"):
            return delimited.read(_sheet(raw, sheet, tell), style, tell, ",")
        if raw.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError("it is an old .xls workbook. Save it as .xlsx or CSV.")
        return delimited.read(_decoded(raw, encoding, tell), style, tell)
    except (ValueError, csv.Error, pl.exceptions.PolarsError) as error:
        raise ValueError(f"Cannot read {path}: {str(error).splitlines()[0]}") from error


def _decoded(raw: bytes, encoding: str | None, tell: Callable[[str], None]) -> str:
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    )
    if encoding is None and raw[:200].count(0) > len(raw[:200]) // 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8").removeprefix("\ufeff")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not known.") from None
    except UnicodeDecodeError as error:
        # Western text has few accents in a row, and no pairs of bytes that are also UTF-8.
        if encoding is None and not re.search(rb"[\x80-\xff]{3}|[\xc2-\xc5][\x80-\xbf]", raw):
            tell(
                "The file is not UTF-8, so it is read as Windows-1252. For another code page, "
                "give --encoding."
            )
            return _decoded(raw, "cp1252", tell)
        raise ValueError(
            f"byte {error.start} is not {encoding or 'UTF-8'} text. Give --encoding, such as "
            "cp1251."
        ) from None


def _sheet(raw: bytes, name: str | None, tell: Callable[[str], None]) -> str:
    """Return a worksheet as comma-separated text."""
    openpyxl = need("openpyxl", "cli")
    try:
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    except Exception as error:  # whatever its zip and XML readers raise
        raise ValueError("it is a zip file, but not a whole xlsx workbook.") from error
    if name is not None and name not in book.sheetnames:
        raise ValueError(f"it has no sheet {name!r}, only {book.sheetnames}.")
    if name is None and len(book.sheetnames) > 1:
        tell(f"Reading the first of the sheets {book.sheetnames}. For another, give --sheet.")
    sheet, out = book[name or book.sheetnames[0]], io.StringIO()
    sheet.reset_dimensions()
    rows = [
        [x.isoformat() if isinstance(x, datetime.date) else x for x in row]
        for row in sheet.iter_rows(values_only=True)
    ]
    width = max(map(len, rows), default=0)
    csv.writer(out, lineterminator="\n").writerows(
        row + [None] * (width - len(row)) for row in rows
    )
    return out.getvalue()


def write(frame: Table, path: Path | None) -> None:
    """Write a polars frame as Parquet or CSV, by the name's ending; with no name, print CSV."""
    pl = need("polars", "cli")
    if path is None or path.suffix.lower() not in (".parquet", ".pq"):
        frame = frame.fill_nan(None).with_columns(
            pl.col(pl.String).str.replace(f"({_FORMULA})", "'$1")
        )
        frame = frame.rename(lambda name: "'" * bool(re.match(_FORMULA, name)) + name)
        options = {
            "datetime_format": "%Y-%m-%dT%H:%M:%S%.f"
            + "%:z" * any(getattr(t, "time_zone", None) for t in frame.dtypes)
        }
        if path is None or str(path) == "-":
            sys.stdout.buffer.write(frame.write_csv(**options).encode())
            sys.stdout.flush()
            return
        with replacing(path) as file:
            frame.write_csv(
                file, separator="\t" if path.suffix.lower() == ".tsv" else ",", **options
            )
        return
    with replacing(path) as file:
        frame.write_parquet(file)
