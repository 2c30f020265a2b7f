"""Where a table begins in a file or a sheet. `headers` then makes names of the rows above it."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from jssm.data.column_names import YEARS
from jssm.data.files.structure import default_header, headers
from jssm.data.files.structure.cells import Cells, is_comment, is_data, is_year, names_time, repeats
from jssm.data.files.structure.headers import Heading
from jssm.data.notes import note
from jssm.data.tables import reports
from jssm.data.text import dates, marks, numerals
from jssm.errors import InputError

_Row = TypeVar("_Row")

MOST_COLUMNS = 100_000
ROWS_SEEN = 60  # that are neither blank nor comments
_MOST_ROWS_SEEN = 10_000  # with those
_CELLS_SEEN = 50  # of each row
_LONGEST_HEADING = 30  # rows, from the first that has a number
_RUN = 4  # rows, which show that a column holds the times
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


def check_width(width: int) -> None:
    """Refuse more columns than any real table has."""
    if width > MOST_COLUMNS:
        raise InputError(
            f"it has {width:,} columns, over the limit of {MOST_COLUMNS:,}. Give a long table."
        )


def opening(rows: Iterable[_Row], counts: Callable[[_Row], object]) -> Iterator[_Row]:
    """Yield a file's first rows, until enough of them count to show where the table begins."""
    seen = 0
    for row in itertools.islice(rows, _MOST_ROWS_SEEN):
        yield row
        seen += bool(counts(row))
        if seen == ROWS_SEEN:
            return


def find(rows: list[Cells], width: int, spaced: bool = False, typed: bool = False) -> Heading:
    """Return the heading of a table whose rows have `width` cells.

    They are `spaced` if blanks part them, and `typed` if they come from a workbook.
    """
    check_width(max([width, *map(len, rows)]))
    top = _Top(rows, width, spaced, typed)
    header, heading = top.heading()
    if header > 0:
        note(f"Skipping {top.places[header]} line(s) above the table.")
    return heading._replace(first=top.places[heading.first - 1] + 1 if heading.first else 0)


class _Top:
    """A file's first rows. Blank ones are left out, so that they cannot move the header."""

    def __init__(self, rows: list[Cells], width: int, spaced: bool, typed: bool) -> None:
        self._typed = typed
        self.places = [i for i, row in enumerate(rows) if any(row)]
        self._rows, self._width, self._spaced = [rows[i] for i in self.places], width, spaced
        self._filled = [[cell for cell in row if cell][:_CELLS_SEEN] for row in self._rows]
        counts = sorted(len(cells) for cells in self._filled if not is_comment(cells))
        self._usual = counts[len(counts) // 2] if counts else 0
        self._fewest = min([2, *counts[-1:]])

    def heading(self) -> tuple[int, Heading]:
        """Return the row on which the header begins, and the heading."""
        first = next(filter(self._is_row, range(len(self._rows))), None)
        if first is None:
            raise InputError("it holds no rows of numbers.")
        if first == 0 and self._has_default_header():
            return 0, Heading(self._rows[0], 1)
        if (stacked := self._years_over_periods(first)) is not None:
            return stacked
        start, column = self._start_of_times(first)
        indexed = start > max(first, 2) and headers.end_in_index(self._rows[:start], self._width)
        reach = 1 if column is not None and start == first else _LONGEST_HEADING
        if not indexed and (across := self._row_of_times(first, reach)) is not None:
            names, count = headers.of_times(self._rows[across:], self._width)
            return across, Heading(self._fitted(names, across + count) or names, across + count)
        if column is not None and self._are_headers(first, start, column):
            first = start
        elif self._numbers_its_columns(first):
            first += 1
        above = self._rows_above(first)
        found = headers.read(
            self._rows[above:first], self._apart(above, first), self._width, column
        )
        if found is not None:
            header, heading = found
            return above + header, heading._replace(first=above + heading.first)
        return self._plain(first)

    def _has_default_header(self) -> bool:
        is_one_row = len(self._rows) > 1 and any(map(is_data, self._filled[1]))
        return is_one_row and default_header.is_first_of(self._rows, self._typed)

    def _is_shaped(self, i: int) -> bool:
        cells = self._filled[i]
        full = len(cells) >= self._fewest or any(map(is_data, cells))
        return len(self._rows[i]) >= self._width and full and not is_comment(self._rows[i])

    def _is_all_words(self, i: int) -> bool:
        cells = self._filled[i]
        return len(cells) >= max(self._usual, 2) and not any(map(is_data, cells))

    def _is_row(self, i: int) -> bool:
        """Tell whether a row has the table's shape, and a number or a date."""
        cells = [cell for cell in self._filled[i] if not marks.is_blank(cell)]
        if not cells:  # Its values are missing, unless it is a line that is drawn.
            is_line = any(re.fullmatch(r"[-_]{4,}", cell) for cell in self._filled[i])
            return len(self._rows[i]) >= self._width and not is_line
        if not self._is_shaped(i) or not any(map(is_data, cells)) or self._is_prose(i):
            return False
        # A title may have a date or a number beside it, where the rows below have more cells.
        below = range(i + 1, min(i + 8, len(self._rows)))
        short = len(self._filled[i]) < self._usual and not is_data(cells[0])
        return not (short and any(map(self._is_all_words, below)))

    def _is_prose(self, i: int) -> bool:
        """Tell whether spaces part a sentence above the header, and not the cells of a row."""
        if not self._spaced or not self._is_mostly_words(i):
            return False
        for header in range(i + 1, min(i + _LONGEST_HEADING, len(self._rows) - 1)):
            if not self._is_mostly_words(header):
                return False
            if self._is_all_words(header) and self._has_values_below(header):
                return True
        return False

    def _is_mostly_words(self, i: int) -> bool:
        """Tell whether a row has more words than values, or is too short to be a row of data."""
        cells = self._filled[i]
        values = sum(is_data(cell) or marks.of(cell) is not None for cell in cells)
        return 2 * values < len(cells) or len(self._rows[i]) < self._width

    def _has_values_below(self, header: int) -> bool:
        """Tell whether a row of values follows a header, perhaps after units and a drawn line."""
        below = range(header + 1, min(header + 4, len(self._rows)))
        return not all(map(self._is_mostly_words, below))

    def _years_over_periods(self, first: int) -> tuple[int, Heading] | None:
        """Return a header of two rows that make times together, as 2020 above Q1 does."""
        for i in range(first, min(first + _RUN, len(self._rows) - 2)):
            names = headers.of_years_and_periods(self._rows[i], self._rows[i + 1])
            if names is None or len(names) < self._width:
                continue
            if any(_is_year_or_date(self._cell(row, 0)) for row in (i + 2, len(self._rows) - 1)):
                return None  # The times run down, so these are the levels of a wide table.
            note("The header's rows of years and of their parts are read together, as times.")
            names, count = headers.of_times([names, *self._rows[i + 2 :]], self._width)
            return i, Heading(names, i + 1 + count)
        return None

    def _row_of_times(self, first: int, reach: int) -> int | None:
        """Return a header whose cells are times. Only shorter rows above it may have numbers."""
        for i in range(min(first + reach, len(self._rows))):
            above = max(map(len, self._filled[first:i]), default=0)
            if above < min(len(self._filled[i]), 3) and self._has_times_across(i):
                return i
        return None

    def _has_times_across(self, i: int) -> bool:
        """Tell whether a row's cells are times, and those of the next are not."""
        if i + 1 == len(self._rows) or not self._is_shaped(i):
            return False
        labels = (marks.split_time(cell)[0] for cell in self._filled[i])
        below = [cell for cell in self._filled[i + 1] if is_data(cell)][:5]
        return (
            reports.is_time_header([label for label in labels if is_data(label)][:5])
            and not reports.is_time_header(below)
            and all(map(numerals.is_number, below))
        )

    def _cell(self, i: int, column: int) -> str:
        return self._rows[i][column] if column < len(self._rows[i]) else ""

    def _start_of_times(self, first: int) -> tuple[int, int | None]:
        """Return the row from which a column holds times, and that column if there is one."""
        for start in range(first, min(first + _LONGEST_HEADING, len(self._rows))):
            run = range(start, min(start + _RUN, len(self._rows)))
            for column in range(min(self._width - 1, _RUN)):
                cells = [marks.split_time(self._cell(i, column))[0] for i in run]
                if len(run) == 1 and column > 0 and start > first:  # perhaps a footer's date
                    break
                if self._is_shaped(start) and _are_times(cells, numbers_too=column == 0):
                    return start, column
        return first, None

    def _are_headers(self, first: int, start: int, column: int) -> bool:
        """Tell whether the rows that have numbers, but come before the times, are no data.

        In doubt they are data, so that a bad first row is reported and not skipped.
        """
        if first == start:
            return True
        last = self._rows[start - 1]
        if names_time(self._cell(start - 1, column)) and last not in self._rows[:first]:
            return True
        labels = [self._cell(i, column) for i in range(first, start)]
        names = list(filter(None, labels))
        if repeats(names) or any(map(_may_be_a_cell, names)):
            return False
        are_captions = all(label.endswith(":") for label in labels)
        if are_captions or headers.end_in_index(self._rows[:start], self._width):
            return True
        if column > 0 and any(self._cell(i, 0) for i in range(first, start)):
            return False
        time = self._cell(start, column)
        if numerals.is_number(time) and time not in ("0", "1") and not re.match(r"\d{4}", time):
            return False  # Numbers that are no years, and do not count the rows, may be anything.
        if first == 0 or not self._is_shaped(first - 1):
            return True
        over = self._cell(first - 1, column)
        is_whole = all(self._rows[first - 1][: self._width])
        if names_time(over) or (is_whole and not labels[0]):
            return False
        measured = any(re.fullmatch(r"-?\d*[.,]\d+", cell) for cell in self._filled[first])
        grouped = repeats(self._rows[first - 1])
        return not measured or grouped or headers.describes_series(self._rows[:start])

    def _numbers_its_columns(self, i: int) -> bool:
        """Tell whether a row with no header above it is one, whose names are numbers."""
        if (i > 0 and self._is_shaped(i - 1)) or i + 1 == len(self._rows) or self._width == 1:
            return False
        return not is_data(self._rows[i][0]) and is_data(self._rows[i + 1][0])

    def _rows_above(self, first: int) -> int:
        """Return where the rows begin that lie just above the data, and are as wide."""
        above = first
        while above > 0 and not is_comment(self._rows[above - 1]):
            units = self._spaced and above == first  # Not every column has one.
            if len(self._rows[above - 1]) < self._width and not units:
                break
            above -= 1
        return above

    def _apart(self, above: int, first: int) -> int:
        """Return how many of those rows a blank line sets apart from the header."""
        gaps = np.diff(self.places[above:first]) > 1
        double_spaced = (np.diff(self.places[above : first + 1]) > 1).all()
        if double_spaced or not gaps.any():
            return 0
        return int(np.flatnonzero(gaps)[-1]) + 1

    def _plain(self, first: int) -> tuple[int, Heading]:
        """Return a heading of one row, or of none. Rows of words below it are bad data."""
        header = first - 1
        commented = header > 0 and headers.are_commented_names_and_units(
            *self._rows[header - 1 : first]
        )
        if commented and (names := self._fitted(self._rows[header - 1], first)):
            headers.note_units([self._rows[header]])
            return header - 1, Heading(names, first)
        if header > 0 and len(self._filled[header]) == 1 < self._usual:
            header -= self._is_shaped(header - 1)
        while (
            header > 0
            and self._is_shaped(header)
            and self._is_shaped(header - 1)
            and self.places[header - 1] + 1 == self.places[header]
            and len(self._filled[header - 1]) >= len(self._filled[header])
            and self._rows[header - 1][self._width - 1]
        ):
            header -= 1
        if header >= 0 and (names := self._fitted(self._rows[header], first)):
            return header, Heading(names, header + 1)
        if self._width == 1 + len(_MONTHS) and is_year(self._rows[first][0]):
            if header >= 0 and _is_span_of_years(self._rows[header], self._rows[first][0]):
                note("The file has no header: each row is read as a year and its twelve months.")
                return first, Heading(["year", *_MONTHS], first)
            note("If each row is a year and its months, give the header: year Jan Feb ... Dec.")
        note("The file has no header: the first of several columns is taken as the time.")
        names = {1: ["y"], 2: ["time", "y"]}.get(self._width, [""] * self._width)
        return first, Heading(names, first)

    def _fitted(self, row: Cells, first: int) -> Cells | None:
        """Return a name for each column, if a row can be the header."""
        names, width = headers.tidied(row), self._width
        if names[0].startswith(("#", "%")) and not self._is_shaped(self._rows.index(row)):
            names[0] = names[0].lstrip("#% ")
            names = names[1:] if self._spaced and not names[0] else names
            if self._spaced and len(names) != width:
                return None
        named = sum(map(bool, names))
        if len(names) == width - 1 > 0 and named >= min(2, width - 1):
            if width == 2 and not self._spaced:
                return None
            # A first column of row names, or a last one that is empty.
            return ["", *names] if self._rows[first][-1] else [*names, ""]
        enough = len(names) >= width and named >= min(2, width) - (width == 2)
        return names if enough or (len(names) == width and names[-1]) else None


def _may_be_a_cell(label: str) -> bool:
    """Tell whether text in a column of times is a time, a mistyped one or a missing one."""
    return bool(re.match(r"\W*\d", label)) or is_data(label) or marks.is_blank(label)


def _is_span_of_years(row: Cells, first_year: str) -> bool:
    """Tell whether a row gives the first and last year, as above NOAA's monthly climate indices."""
    cells = list(filter(None, row))
    return len(cells) == 2 and cells[0] == first_year and is_year(cells[1])


def _is_year_or_date(cell: str) -> bool:
    return is_year(cell) or dates.is_date(cell)


def _are_times(cells: Cells, numbers_too: bool) -> bool:
    """Tell whether some cells are dates, or numbers in order."""
    if not all(map(is_data, cells)):
        return False
    if not all(map(numerals.is_number, cells)):
        return all(map(_is_year_or_date if numbers_too else dates.is_date, cells))
    if not numbers_too or not all(re.fullmatch(r"-?\d+([.,]\d+)?", cell) for cell in cells):
        return False
    numbers = np.array([cell.replace(",", ".") for cell in cells], float)
    steps = np.diff(numbers)
    if not steps.any():  # A year may stand beside each of its months.
        return bool(YEARS[0] <= numbers[0] <= YEARS[1])
    return bool(steps.min() >= 0 or steps.max() < 0)
