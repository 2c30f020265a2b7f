"""A table's rows in order of series and time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jssm import memory
from jssm.data.tables.source import Source
from jssm.data.tables.times.time_values import Times
from jssm.data.time.calendar import Calendar
from jssm.errors import InputError

MOST_STEPS = 10_000_000  # in one series
MOST_ABSENT = 100_000_000  # steps that have no row, in a whole batch
WORKING_COPIES = 4  # of the values, which must fit in memory at once


class SortedRows(NamedTuple):
    """Rows by series, and within a series by time."""

    order: np.ndarray  # each row's position in the table
    series: np.ndarray  # each row's series
    starts: np.ndarray  # the first row of each series that has any
    wall: np.ndarray  # each row's time, as in `Times`
    instants: np.ndarray

    @classmethod
    def of(cls, series: np.ndarray, times: Times, rows: np.ndarray | None = None) -> SortedRows:
        """Sort some `rows` of a table, or all. `series` has an entry for each of those."""
        if rows is None:
            order, wall, instants = np.arange(len(series)), times.wall, times.instants
        else:
            order, wall, instants = rows, times.wall[rows], times.instants[rows]
        if not _is_sorted(series, instants):
            index = np.lexsort((instants, series))
            order, series, wall, instants = (x[index] for x in (order, series, wall, instants))
        starts = np.flatnonzero(np.diff(series, prepend=-1))
        return cls(order, series, starts, wall, instants)

    @property
    def counts(self) -> np.ndarray:
        """The number of rows of each series that has any."""
        return np.diff(self.starts, append=len(self.series))

    @property
    def continues(self) -> np.ndarray:
        """For each row but the last, whether the next row is of the same series."""
        return np.diff(self.series) == 0

    def stamps(self, calendar: Calendar) -> np.ndarray:
        """Return the times as a calendar takes them."""
        return self.instants if calendar.kind == "instant" else self.wall

    def name_rows(self, source: Source, *rows: int | np.integer) -> str:
        """Name some rows by their times and places, as in "2020-01-01 in line 12"."""
        return " and ".join(
            f"{time_as_text(self.wall[row])} in {source.name_row(self.order[row])}" for row in rows
        )

    def refuse_repeats(self, source: Source, jumps: np.ndarray) -> None:
        """Refuse two rows of one series at one step. `jumps` leads from each row to the next."""
        repeats = (jumps == 0) & self.continues
        if repeats.any():
            row = repeats.argmax()
            raise InputError(
                f"Duplicate time in one series: {self.name_rows(source, row, row + 1)}. Drop or "
                "add up such rows; name all the columns of the id (id_col, or --id), none of which "
                "may be empty, or of the time (time_col, or --time); or give freq 'uneven' to "
                "allow ties."
            )


def _is_sorted(series: np.ndarray, instants: np.ndarray) -> bool:
    change = np.diff(series)
    return bool(((change > 0) | ((change == 0) & (instants[1:] >= instants[:-1]))).all())


def time_as_text(stamp: np.datetime64 | np.number) -> str:
    """Return a date or a number as a message shows it."""
    if isinstance(stamp, np.datetime64):
        return str(np.datetime_as_string(stamp, "auto"))
    return f"{stamp:.12g}"


def check_size(
    source: Source, ordered: SortedRows, steps: np.ndarray, lengths: np.ndarray, width: int
) -> None:
    """Refuse a grid that is nearly all absent steps, as one mistyped year makes.

    `steps` holds each row's step, and `width` counts the columns that will be laid on the grid.
    """
    after_widest_gap = int(np.diff(steps, prepend=0).argmax())
    suspects = [after_widest_gap]
    if after_widest_gap not in ordered.starts:
        suspects.insert(0, after_widest_gap - 1)
    remedy = (
        f"Is one of the times {ordered.name_rows(source, *suspects)} mistyped? If not, give freq "
        "'uneven'."
    )
    if lengths.max() > max(MOST_STEPS, len(steps)):
        raise InputError(f"A series would have over {MOST_STEPS:,} steps. {remedy}")
    absent = int(lengths.sum()) - len(steps)
    if absent * width > MOST_ABSENT:
        raise InputError(
            f"The batch would have {absent * width:,} absent values, over the limit of "
            f"{MOST_ABSENT:,}. {remedy}"
        )
    if absent <= len(steps):  # The table itself is large, and no gap is to blame.
        remedy = "Give fewer at a time."
    memory.require("The series", remedy, lengths.sum(), width, WORKING_COPIES)
