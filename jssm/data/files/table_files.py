"""Reading the table in a file of any kind. The first bytes, and not the name, show the kind."""

from __future__ import annotations

import csv
import re
from pathlib import Path

from jssm import checks, memory
from jssm.data.files import decoding, delimited, file_bytes, parquet, workbook
from jssm.data.tables.source import Source
from jssm.data.text import dates, numerals
from jssm.data.text.numerals import Style
from jssm.errors import InputError
from jssm.extras import need
from jssm.notes import note

MOST_CELLS = 2**30  # in Parquet
_UNREADABLE_BY_SIGNATURE = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password. Save it as .xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "compressed by zstd. Unpack it, or use gzip",
}
_LIST_OF_NUMBERS = re.compile(r"[-\d.]+([,; ]+[-\d.]+)+")  # as in "-99,-999"


def read(path: Path, style: Style, encoding: str | None = None, sheet: str | None = None) -> Source:
    """Read Parquet, xlsx or delimited text, which may be compressed. "-" is standard input."""
    pl = need("polars", "cli")
    style = style_for_command(style)
    bad_file = (InputError, csv.Error, pl.exceptions.PolarsError, pl.exceptions.PanicException)
    try:
        return _read_by_kind(path, style, encoding, sheet)
    except bad_file as error:
        first_line = str(error).partition("\n")[0]
        raise InputError(f"Cannot read {path}: {first_line}") from error


def style_for_command(style: Style) -> Style:
    """Check the options that the command was given, and let later messages name those options."""
    if style.decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be . or , but got {style.decimal!r}.")
    if style.date_order is not None:
        checks.choice("--date-order", style.date_order, dates.ORDERS)
    for code in style.missing:
        if not numerals.is_number(code) and _LIST_OF_NUMBERS.fullmatch(code):
            raise InputError(f"--missing takes one code, but got {code!r}. Repeat it for each.")
    return style._replace(from_command=True)


def _read_by_kind(path: Path, style: Style, encoding: str | None, sheet: str | None) -> Source:
    raw = file_bytes.unpacked(file_bytes.content(path))
    if raw.startswith(file_bytes.ZIP_SIGNATURE):
        return workbook.read(raw, sheet, style)
    if sheet is not None:
        note(f"--sheet is not used for {path}, which is no workbook.")
    if raw.startswith(parquet.SIGNATURE):
        return _read_parquet(raw, style)
    for signature, description in _UNREADABLE_BY_SIGNATURE.items():
        if raw.startswith(signature):
            raise InputError(f"it is {description}.")
    return delimited.read(decoding.decoded(raw, encoding), style)


def _read_parquet(raw: bytes, style: Style) -> Source:
    scan = parquet.scan(raw)
    cells = parquet.count_rows(scan.table) * len(scan.table.collect_schema())
    if cells > MOST_CELLS:
        raise InputError(f"it has {cells:,} cells, over the limit of {MOST_CELLS:,}. Split it.")
    memory.require("Reading it", "Split it.", cells, 3)
    return scan.source(scan.table.collect(), style)
