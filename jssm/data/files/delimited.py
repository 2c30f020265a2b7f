"""Tables in delimited text.

Python's `csv` reads the first lines, which show the delimiter and the header. polars then splits
the body, which is all that lies below the header.
"""

from __future__ import annotations

import collections
import csv
import io
import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jssm.data.files import fixed_width
from jssm.data.files.structure import assembly, non_data_rows, opening_rows, table_start
from jssm.data.files.structure.cells import CELLS_SEEN, Cells, is_comment, is_data
from jssm.data.tables.source import Source
from jssm.data.text import publisher_marks
from jssm.data.text.numerals import Style
from jssm.errors import InputError
from jssm.extras import need

if TYPE_CHECKING:
    from polars import DataFrame

_DELIMITERS = "\t;|, "  # in the order in which they are tried
_LONGEST_LINE = 2**24  # characters
_ROWS_SEEN_FOR_WIDTH = 40  # the last of the first rows, which are the likeliest to be data
_DOS_END_OF_FILE = "\x1a"
_LINE = re.compile("[^\n]*\n|[^\n]+")
_NUMBER_WITH_DECIMAL_COMMA = re.compile(r"-?\d+(,\d+)?")


class _Records(NamedTuple):
    """Some lines, split into rows of cells. A row spans several lines if a quoted cell does."""

    rows: list[Cells]
    lines_before: list[int]  # each row, and last the number of all lines


def read(content: str, style: Style) -> Source:
    """Return the table in some text, with every column as text."""
    content = _with_unix_line_ends(content)
    first_lines = _first_lines(content)
    delimiter, width = _find_delimiter_and_width(first_lines)
    if delimiter == "," and width == 2 and _is_one_column_with_decimal_commas(first_lines):
        delimiter, width = ";", 1
        style = style._replace(decimal=style.decimal or ",")
    spaced = delimiter == " "

    rows, lines_before = _split_records(first_lines, delimiter)
    if spaced:
        rows = fixed_width.pad_first_rows(rows, width)
    header = table_start.find_header(rows, width, spaced=spaced)
    above_body = first_lines[: lines_before[header.end]]
    body = content[sum(map(len, above_body)) :]

    frame, lines = _read_body(body, delimiter, len(header.names), len(above_body))
    frame, lines = non_data_rows.drop(frame, header.names, lines, "line")
    if spaced:
        header_line = next((line for line in above_body if line.split() == header.names), "")
        frame = fixed_width.align_short_rows(frame, lines, content, len(header.names), header_line)
    return assembly.source_of(frame, header, lines, style._replace(delimiter=delimiter), "line")


def _with_unix_line_ends(content: str) -> str:
    if "\r" in content:
        content = content.replace("\r\n", "\n").replace("\r", "\n")
    return content.rstrip(_DOS_END_OF_FILE)


def _first_lines(content: str) -> list[str]:
    """Return enough lines to show where the table begins, each with its line end."""
    every_line = (match.group() for match in _LINE.finditer(content))
    lines = opening_rows.take(every_line, _has_content)
    if max(map(len, lines), default=0) > _LONGEST_LINE:
        raise InputError(f"a line is over the limit of {_LONGEST_LINE:,} characters.")
    return lines


def _has_content(line: str) -> bool:
    is_blank = not line.strip(_DELIMITERS + '"\n\N{NO-BREAK SPACE}')
    return not is_blank and not is_comment([line.strip()])


def _split_records(lines: list[str], delimiter: str) -> _Records:
    if delimiter == " ":
        lines = [" ".join(line.split()) + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows: list[Cells] = []
    lines_before = [0]
    for row in reader:
        # A line such as ";;" is blank, even if the file has another delimiter.
        is_blank = len(row) == 1 and not row[0].strip(_DELIMITERS)
        rows.append([] if is_blank else [cell.strip() for cell in row])
        lines_before.append(reader.line_num)
    return _Records(rows, lines_before)


def _find_delimiter_and_width(lines: list[str]) -> tuple[str, int]:
    """Return the first delimiter that splits most lines with digits, and into how many cells."""
    for delimiter in _DELIMITERS:
        if not any(delimiter in line for line in lines):
            continue
        if delimiter != " ":  # A table that is far too wide is refused before it is split.
            table_start.check_width(min(line.count(delimiter) for line in lines[-2:]))
        rows = list(filter(_may_hold_data, _split_records(lines, delimiter).rows))
        rows = rows[-_ROWS_SEEN_FOR_WIDTH:]
        split_rows = [row for row in rows if len(row) > 1]
        if len(split_rows) > len(rows) / 2:
            return delimiter, _usual_width(split_rows, spaced=delimiter == " ")
    return ",", 1


def _may_hold_data(row: Cells) -> bool:
    return bool(re.search(r"\d", "".join(row))) and not is_comment(row)


def _usual_width(rows: list[Cells], spaced: bool) -> int:
    counts = collections.Counter(map(len, rows))
    widths = [width for width in counts if counts[width] == max(counts.values())]
    if spaced and len(widths) > 1:
        # Spaces split notes too, and a small table may have as many notes as rows of data.
        return max(widths, key=lambda width: _count_data_cells(rows, width))
    return widths[0]


def _count_data_cells(rows: list[Cells], width: int) -> int:
    """Return how many numbers and dates there are in the rows of one width."""
    return sum(sum(map(is_data, row[:CELLS_SEEN])) for row in rows if len(row) == width)


def _is_one_column_with_decimal_commas(lines: list[str]) -> bool:
    """Tell whether lines such as "y", "1,5" and "2,5" are one column, whose header has no comma."""
    header = _split_records(lines, ",").rows[0]
    values = (line.strip() for line in lines[1:] if not publisher_marks.is_blank(line))
    return len(header) == 1 and all(map(_NUMBER_WITH_DECIMAL_COMMA.fullmatch, values))


def _read_body(
    body: str, delimiter: str, width: int, lines_above: int
) -> tuple[DataFrame, np.ndarray]:
    """Return the cells below the header, with null for an empty one, and each row's line number."""
    pl = need("polars", "cli")
    body = _prepared_for_polars(body, delimiter, width)
    try:
        frame = _split_body(body, delimiter, width)
    except pl.exceptions.ComputeError:
        frame = _split_body(_with_quotes_escaped(body, delimiter, lines_above), delimiter, width)

    lines = np.arange(len(frame)) + lines_above + 1
    may_have_breaks_in_cells = '"' in body and body.count("\n") > len(frame)
    if may_have_breaks_in_cells:
        breaks_in_row = pl.sum_horizontal(pl.all().str.count_matches("\n"))
        breaks_above = breaks_in_row.cum_sum().shift(fill_value=0)
        lines += frame.select(breaks_above).to_series().to_numpy()

    frame = frame.select(pl.all().str.strip_chars())
    frame = frame.select(pl.when(pl.all().str.len_bytes() > 0).then(pl.all()))
    return frame, lines


def _prepared_for_polars(body: str, delimiter: str, width: int) -> str:
    """Rewrite what polars would split wrongly."""
    if delimiter == " ":
        body = re.sub(r"[ \t]+", " ", body)
        body = re.sub(r"^ | $", "", body, flags=re.MULTILINE)
        return body.replace(fixed_width.PROVISIONAL + "\n", "(p)\n")
    if width == 1 and '""' in body:
        # In a lone column, pandas writes a missing value as "", to tell it from a blank line.
        return re.sub('^""$', "NaN", body, flags=re.MULTILINE)
    if '"' in body:
        # polars takes a quote after a space for part of the text.
        return body.replace(f'{delimiter} "', f'{delimiter}"')
    return body


def _split_body(body: str, delimiter: str, width: int) -> DataFrame:
    """Return `width` columns of text, and one more, which shows a row that is too long."""
    pl = need("polars", "cli")
    # polars counts the columns in the first row, so it is given one that has them all.
    full_row = delimiter * width + "\n"
    frame = pl.read_csv(
        (full_row + body).encode(errors="replace"),
        has_header=False,
        separator=delimiter,
        schema={str(i): pl.String for i in range(width + 1)},
        truncate_ragged_lines=True,
    )
    return frame[1:]


def _with_quotes_escaped(body: str, delimiter: str, lines_above: int) -> str:
    """Return text in which a stray quote, such as an inch mark, is escaped."""
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, strict=True)
    escaped = io.StringIO()
    writer = csv.writer(escaped, delimiter=delimiter, lineterminator="\n")
    lines_read = 0
    try:
        for row in reader:
            writer.writerow(row)
            lines_read = reader.line_num
    except csv.Error:
        line = lines_above + lines_read + 1
        raise InputError(
            f"a quote that opens in line {line} is not closed at the end of its cell."
        ) from None
    return escaped.getvalue()
