"""A long or a wide table, arranged into series on a calendar."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jssm import checks
from jssm.data import column_types
from jssm.data.column_names import YEARS
from jssm.data.dataset import Columns, Dataset
from jssm.data.labels import Labels
from jssm.data.notes import note
from jssm.data.tables import cell_numbers, id_columns, missing_codes, regressors, roles, rows
from jssm.data.tables.regressors import Wanted
from jssm.data.tables.roles import Found, Roles
from jssm.data.tables.rows import MOST_STEPS, Rows
from jssm.data.tables.source import Source
from jssm.data.text import year_parts
from jssm.data.time import calendar as calendars
from jssm.data.time import decimal_years, frequency, grids
from jssm.data.time.calendar import Calendar
from jssm.errors import InputError


class Needs(NamedTuple):
    """What a model asks of the data."""

    outputs: int = 1
    regressors: Wanted = Wanted()
    periods: Sequence[float] = ()  # in steps; infinite if it counts steps in some other way


def arrange(source: Source, needs: Needs, given: Roles, variance_col: str | None = None) -> Dataset:
    """Return the series in a table."""
    variance_col = variance_col and source.find(variance_col, "column of variances")
    taken = [source.find(name, "regressor") for name in needs.regressors.given]
    # A step that is a number says that the times are numbers, whatever they look like.
    counted = given.freq is not None and str(given.freq).replace(".", "", 1).isdecimal()
    found = roles.find(source, given, [*taken, variance_col or ""], False if counted else None)
    source, wide = found.source, _is_wide(found, needs.outputs, given)
    ids, series = rows.ids_in(source, found.ids)
    rows.note_lookalikes(ids)
    ordered, local_zone = Rows.of(series, found.times), None
    if str(given.freq) != "uneven":
        times, local_zone = rows.with_local_zone(found.times, series, ordered)
        ordered = Rows.of(series, times) if local_zone else ordered
    if given.freq is None:
        calendar = grids.infer(ordered.wall, ordered.instants, ordered.starts, needs.periods)
        if not calendar.even:
            note("The times lie on no one grid, so they are uneven. If they should, give freq.")
    else:
        calendar = frequency.named(given.freq, found.times.dated)
    if calendar == Calendar("number", 1) and found.time_cols and ordered.wall[0] >= YEARS[0]:
        series_names = found.targets if wide else [parts[-1] for parts in ids[:100] if parts]
        year_parts.note_series_that_may_be_parts(series_names)
    stamps = _on_grid(source, ordered, calendar)
    exact = decimal_years.unrounded(stamps, calendar)
    if exact and (given.freq is None or exact.calendar == calendar):  # The user's step stays.
        stamps, calendar = exact.stamps, exact.calendar
        found = found._replace(times=found.times._replace(spelling=exact.form))
    coordinates = calendar.coordinate(stamps)
    steps = _steps(source, ordered, calendar, coordinates, ties=str(given.freq) == "uneven")
    last = ordered.starts + ordered.counts - 1
    rows.check_size(source, ordered, steps, steps[last] + 1, len(found.targets) + len(taken))

    exog, levels = regressors.from_table(source, needs.regressors)
    columns = values_in(source, found.targets, variance_col)._replace(exog=exog)
    point_out_codes(source, found.targets, columns, ordered)
    data = placed(columns, ordered, steps, steps[last] + 1, None if calendar.even else coordinates)
    monthly = calendar.kind == "month"
    own = Labels(
        ids=rows.as_ids(ids),
        id_cols=found.ids,
        header_names=[],
        time_cols=found.time_cols,
        targets=found.targets,
        calendar=calendar,
        stamps=stamps[last],
        steps=steps[last],
        days=calendars.days_of_month(stamps, ordered.starts) if monthly else 0 * last,
        variance_col=variance_col,
        local_zone=local_zone,
        constants=id_columns.constants(source, {*found.ids, *found.targets, *taken}),
        **_spelling(found, calendar),
    )
    data = dataclasses.replace(data, labels=own, levels=levels, single=not (found.ids or wide))
    return _by_column(data, source, ids) if wide else data


def _is_wide(found: Found, outputs: int, given: Roles) -> bool:
    """Tell whether each column of values is a series."""
    wide = outputs == 1 < len(found.targets) and (not found.ids or given.target_col is not None)
    if not wide and len(found.targets) != outputs:
        raise InputError(
            f"The model has {outputs} output(s), but the columns of values are "
            f"{found.targets[:30]}. "
            "Name the target column, with target_col or --target."
        )
    if found.ids and not found.time_cols:
        raise InputError(
            f"No time column was found among {found.source.frame.columns[:30]}. Name it, with "
            "time_col or --time."
        )
    return wide


def _spelling(found: Found, calendar: Calendar) -> dict[str, Any]:
    """Return the fields of `Labels` that say how the table wrote its ids and times."""
    source, (wall, instants, zone, order) = found.source, found.times
    # Offsets in text name no zone, so such dates keep to their own clock.
    nameless = zone == "UTC" and calendar.kind != "instant" and (wall != instants).any()
    daily = found.times.dated and (calendar.kind != "instant" or not calendar.even)
    keys = found.ids + [column for column in found.time_cols if not source.is_text(column)]
    return {
        "zone": None if nameless else zone,
        "date_order": order,
        "whole_days": bool(daily and not (wall.view(np.int64) % calendars.DAY).any()),
        "library": str(source.frame.implementation),
        "types": {column: column_types.describe(source.frame[column]) for column in keys},
    }


def _on_grid(source: Source, ordered: Rows, calendar: Calendar) -> np.ndarray:
    """Return the stamps, with any that a holiday or a clock change has moved put back."""
    stamps = ordered.stamps(calendar)
    if not calendar.slack:
        return stamps
    off = np.diff(stamps).astype(np.int64) % int(calendar.step)
    off[ordered.starts[1:] - 1] = 0
    if not off.any():
        return stamps
    snapped = calendar.snapped(stamps, grids.anchors(calendar, stamps, ordered.starts))
    moved = np.flatnonzero(np.abs(snapped - stamps) > np.timedelta64(12, "h"))
    if len(moved):
        note(
            f"{len(moved):,} date(s) count as the nearest step, such as "
            f"{ordered.where(source, moved[0])}. "
            "To keep them as they are, give freq 'uneven'."
        )
    return snapped


def _steps(
    source: Source, ordered: Rows, calendar: Calendar, coordinates: np.ndarray, ties: bool
) -> np.ndarray:
    """Return each row's step in its series, counted from 0."""
    within = np.diff(ordered.series) == 0
    if calendar.even:
        jumps, off = calendar.steps_between(coordinates[:-1], coordinates[1:])
        for i in np.flatnonzero(within & off)[:1]:
            raise InputError(
                f"The times {ordered.where(source, i, i + 1)} are not a whole number of steps "
                "apart. Mend them, or give another freq."
            )
    else:
        jumps = (ties | (np.diff(coordinates) > 0)).astype(np.int64)
    ordered.refuse_repeats(source, jumps)
    for i in np.flatnonzero(within & (jumps < 0))[:1]:
        raise InputError(
            f"The clock runs backwards between {ordered.where(source, i, i + 1)}. Give freq "
            "'uneven'."
        )
    steps = np.concatenate([[0], np.cumsum(np.where(within, np.minimum(jumps, 2 * MOST_STEPS), 0))])
    return steps - np.repeat(steps[ordered.starts], ordered.counts)


def values_in(source: Source, targets: Sequence[str], variance_col: str | None) -> Columns:
    """Return each row's values, as `(rows, targets)`, and its known variance."""
    table = cell_numbers.measurements(source, [*targets, variance_col] if variance_col else targets)
    y, variances = table[:, : len(targets)], table[:, -1] if variance_col else None
    if variances is not None:
        needed = ~np.isnan(y).all(1) if targets else True
        for row in np.flatnonzero(~np.isfinite(variances) & needed)[:1]:
            raise InputError(
                f"Column {variance_col!r} needs a finite value in {source.name_row(row)}."
            )
        variances = np.where(np.isfinite(variances), variances, 1)
        checks.column("relative_var", variances)
    return Columns(y, {}, None, variances)


def point_out_codes(
    source: Source, targets: Sequence[str], columns: Columns, ordered: Rows
) -> None:
    """Make a note of any value or regressor that looks like a code for a missing one."""
    values = dict(zip(targets, columns.y.T, strict=True))
    missing_codes.point_out(source, values | columns.exog, ordered)


def placed(
    columns: Columns,
    ordered: Rows,
    steps: np.ndarray,
    lengths: np.ndarray,
    times: np.ndarray | None,
) -> Dataset:
    """Put a table's rows at their steps. Absent steps are missing values."""
    places = (np.cumsum(lengths) - lengths)[ordered.series] + steps

    def spread(column: np.ndarray) -> np.ndarray:
        whole = np.full((lengths.sum(), *column.shape[1:]), np.nan)
        whole[places] = column[ordered.order]
        return whole

    y, exog, _, variances = columns.map(spread)
    variances = None if variances is None else np.nan_to_num(variances, nan=1)
    return Dataset.packed(
        Columns(y[:, 0] if y.shape[1] == 1 else y, exog, times, variances), lengths
    )


def headers(
    source: Source, targets: Sequence[str]
) -> tuple[list[tuple[Any, ...]], list[str | None]]:
    """Return the parts of the ids that a wide table's headers give, and any names of those."""
    parts = [
        tuple(map(column_types.storable, source.header_parts.get(name, (name,))))
        for name in targets
    ]
    if len(source.header_levels) < 2:
        return parts, [None]
    parts = [one + ("",) * (len(source.header_levels) - len(one)) for one in parts]
    # A level with no name and one value, such as the "y" that pivot() leaves, is not part of the
    # id.
    kept = [
        i
        for i, name in enumerate(source.header_levels)
        if name or len({one[i] for one in parts}) > 1
    ] or [0]
    return [tuple(one[i] for i in kept) for one in parts], [source.header_levels[i] for i in kept]


def _by_column(data: Dataset, source: Source, ids: list[tuple[Any, ...]]) -> Dataset:
    """Return the dataset in which each output is a series."""
    own = data.labels
    assert own is not None
    (parts, names), copies = (
        headers(source, own.targets),
        np.tile(np.arange(len(data)), data.outputs),
    )
    usual = ["variable" if own.id_cols else "unique_id"] if len(names) == 1 else []
    own = dataclasses.replace(
        own.subset(copies),
        ids=rows.as_ids([row + header for header in parts for row in ids]),
        header_names=[name or (usual or [f"level_{i}"])[0] for i, name in enumerate(names)],
    )
    values, data = data.columns.y.T.ravel(), data.with_y(data.columns.y[:, 0])
    return dataclasses.replace(data.subset(copies).repacked().with_y(values), labels=own)
