"""Blank cells in a table whose columns are parted by spaces.

    year  north  south
    2020    1.5    2.5
    2021           3.5

Split at its spaces, the last row is short, and its 3.5 would land under "north". Only its position
in the line shows where it belongs.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jssm.data.files.structure.cells import CELLS_SEEN, Cells, has_data, is_comment, is_data
from jssm.data.text import publisher_marks
from jssm.errors import InputError
from jssm.extras import need

if TYPE_CHECKING:
    from polars import DataFrame

# The Met Office writes this after some rows. It is a flag, and no cell.
PROVISIONAL = " Provisional"

_CELL = re.compile(r'"[^"]*"(?= |$)|[^ ]+')  # text in quotes, or else up to the next space
_FULL_ROWS_SEEN = 1000  # which show where the columns lie

# Where a cell or a column starts in a line, and where it ends. There is one for every cell of a
# short row, and a named tuple would be slower to make.
_Span = tuple[int, int]


def pad_first_rows(rows: list[Cells], width: int) -> list[Cells]:
    """Add empty cells to any short rows with which the data begin, so that they are no titles."""
    positions = [i for i, row in enumerate(rows) if row and not is_comment(row)]
    first_full = next(
        (i for i in positions if len(rows[i]) >= width and _holds_values(rows[i])), None
    )
    if first_full is None:
        return rows
    upwards = [i for i in reversed(positions) if i < first_full]
    short = list(itertools.takewhile(lambda i: _holds_values(rows[i]), upwards))
    # The next two rows up may be a header and its units.
    above = [rows[i] for i in upwards[len(short) : len(short) + 2]]
    has_header = any(len(row) >= width - 1 and not has_data(row) for row in above)
    padded = list(rows)
    for distance, i in enumerate(short, 1):
        if not _leads_up_to(rows[i], rows[first_full], distance, has_header):
            break
        padded[i] = rows[i] + [""] * (width - len(rows[i]))
    return padded


def _holds_values(row: Cells) -> bool:
    """Tell whether a row has numbers or dates, and past its first cell hardly anything else."""
    words = [
        cell
        for cell in row[1:CELLS_SEEN]
        if not is_data(cell) and not publisher_marks.mark_in(cell)
    ]
    most_words = 1 if len(row) > 2 else 0
    return len(words) <= most_words and has_data(row[:CELLS_SEEN])


def _leads_up_to(short: Cells, full: Cells, distance: int, has_header: bool) -> bool:
    """Tell whether a short row is data, like the full one that lies `distance` rows below it."""
    label = short[0]
    if has_header and (is_data(label) or label == full[0]):
        return True
    # With no header, a line such as "1950 2024" may as well give the table's span or its size.
    # So a whole number must count up to that of the full row, as 2020 does to 2021.
    if label.isdecimal():
        return full[0] == str(int(label) + distance)
    return is_data(label) and len(short) > 1


def align_short_rows(
    frame: DataFrame, lines: np.ndarray, content: str, width: int, header_line: str
) -> DataFrame:
    """Move the cells of each short row into the columns under which they stand.

    `frame` has each row's cells from the left, in `width` columns. `lines` has the rows' line
    numbers in `content`, from 1. `header_line` is empty if the table has no header.
    """
    last_column = width - 1
    is_short = frame.to_series(last_column).is_null().to_numpy()
    if not is_short.any():
        return frame
    texts = content.split("\n")
    full_lines = lines[~is_short]
    stride = len(full_lines) // _FULL_ROWS_SEEN + 1
    layout = _Layout([texts[line - 1] for line in full_lines[::stride]], header_line, width)

    # For each cell of the result, this has the column of `frame` that it comes from.
    origins = np.tile(np.arange(width, dtype=np.int32), (len(frame), 1))
    for row in np.flatnonzero(is_short).tolist():
        text = texts[lines[row] - 1]
        spans = _spans(text)
        if len(spans) >= width:  # Its last cell is a pair of quotes, so it is not short after all.
            continue
        columns = layout.columns_of(text, spans)
        if columns is None:
            raise InputError(
                f"line {lines[row]} has {len(spans)} cells for {width} columns, and their "
                "positions do not show which are blank. Write NA in each blank cell."
            )
        origins[row] = last_column  # That is empty in a short row, so it supplies the blanks.
        origins[row, columns] = range(len(columns))
    return _rearranged(frame, origins)


def _rearranged(frame: DataFrame, origins: np.ndarray) -> DataFrame:
    """Return a frame whose cell in row `i` and column `j` comes from column `origins[i, j]`."""
    pl = need("polars", "cli")
    height, width = origins.shape
    end_to_end = pl.concat(frame.get_columns()[:width])
    rows = np.arange(height)
    return frame.with_columns(
        end_to_end.gather(origins[:, j].astype(np.int64) * height + rows).alias(name)
        for j, name in enumerate(frame.columns[:width])
    )


def _spans(line: str) -> list[_Span]:
    text = line.expandtabs().rstrip().removesuffix(PROVISIONAL)
    return [match.span() for match in _CELL.finditer(text)]


def _gaps(spans: Sequence[_Span]) -> set[int]:
    """Return the distinct numbers of spaces between neighbours."""
    return {start - end for (_, end), (start, _) in itertools.pairwise(spans)}


def _lies_after(cell: _Span, column: _Span) -> bool:
    (start, _), (_, right) = cell, column
    return start >= right


def _share_an_edge(cell: _Span, column: _Span) -> bool:
    (start, end), (left, right) = cell, column
    return start == left or end == right


class _Layout:
    """Where the columns lie, as the full rows show. If there are none, the header does."""

    def __init__(self, full_lines: list[str], header_line: str, width: int) -> None:
        guides = [spans for spans in map(_spans, full_lines) if len(spans) == width]
        self._has_full_rows = bool(guides)
        if not guides and len(_spans(header_line)) == width:
            guides = [_spans(header_line)]
        self._width = width
        self._gaps = {gap for spans in guides for gap in _gaps(spans)}
        self._columns = [
            (min(start for start, _ in cells), max(end for _, end in cells))
            for cells in zip(*guides, strict=True)
        ]
        self._columns_overlap = any(gap < 0 for gap in _gaps(self._columns))

    def columns_of(self, line: str, spans: list[_Span]) -> list[int] | None:
        """Return the column of each cell in a short row, or None if that cannot be told."""
        if self._gaps == {1}:  # One space is the delimiter, so two have an empty cell between them.
            fields = _CELL.sub("x", line).split(" ")  # The x hides any spaces within quotes.
            if len(fields) == self._width:
                return [i for i, field in enumerate(fields) if field]
        from_left = list(range(len(spans)))
        if not self._columns:
            return from_left
        gaps = _gaps(spans)
        skips_first_column = bool(spans) and _lies_after(spans[0], self._columns[0])
        has_the_one_usual_gap = len(self._gaps) == 1 and gaps <= self._gaps
        if has_the_one_usual_gap and not skips_first_column:  # The row just ends early.
            return from_left
        if not self._columns_overlap:
            columns = self._columns_by_position(spans)
            if columns is not None:
                return columns
        has_hole = skips_first_column or max(gaps, default=0) > max(self._gaps, default=0)
        return None if has_hole and self._has_full_rows else from_left

    def _columns_by_position(self, spans: list[_Span]) -> list[int] | None:
        """Return the column under which each cell stands, if each has one, and one to itself."""
        columns: list[int] = []
        for cell in spans:
            above = self._columns_above(cell)
            if len(above) != 1 or (columns and above[0] <= columns[-1]):
                return None
            columns.append(above[0])
        return columns

    def _columns_above(self, cell: _Span) -> list[int]:
        start, end = cell
        above = [i for i, (left, right) in enumerate(self._columns) if start < right and left < end]
        if self._has_full_rows:
            return above
        # A header may be set in any way, so only a shared edge ties a cell to one of its names.
        return [i for i in above if _share_an_edge(cell, self._columns[i])]
