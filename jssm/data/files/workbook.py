"""Tables in xlsx workbooks. Numbers and dates stay what they are, whatever the decimal mark."""

import contextlib
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jssm import memory
from jssm.data.files.structure import assembly, non_data_rows, table_start
from jssm.data.files.structure.cells import is_data
from jssm.data.notes import note
from jssm.data.tables.source import Source
from jssm.data.text import numerals
from jssm.data.text.numerals import Style
from jssm.errors import InputError
from jssm.extras import need
from jssm.typing import Table

MOST_UNPACKED = 2**30  # bytes
MOST_CELLS = 50_000_000  # in the rectangle that a sheet's values span
_MOST_ROWS = 2**20  # as in Excel
# A formula, and then the end of its cell with no value between.
_UNCOMPUTED = re.compile(
    rb"(?:f>|<(?:\w+:)?f [^>]*/>)\s*(?:<(?:\w+:)?v\s*(?:/>|></(?:\w+:)?v>))?\s*</(?:\w+:)?c>"
)

Row = Sequence[Any]


def read(raw: bytes, name: str | None, style: Style) -> Source:
    """Return the named sheet, or else the first that holds a table of numbers."""
    with _reporting_damage(), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > MOST_UNPACKED:
        raise InputError(
            f"it unpacks to {size:,} bytes, over the limit of {MOST_UNPACKED // 2**30} GiB. Save "
            "it as CSV."
        )
    memory.require("The workbook", "Save it as CSV.", size // 2)
    sheets = _sheets(raw, formulas=False)
    if name is not None:
        matches = [x for x in sheets if x == name] or [
            x for x in sheets if x.strip().lower() == name.strip().lower()
        ]
        if not matches:
            raise InputError(f"it has no worksheet {name!r}, only {list(sheets)}.")
        chosen = matches[0]
    else:
        scores = {
            x: min(_data_rows(sheet), 10) + 5 * (sheet.sheet_state == "visible")
            for x, sheet in sheets.items()
        }
        if not scores:
            raise InputError("it has no worksheet.")
        chosen = max(scores, key=scores.__getitem__)
        if len(sheets) > 1:
            note(f"Reading the sheet {chosen!r} of {list(sheets)}. For another, give --sheet.")
    rows = _rows(sheets[chosen])
    width = max(map(len, rows), default=0)
    if len(rows) * width > MOST_CELLS:
        raise InputError(
            f"its values span {len(rows):,} rows of {width:,} cells, over the limit of "
            f"{MOST_CELLS:,}."
        )
    _refuse_uncomputed(raw, chosen, rows)
    left = min(
        (next(i for i, x in enumerate(row) if x is not None) for row in rows if row), default=0
    )
    rows, width = [(*row, *[None] * (width - len(row)))[left:] for row in rows], width - left
    opening = table_start.opening((list(map(_text, row)) for row in rows), any)
    top = table_start.find(list(opening), max(width, 1), typed=True)
    body = rows[top.first :]
    frame = need("polars", "cli").DataFrame(
        {str(i): _column([row[i] for row in body]) for i in range(width)}
    )
    frame, numbers = non_data_rows.removed(
        frame, top.names, np.arange(len(body)) + top.first + 1, "row"
    )
    return assembly.source_of(frame, top, numbers, style, "row")


@contextlib.contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions
            yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # whatever the readers of zip and XML raise
        raise InputError(
            "it is not a whole xlsx workbook: it is damaged, or of another kind."
        ) from error


def _sheets(raw: bytes, formulas: bool) -> dict[str, Any]:
    with _reporting_damage():
        book = need("openpyxl", "cli").load_workbook(
            io.BytesIO(raw), read_only=True, data_only=not formulas
        )
        for sheet in book.worksheets:
            sheet.reset_dimensions()
        return {sheet.title: sheet for sheet in book.worksheets}


def _rows(sheet: Any, most: int = _MOST_ROWS) -> list[Row]:
    """Return each row's values up to its last, until there are too many."""
    rows, cells = [], 0
    with _reporting_damage():
        for row in itertools.islice(sheet.iter_rows(values_only=True), most):
            end = len(row) if row.count(None) < len(row) else 0
            while end and row[end - 1] is None:
                end -= 1
            rows.append(row[:end])
            if (cells := cells + end) > MOST_CELLS:
                break
    while rows and not rows[-1]:
        rows.pop()
    return rows


def _data_rows(sheet: Any) -> int:
    rows = _rows(sheet, table_start.ROWS_SEEN)
    return sum(any(is_data(_text(x)) for x in row[:50]) for row in rows)


def _refuse_uncomputed(raw: bytes, name: str, rows: list[Row]) -> None:
    """Refuse formulas with no stored value, as a program that does not calculate leaves them."""
    with _reporting_damage(), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        members = (x for x in archive.namelist() if "worksheets/" in x)
        suspect = any(
            _UNCOMPUTED.search(re.sub(rb't="str"[^>]*>.*?c>', b"", archive.read(x)))
            for x in members
        )
    for i, row in enumerate(_rows(_sheets(raw, formulas=True)[name]) if suspect else ()):
        stored = rows[i] if i < len(rows) else ()
        for j, cell in enumerate(row):
            if cell is None or (j < len(stored) and stored[j] is not None):
                continue
            # A total below the table is not needed.
            if not re.match(r"(?i)=\s*(sum|subtotal|average)\(", str(cell)) or i < len(rows) - 1:
                letter = need("openpyxl.utils", "cli").get_column_letter(j + 1)
                raise InputError(
                    f"the formula in cell {letter}{i + 1} has no stored value. Open the workbook "
                    "in a spreadsheet program and save it, so that it is calculated."
                )


def _text(cell: object) -> str:
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat().removesuffix("T00:00:00")
    return "" if cell is None else str(cell).strip()


def _column(cells: list[Any]) -> Table:
    pl = need("polars", "cli")
    kinds = set(map(type, cells)) - {type(None)}
    if kinds == {int} and all(abs(x or 0) < 2**63 for x in cells):
        return pl.Series(cells, dtype=pl.Int64)
    if kinds in ({float}, {int, float}):
        return pl.Series([x if x is None else float(x) for x in cells], dtype=pl.Float64)
    if kinds in ({bool}, {datetime.datetime}):
        return pl.Series(cells)
    texts = [numerals.unambiguous(x) if isinstance(x, float) else _text(x) or None for x in cells]
    return pl.Series(texts, dtype=pl.String)
