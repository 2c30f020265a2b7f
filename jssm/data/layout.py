"""Rows in any order, arranged into series on a calendar."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jssm import checks
from jssm.data import calendar as calendars
from jssm.data import frequency
from jssm.data.calendar import Calendar
from jssm.data.dataset import Columns, Dataset
from jssm.data.labels import Labels
from jssm.data.source import Source

MOST_STEPS = 10_000_000


class _Rows(NamedTuple):
    """The rows of a table in order of series and time."""

    order: np.ndarray
    series: np.ndarray
    starts: np.ndarray
    wall: np.ndarray
    instants: np.ndarray

    def stamps(self, calendar: Calendar) -> np.ndarray:
        return self.instants if calendar.kind == "instant" else self.wall


def _sorted(series: np.ndarray, wall: np.ndarray, instants: np.ndarray) -> _Rows:
    change = np.diff(series)
    in_order = ((change > 0) | ((change == 0) & (instants[1:] >= instants[:-1]))).all()
    order = np.arange(len(series)) if in_order else np.lexsort((instants, series))
    if not in_order:
        series, wall, instants = series[order], wall[order], instants[order]
    return _Rows(order, series, np.flatnonzero(np.diff(series, prepend=-1)), wall, instants)


def _stamps(source: Source, time_col: str | None) -> tuple[np.ndarray, np.ndarray, str | None]:
    if len(source.frame) == 0:
        raise ValueError("The table has no rows.")
    counted = np.arange(1.0, len(source.frame) + 1)
    return source.stamps(time_col) if time_col else (counted, counted, None)


def arrange(
    source: Source,
    outputs: int,
    regressors: Sequence[str],
    id_col: str | None,
    time_col: str | None,
    target_col: str | Sequence[str] | None,
    variance_col: str | None,
    freq: object,
) -> Dataset:
    """Return the series in a long or a wide table."""
    variance_col = variance_col and source.find(variance_col, "column of variances")
    taken = [source.find(name, "regressor") for name in regressors] + [variance_col]
    id_col, time_col, targets = source.roles(id_col, time_col, target_col, taken)
    wide = id_col is None and outputs == 1 and len(targets) > 1
    if not wide and len(targets) != outputs:
        raise ValueError(
            f"The model has {outputs} output(s), but the columns of values are {targets[:30]}. "
            "Name the target column."
        )
    if id_col is not None and time_col is None:
        raise ValueError(f"No time column was found among {source.frame.columns[:30]}. Name it.")
    wall, instants, zone = _stamps(source, time_col)
    ids, series = source.distinct(id_col) if id_col else (None, np.zeros(len(wall), int))
    rows, dated = _sorted(series, wall, instants), wall.dtype.kind == "M"
    calendar = (
        frequency.infer(rows.wall, rows.instants, rows.starts)
        if freq is None
        else frequency.named(freq, dated)
    )
    steps = _steps(source, rows, calendar, ties=freq == "uneven")
    if zone == "UTC" and calendar.kind != "instant" and (wall != instants).any():
        zone = None  # Offsets in text name no zone, so such dates keep to their own clock.

    last, stamps = np.append(rows.starts[1:], len(steps)) - 1, rows.stamps(calendar)
    labels = Labels(
        ids=None
        if ids is None
        else np.array([x if isinstance(x, int) else str(x) for x in ids], object),
        id_col=id_col,
        time_col=time_col,
        targets=targets,
        variance_col=variance_col,
        calendar=calendar,
        zone=zone,
        whole_days=bool(
            dated
            and (calendar.kind != "instant" or not calendar.even)
            and not (wall.view(np.int64) % calendars.DAY).any()
        ),
        backend=str(source.frame.implementation),
        stamps=stamps[last],
        steps=steps[last],
        days=calendars.days_of_month(stamps, rows.starts)[0]
        if calendar.kind == "month"
        else 0 * last,
    )
    if wide:
        labels = dataclasses.replace(
            labels.subset(np.zeros(len(targets), int)), ids=np.array(targets, object)
        )
    data = _filled(source, rows, steps, 1 if wide else len(last), labels, targets, regressors)
    return dataclasses.replace(data, single=labels.ids is None, labels=labels)


def _steps(source: Source, rows: _Rows, calendar: Calendar, ties: bool) -> np.ndarray:
    """Return each row's step in its series, counted from 0."""
    coordinate, stamps = calendar.coordinate(rows.stamps(calendar)), rows.wall
    if calendar.even:
        jumps, off = calendar.steps_between(coordinate[:-1], coordinate[1:])
    else:
        jumps, off = (
            (ties | (np.diff(coordinate) > 0)).astype(np.int64),
            np.zeros(len(coordinate) - 1, bool),
        )
    within = np.diff(rows.series) == 0

    def pair(i: int) -> str:
        return " and ".join(
            f"{_show(stamps[j])} in {source.row(rows.order[j])}" for j in (i, i + 1)
        )

    for i in np.flatnonzero(within & off)[:1]:
        raise ValueError(
            f"The times {pair(i)} are not a whole number of steps apart. Mend them, or give "
            "another freq."
        )
    for i in np.flatnonzero(within & (jumps == 0))[:1]:
        raise ValueError(
            f"Duplicate time in one series: {pair(i)}. Drop or add up such rows, name the id "
            "column if they belong to different series, or give freq 'uneven' to allow ties."
        )
    jumps = np.where(within, np.minimum(jumps, MOST_STEPS), 0)
    steps = np.concatenate([[0], np.cumsum(jumps)])
    steps -= np.repeat(steps[rows.starts], np.diff(rows.starts, append=len(steps)))
    if steps.max() >= MOST_STEPS and steps.max() >= len(steps):
        raise ValueError(
            f"A series would have over {MOST_STEPS:,} steps. Is one of the times "
            f"{pair(int(jumps.argmax()))} mistyped?"
        )
    return steps


def _show(stamp: np.datetime64) -> str:
    return str(np.datetime_as_string(stamp, "auto")) if stamp.dtype.kind == "M" else f"{stamp:.12g}"


def _filled(
    source: Source,
    rows: _Rows,
    steps: np.ndarray,
    count: int,
    labels: Labels,
    targets: Sequence[str],
    regressors: Sequence[str],
) -> Dataset:
    """Put rows at their steps. Absent steps are missing values."""
    lengths = np.zeros(count, int)
    last = np.append(rows.starts[1:], len(steps)) - 1
    lengths[rows.series[last]] = steps[last] + 1
    places = (np.cumsum(lengths) - lengths)[rows.series] + steps
    extra = [source.find(name, "regressor") for name in regressors]
    extra += [labels.variance_col] * (labels.variance_col in source.frame.columns)  # type: ignore[list-item]
    given = (
        source.numbers([*targets, *extra])[rows.order]
        if targets or extra
        else np.zeros((len(steps), 0))
    )
    # A regressor does not matter where nothing is observed, unless the step is to be forecast.
    needed: Any = (
        ~np.isnan(given[:, : len(targets)]).all(1) if targets else np.ones(len(steps), bool)
    )
    for row, column in np.argwhere(~np.isfinite(given[:, len(targets) :]) & needed[:, None])[:1]:
        raise ValueError(
            f"Column {extra[column]!r} needs a finite value in {source.row(rows.order[row])}."
        )
    table = np.full((lengths.sum(), given.shape[1]), np.nan)
    table[places] = given
    values, inputs = table[:, : len(targets)], table[:, len(targets) :]
    known = np.isfinite(inputs)
    latest = np.maximum.accumulate(np.where(known, np.arange(len(table))[:, None], 0))
    inputs = np.where(
        known,
        inputs,
        np.nan_to_num(np.take_along_axis(inputs, latest, 0), nan=1, posinf=1, neginf=1),
    )
    times = (
        None if labels.calendar.even else labels.calendar.coordinate(rows.stamps(labels.calendar))
    )
    if labels.id_col is None and labels.ids is not None:  # the columns are series
        copies = len(labels.ids)
        values, lengths, inputs = (
            values.T.reshape(-1, 1),
            np.tile(lengths, copies),
            np.tile(inputs, (copies, 1)),
        )
        times = None if times is None else np.tile(times, copies)
    exog = {name: inputs[:, i] for i, name in enumerate(regressors)}
    relative_var = inputs[:, -1] if len(extra) > len(exog) else None
    if relative_var is not None:
        checks.column("relative_var", relative_var)
    y = values[:, 0] if values.shape[1] == 1 else values
    return Dataset.packed(Columns(y, exog, times, relative_var), lengths)


def arrange_later(
    source: Source, labels: Labels, lengths: np.ndarray, regressors: Sequence[str], observed: bool
) -> Dataset:
    """Return rows that follow fitted series of these `lengths`: new data, or future regressors."""
    wall, instants, _ = _stamps(
        source, labels.time_col and source.find(labels.time_col, "time column")
    )
    if (wall.dtype.kind == "M") != (labels.calendar.kind != "number"):
        raise ValueError(f"Column {labels.time_col!r} must hold times of the kind that was fitted.")
    series, count = np.zeros(len(wall), int), 1
    if labels.id_col is not None:
        ids, codes = source.distinct(source.find(labels.id_col, "id column"))
        known, count = {str(x): i for i, x in enumerate(labels.ids)}, len(labels.ids)
        for code in (code for code, x in enumerate(ids) if str(x) not in known):
            raise ValueError(
                f"The id {ids[code]!r} in {source.row((codes == code).argmax())} is not in the fit."
            )
        series = np.array([known[str(x)] for x in ids])[codes]
    rows, calendar = _sorted(series, wall, instants), labels.calendar
    steps = _steps(source, rows, calendar, ties=not calendar.even)
    if calendar.even and labels.time_col is not None:
        own, first = rows.series[rows.starts], rows.stamps(calendar)[rows.starts]
        since, off = calendar.steps_between(
            calendar.coordinate(labels.stamps[own]), calendar.coordinate(first)
        )
        skipped = since + labels.steps[own] - lengths[own]
        for i in np.flatnonzero(
            off | (skipped < 0) | (skipped >= MOST_STEPS) | ((skipped > 0) & (not observed))
        )[:1]:
            expected = labels.times(own[i : i + 1], lengths[own[i : i + 1]])[0]
            raise ValueError(
                f"The time {_show(first[i])} in {source.row(rows.order[rows.starts[i]])} does not "
                f"follow the fitted data, whose next step is {_show(expected)}."
            )
        steps += np.repeat(skipped, np.diff(rows.starts, append=len(steps)))
    if not observed and (np.diff(steps)[np.diff(rows.series) == 0] > 1).any():
        raise ValueError("The table of future regressors skips a step. Give a row for each.")
    targets = [source.find(name, "target column") for name in labels.targets] if observed else []
    return _filled(source, rows, steps, count, labels, targets, regressors)
