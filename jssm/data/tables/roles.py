"""Which of a table's columns hold the ids, the times and the values."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jssm.data.column_names import key
from jssm.data.tables import flag_columns, id_columns
from jssm.data.tables.reports import mixed_frequencies, time_headers, totals
from jssm.data.tables.source import Source
from jssm.data.tables.times import drift, time_columns, time_values
from jssm.data.tables.times.time_parts import PART_OF
from jssm.data.tables.times.time_values import Times
from jssm.data.time import frequency
from jssm.data.time.calendar import Calendar
from jssm.errors import InputError
from jssm.notes import note

Names = str | Sequence[str] | None

_USUAL_ID_NAMES = ("uniqueid", "id", "seriesid", "series", "itemid")
_USUAL_TARGET_NAMES = ("y", "value", "obsvalue", "target")
# Without ids, a column named "value" may be one series of a wide table. These names leave no doubt.
_SURE_TARGET_NAMES = ("y", "obsvalue")
_NAMES_A_CODE = re.compile(r"(?i)([\W_]|^)(id|code|no|nr|number)$|^(station|site)$")
_SAVED_INDEX = "Unnamed: 0"  # what pandas calls a saved index when it reads that back


class Roles(NamedTuple):
    """What the user says of a table, as in `jssm.fit`. None leaves it to be found."""

    id_col: Names = None
    time_col: Names = None
    target_col: Names = None
    freq: object = None

    @property
    def is_uneven(self) -> bool:
        """Whether the user says that the times lie on no grid."""
        return str(self.freq) == "uneven"


class Found(NamedTuple):
    """A table without its totals, the columns of each role, and the times."""

    source: Source
    ids: list[str]
    time_cols: list[str]
    targets: list[str]
    times: Times


def listed(names: Iterable[str] | int | None) -> list[str]:
    """Return no name, one or several, as a list."""
    if names is None:
        return []
    return [names] if isinstance(names, str | int) else list(names)  # type: ignore[list-item]


def find(source: Source, roles: Roles, taken: Sequence[str], dated: bool | None = None) -> Found:
    """Return the roles of the columns, of which those `taken` are regressors or variances.

    The roles that the user names stand. The time is settled first, since the ids are the columns
    that make it unique. What is left holds the values. `dated` is as in `time_values.read`.
    """
    months = _months_in_step(roles.freq)
    if roles.time_col is None and roles.target_col is None:
        source = time_headers.to_long(source, monthly=months == 1)
    named_ids = _named_columns(source, roles.id_col, "id column")
    time_cols = _named_columns(source, roles.time_col, "time column")
    targets = _named_columns(source, roles.target_col, "target column")
    for column in targets:
        if column in taken:
            raise InputError(
                f"The column {column!r} holds the values, so it cannot also be a regressor or "
                "their variances: the model would be given what it is to predict."
            )
    ids = named_ids or _with_usual_name(
        _other_columns(source, time_cols, targets, taken), _USUAL_ID_NAMES
    )

    if len(time_cols) < 2:
        # A regressor such as "month" may be a part of the time as well.
        only_regressors = [name for name in taken if key(name) not in PART_OF]
        candidates = _other_columns(source, ids, time_cols, targets, only_regressors)
        time_cols = time_columns.find(source, candidates, *time_cols)
    source = totals.without_totals(source, time_cols[0] if time_cols else None)
    source = mixed_frequencies.keep_one(source, time_cols, months)
    times = time_values.read(source, time_cols, dated)
    if not roles.is_uneven:
        times = drift.removed(times)

    free = _other_columns(source, ids, time_cols, targets, taken)
    usual_target = [] if targets else _with_usual_name(free, _USUAL_TARGET_NAMES)
    if not named_ids:
        candidates = _without_values(source, free, targets or usual_target)
        ids = id_columns.find(source, ids, candidates, time_cols, times, roles.is_uneven)
        free = [column for column in free if column not in ids]
    targets = targets or _find_targets(source, free, usual_target, is_long=bool(ids))
    flag_columns.note_unused(source, _other_columns(source, ids, time_cols, targets, taken))
    return Found(source, ids, time_cols, targets, times)


def regressor_columns(source: Source, main: Source | None) -> list[str]:
    """Return the columns of a table of regressors, without its times and what `main` has too."""
    time_cols = time_columns.find(source, list(source.types)) if source.has_times else []
    columns = _other_columns(source, time_cols)
    return [column for column in columns if not (main and main.lookup(column))]


def _months_in_step(freq: object) -> float | None:
    """Return the months in a step that the user names, if it is a number of months."""
    if freq is None:
        return None
    if str(freq) == "1" or freq == Calendar("number", 1):  # Years are read as numbers.
        return 12
    try:
        calendar = frequency.named(freq, dated=True)
    except ValueError:  # It is refused later, when the kind of the times is known.
        return None
    return calendar.step if calendar.kind == "month" else None


def _named_columns(source: Source, names: Names, role: str) -> list[str]:
    """Return the columns that the user names for a role, each once."""
    columns = [column for name in listed(names) for column in source.find_all(name, role)]
    return list(dict.fromkeys(columns))


def _other_columns(source: Source, *used: Sequence[str]) -> list[str]:
    """Return the columns that are in none of some lists, in the table's order."""
    excluded = {column for columns in used for column in columns}
    return [column for column in source.types if column not in excluded]


def _with_usual_name(columns: Sequence[str], usual_names: Sequence[str]) -> list[str]:
    """Return the column that has the earliest of some usual names, or none."""
    keys = [key(column) for column in columns]
    for name in usual_names:
        if name in keys:
            return [columns[keys.index(name)]]
    return []


def _without_values(source: Source, columns: list[str], targets: list[str]) -> list[str]:
    """Return the columns that may be ids. With no targets, the last one of numbers is left out."""
    if targets:
        return [column for column in columns if column not in targets]
    last = next((column for column in reversed(columns) if source.kind(column) == "number"), None)
    return [column for column in columns if column != last]


def _find_targets(
    source: Source, columns: list[str], usual_target: list[str], is_long: bool
) -> list[str]:
    """Return the columns of values.

    If none holds numbers then all are returned, so that reading them names a cell that is wrong.
    """
    if usual_target and (is_long or key(usual_target[0]) in _SURE_TARGET_NAMES):
        return usual_target
    if not columns:
        raise InputError(
            f"There is no column of values among {source.frame.columns[:30]}. An id, a time or a "
            "regressor cannot hold them."
        )
    numbers = _measured_columns(source, columns, usual_target)
    # An empty column is a series only among many others, as for a product that is not yet sold.
    if is_long or len(numbers) < 3:
        targets = [column for column in numbers if not source.absent(column).all()] or numbers
    else:
        measured = set(numbers)
        targets = [c for c in columns if c in measured or source.kind(c) == "empty"]
    targets = targets or [c for c in columns if source.kind(c) == "boolean"] or columns
    if not is_long and 1 < len(targets) < len(columns):
        note(f"These columns are not read as series: {sorted(set(columns) - set(targets))[:30]}.")
    return targets


def _measured_columns(source: Source, columns: list[str], usual_target: list[str]) -> list[str]:
    """Return the columns of numbers, without those that only describe a row, if others remain."""

    def is_constant_label(column: str) -> bool:
        """Find the number of the only station, or any constant beside a column named "value"."""
        may_be_label = bool(usual_target or _NAMES_A_CODE.search(column))
        return may_be_label and column not in usual_target and source.frame[column].n_unique() == 1

    numbers = [c for c in columns if source.kind(c) == "number" and c != _SAVED_INDEX]
    numbers = [c for c in numbers if key(c) not in PART_OF] or numbers  # a year beside the date
    return [c for c in numbers if not is_constant_label(c)] or numbers
