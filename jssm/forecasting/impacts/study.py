"""The series of an impact study: which were treated and when, and which are the controls."""

from __future__ import annotations

import dataclasses
import datetime
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from narwhals.dependencies import is_pandas_series

from jssm.data import reading
from jssm.data.dataset import Dataset
from jssm.data.history import History
from jssm.data.labels import Labels
from jssm.data.tables import date_regressors
from jssm.data.tables.roles import Roles, listed
from jssm.data.tables.rows import time_as_text
from jssm.data.tables.source import Source
from jssm.data.updates.matching import id_as_text, values_for
from jssm.errors import InputError, InputTypeError
from jssm.models.components.regression import moment_of
from jssm.typing import ArrayLike, Table

# One time, or one for each treated series by its id.
When: TypeAlias = str | float | datetime.date | np.datetime64 | Mapping[Any, Any]
Ids: TypeAlias = Any  # one id, or a list of them


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """Series on one grid of steps, which are counted from 0."""

    treated: np.ndarray  # (treated, steps)
    controls: np.ndarray  # (controls, steps)
    control_ids: np.ndarray
    labels: Labels  # of the treated series, whose steps are those of the grid
    starts: np.ndarray  # the first step of each treated series' action
    stops: np.ndarray  # the step after the last one that is judged
    single: bool  # whether results have no series axis

    @property
    def ids(self) -> np.ndarray:
        """The id of each treated series."""
        return np.zeros(1, int) if self.labels.ids is None else self.labels.ids

    def stamps(self, series: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the times of some treated series' steps."""
        return self.labels.times(*np.broadcast_arrays(series, steps))

    def after_actions(self) -> np.ndarray:
        """Return each treated series' values from its action on, with NaN after its last step."""
        steps = self.starts[:, None] + np.arange((self.stops - self.starts).max())
        values = np.take_along_axis(self.treated, steps.clip(max=self.treated.shape[1] - 1), axis=1)
        return np.where(steps < self.stops[:, None], values, np.nan)

    def subset(self, rows: np.ndarray, single: bool = False) -> Study:
        """Return the study of some treated series."""
        return dataclasses.replace(
            self,
            treated=self.treated[rows],
            labels=self.labels.subset(rows),
            starts=self.starts[rows],
            stops=self.stops[rows],
            single=single,
        )


class Choice(NamedTuple):
    """The arguments of `impact` that pick its series and its steps."""

    treated: Ids
    controls: Ids
    at: When
    until: When | None

    def with_lists(self, is_id: Callable[[tuple[Any, ...]], object]) -> Choice:
        """Return the choice with a list for each tuple that is not one id of several parts."""
        treated, controls = (
            list(ids) if isinstance(ids, tuple) and not is_id(ids) else ids for ids in self[:2]
        )
        return self._replace(treated=treated, controls=controls)


def read(y: ArrayLike | Table, choice: Choice, roles: Roles) -> Study:
    """Return the study of a table, or of arrays that begin together."""
    choice, roles = _with_wide_columns(Source.of(y), choice, roles)
    history = History.of(reading.read(y, roles=roles))
    if history.last_times is not None:
        raise InputError("impact needs even steps, but the times are uneven. Give freq.")
    known = set(map(id_as_text, history.ids.tolist()))
    choice = choice.with_lists(lambda id_: id_as_text(id_) in known)
    treated, controls = _treated_and_controls(history, choice)
    rows = np.r_[treated, controls]
    values, labels = _on_one_grid(history.subset(rows))
    labels = labels.subset(np.arange(len(treated)))
    if labels.ids is not None and not labels.library:  # Arrays keep the numbers that they had.
        labels = dataclasses.replace(labels, ids=treated)

    steps = values.shape[1]
    starts = np.ceil(_steps_of("at", choice.at, labels, steps, earliest=1)).astype(int)
    stops = np.full(len(treated), steps)
    if choice.until is not None:
        stops = (
            np.floor(_steps_of("until", choice.until, labels, steps, earliest=0)).astype(int) + 1
        )
    if (stops <= starts).any():
        raise InputError(f"until must not lie before at, got {choice.until} and {choice.at}.")
    single = len(treated) == 1 and not _is_list(choice.treated) and not _is_by_id(choice.at)
    return Study(
        values[: len(treated)],
        values[len(treated) :],
        history.ids[controls],
        labels,
        starts,
        stops,
        single,
    )


def _is_list(ids: Ids) -> bool:
    """Tell a list of ids from one id, which is a tuple if it has several parts."""
    return isinstance(ids, Iterable) and not isinstance(ids, str | tuple)


def _is_by_id(when: When | None) -> bool:
    return isinstance(when, Mapping) or is_pandas_series(when)


def _as_list(ids: Ids) -> list[Any]:
    return (
        np.asarray(ids).tolist()
        if isinstance(ids, np.ndarray)
        else list(ids)
        if _is_list(ids)
        else [ids]
    )


def _with_wide_columns(source: Source | None, choice: Choice, roles: Roles) -> tuple[Choice, Roles]:
    """In a wide table, `target_col` names the treated series. The controls must be read too."""
    if choice.treated is None and _is_by_id(choice.at):
        choice = choice._replace(treated=list(choice.at.keys()))  # type: ignore[union-attr]
    if source is None or roles.id_col is not None:
        return choice, roles
    if choice.treated is None:
        choice = choice._replace(treated=roles.target_col)
    as_columns = choice.with_lists(source.lookup)
    if choice.treated is None or not any(map(source.lookup, _as_list(as_columns.treated))):
        return choice, roles  # The ids are in a column.
    choice = as_columns
    treated = [source.find(name, "treated series") for name in _as_list(choice.treated)]
    choice = choice._replace(treated=treated if _is_list(choice.treated) else treated[0])
    if choice.controls is None:
        return choice, roles._replace(target_col=None)
    controls = [source.find(name, "control") for name in _as_list(choice.controls)]
    columns = list(dict.fromkeys([*treated, *controls, *listed(roles.target_col)]))
    return choice._replace(controls=controls), roles._replace(target_col=columns)


def _treated_and_controls(history: History, choice: Choice) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of both kinds of series."""
    if history.single:
        return np.zeros(1, int), np.zeros(0, int)
    if choice.treated is None:
        raise InputError(
            "Say which series were treated: target_col names their columns in a wide table, and "
            "treated gives their ids."
        )
    ids = history.ids.tolist()
    number_of = {id_as_text(id_): number for number, id_ in enumerate(ids)}

    def numbers(argument: str, given: Ids) -> np.ndarray:
        for id_ in _as_list(given):
            if id_as_text(id_) not in number_of:
                raise InputError(
                    f"{argument} names {id_!r}, which is none of the series {ids[:10]}"
                    f"{' and so on' if len(ids) > 10 else ''}."
                )
        return np.array(list(dict.fromkeys(number_of[id_as_text(x)] for x in _as_list(given))), int)

    treated = numbers("treated", choice.treated)
    if len(treated) == 0:
        raise InputError("treated names no series.")
    if choice.controls is None:
        return treated, np.setdiff1d(np.arange(len(ids)), treated)
    controls = numbers("controls", choice.controls)
    if len(both := np.intersect1d(treated, controls)) > 0:
        raise InputError(
            f"{ids[both[0]]!r} is both treated and a control. The action must not reach a control."
        )
    return treated, controls


def _on_one_grid(history: History) -> tuple[np.ndarray, Labels]:
    """Return the values at the steps from the earliest to the latest, and labels for those."""
    data: Dataset = history.whole
    behind = (
        history.steps_behind() if data.labels is not None else data.lengths.max() - data.lengths
    )
    steps = int((data.lengths + behind).max())
    first_steps = steps - behind - data.lengths
    values = np.full((len(data), steps), np.nan)
    series, step = data.positions()
    values[series, step + first_steps[series]] = data.columns.y
    labels = history.labels
    return values, dataclasses.replace(labels, steps=labels.steps + first_steps)


def _steps_of(argument: str, when: When, labels: Labels, steps: int, earliest: int) -> np.ndarray:
    """Return where a time lies on the grid for each treated series, perhaps between steps."""
    ids = [0] if labels.ids is None else labels.ids.tolist()
    times: list[Any] = [when] * len(ids)
    if _is_by_id(when):
        times = values_for(ids, when, f"{argument} has no time for the treated series")
    calendar = labels.calendar
    coordinates = np.concatenate([_coordinate(argument, time, labels) for time in times])
    found = labels.steps + (coordinates - calendar.coordinate(labels.stamps)) / calendar.step
    # A decimal year is rounded, and so only near its step.
    whole, is_between = calendar.steps_between(calendar.coordinate(labels.stamps), coordinates)
    found = np.where(is_between, found, labels.steps + whole)
    is_outside = (np.ceil(found) < earliest) | (found > steps - 1 if earliest else found >= steps)
    if is_outside.any():
        first, last = map(time_as_text, labels.times(np.zeros(2, int), np.array([0, steps - 1])))
        need = "data before it and from it on" if earliest else "to lie within the data"
        raise InputError(
            f"{argument} is {times[is_outside.argmax()]}, but the data run from {first} to {last}. "
            f"It needs {need}."
        )
    return found


def _coordinate(argument: str, time: object, labels: Labels) -> np.ndarray:
    """Return a date or a number as the calendar counts it."""
    if labels.dated:
        moment = None if isinstance(time, numbers.Real) else moment_of(time)
        if moment is None:
            raise InputError(f"{argument} must be a date like '2024-07-01', got {time!r}.")
        return labels.calendar.coordinate(date_regressors.as_stamp(moment, labels))
    try:
        number = float(time)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = np.nan
    if not np.isfinite(number):
        kind = "one of the table's times" if labels.time_cols else "a step, counted from 1"
        raise InputTypeError(f"{argument} must be a number, {kind}; got {time!r}.")
    return labels.calendar.coordinate(np.array([number]))
