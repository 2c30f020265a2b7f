"""Tables in xlsx workbooks. Numbers and dates stay what they are, whatever the decimal mark."""

from __future__ import annotations

import contextlib
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jssm import memory
from jssm.data.files.structure import assembly, non_data_rows, opening_rows, table_start
from jssm.data.files.structure.cells import CELLS_SEEN, has_data
from jssm.data.tables.source import Source
from jssm.data.text import numerals
from jssm.data.text.numerals import Style
from jssm.errors import InputError
from jssm.extras import need
from jssm.notes import note

if TYPE_CHECKING:
    from polars import Series

MOST_UNPACKED = 2**30  # bytes
MOST_CELLS = 50_000_000  # in the rectangle that a sheet's values span
_MOST_ROWS = 2**20  # as in Excel

# A sheet scores a point for each row of data, up to a limit, and some more if it is not hidden.
_MOST_POINTS_FOR_DATA = 10
_POINTS_IF_VISIBLE = 5

# These are for a sheet's XML, in which a tag may have a prefix such as "x:".
_FORMULA_WITHOUT_VALUE = re.compile(
    rb"""
    (?: f> | <(?:\w+:)?f[ ][^>]*/> )                        # the end of a formula
    \s* (?: <(?:\w+:)?v \s* (?: /> | ></(?:\w+:)?v> ) )?    # perhaps an empty value
    \s* </(?:\w+:)?c>                                       # the end of the cell
    """,
    re.VERBOSE,
)
_FORMULA_THAT_GAVE_TEXT = re.compile(rb't="str"[^>]*>.*?c>')  # Its value may rightly be empty.
_TOTAL = re.compile(r"=\s*(sum|subtotal|average)\(", re.IGNORECASE)

_Sheet: TypeAlias = Any  # a worksheet of openpyxl, which has no types
_Row: TypeAlias = Sequence[Any]  # numbers, dates, text, and None for an empty cell


def read(raw: bytes, name: str | None, style: Style) -> Source:
    """Return the sheet of that `name`, or else the first that holds a table of numbers."""
    _check_unpacked_size(raw)
    sheets = _open_sheets(raw, formulas=False)
    name = _choose_sheet(sheets) if name is None else _match_name(name, list(sheets))
    rows = _read_rows(sheets[name])
    _check_cell_count(rows)
    _refuse_uncalculated_formulas(raw, name, rows)
    rows = _as_rectangle(rows)
    width = len(rows[0]) if rows else 0

    rows_as_text = ([_as_text(cell) for cell in row] for row in rows)
    first_rows = opening_rows.take(rows_as_text, has_content=any)
    header = table_start.find_header(first_rows, max(width, 1), typed=True)
    body = rows[header.end :]
    columns = {str(i): _as_column([row[i] for row in body]) for i in range(width)}
    frame = need("polars", "cli").DataFrame(columns)
    row_numbers = np.arange(len(body)) + header.end + 1
    frame, row_numbers = non_data_rows.drop(frame, header.names, row_numbers, "row")
    return assembly.source_of(frame, header, row_numbers, style, "row")


@contextlib.contextmanager
def _reporting_damage() -> Iterator[None]:
    """Turn whatever the readers of zip and XML raise into an `InputError`."""
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles and extensions.
            yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:
        raise InputError(
            "it is not a whole xlsx workbook: it is damaged, or of another kind."
        ) from error


def _check_unpacked_size(raw: bytes) -> None:
    with _reporting_damage(), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > MOST_UNPACKED:
        raise InputError(
            f"it unpacks to {size:,} bytes, over the limit of {MOST_UNPACKED // 2**30} GiB. Save "
            "it as CSV."
        )
    memory.require("The workbook", "Save it as CSV.", size // 2)


def _check_cell_count(rows: list[_Row]) -> None:
    width = max(map(len, rows), default=0)
    if len(rows) * width > MOST_CELLS:
        raise InputError(
            f"its values span {len(rows):,} rows of {width:,} cells, over the limit of "
            f"{MOST_CELLS:,}."
        )


def _open_sheets(raw: bytes, formulas: bool) -> dict[str, _Sheet]:
    """Return the sheets by name. A cell gives its formula if `formulas`, and else its value."""
    with _reporting_damage():
        book = need("openpyxl", "cli").load_workbook(
            io.BytesIO(raw), read_only=True, data_only=not formulas
        )
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs declare a wrong size.
        return {sheet.title: sheet for sheet in book.worksheets}


def _match_name(name: str, titles: list[str]) -> str:
    """Return the title that is `name`, or else the first that differs only in case or padding."""
    if name in titles:
        return name
    for title in titles:
        if title.strip().lower() == name.strip().lower():
            return title
    raise InputError(f"it has no worksheet {name!r}, only {titles}.")


def _choose_sheet(sheets: dict[str, _Sheet]) -> str:
    """Return the name of the first sheet that is most like a table of data."""
    if not sheets:
        raise InputError("it has no worksheet.")
    chosen = max(sheets, key=lambda name: _score(sheets[name]))
    if len(sheets) > 1:
        note(f"Reading the sheet {chosen!r} of {list(sheets)}. For another, give --sheet.")
    return chosen


def _score(sheet: _Sheet) -> int:
    rows = _read_rows(sheet, opening_rows.ROWS_SEEN)
    data_rows = [row for row in rows if has_data(map(_as_text, row[:CELLS_SEEN]))]
    points = min(len(data_rows), _MOST_POINTS_FOR_DATA)
    return points + _POINTS_IF_VISIBLE if sheet.sheet_state == "visible" else points


def _read_rows(sheet: _Sheet, most_rows: int = _MOST_ROWS) -> list[_Row]:
    """Return the rows without their empty ends. Stop once there are too many cells."""
    rows, cell_count = [], 0
    with _reporting_damage():
        for row in itertools.islice(sheet.iter_rows(values_only=True), most_rows):
            rows.append(_without_empty_end(row))
            cell_count += len(rows[-1])
            if cell_count > MOST_CELLS:
                break
    while rows and not rows[-1]:
        rows.pop()
    return rows


def _without_empty_end(row: _Row) -> _Row:
    if row.count(None) == len(row):
        return ()
    end = len(row)
    while row[end - 1] is None:
        end -= 1
    return row[:end]


def _as_rectangle(rows: list[_Row]) -> list[_Row]:
    """Pad the rows to one length, and drop any empty columns to the left of the table."""
    width = max(map(len, rows), default=0)
    margin = min((_first_filled(row) for row in rows if row), default=0)
    padded = (tuple(row) + (None,) * (width - len(row)) for row in rows)
    return [row[margin:] for row in padded]


def _first_filled(row: _Row) -> int:
    return next(i for i, cell in enumerate(row) if cell is not None)


def _refuse_uncalculated_formulas(raw: bytes, name: str, rows: list[_Row]) -> None:
    """Refuse formulas with no stored value, which a program that does not calculate leaves.

    `rows` has the stored values of the sheet `name`.
    """
    if not _may_have_uncalculated_formulas(raw):
        return
    formula_rows = _read_rows(_open_sheets(raw, formulas=True)[name])
    for i, formulas in enumerate(formula_rows):
        values = rows[i] if i < len(rows) else ()
        for j, (formula, value) in enumerate(itertools.zip_longest(formulas, values)):
            if formula is None or value is not None:
                continue
            is_total_below_table = i >= len(rows) - 1 and _TOTAL.match(str(formula))
            if not is_total_below_table:
                letter = need("openpyxl.utils", "cli").get_column_letter(j + 1)
                raise InputError(
                    f"the formula in cell {letter}{i + 1} has no stored value. Open the workbook "
                    "in a spreadsheet program and save it, so that it is calculated."
                )


def _may_have_uncalculated_formulas(raw: bytes) -> bool:
    """Search the XML of all sheets, which is much quicker than reading one a second time."""
    with _reporting_damage(), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        for member in archive.namelist():
            if "worksheets/" in member:
                xml = _FORMULA_THAT_GAVE_TEXT.sub(b"", archive.read(member))
                if _FORMULA_WITHOUT_VALUE.search(xml):
                    return True
    return False


def _as_text(cell: object) -> str:
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat().removesuffix("T00:00:00")
    return "" if cell is None else str(cell).strip()


def _as_column(cells: list[Any]) -> Series:
    """Return cells as a column of their own type. If they have several types, it is of text."""
    pl = need("polars", "cli")
    types = set(map(type, cells)) - {type(None)}
    if types == {int} and all(cell is None or abs(cell) < 2**63 for cell in cells):
        return pl.Series(cells, dtype=pl.Int64)
    if types in ({float}, {int, float}):
        floats = [None if cell is None else float(cell) for cell in cells]
        return pl.Series(floats, dtype=pl.Float64)
    if types in ({bool}, {datetime.datetime}):
        return pl.Series(cells)
    return pl.Series([_as_text_among_others(cell) for cell in cells], dtype=pl.String)


def _as_text_among_others(cell: object) -> str | None:
    """Write a cell for a column of text, whose other cells may have decimal commas."""
    if isinstance(cell, float):
        return numerals.unambiguous(cell)
    return _as_text(cell) or None
