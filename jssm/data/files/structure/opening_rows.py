"""The first rows of a file, and what each of them looks like: a title, prose, a header or data."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable
from typing import TypeVar

from jssm.data.files.structure.cells import (
    CELLS_SEEN,
    Cells,
    has_data,
    is_comment,
    is_data,
    non_empty,
)
from jssm.data.text import publisher_marks

_Row = TypeVar("_Row")

ROWS_SEEN = 60  # that are neither blank nor comments
_MOST_ROWS_SEEN = 10_000  # with the blank ones and the comments
LONGEST_HEADER = 30  # rows, from the first that has a number
_TITLE_TO_HEADER = 7  # the most rows by which a header follows a title that has a number
_HEADER_TO_VALUES = 3  # the most rows by which values follow a header, with units and a drawn line
_DRAWN_LINE = re.compile(r"[-_]{4,}")


def take(rows: Iterable[_Row], has_content: Callable[[_Row], bool]) -> list[_Row]:
    """Return a file's first rows, of which enough have content to show where the table begins."""
    taken, with_content = [], 0
    for row in itertools.islice(rows, _MOST_ROWS_SEEN):
        taken.append(row)
        if has_content(row):
            with_content += 1
        if with_content == ROWS_SEEN:
            break
    return taken


class OpeningRows:
    """A file's first rows. Blank ones are left out, so that they cannot move the header.

    Attributes:
        rows: the cells of each row that is not blank. The methods take positions in this list.
        file_rows: where each of them stands among all rows of the file.
        contents: the first non-empty cells of each.
        width: how many cells a row of the table has.
        usual_count: how many non-empty cells the median row has.
        spaced: whether spaces part the cells, so that any sentence looks like a row of them.
    """

    def __init__(self, rows: list[Cells], width: int, spaced: bool) -> None:
        self.file_rows = [i for i, row in enumerate(rows) if any(row)]
        self.rows = [rows[i] for i in self.file_rows]
        self.contents = [_contents(row) for row in self.rows]
        self.width = width
        self.spaced = spaced
        counts = sorted(len(cells) for cells in self.contents if not is_comment(cells))
        self.usual_count = counts[len(counts) // 2] if counts else 0
        # A lone word is a title, unless no row has more than one cell.
        self._fewest_words = min(2, max(counts, default=2))

    def __len__(self) -> int:
        return len(self.rows)

    def cell(self, i: int, column: int) -> str:
        """Return one cell. Those past the end of a short row are empty."""
        return self.rows[i][column] if column < len(self.rows[i]) else ""

    def positions_from(self, start: int, count: int) -> range:
        """Return the positions of `count` rows from `start`, or of as many as there are."""
        return range(start, min(start + count, len(self)))

    def follows_blank(self, i: int) -> bool:
        """Tell whether a blank row parts a row from the one before it."""
        return self.file_rows[i] > self.file_rows[i - 1] + 1

    def has_table_shape(self, i: int) -> bool:
        """Tell whether a row could be the header or data, and is no title or comment."""
        return self._is_table_shaped(self.rows[i], self.contents[i])

    def would_have_table_shape(self, row: Cells) -> bool:
        """Tell the same of any cells."""
        return self._is_table_shaped(row, _contents(row))

    def _is_table_shaped(self, row: Cells, contents: Cells) -> bool:
        if len(row) < self.width or is_comment(row):
            return False
        return len(contents) >= self._fewest_words or has_data(contents)

    def may_be_data(self, i: int) -> bool:
        """Tell whether a row has the table's shape, and a number, a date or only missing values."""
        contents = self.contents[i]
        present = [cell for cell in contents if not publisher_marks.is_blank(cell)]
        if not present:
            is_drawn_line = any(map(_DRAWN_LINE.fullmatch, contents))
            return len(self.rows[i]) >= self.width and not is_drawn_line
        if not self.has_table_shape(i) or not has_data(present) or self._is_prose(i):
            return False
        # A title may have a date or a number beside it, as in "Last updated,2024-06-28,,". It has
        # fewer cells than the rows of the table, and a header follows it.
        may_be_title = len(contents) < self.usual_count and not is_data(present[0])
        below = self.positions_from(i + 1, _TITLE_TO_HEADER)
        return not (may_be_title and any(map(self._is_all_words, below)))

    def _is_prose(self, i: int) -> bool:
        """Tell whether a row is a sentence above the header, such as "Opened in 1948"."""
        if not self.spaced or not self._is_mostly_words(i):
            return False
        for header in range(i + 1, min(i + LONGEST_HEADER, len(self) - 1)):
            if not self._is_mostly_words(header):
                return False
            if self._is_all_words(header) and self._has_values_below(header):
                return True
        return False

    def _is_all_words(self, i: int) -> bool:
        """Tell whether a row is as full as most, and has no number or date."""
        contents = self.contents[i]
        return len(contents) >= max(self.usual_count, 2) and not has_data(contents)

    def _is_mostly_words(self, i: int) -> bool:
        """Tell whether a row has more words than values, or is too short to be a row of data."""
        contents = self.contents[i]
        values = [
            cell for cell in contents if is_data(cell) or publisher_marks.mark_in(cell) is not None
        ]
        return 2 * len(values) < len(contents) or len(self.rows[i]) < self.width

    def _has_values_below(self, header: int) -> bool:
        below = self.positions_from(header + 1, _HEADER_TO_VALUES)
        return not all(map(self._is_mostly_words, below))


def _contents(row: Cells) -> Cells:
    return non_empty(row)[:CELLS_SEEN]
