"""Blank cells in columns that spaces part, where only a cell's position tells its column."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from jssm.data.files.structure.cells import Cells, is_comment, is_data
from jssm.data.text import marks
from jssm.errors import InputError
from jssm.extras import need
from jssm.typing import Table

Span = tuple[int, int]  # where a cell begins in its line, and where it ends

_CELL = re.compile(r'"[^"]*"(?= |$)|[^ ]+')
_SAMPLE = 1000  # full rows, which show where the columns lie


def with_first_rows_padded(rows: list[Cells], width: int) -> list[Cells]:
    """Fill up any short rows with which the data begin, so that they do not pass for titles."""
    places = [i for i, row in enumerate(rows) if row and not is_comment(row)]
    for k, place in enumerate(places):
        full = rows[place]
        if len(full) < width or not _holds_values(full):
            continue
        short = list(itertools.takewhile(lambda i: _holds_values(rows[i]), places[:k][::-1]))
        above = [rows[i] for i in places[: k - len(short)][-2:]]  # a header, and perhaps its units
        has_header = any(len(row) >= width - 1 and not any(map(is_data, row)) for row in above)
        padded = list(rows)
        for i in short:
            label = rows[i][0]
            # With no header, such a line may as well give the table's size or its span of years.
            is_dated = is_data(label) and not label.isdecimal()
            is_earlier = label.isdecimal() and full[0] == str(int(label) + k - places.index(i))
            is_alike = is_data(label) or label == full[0]
            if not ((has_header and is_alike) or (is_dated and len(rows[i]) > 1) or is_earlier):
                break
            padded[i] = rows[i] + [""] * (width - len(rows[i]))
        return padded
    return rows


def _holds_values(row: Cells) -> bool:
    """Tell whether a row has numbers or dates, and past its first cell hardly anything else."""
    words = sum(not is_data(cell) and not marks.of(cell) for cell in row[1:50])
    return any(map(is_data, row[:50])) and words <= (len(row) > 2)


def placed(frame: Table, numbers: np.ndarray, content: str, count: int, header: str) -> Table:
    """Move the cells of each short row into the columns under which they stand.

    `frame` has each row's cells from the left, `numbers` are the rows' lines in `content`, and the
    line `header` names the table's `count` columns.
    """
    is_short = frame.to_series(count - 1).is_null().to_numpy()
    if not is_short.any():
        return frame
    lines, full = content.split("\n"), numbers[~is_short]
    sample = [_spans(lines[number - 1]) for number in full[:: len(full) // _SAMPLE + 1]]
    columns = _Columns([spans for spans in sample if len(spans) == count], _spans(header), count)
    origins = np.tile(np.arange(count, dtype=np.int32), (len(frame), 1))
    for row in np.flatnonzero(is_short).tolist():
        line = lines[numbers[row] - 1]
        spans = _spans(line)
        if len(spans) >= count:  # Its last cell is a pair of quotes.
            continue
        places = columns.of(line, spans)
        if places is None:
            raise InputError(
                f"line {numbers[row]} has {len(spans)} cells for {count} columns, and their "
                "positions do not show which are blank. Write NA in each blank cell."
            )
        origins[row] = count - 1  # which is empty in a short row
        origins[row, places] = range(len(places))
    pl = need("polars", "cli")
    cells, rows = pl.concat(frame.get_columns()[:count]), np.arange(len(frame))
    return frame.with_columns(
        cells.gather(origins[:, i].astype(np.int64) * len(frame) + rows).alias(frame.columns[i])
        for i in range(count)
    )


def _spans(line: str) -> list[Span]:
    text = line.expandtabs().rstrip().removesuffix(" Provisional")  # a flag, and no cell
    return [match.span() for match in _CELL.finditer(text)]


def _gaps(spans: Sequence[Span]) -> set[int]:
    return {after[0] - before[1] for before, after in itertools.pairwise(spans)}


class _Columns:
    """Where the columns lie, as the full rows show. If there are none, the header does."""

    def __init__(self, full: list[list[Span]], header: list[Span], count: int) -> None:
        self._count, self._has_full_rows = count, bool(full)
        guides = full or ([header] if len(header) == count else [])
        self._gaps = {gap for spans in guides for gap in _gaps(spans)}
        self._extents = [
            (min(start for start, _ in column), max(end for _, end in column))
            for column in zip(*guides, strict=True)
        ]
        self._are_aligned = bool(guides) and min(_gaps(self._extents), default=1) >= 0

    def of(self, line: str, spans: list[Span]) -> list[int] | None:
        """Return the column of each cell in a short row, or None if that cannot be told."""
        from_left, gaps = list(range(len(spans))), _gaps(spans)
        if self._gaps == {1}:  # One space is the delimiter, so two have an empty cell between them.
            fields = _CELL.sub("x", line).split(" ")
            if len(fields) == self._count:
                return [i for i, field in enumerate(fields) if field]
        if not self._extents:
            return from_left
        is_indented = bool(spans) and spans[0][0] >= self._extents[0][1]
        if len(self._gaps) == 1 and gaps <= self._gaps and not is_indented:
            return from_left
        if self._are_aligned and (places := self._by_position(spans)) is not None:
            return places
        has_hole = is_indented or max(gaps, default=0) > max(self._gaps, default=0)
        return None if has_hole and self._has_full_rows else from_left

    def _by_position(self, spans: list[Span]) -> list[int] | None:
        places: list[int] = []
        for start, end in spans:
            under = [
                i
                for i, (left, right) in enumerate(self._extents)
                # A header may be set in any way, so only a shared edge ties a cell to it.
                if (start < right and left < end)
                and (self._has_full_rows or start == left or end == right)
            ]
            if len(under) != 1 or (places and under[0] <= places[-1]):
                return None
            places += under
        return places
