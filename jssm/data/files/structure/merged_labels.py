"""Labels that stand only on the first of their rows, as a spreadsheet's merged cells leave them."""

from __future__ import annotations

import dataclasses
import itertools

import narwhals.stable.v2 as nw

from jssm.data.column_names import TIME_NAMES, key
from jssm.data.files.structure.cells import is_data
from jssm.data.tables.reports import time_headers
from jssm.data.tables.source import Source
from jssm.data.tables.times.time_parts import PART_OF
from jssm.notes import note

_MOST_LABELS_BEFORE_TIME = 3  # columns
_MOST_LABELS_IN_REPORT = 8  # columns
_TIMES_SEEN = 3  # in a report's header
_FEWEST_ROWS = 4


def fill_before_time_column(source: Source) -> Source:
    """Fill in the labels of a table whose times run down.

    An example has the rows "North,2020,5", ",2021,6", "South,2020,7" and ",2021,8".
    """
    names = list(source.types)
    candidates = names[:-1][:_MOST_LABELS_BEFORE_TIME]
    labels = list(itertools.takewhile(lambda name: _is_mostly_empty(source, name), candidates))
    if not labels or len(names) < len(labels) + 2:  # A time and a value must follow.
        return source
    time = names[len(labels)]
    has_time_name = key(time) in TIME_NAMES or key(time) in PART_OF
    if source.kind(time) != "date" and not has_time_name:
        return source
    # They are labels only if the times begin again under a new one.
    if source.frame[time].drop_nulls().is_unique().all():
        return source
    _note_filling(labels)
    return _filled_down(source, labels)


def _is_mostly_empty(source: Source, column: str) -> bool:
    """Tell whether a column begins with a label, and is empty in at least half of its rows."""
    is_empty = source.absent(column)
    return bool(len(is_empty) >= _FEWEST_ROWS and not is_empty[0] and is_empty.mean() >= 0.5)


def fill_in_report(source: Source) -> Source:
    """Fill in the outer labels of a table whose times run across, if its rows need them to differ.

    An example has the rows "Close,A,1,2", ",B,3,4", "Open,A,5,6" and ",B,7,8".
    """
    names = list(itertools.islice(source.types, _MOST_LABELS_IN_REPORT + _TIMES_SEEN))
    labels = list(itertools.takewhile(lambda name: not is_data(name), names))
    times = names[len(labels) : len(labels) + _TIMES_SEEN]
    if len(labels) < 2 or len(source) < 2 or not time_headers.are_times(times):
        return source
    *outer, innermost = labels
    gappy = [name for name in outer if source.absent(name).any()]
    if not gappy or any(source.absent(name)[0] for name in gappy):
        return source
    filled = _filled_down(source, gappy)
    # A row with no innermost label is a caption or a total, and may repeat.
    ids = filled.frame.select(labels).drop_nulls(innermost)
    repeat_without_filling = ids.drop(gappy).is_duplicated().any()
    if not repeat_without_filling or ids.is_duplicated().any():
        return source
    _note_filling(gappy)
    return filled


def _filled_down(source: Source, columns: list[str]) -> Source:
    frame = source.frame.with_columns(nw.col(columns).fill_null(strategy="forward"))
    return dataclasses.replace(source, frame=frame)


def _note_filling(columns: list[str]) -> None:
    note(f"An empty cell in {columns} repeats the label above it.")
