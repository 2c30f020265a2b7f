"""Times that drift from their grid, as when a spreadsheet adds 1/24 to the cell above."""

from __future__ import annotations

import numpy as np

from jssm.data.labels import Labels
from jssm.data.tables.times.time_values import Times
from jssm.data.time import grids
from jssm.data.time.calendar import HOUR
from jssm.notes import note

_SECOND = 1_000_000  # in microseconds
_MINUTE = 60 * _SECOND
# A time may be off by the sum of these three.
_ROUNDING = 2000  # microseconds, since a spreadsheet rounds to milliseconds
_SHARE_OF_STEP = 1e-4  # but no more than half a second
_SHARE_OF_ELAPSED = 1e-6  # of the time since the first, as if the step was typed to six digits


def removed(times: Times) -> Times:
    """Return times rounded to whole minutes or seconds, if that little makes them a grid.

    For example, 13:00:00, 13:59:59.999 and 14:59:59.998 become 13:00, 14:00 and 15:00.
    """
    if not _has_fractions(times):
        return times
    distinct = np.unique(times.instants).view(np.int64)
    if not np.ptp(distinct % _SECOND):  # One fraction throughout is meant, as in 23:59:59.999.
        return times
    for unit in (_MINUTE, _SECOND):
        errors = _errors(distinct, unit)
        if not _are_small(errors, distinct):
            continue
        rounded = _rounded(times, unit)
        if _lie_on_a_grid(rounded):
            _note(errors, " To keep them as they are, give freq 'uneven'.")
            return rounded
    return times


def removed_on_grid(times: Times, labels: Labels) -> Times:
    """Return the times of a further table, rounded if that puts them on the fitted series' grid.

    The grid is known, so a single row is enough.
    """
    calendar = labels.calendar
    if not _has_fractions(times) or not calendar.even:
        return times
    step = int(calendar.step) if calendar.kind in ("wall", "instant") else HOUR
    for unit in (_MINUTE, _SECOND):
        grid_is_whole = step % unit == 0 and not (labels.stamps.view(np.int64) % unit).any()
        errors = _errors(times.instants.view(np.int64), unit)
        if grid_is_whole and np.abs(errors).max() <= step / 100:
            _note(errors)
            return _rounded(times, unit)
    return times


def _are_small(errors: np.ndarray, microseconds: np.ndarray) -> bool:
    """Tell whether the errors of some sorted times are no more than drift."""
    grid = np.unique(microseconds - errors)
    if len(grid) < 2:
        return False
    at_start = _ROUNDING + min(_SHARE_OF_STEP * np.diff(grid).min(), _SECOND / 2)
    elapsed = microseconds - microseconds[0]
    return bool((np.abs(errors) <= at_start + _SHARE_OF_ELAPSED * elapsed).all())


def _lie_on_a_grid(times: Times) -> bool:
    instants, first_rows = np.unique(times.instants, return_index=True)
    as_one_series = np.zeros(1, int)
    return grids.infer(times.wall[first_rows], instants, as_one_series).even


def _has_fractions(times: Times) -> bool:
    if not times.dated:
        return False
    microseconds = times.instants.view(np.int64)
    return bool((microseconds // _SECOND * _SECOND != microseconds).any())  # NumPy's % is slower.


def _errors(microseconds: np.ndarray, unit: int) -> np.ndarray:
    """Return how far each time lies past the nearest whole unit."""
    return (microseconds + unit // 2) % unit - unit // 2


def _rounded(times: Times, unit: int) -> Times:
    errors = _errors(times.instants.view(np.int64), unit).astype("m8[us]")
    return times._replace(wall=times.wall - errors, instants=times.instants - errors)


def _note(errors: np.ndarray, remedy: str = "") -> None:
    note(
        f"The times drift from their grid by up to {np.abs(errors).max() / 1000:g} ms, so they are "
        f"rounded to it.{remedy}"
    )
