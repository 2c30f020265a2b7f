"""A header of one row, and names for a table that has no header."""

from __future__ import annotations

import re

from jssm.data.files.structure.cells import Cells, is_year, non_empty, tidied
from jssm.data.files.structure.header import Header, note_units
from jssm.data.files.structure.opening_rows import OpeningRows
from jssm.notes import note

_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_BUOY_NAMES = re.compile(r"# ?(yy|yyyy) mm ")
_BUOY_UNITS = re.compile(r"# ?yr mo ")


def find(opening: OpeningRows, data_start: int) -> Header:
    """Return the header above the row `data_start`. If there is none, make up the names."""
    header = _commented_names_over_units(opening, data_start)
    if header is not None:
        return header
    if data_start == 0:
        return Header(_made_up_names(opening, [], data_start), data_start, data_start)
    row = _row_of_names(opening, data_start)
    names = names_for_columns(opening, opening.rows[row], data_start)
    if names is not None:
        return Header(names, row, row + 1)
    return Header(_made_up_names(opening, opening.rows[row], data_start), data_start, data_start)


def _commented_names_over_units(opening: OpeningRows, data_start: int) -> Header | None:
    """Return the header of NOAA's buoys, which is "#YY MM DD" over "#yr mo dy"."""
    if data_start < 2:
        return None
    upper, lower = opening.rows[data_start - 2 : data_start]
    if not _BUOY_NAMES.match(" ".join(upper).lower()):
        return None
    if not _BUOY_UNITS.match(" ".join(lower).lower()):
        return None
    names = names_for_columns(opening, upper, data_start)
    if names is None:
        return None
    note_units([lower])
    return Header(names, data_start - 2, data_start)


def _row_of_names(opening: OpeningRows, data_start: int) -> int:
    """Return the row that is most likely the header.

    That is the highest of the adjacent rows of words above the data. The others are then bad data,
    and are reported: in "id,y" over "a,oops" over "b,2", the header is "id,y".
    """
    row = data_start - 1
    # A caption such as "Europe,," may stand between the header and the data.
    is_caption = len(opening.contents[row]) == 1 and opening.usual_count > 1
    if is_caption and row > 0 and opening.has_table_shape(row - 1):
        row -= 1
    while row > 0 and _is_under_as_full_a_row(opening, row):
        row -= 1
    return row


def _is_under_as_full_a_row(opening: OpeningRows, row: int) -> bool:
    above = row - 1
    return (
        opening.has_table_shape(row)
        and opening.has_table_shape(above)
        and not opening.follows_blank(row)
        and len(opening.contents[above]) >= len(opening.contents[row])
        and opening.cell(above, opening.width - 1) != ""
    )


def names_for_columns(opening: OpeningRows, row: Cells, data_start: int) -> Cells | None:
    """Return a name for each column, or None if `row` cannot be the header of this table."""
    names, width = tidied(row), opening.width
    is_commented = names[0].startswith(("#", "%")) and not opening.would_have_table_shape(row)
    if is_commented:  # as in "# year value"
        names[0] = names[0].lstrip("#% ")
        if opening.spaced and not names[0]:
            names = names[1:]
        if opening.spaced and len(names) != width:
            return None
    named = len(non_empty(names))

    lacks_one_name = width > 1 and len(names) == width - 1
    if lacks_one_name and named >= min(2, len(names)):
        if width == 2 and not opening.spaced:  # A lone word above two columns is a title.
            return None
        # R writes no name over its first column, of row names. Or else the rows of data end in
        # a delimiter, and their last column is empty.
        has_row_names = opening.rows[data_start][-1] != ""
        return ["", *names] if has_row_names else [*names, ""]

    if len(names) < width:
        return None
    fewest_named = 2 if width > 2 else 1
    # ",,value" may be a header, though "Title,," is not.
    names_last_column = len(names) == width and names[-1] != ""
    return names if named >= fewest_named or names_last_column else None


def _made_up_names(opening: OpeningRows, above: Cells, data_start: int) -> Cells:
    """Return names for a table whose row `above` the data, if it has one, is no header."""
    first_cell = opening.cell(data_start, 0)
    if opening.width == 1 + len(_MONTHS) and is_year(first_cell):
        if _is_span_of_years(above, first_cell):
            note("The file has no header: each row is read as a year and its twelve months.")
            return ["year", *_MONTHS]
        note("If each row is a year and its months, give the header: year Jan Feb ... Dec.")
    note("The file has no header: the first of several columns is taken as the time.")
    if opening.width == 1:
        return ["y"]
    if opening.width == 2:
        return ["time", "y"]
    return [""] * opening.width


def _is_span_of_years(row: Cells, first_year: str) -> bool:
    """Tell whether a row is one such as "1950 2024", which heads NOAA's monthly climate indices."""
    cells = non_empty(row)
    return len(cells) == 2 and cells[0] == first_year and is_year(cells[1])
