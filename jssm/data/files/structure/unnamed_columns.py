"""Names for the columns of a file that its header leaves empty, from what they hold."""

import re

from jssm.data.column_names import YEARS
from jssm.data.files.structure.cells import Cells, is_data, is_year, names_time
from jssm.data.notes import note
from jssm.data.tables import reports
from jssm.data.text import dates, marks, numerals
from jssm.extras import need
from jssm.typing import Table

_SAMPLE = 400  # rows, which hold more than a year of days


def names(frame: Table, given: Cells) -> Cells:
    """Return a name for each column of a polars frame; an empty one for a column to be dropped."""
    found = list(given)
    if all(given):
        return found
    if parts := _parts_of_time(frame, given):
        note(f"The first {len(parts)} columns have no name, and are read as {', '.join(parts)}.")
        found[: len(parts)] = parts
    elif not any(given) and (packed := _packed_dates_after_ids(frame, len(given))) is not None:
        note(f"The first column holds no times, so column {packed + 1} is the time instead.")
        found[packed] = "time"
    for i, column in enumerate(frame.get_columns()[: len(given)]):
        if found[i] or column.null_count() == len(column):
            continue
        if len(given) > 2 and (_counts_rows(column) or (i == 0 and _labels_rows(frame, given))):
            continue
        is_time = i == 0 and "time" not in found
        if is_time and not any(map(is_data, _texts(column)[:10])):
            is_time = not _has_other_times(frame, given)
        found[i] = "time" if is_time else f"column{i + 1}"
    return found


def _texts(column: Table) -> list[str]:
    return [str(cell) for cell in column.head(_SAMPLE).drop_nulls()]


def _has_other_times(frame: Table, given: Cells) -> bool:
    """Tell whether times lie past the first column: in another, or in the headers."""
    cells = [str(cell) for cell in frame.row(0)[1:20] if cell is not None]
    dated = any(dates.is_date(cell) and not numerals.is_number(cell) for cell in cells)
    named = any(names_time(name) for name in given[:20] if name != "T")  # a temperature
    return dated or named or reports.is_time_header(given[1:4])


def _packed_dates_after_ids(frame: Table, count: int) -> int | None:
    """Return the first column of years or of dates such as 20200131, if the first has words."""
    columns = frame.get_columns()[: min(count - 1, 20)]  # The last is left for the values.
    if not columns or any(map(_is_time_or_number, _texts(columns[0])[:10])):
        return None
    for i, texts in enumerate(map(_texts, columns)):
        if any(dates.is_date(x) and not numerals.is_number(x) for x in texts[:1]):
            return None  # Such dates are found without a name.
        are_times = (x.isdecimal() and is_year(x[:4]) and _is_packed_time(x) for x in set(texts))
        if len(set(texts)) > 1 and all(are_times):
            return i
    return None


def _is_time_or_number(cell: str) -> bool:
    return is_data(marks.split_time(cell)[0]) or dates.is_period(cell)


def _is_packed_time(digits: str) -> bool:
    """Tell whether what follows a year is nothing, or a month and perhaps a day and an hour."""
    return bool(re.fullmatch(r"((0[1-9]|1[012])([0-3]\d([012]\d)?)?)?", digits[4:]))


def _counts_rows(column: Table) -> bool:
    pl = need("polars", "cli")
    counting = (pl.int_range(k, k + len(column), eager=True).cast(pl.String) for k in (0, 1))
    return any(map(column.cast(pl.String).equals, counting))


def _labels_rows(frame: Table, given: Cells) -> bool:
    """Tell whether the first column is the index of a dataframe that was filtered or sorted."""
    texts = _texts(frame.to_series())
    if not all(given[1:]) or not all(map(str.isdecimal, texts)) or _are_between(texts, *YEARS):
        return False
    return _has_other_times(frame, given) and not reports.is_time_header(given[1:4])


def _are_between(texts: list[str], least: int, most: int) -> bool:
    return bool(texts) and all(
        re.fullmatch(r"\d{1,4}", x) and least <= int(x) <= most for x in texts
    )


def _parts_of_time(frame: Table, given: Cells) -> list[str]:
    """Return "year", "month" and perhaps "day", if the first columns are those and have no name."""
    if len(given) < 3 or any(given[:2]) or any(map(names_time, given)):
        return []
    years, months, days = (_texts(column) for column in frame.get_columns()[:3])
    if not _are_between(years, *YEARS) or len(set(years)) == len(frame.head(_SAMPLE)):
        return []
    named = bool(months) and all(map(dates.month, set(months)))
    # Numbers that stop short of December may as well be quarters, or ids.
    if not named and not (_are_between(months, 1, 12) and "12" in months):
        return []
    repeat = frame.head(_SAMPLE).select(frame.columns[:2]).is_duplicated().any()
    daily = repeat and len(given) > 3 and not given[2] and _are_between(days, 1, 31)
    return ["year", "month", "day"] if daily else ["year", "month"]
