"""Tables in files, as people save them."""

import csv
import re
from pathlib import Path

from jssm import checks, memory
from jssm.data.files import decoding, delimited, file_bytes, parquet, workbook
from jssm.data.notes import note
from jssm.data.tables.source import Source
from jssm.data.text import dates, numerals
from jssm.data.text.numerals import Style
from jssm.errors import InputError
from jssm.extras import need

MOST_CELLS = 2**30  # in Parquet
_OTHER_KINDS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password. Save it as .xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "compressed by zstd. Unpack it, or use gzip",
}


def read(path: Path, style: Style, encoding: str | None = None, sheet: str | None = None) -> Source:
    """Read Parquet, xlsx or delimited text, whichever the bytes are. "-" is standard input."""
    pl = need("polars", "cli")
    style = checked(style)
    try:
        raw = file_bytes.unpacked(file_bytes.content(path))
        if raw.startswith(b"PK\x03\x04"):
            return workbook.read(raw, sheet, style)
        if sheet is not None:
            note(f"--sheet is not used for {path}, which is no workbook.")
        if raw.startswith(b"PAR1"):
            return _parquet(raw, style)
        for kind in (kind for mark, kind in _OTHER_KINDS.items() if raw.startswith(mark)):
            raise InputError(f"it is {kind}.")
        return delimited.read(decoding.decoded(raw, encoding), style)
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


def _parquet(raw: bytes, style: Style) -> Source:
    pl = need("polars", "cli")
    scan = parquet.scan(raw)
    table = scan.table
    cells = table.select(pl.len()).collect().item() * len(table.collect_schema())
    if cells > MOST_CELLS:
        raise InputError(f"it has {cells:,} cells, over the limit of {MOST_CELLS:,}. Split it.")
    memory.require("Reading it", "Split it.", cells, 3)
    return scan.source(table.collect(), style)
