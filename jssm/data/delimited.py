"""Tables in delimited text."""

import collections
import csv
import itertools
import re
from collections.abc import Callable

import narwhals.stable.v2 as nw
import numpy as np

from jssm.data import dates, numerals
from jssm.data.numerals import Style
from jssm.data.source import Source
from jssm.extras import need
from jssm.typing import Table

_LINES_SNIFFED = 60


def _cells(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    ]


def _is_data(cell: str) -> bool:
    return any(map(str.isdigit, cell)) and (numerals.is_number(cell) or dates.is_date(cell))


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
        words = [cell for cell in filled[i] if cell.lower() not in numerals.MISSING]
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


def read(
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
    rows = [line for line in lines[first:] if line.strip().lower() not in numerals.MISSING]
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
