"""Tables in files, as people save them."""

import codecs
import collections
import csv
import datetime
import io
import itertools
import re
import sys
from collections.abc import Callable
from pathlib import Path

import narwhals.stable.v2 as nw
import numpy as np

from jssm.data import text
from jssm.data.atomic import replacing
from jssm.data.source import Source
from jssm.data.text import Style
from jssm.extras import need
from jssm.typing import Table

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LINES_SNIFFED = 60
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
            return _delimited(_sheet(raw, sheet, tell), style, tell, ",")
        if raw.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError("it is an old .xls workbook. Save it as .xlsx or CSV.")
        return _delimited(_decoded(raw, encoding, tell), style, tell)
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


def _cells(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    ]


def _is_data(cell: str) -> bool:
    return any(map(str.isdigit, cell)) and (text.is_number(cell) or text.is_date(cell))


def _shape(lines: list[str], delimiters: str) -> tuple[str, int]:
    """Return the delimiter, and how many fields it gives most of the lines that hold data."""
    lines = [line for line in lines if any(map(str.isdigit, line)) and line[0] != "#"][-40:]
    for delimiter in delimiters:
        counts = collections.Counter(len(_cells(line, delimiter)) for line in lines)
        if counts[1] < len(lines) / 2:
            return delimiter, max((n for n in counts if n > 1), key=lambda n: counts[n])
    return ",", 1


def _top(lines: list[str], delimiter: str, width: int) -> tuple[int | None, int]:
    """Return the line that may be the header, and the line after which all are rows.

    Every line that has the table's shape is kept, so that a bad first row is reported, not skipped.
    """
    cells = [_cells(line, delimiter) for line in lines]
    filled = [[cell for cell in row if cell] for row in cells]

    def shaped(i: int) -> bool:
        full = len(filled[i]) >= min(2, max(map(len, filled))) or any(map(_is_data, filled[i]))
        return len(cells[i]) >= width and full and not lines[i].startswith("#")

    def is_row(i: int) -> bool:
        words = [cell for cell in filled[i] if cell.lower() not in text.MISSING]
        return bool(filled[i]) and (not words or (shaped(i) and any(map(_is_data, words))))

    first = next((i for i in range(len(lines)) if is_row(i)), None)
    if first is None:
        raise ValueError("it holds no rows of numbers.")
    header = next((i for i in range(first - 1, -1, -1) if filled[i]), None)
    if header is None or not shaped(header):
        # Series may be named by numbers, and then only the first column tells the header.
        named = (
            not _is_data(cells[first][0])
            and len(cells[first]) >= width > 1
            and len(lines) > first + 1
        )
        if named and cells[first + 1] and _is_data(cells[first + 1][0]):
            return first, first + 1
        return header, first
    while header > 0 and shaped(header - 1):
        header, first = header - 1, header
    return header, first


def _delimited(
    content: str, style: Style, tell: Callable[[str], None], delimiter: str | None = None
) -> Source:
    pl = need("polars", "cli")
    content = (
        content.replace("\r\n", "\n").replace("\r", "\n") if "\r" in content else content
    ).rstrip("\x1a")
    ends = [
        match.end() for match in itertools.islice(re.finditer("\n|\\Z", content), _LINES_SNIFFED)
    ]
    lines = content[: ends[-1]].split("\n")[: len(ends)]
    delimiter, width = _shape(lines, delimiter or "\t;|, ")
    header, first = _top(lines, delimiter, width)
    names = [] if header is None else _cells(lines[header].lstrip("# "), delimiter)
    rows = [line for line in lines[first:] if line.strip().lower() not in text.MISSING]
    if (len(names), width, delimiter) == (1, 2, ",") and all(
        re.fullmatch(r"-?\d+(,\d+)?", row) for row in rows
    ):
        delimiter, width, style = ";", 1, style._replace(decimal=style.decimal or ",")
    if (
        len(names) == width - 1 > 0
        and sum(map(bool, names)) >= min(2, width - 1)
        and (width > 2 or delimiter == " ")
    ):
        # A first column of row names, or a last one that is empty.
        names = ["", *names] if _cells(lines[first], delimiter)[-1] else [*names, ""]
    elif len(names) < width or sum(map(bool, names)) < min(2, width) - (width == 2):
        tell("The file has no header: the first of several columns is taken as the time.")
        header, names = first, {1: ["y"], 2: ["time", "y"]}.get(width, [""] * width)
    if any(line.strip(delimiter + " ") for line in lines[:header]):
        tell(f"Skipping {header} line(s) above the table.")

    body = content[ends[first - 1] if first else 0 :]
    if delimiter == " ":
        body = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", body))
    elif '"' in body:
        body = body.replace(f'{delimiter} "', f'{delimiter}"')
    schema = {str(i): pl.String for i in range(len(names) + 1)}
    lead = delimiter * len(names) + "\n"
    frame = pl.read_csv(
        (lead + body).encode(),
        has_header=False,
        separator=delimiter,
        schema=schema,
        truncate_ragged_lines=True,
    )[1:]
    frame = frame.select(pl.all().str.strip_chars())
    frame = frame.select(
        pl.when(pl.col(c).str.len_bytes() > 0).then(c).alias(c) for c in frame.columns
    )
    kept = ~frame.select(pl.all_horizontal(pl.all().is_null())).to_series().to_numpy()
    frame, numbers = frame if kept.all() else frame.filter(kept), np.flatnonzero(kept) + first + 1
    for row in frame[str(len(names))].is_not_null().arg_true()[:1]:
        raise ValueError(
            f"line {numbers[row]} has more fields than the header's {len(names)}. Quote values "
            f"that hold {delimiter!r}."
        )
    return Source(
        nw.from_native(_named(frame, names)), style._replace(delimiter=delimiter), numbers
    )


def _named(frame: Table, names: list[str]) -> Table:
    """Name the columns, and drop the unnamed ones that are empty or only count the rows."""
    kept: dict[str, str] = {}
    for i, name in enumerate(names):
        column = frame[str(i)]
        counter = not name and any(
            column.to_list() == list(map(str, range(k, k + len(column)))) for k in (0, 1)
        )
        if name in kept.values():
            raise ValueError(f"two columns are named {name!r}.")
        if name or not (column.null_count() == len(column) or (counter and len(names) > 2)):
            kept[str(i)] = name or ("time" if i == 0 and "time" not in names else f"column{i + 1}")
    return frame.select(list(kept)).rename(kept)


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
