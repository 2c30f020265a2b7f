"""New steps that overlap the past: what they change there, and what is left to append."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jssm.data.dataset import Columns, Dataset, joined

ACTIONS = np.array(["appended", "new_series", "revised", "unchanged", "before_start"], object)
APPENDED, NEW_SERIES, REVISED, UNCHANGED, BEFORE_START = range(len(ACTIONS))


class Revision(NamedTuple):
    """The past after some overlapping steps, the steps that follow it, and each step's action."""

    past: Dataset
    appended: Dataset
    actions: np.ndarray


def overlap(
    new: Dataset, lengths: np.ndarray, last_times: np.ndarray | None, past: Callable[[], Dataset]
) -> np.ndarray:
    """Count the first steps of each series of `new` that lie within the past."""
    if last_times is None:
        return lengths - new.skipped
    assert new.columns.times is not None
    ends = np.repeat(last_times, new.lengths)
    # A row at the very end is a further one at that time, unless it or earlier rows come again.
    again = new.total(new.columns.times < ends) > 0
    if (tied := new.columns.times == ends).any():
        whole = past()
        last = whole.columns.y[np.repeat(whole.first + whole.lengths - 1, new.lengths)]
        again |= new.total(tied & (new.columns.y == last).reshape(len(tied), -1).all(1)) > 0
    return np.where(again, new.total(new.columns.times <= ends), 0)


def revised(past: Dataset, new: Dataset, counts: np.ndarray) -> Revision:
    """Return what `counts` overlapping steps of each series do. An empty cell changes nothing."""
    within = new.window(0, counts).repacked()
    series, steps = within.positions()
    if past.columns.times is None:
        places = past.first[series] + steps
    else:
        past, places = _with_times_of(past, within)
    changed = np.zeros(len(places), bool)

    def merged(old: np.ndarray, given: np.ndarray) -> np.ndarray:
        differs = ~np.isnan(given) & (given != old[places])
        np.logical_or(changed, differs.any(tuple(range(1, given.ndim))), out=changed)
        whole = old.copy()
        whole[places] = np.where(differs, given, old[places])
        return whole

    y, exog, times, variances = within.columns
    if variances is not None:  # That of an absent step only stands in.
        variances = np.where(np.isnan(y).reshape(len(y), past.outputs).all(1), np.nan, variances)
    past = dataclasses.replace(
        past, columns=past.columns.map(merged, Columns(y, exog, times, variances))
    )
    actions = np.full(new.lengths.sum(), APPENDED)
    actions[new.first[series] + steps - within.skipped[series]] = np.where(
        changed, REVISED, UNCHANGED
    )
    appended = new.window(counts, new.lengths - counts).repacked()
    return Revision(past, dataclasses.replace(appended, skipped=past.lengths), actions)


def _with_times_of(past: Dataset, new: Dataset) -> tuple[Dataset, np.ndarray]:
    """Return the past with an empty step at each time of `new` that it lacks, and their places.

    The second row of a series at one time stands for the second of the past at that time.
    """

    def keys(data: Dataset) -> np.ndarray:
        series, times = data.positions()[0], data.columns.times
        assert times is not None
        index, begins = np.arange(len(times)), np.ones(len(times), bool)
        begins[1:] = (np.diff(series) != 0) | (np.diff(times) != 0)
        return np.rec.fromarrays([series, times, index - np.maximum.accumulate(index * begins)])

    lacking = ~np.isin(keys(new), keys(past))
    empty = new.columns.map(lambda x: x[lacking])
    empty = empty._replace(y=empty.y * np.nan)
    past = joined([past, Dataset.packed(empty, new.total(lacking))])
    order = np.lexsort((past.columns.times, past.positions()[0]))  # type: ignore[arg-type]
    past = dataclasses.replace(past, columns=past.columns.map(lambda x: x[order]))
    return past, np.searchsorted(keys(past), keys(new))
