"""A header whose rows are levels, so that each series is named by a cell from every row.

    Price,Close,Close,Open
    Ticker,ABC,XYZ,ABC
    Date,,,

The series here are "Close ABC", "Close XYZ" and "Open ABC". The columns before them, of times and
ids, are called keys. pandas names those in a last row of its own, but other programs do not.
"""

from __future__ import annotations

from jssm.data.files.structure.cells import Cells, has_repeats, is_time_name, non_empty, tidied
from jssm.data.files.structure.header import Header, ends_in_index_names
from jssm.notes import note


def read(rows: list[Cells], width: int, time_column: int | None) -> Header | None:
    """Return the header that all of `rows` make together, if they are levels."""
    if any(len(row) < width for row in rows):
        return None
    index_names = non_empty(rows[-1]) if ends_in_index_names(rows, width) else []
    levels = [tidied(row[:width]) for row in (rows[:-1] if index_names else rows)]
    if len(levels) < 2:
        return None

    key_count = len(index_names) or _count_keys(levels)
    used_width = max(map(_length_without_empty_end, levels))
    over_series = [level[key_count:used_width] for level in levels]
    if key_count >= used_width or not _have_names_for_series(over_series, bool(index_names)):
        return None
    if not index_names and not _are_levels(over_series, key_count, time_column):
        return None

    _fill_merged_cells(over_series)
    parts = {" ".join(non_empty(column)): column for column in zip(*over_series, strict=True)}
    if len(parts) < used_width - key_count:  # Two series would have one name.
        return None
    note(f"The header has {len(levels)} levels, which make names such as {next(iter(parts))!r}.")
    key_names, level_names = _names_of_keys_and_levels(levels, key_count, index_names)
    unused = [""] * (width - used_width)
    return Header([*key_names, *parts, *unused], 0, len(rows), parts, level_names)


def _count_keys(levels: list[Cells]) -> int:
    """Return how many columns come before the series. The lowest level is empty over them."""
    highest, lowest = levels[0], levels[-1]
    if highest[0] and highest[0] == highest[1]:  # In "Close,Close,Open" the first is a series too.
        return 0
    # The first cell does not count, since it may hold the name of the level.
    return next((i for i in range(1, len(lowest)) if lowest[i]), len(lowest))


def _length_without_empty_end(row: Cells) -> int:
    return max((i + 1 for i, cell in enumerate(row) if cell), default=0)


def _have_names_for_series(over_series: list[Cells], has_index_names: bool) -> bool:
    """Tell whether each level names the first series, and one level names them all."""
    if not all(level[0] for level in over_series):
        return False
    highest, lowest = over_series[0], over_series[-1]
    if all(lowest):
        return True
    # A column that was added later has only an upper name: "Close,Close,change" over "ABC,XYZ,".
    return all(highest) and (has_index_names or has_repeats(highest))


def _are_levels(over_series: list[Cells], key_count: int, time_column: int | None) -> bool:
    """Tell whether rows are levels, where no row of pandas' index names shows it."""
    highest, lowest = over_series[0], over_series[-1]
    # A lone cell above names that need no other is a title: ",Sales,," over "date,a,b,c".
    if len(highest) > 1 and len(non_empty(highest)) == 1 and not has_repeats(lowest):
        return False
    if time_column is not None and key_count > 0:
        return time_column < key_count
    # With no times to go by, the highest level must group the series.
    return has_repeats(highest) or not all(highest)


def _fill_merged_cells(over_series: list[Cells]) -> None:
    """Repeat a name to its right, in place. A merged cell has its text in its first column."""
    lowest = over_series[-1]
    for level in over_series[:-1]:
        for i in range(1, len(level)):
            if lowest[i] and not level[i]:
                level[i] = level[i - 1]


def _names_of_keys_and_levels(
    levels: list[Cells], key_count: int, index_names: Cells
) -> tuple[Cells, list[str | None]]:
    """Return the names of the keys and of the levels. The first column may hold either."""
    first_column = [level[0] for level in levels]
    if index_names:
        return index_names, [label or None for label in first_column]
    unnamed_levels: list[str | None] = [None] * len(levels)
    if key_count == 0:
        return [], unnamed_levels
    key_names = [_lowest_name(levels, column) for column in range(key_count)]
    if all(first_column) and not is_time_name(first_column[-1]):  # "Price" over "Ticker"
        return ["", *key_names[1:]], list(first_column)
    if not first_column[-1] and not is_time_name(key_names[0]):  # "Price" over nothing
        return ["", *key_names[1:]], unnamed_levels
    return key_names, unnamed_levels


def _lowest_name(levels: list[Cells], column: int) -> str:
    return next((level[column] for level in reversed(levels) if level[column]), "")
