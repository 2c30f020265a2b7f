"""Rows of a file that lie among or below its data, and are no part of them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jssm.data.files.structure import table_end
from jssm.data.files.structure.cells import Cells, cells_of_row, has_data, non_empty
from jssm.extras import need
from jssm.notes import note

if TYPE_CHECKING:
    from polars import DataFrame

# A first cell that is "# a comment", or that holds only the delimiters of another kind of file.
_COMMENT_OR_DELIMITERS = r"^(#( |$)|[,;|]+$)"


def drop(
    frame: DataFrame, names: Cells, lines: np.ndarray, unit: str
) -> tuple[DataFrame, np.ndarray]:
    """Drop blank rows, repeated headers, comments, footers and any further table.

    `frame` holds the rows below the header, whose `names` are given. `lines` has the number by
    which a message calls each row, and `unit` is "line" or "row". Both `frame` and `lines` are
    returned without the dropped rows.
    """
    is_kept = ~_are_blank(frame)
    if len(names) == 1 and _has_inner_blank(is_kept):
        note("Blank lines are left out. If one stands for a missing value, write NA in it.")

    second_table = table_end.start_of_second_table(frame, names, is_kept)
    if second_table is not None:
        note(
            f"Another table begins in {unit} {lines[second_table]}, and only the first is read. To "
            "read another, save it as a file of its own."
        )
        is_kept[second_table:] = False

    is_remark = _are_comments_or_headers(frame, names)
    footer = table_end.start_of_footer(frame, np.flatnonzero(is_kept & ~is_remark))
    is_remark[footer:] = True
    remarks = np.flatnonzero(is_remark & is_kept)
    if len(remarks) > 0:
        example = " ".join(non_empty(cells_of_row(frame, int(remarks[0]))))
        note(
            f"Leaving out {len(remarks):,} row(s) of notes or repeated headers, such as {unit} "
            f"{lines[remarks[0]]}: {example[:60]!r}."
        )
        is_kept[remarks] = False

    if not is_kept.all():
        frame = frame.filter(is_kept)
    return frame, lines[is_kept]


def _are_blank(frame: DataFrame) -> np.ndarray:
    pl = need("polars", "cli")
    return frame.select(pl.all_horizontal(pl.all().is_null())).to_series().to_numpy()


def _has_inner_blank(is_filled: np.ndarray) -> bool:
    """Tell whether a blank row comes before the last row that is filled."""
    last_filled = np.flatnonzero(is_filled).max(initial=0)
    return not is_filled[:last_filled].all()


def _are_comments_or_headers(frame: DataFrame, names: Cells) -> np.ndarray:
    """Tell which rows are comments, or repeat the header as where two files were joined."""
    pl = need("polars", "cli")
    found = np.zeros(len(frame), bool)
    first_column = frame.to_series(0)
    if first_column.dtype != pl.String:
        return found
    # A quick test of whole columns leaves only a few rows to be looked at one by one.
    is_suspect = (first_column == names[0]) | first_column.str.contains(_COMMENT_OR_DELIMITERS)
    if len(names) > 1 and not names[0] and frame.dtypes[1] == pl.String:  # as in ",sales"
        is_suspect |= first_column.is_null() & (frame.to_series(1) == names[1])
    for row in is_suspect.arg_true():
        cells = cells_of_row(frame, row)
        # Under pandas' default header for one column, a 0 is a value.
        is_header = cells[: len(names)] == names and names != ["0"]
        is_comment = cells[0] != names[0] and not has_data(cells)
        found[row] = is_header or is_comment
    return found
