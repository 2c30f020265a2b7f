"""New steps that overlap the past: what they change there, and what is left to append."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jssm.data.dataset import Columns, Dataset, joined

# What an update may do with a row. An action's number is its position here.
ACTIONS = np.array(["appended", "new_series", "revised", "unchanged", "before_start"], object)
APPENDED, NEW_SERIES, REVISED, UNCHANGED, BEFORE_START = range(len(ACTIONS))


class Revision(NamedTuple):
    """The past after some overlapping steps, and the steps that follow it."""

    past: Dataset
    appended: Dataset
    # These have an entry for each new step.
    actions: np.ndarray
    steps: np.ndarray  # in its series, counted from 0


def count_overlap(
    new: Dataset,
    lengths: np.ndarray,
    last_times: np.ndarray | None,
    whole_past: Callable[[], Dataset],
) -> np.ndarray:
    """Count the first steps of each series of `new` that lie within the past.

    Uneven times may repeat, so a row at a series' last time is mostly a further observation. It is
    the old row again if it has the old value, or if it comes with earlier rows. `whole_past` is
    called only to look up that value, since joining the past takes time.
    """
    if last_times is None:
        return lengths - new.skipped
    times = new.columns.times
    assert times is not None
    ends = np.repeat(last_times, new.lengths)
    repeats_past = new.total(times < ends) > 0
    is_at_end = times == ends
    if is_at_end.any():
        past = whole_past()
        last_values = past.columns.y[np.repeat(past.first + past.lengths - 1, new.lengths)]
        is_same = (new.columns.y == last_values).reshape(len(times), -1).all(axis=1)
        repeats_past |= new.total(is_at_end & is_same) > 0
    return np.where(repeats_past, new.total(times <= ends), 0)


def revise(past: Dataset, new: Dataset, counts: np.ndarray) -> Revision:
    """Write the first `counts` steps of each series of `new` into the past, and keep the rest."""
    overlap = new.window(0, counts).repacked()
    series, steps = overlap.positions()
    if past.columns.times is None:
        places = past.first[series] + steps
    else:
        past, places = _with_times_of(past, overlap)
    columns, is_changed = _overwritten(past.columns, places, _without_stand_ins(overlap))
    past = dataclasses.replace(past, columns=columns)

    actions = np.full(new.lengths.sum(), APPENDED)
    rows_in_new = new.first[series] + steps - overlap.skipped[series]
    actions[rows_in_new] = np.where(is_changed, REVISED, UNCHANGED)
    appended = new.window(counts, new.lengths - counts).repacked()
    appended = dataclasses.replace(appended, skipped=past.lengths)
    steps = np.empty(len(actions), int)
    steps[rows_in_new], steps[actions == APPENDED] = (
        places - past.first[series],
        appended.positions()[1],
    )
    return Revision(past, appended, actions, steps)


def _without_stand_ins(data: Dataset) -> Columns:
    """Return the columns without the variance of 1 that a step gets if it has no value."""
    y, variances = data.columns.y, data.columns.relative_var
    if variances is None:
        return data.columns
    is_missing = np.isnan(y).reshape(len(y), data.outputs).all(axis=1)
    return data.columns._replace(relative_var=np.where(is_missing, np.nan, variances))


def _overwritten(old: Columns, places: np.ndarray, given: Columns) -> tuple[Columns, np.ndarray]:
    """Return columns with given rows at some places, and which of those rows changed anything.

    An empty cell changes nothing.
    """
    changes = []

    def overwrite(old_column: np.ndarray, cells: np.ndarray) -> np.ndarray:
        differs = ~np.isnan(cells) & (cells != old_column[places])
        changes.append(differs.any(axis=tuple(range(1, cells.ndim))))
        column = old_column.copy()
        column[places] = np.where(differs, cells, old_column[places])
        return column

    columns = old.map(overwrite, given)
    return columns, np.any(changes, axis=0)


def _with_times_of(past: Dataset, new: Dataset) -> tuple[Dataset, np.ndarray]:
    """Return the past with an empty step at each time of `new` that it lacks.

    Also return the row of that result at which each step of `new` lies.
    """
    new_keys = _step_keys(new)
    is_lacking = ~np.isin(new_keys, _step_keys(past))
    empty = new.columns.map(lambda x: x[is_lacking])
    empty = empty._replace(y=np.full_like(empty.y, np.nan))
    past = joined([past, Dataset.packed(empty, new.total(is_lacking))])
    series, _ = past.positions()
    assert past.columns.times is not None
    by_time = np.lexsort((past.columns.times, series))
    past = dataclasses.replace(past, columns=past.columns.map(lambda x: x[by_time]))
    return past, np.searchsorted(_step_keys(past), new_keys)


def _step_keys(data: Dataset) -> np.ndarray:
    """Return for each step its series, its time, and how many earlier steps share both.

    So the second new row at one time stands for the second old row at that time.
    """
    series, _ = data.positions()
    times = data.columns.times
    assert times is not None
    rows, begins_run = np.arange(len(times)), np.ones(len(times), bool)
    begins_run[1:] = (np.diff(series) != 0) | (np.diff(times) != 0)
    start_of_run = np.maximum.accumulate(np.where(begins_run, rows, 0))
    return np.rec.fromarrays([series, times, rows - start_of_run])
