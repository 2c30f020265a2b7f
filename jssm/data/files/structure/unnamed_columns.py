"""Names for the columns of a file that its header leaves empty, from what they hold."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from jssm.data.column_names import YEARS
from jssm.data.files.structure.cells import Cells, has_data, is_data, is_time_name, is_year
from jssm.data.tables.reports import time_headers
from jssm.data.text import dates, numerals, publisher_marks
from jssm.extras import need
from jssm.notes import note

if TYPE_CHECKING:
    from polars import DataFrame, Series

_ROWS_SEEN = 400  # which hold more than a year of days
_ROWS_SEEN_FOR_WORDS = 10  # which show that a column holds words
_COLUMNS_SEEN = 20
_MONTH_DAY_HOUR = re.compile(r"((0[1-9]|1[012])([0-3]\d([012]\d)?)?)?")  # 01, 0131 or 013123
_SMALL_WHOLE_NUMBER = re.compile(r"\d{1,4}")


def complete_names(frame: DataFrame, given: Cells) -> Cells:
    """Fill in the empty names among those `given`. One stays empty if its column is of no use."""
    names = list(given)
    if all(given):
        return names
    if parts := _parts_of_date(frame, given):
        note(f"The first {len(parts)} columns have no name, and are read as {', '.join(parts)}.")
        names[: len(parts)] = parts
    elif not any(given):
        position = _numeric_dates_after_ids(frame, len(given))
        if position is not None:
            note(f"The first column holds no times, so column {position + 1} is the time instead.")
            names[position] = "time"

    for i, column in enumerate(frame.get_columns()[: len(given)]):
        if names[i] or _is_of_no_use(frame, given, i):
            continue
        if i == 0 and "time" not in names and _may_be_the_time(column, frame, given):
            names[i] = "time"
        else:
            names[i] = f"column{i + 1}"
    return names


def _is_of_no_use(frame: DataFrame, given: Cells, position: int) -> bool:
    """Tell whether a column is empty, or is an index that a dataframe's library added."""
    column = frame.to_series(position)
    if column.null_count() == len(column):
        return True
    if len(given) <= 2:  # The index is then the time of the other column.
        return False
    return _counts_rows(column) or (position == 0 and _has_shuffled_index(frame, given))


def _may_be_the_time(first_column: Series, frame: DataFrame, given: Cells) -> bool:
    """Tell whether the first column is the time. One of words is, only if nothing else can be."""
    if has_data(_sample(first_column)[:_ROWS_SEEN_FOR_WORDS]):
        return True
    return not _has_other_time_column(frame, given) and not _has_times_in_header(given)


def _sample(column: Series) -> list[str]:
    """Return a column's first cells as text, without the empty ones."""
    return [str(cell) for cell in column.head(_ROWS_SEEN).drop_nulls()]


def _has_other_time_column(frame: DataFrame, given: Cells) -> bool:
    """Tell whether a column past the first holds dates, or is named as if it did."""
    cells = [str(cell) for cell in frame.row(0)[1:_COLUMNS_SEEN] if cell is not None]
    names = [name for name in given[:_COLUMNS_SEEN] if name != "T"]  # That is a temperature.
    return any(map(_is_date_and_no_number, cells)) or any(map(is_time_name, names))


def _has_times_in_header(given: Cells) -> bool:
    return time_headers.are_times(given[1:4])


def _is_date_and_no_number(cell: str) -> bool:
    return dates.is_date(cell) and not numerals.is_number(cell)


def _counts_rows(column: Series) -> bool:
    """Tell whether a column is 0, 1, 2 and so on, or 1, 2, 3 and so on."""
    pl = need("polars", "cli")
    texts = column.cast(pl.String)
    for start in (0, 1):
        counting = pl.int_range(start, start + len(column), eager=True)
        if texts.equals(counting.cast(pl.String)):
            return True
    return False


def _has_shuffled_index(frame: DataFrame, given: Cells) -> bool:
    """Tell whether the first column is the index of a dataframe that was filtered or sorted."""
    texts = _sample(frame.to_series(0))
    if not all(given[1:]) or not all(map(str.isdecimal, texts)) or _are_between(texts, *YEARS):
        return False
    # Beside a header of times, such numbers are the ids of the series.
    return _has_other_time_column(frame, given) and not _has_times_in_header(given)


def _are_between(texts: list[str], least: int, most: int) -> bool:
    """Tell whether there are some texts, and all are whole numbers from `least` to `most`."""
    if not texts or not all(map(_SMALL_WHOLE_NUMBER.fullmatch, texts)):
        return False
    return all(least <= int(text) <= most for text in texts)


def _parts_of_date(frame: DataFrame, given: Cells) -> list[str]:
    """Return "year", "month" and perhaps "day", if rows begin like "2020 1 31" under no names."""
    if len(given) < 3 or any(given[:2]) or any(map(is_time_name, given)):
        return []
    first_rows = frame.head(_ROWS_SEEN)
    years, months, days = (_sample(column) for column in frame.get_columns()[:3])
    has_row_for_each_year = len(set(years)) == len(first_rows)
    if not _are_between(years, *YEARS) or has_row_for_each_year or not _are_months(months):
        return []
    months_repeat = first_rows.select(frame.columns[:2]).is_duplicated().any()
    third_may_be_day = len(given) > 3 and not given[2] and _are_between(days, 1, 31)
    return ["year", "month", "day"] if months_repeat and third_may_be_day else ["year", "month"]


def _are_months(texts: list[str]) -> bool:
    if texts and all(map(dates.month_number, set(texts))):
        return True
    # Numbers that stop short of December may as well be quarters, or ids.
    return _are_between(texts, 1, 12) and "12" in texts


def _numeric_dates_after_ids(frame: DataFrame, width: int) -> int | None:
    """Return the position of the time, if rows begin like "ST01,20200131", with an id."""
    count = min(width - 1, _COLUMNS_SEEN)  # The last column is left for the values.
    columns = frame.get_columns()[:count]
    if not columns or any(map(_is_time_or_number, _sample(columns[0])[:_ROWS_SEEN_FOR_WORDS])):
        return None
    for position, column in enumerate(columns):
        texts = _sample(column)
        if texts and _is_date_and_no_number(texts[0]):
            return None  # Such dates are found without a name.
        distinct = set(texts)
        if len(distinct) > 1 and all(map(_is_numeric_date, distinct)):
            return position
    return None


def _is_time_or_number(cell: str) -> bool:
    return is_data(publisher_marks.split_time(cell).value) or dates.is_period(cell)


def _is_numeric_date(cell: str) -> bool:
    """Tell whether a cell is one such as 2020, 202001, 20200131 or 2020013123."""
    return cell.isdecimal() and is_year(cell[:4]) and bool(_MONTH_DAY_HOUR.fullmatch(cell[4:]))
