"""Tables in delimited text."""

import collections
import csv
import io
import re

import numpy as np

from jssm.data.files import fixed_width
from jssm.data.files.structure import assembly, non_data_rows, table_start
from jssm.data.files.structure.cells import Cells, is_comment, is_data
from jssm.data.tables.source import Source
from jssm.data.text import marks
from jssm.data.text.numerals import Style
from jssm.errors import InputError
from jssm.extras import need
from jssm.typing import Table

_DELIMITERS = "\t;|, "
_LONGEST_LINE = 2**24  # characters


def _records(lines: list[str], delimiter: str) -> tuple[list[Cells], list[int]]:
    """Return the cells of each record, and the line on which it begins. A cell may span lines."""
    if delimiter == " ":
        lines = [" ".join(line.split()) + "\n" for line in lines]
    reader, rows, begins = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), [], [0]
    for row in reader:
        is_blank = len(row) == 1 and not row[0].strip(_DELIMITERS)  # whichever delimiter it has
        rows.append([] if is_blank else [cell.strip() for cell in row])
        begins.append(reader.line_num)
    return rows, begins


def _shape(lines: list[str]) -> tuple[str, int]:
    """Return the delimiter, and how many fields it gives most of the lines that hold data."""
    for delimiter in (x for x in _DELIMITERS if any(x in line for line in lines)):
        table_start.check_width(
            min(line.count(delimiter) for line in lines[-2:]) * (delimiter != " ")
        )
        rows = [
            row
            for row in _records(lines, delimiter)[0]
            if re.search(r"\d", "".join(row)) and not is_comment(row)
        ]
        counts = collections.Counter(map(len, rows[-40:]))
        if counts[1] < counts.total() / 2:
            most = max(counts[n] for n in counts if n > 1)
            widths = [n for n in counts if n > 1 and counts[n] == most]
            if delimiter == " " and len(widths) > 1:  # Notes may be as many as a few rows of data.
                widths.sort(key=lambda n: -_count_values(rows[-40:], n))
            return delimiter, widths[0]
    return ",", 1


def _count_values(rows: list[Cells], width: int) -> int:
    return sum(is_data(cell) for row in rows if len(row) == width for cell in row[:50])


def read(content: str, style: Style) -> Source:
    """Return the table in some text, with every column as text."""
    pl = need("polars", "cli")
    content = (
        content.replace("\r\n", "\n").replace("\r", "\n") if "\r" in content else content
    ).rstrip("\x1a")
    every = (match[0] for match in re.finditer("[^\n]*\n|[^\n]+", content))
    lines = list(table_start.opening(every, _has_content))
    if max(map(len, lines), default=0) > _LONGEST_LINE:
        raise InputError(f"a line is over the limit of {_LONGEST_LINE:,} characters.")
    delimiter, width = _shape(lines)
    rows, begins = _records(lines, delimiter)
    if (width, delimiter) == (2, ",") and len(rows[0]) == 1 and _has_decimal_commas(lines[1:]):
        delimiter, width, style = ";", 1, style._replace(decimal=style.decimal or ",")
        rows, begins = _records(lines, delimiter)
    if delimiter == " ":
        rows = fixed_width.with_first_rows_padded(rows, width)
    top = table_start.find(rows, width, delimiter == " ")
    skipped, count = begins[top.first], len(top.names)
    body = content[sum(map(len, lines[:skipped])) :]
    if delimiter == " ":
        body = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", body))
        body = body.replace(" Provisional\n", "(p)\n")  # the Met Office's word after a row
    elif count == 1 and '""' in body:
        body = re.sub('(?m)^""$', "NaN", body)  # how pandas tells a gap from a blank line
    elif '"' in body:
        body = body.replace(f'{delimiter} "', f'{delimiter}"')
    try:
        frame = _split(body, delimiter, count)
    except pl.exceptions.ComputeError:
        frame = _split(_requoted(body, delimiter, skipped), delimiter, count)
    numbers = np.arange(len(frame)) + skipped + 1
    if '"' in body and body.count("\n") > len(frame):
        breaks = pl.sum_horizontal(pl.all().str.count_matches("\n")).cum_sum().shift(fill_value=0)
        numbers += frame.select(breaks).to_series().to_numpy()
    frame = frame.select(pl.all().str.strip_chars())
    frame = frame.select(pl.when(pl.all().str.len_bytes() > 0).then(pl.all()))
    frame, numbers = non_data_rows.removed(frame, top.names, numbers, "line")
    if delimiter == " ":
        header = next((line for line in lines[:skipped] if line.split() == top.names), "")
        frame = fixed_width.placed(frame, numbers, content, count, header)
    return assembly.source_of(frame, top, numbers, style._replace(delimiter=delimiter), "line")


def _has_content(line: str) -> bool:
    return bool(line.strip(_DELIMITERS + '"\n\xa0')) and not is_comment([line.strip()])


def _split(body: str, delimiter: str, count: int) -> Table:
    """Return `count` columns of text, and one more, which shows a row that is too long."""
    pl = need("polars", "cli")
    return pl.read_csv(
        (delimiter * count + "\n" + body).encode(errors="replace"),
        has_header=False,
        separator=delimiter,
        schema={str(i): pl.String for i in range(count + 1)},
        truncate_ragged_lines=True,
    )[1:]


def _requoted(body: str, delimiter: str, skipped: int) -> str:
    """Return text in which a stray quote, such as an inch mark, is escaped."""
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, strict=True)
    writer, line = csv.writer(text := io.StringIO(), delimiter=delimiter, lineterminator="\n"), 0
    try:
        for row in reader:
            writer.writerow(row)
            line = reader.line_num
    except csv.Error:
        raise InputError(
            f"a quote that opens in line {skipped + line + 1} is not closed at the end of its cell."
        ) from None
    return text.getvalue()


def _has_decimal_commas(lines: list[str]) -> bool:
    texts = (line.strip() for line in lines if not marks.is_blank(line))
    return all(re.fullmatch(r"-?\d+(,\d+)?", text) for text in texts)
