"""The names of a table's columns, from the rows above its data."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from jssm.data.column_names import key
from jssm.data.files.structure.cells import Cells, is_data, is_year, names_time, repeats
from jssm.data.notes import note
from jssm.data.text import dates

_MOST_LEVELS = 6
# What labels the rows in which a statistics office or a central bank describes each series.
_DESCRIPTION = re.compile(
    r"(?i)\b(title|cdid|(pre)?units?|source|release|notes?|frequency|description|updated?"
    r"|multiplier|decimals|series (id|type))\b"
)


class Heading(NamedTuple):
    """The names of the columns, and the first row after them."""

    names: Cells
    first: int
    # With several rows of headers: each column's parts, and the name of each row.
    parts: dict[str, tuple[str, ...]] = {}  # noqa: RUF012 (never changed)
    levels: Sequence[str | None] = ()


def end_in_index(rows: Sequence[Cells], width: int) -> bool:
    """Tell whether the last of some rows names the first columns alone, as pandas does an index."""
    *_, above, row = [[], *rows]
    labels = list(itertools.takewhile(bool, row))
    if not 0 < len(labels) < width <= len(row) or any(row[len(labels) :]):
        return False
    return not any(map(is_data, labels)) and not any(above[1 : len(labels)])


def describes_series(rows: Sequence[Cells]) -> bool:
    """Tell whether some rows give each series' title, unit, source and the like."""
    return sum(bool(_DESCRIPTION.search(row[0])) for row in rows) > 1


def tidied(row: Cells) -> Cells:
    """Return cells without line breaks and double spaces."""
    return [" ".join(cell.split()) for cell in row]


def of_times(rows: list[Cells], width: int) -> tuple[Cells, int]:
    """Return the names in a first row of times, and how many rows its header takes up."""
    names, below = rows[0], rows[1]
    if end_in_index(rows[:2], width):
        labels = list(filter(None, below))
        if all(not name or names_time(name) for name in names[: len(labels)]):
            names[: len(labels)] = labels
            return names, 2
    if not below[0] and not any(map(is_data, below)) and len(rows) > 2 and rows[2][0]:
        note_units([below])
        return names, 2
    return names, 1


def of_years_and_periods(upper: Cells, lower: Cells) -> Cells | None:
    """Return names such as "2020 Q1", if a row of years lies above one of quarters or months."""
    keys = next((i for i, cell in enumerate(upper) if is_year(cell)), len(upper))
    if keys == len(upper) or any(map(is_data, [*upper[:keys], *lower[:keys]])):
        return None
    columns = list(itertools.zip_longest(upper, lower, fillvalue=""))
    names, year = [below or above for above, below in columns[:keys]], ""
    for above, period in columns[keys:]:
        year = above or year  # A merged cell has its text in its first column.
        month = dates.month(period)
        if not above and not period:
            names.append("")
        elif not is_year(year) or month is None:
            return None
        elif dates.is_date(f"{year} {period}"):
            names.append(f"{year} {period}")
        else:
            names.append(f"{year}-{month:02}")
    times = list(filter(None, names[keys:]))
    if len(times) < 2 or repeats(times):
        return None
    # A label such as "quarter" names its row of the header, and not the column below it.
    return ["" if i < keys and names_time(name) else name for i, name in enumerate(names)]


def read(
    rows: list[Cells], apart: int, width: int, time_column: int | None
) -> tuple[int, Heading] | None:
    """Return the first row of a header that has several, and the heading; or None if it has one.

    `rows` end just above the data, and a blank line follows the first `apart` of them.
    """
    if len(rows) < 2 or width == 1:
        return None
    last, timed = rows[-1], time_column is not None
    indexed = end_in_index(rows, width)
    # Past the first column, a "t" may be a unit.
    has_time = any(map(names_time, [last[0], *(cell for cell in last if len(cell) > 1)]))
    may_be_units = names_time(rows[-2][0]) and not (timed and names_time(last[0]))
    if has_time and not (indexed or may_be_units or repeats(last)):
        return len(rows) - 1, Heading(tidied(last), len(rows))
    if time_column == 0 and describes_series(rows) and (found := _of_descriptions(rows, width)):
        return found
    for top in range(max(len(rows) - _MOST_LEVELS - 1, 0), len(rows) - 1):
        names, below = rows[top], rows[top + 1 :]
        if top < apart and not (indexed or repeats(names) or repeats(last)):
            continue
        is_whole = timed and len(set(names[:width]) - {""}) >= width - (not names[0])
        over_times = names[time_column or 0] if is_whole else ""
        if names_time(over_times) or key(over_times).endswith("date"):
            note_units(below)
            return top, Heading(tidied(names), len(rows))
        if heading := _of_levels(rows[top:], width, time_column):
            return top, heading._replace(first=len(rows))
        if is_whole and time_column and not any(is_data(x) for row in below for x in row):
            note_units(below)
            return top, Heading(tidied(names), len(rows))
    return None


def are_commented_names_and_units(upper: Cells, lower: Cells) -> bool:
    """Tell whether two comments are a header and its units, as #YY MM DD over #yr mo dy."""
    names, units = (" ".join(row).lower() for row in (upper, lower))
    return bool(re.match(r"# ?(yy|yyyy) mm ", names) and re.match(r"# ?yr mo ", units))


def note_units(rows: list[Cells]) -> None:
    """Say that some rows below the header are left out."""
    shown = " ".join(filter(None, rows[0]))
    note(f"Skipping {len(rows)} line(s) of units or the like below the header: {shown[:60]!r}.")


def _of_descriptions(rows: list[Cells], width: int) -> tuple[int, Heading] | None:
    """Name each series by the first of the rows that describe it and tell it from the others."""
    for i, row in enumerate(rows):
        names = tidied(row[1:width])
        if all(names) and not repeats(names) and not any(map(is_data, names)):
            note(f"The {len(rows)} rows above the times describe the series, and are no data.")
            return i, Heading(["", *names], len(rows))
    return None


def _of_levels(rows: list[Cells], width: int, time_column: int | None) -> Heading | None:
    """Return a heading of several levels, if some rows are one."""
    if any(len(row) < width for row in rows):
        return None
    index = list(filter(None, rows[-1])) if end_in_index(rows, width) else []
    rows = [tidied(row[:width]) for row in rows[: len(rows) - bool(index)]]
    # The columns of ids and times come first, and the lowest level is empty over them.
    keys = len(index) or next((i for i in range(1, width) if rows[-1][i]), width)
    if not index and rows[0][0] == rows[0][1] != "":  # There are none.
        keys, time_column = 0, None
    end = max((i + 1 for row in rows for i, cell in enumerate(row) if cell), default=0)
    spread = [row[keys:end] for row in rows]
    if len(rows) < 2 or keys >= end or not all(level[0] for level in spread):
        return None
    highest, lowest = spread[0], spread[-1]
    if not all(lowest) and not (all(highest) and (index or repeats(highest))):
        return None
    grouped = repeats(highest) or not all(highest)
    if not index and not (grouped if time_column is None else time_column < keys):
        return None
    if not index and not repeats(lowest) and sum(map(bool, highest)) == 1 < len(highest):
        return None  # a title
    for level, i in itertools.product(spread, range(1, end - keys)):
        if lowest[i] and not level[i]:  # A merged cell has its text in its first column.
            level[i] = level[i - 1]
    parts = {" ".join(filter(None, one)): one for one in zip(*spread, strict=True)}
    if len(parts) < end - keys:
        return None
    labels = [row[0] for row in rows]
    names = [next((row[i] for row in rows[::-1] if row[i]), "") for i in range(keys)]
    named_levels = bool(index) or (keys > 0 and all(labels) and not names_time(labels[-1]))
    if named_levels:
        names = index or ["", *names[1:]]
    elif keys and not labels[-1] and not names_time(names[0]):  # It labels an upper row alone.
        names[0] = ""
    levels = [label or None if named_levels else None for label in labels]
    note(f"The header has {len(rows)} levels, which make names such as {next(iter(parts))!r}.")
    return Heading([*names, *parts, *[""] * (width - end)], 0, parts, levels)
