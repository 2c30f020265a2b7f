"""Times that drift from their grid, as when a spreadsheet adds 1/24 to the cell above."""

import numpy as np

from jssm.data.labels import Labels
from jssm.data.notes import note
from jssm.data.tables.times.time_values import Times
from jssm.data.time import grids

_SECOND, _MINUTE = 1_000_000, 60_000_000  # in microseconds
# A time may be off by the rounding to milliseconds, by a share of the step up to half a second,
# and by a share of the time since the first. The last is that of a step typed to six digits.
_ROUNDING, _OF_STEP, _OF_ELAPSED = 2000, 1e-4, 1e-6


def removed(times: Times) -> Times:
    """Return times rounded to whole minutes or seconds, if that little makes them a grid."""
    if not _has_fractions(times):
        return times
    distinct = np.unique(times.instants).view(np.int64)
    if not np.ptp(distinct % _SECOND):  # One fraction throughout is meant, as in 23:59:59.999.
        return times
    for unit in (_MINUTE, _SECOND):
        errors = _errors(distinct, unit)
        grid = np.unique(distinct - errors)
        if len(grid) < 2:
            continue
        allowed = _ROUNDING + min(_OF_STEP * np.diff(grid).min(), _SECOND / 2)
        if (np.abs(errors) <= allowed + _OF_ELAPSED * (distinct - distinct[0])).all():
            rounded = _rounded(times, unit)
            instants, first = np.unique(rounded.instants, return_index=True)
            if grids.infer(rounded.wall[first], instants, np.zeros(1, int)).even:
                _note(errors, " To keep them as they are, give freq 'uneven'.")
                return rounded
    return times


def removed_on_grid(times: Times, labels: Labels) -> Times:
    """The same for a further table of series whose grid is known, which may have a single row."""
    calendar = labels.calendar
    if not _has_fractions(times) or not calendar.even:
        return times
    step = int(calendar.step) if calendar.kind in ("wall", "instant") else _MINUTE * 60
    for unit in (_MINUTE, _SECOND):
        on_units = not step % unit and not (labels.stamps.view(np.int64) % unit).any()
        errors = _errors(times.instants.view(np.int64), unit)
        if on_units and np.abs(errors).max() <= step / 100:
            _note(errors)
            return _rounded(times, unit)
    return times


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
