"""A long or a wide table, arranged into series on a calendar."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jssm import checks
from jssm.data import column_types
from jssm.data.column_names import YEARS
from jssm.data.dataset import Columns, Dataset, packed_starts
from jssm.data.labels import Labels
from jssm.data.tables import (
    attributes,
    cell_numbers,
    id_columns,
    ids,
    missing_codes,
    regressors,
    roles,
    rows,
)
from jssm.data.tables.ids import Id
from jssm.data.tables.regressors import Wanted
from jssm.data.tables.roles import Found, Roles
from jssm.data.tables.rows import MOST_STEPS, SortedRows
from jssm.data.tables.source import Source
from jssm.data.tables.times import local_zones
from jssm.data.text import year_parts
from jssm.data.time import calendar as calendars
from jssm.data.time import decimal_years, frequency, grids
from jssm.data.time.calendar import Calendar
from jssm.errors import InputError
from jssm.notes import note


class Needs(NamedTuple):
    """What a model asks of the data."""

    outputs: int = 1
    regressors: Wanted = Wanted()
    # The lengths of its seasons in steps. One is infinite if it counts steps in some other way.
    periods: Sequence[float] = ()


class _Timing(NamedTuple):
    """Where a table's sorted rows lie on their calendar."""

    calendar: Calendar
    stamps: np.ndarray
    coordinates: np.ndarray
    steps: np.ndarray  # each row's step in its series, counted from 0
    spelling: str | None  # as in `Times`


def arrange(source: Source, needs: Needs, given: Roles, variance_col: str | None = None) -> Dataset:
    """Return the series in a table."""
    if variance_col:
        variance_col = source.find(variance_col, "column of variances")
    regressor_cols = [source.find(name, "regressor") for name in needs.regressors.given]
    dated = False if _is_number(given.freq) else None
    found = roles.find(source, given, [*regressor_cols, variance_col or ""], dated)
    source, is_wide = found.source, _is_wide(found, needs.outputs, given)

    row_ids, series = ids.of_rows(source, found.ids)
    ids.note_lookalikes(row_ids)
    ordered, local_zone = _sort_rows(found, series, given)
    calendar = _find_calendar(found, ordered, given, needs)
    if calendar == Calendar("number", 1) and found.time_cols and ordered.wall[0] >= YEARS[0]:
        # The times are years, so series with names such as H1 and H2 may be parts of those.
        names = found.targets if is_wide else [parts[-1] for parts in row_ids[:100] if parts]
        year_parts.note_series_that_may_be_parts(names)
    timing = _time_rows(found, ordered, calendar, given)
    last_rows = ordered.starts + ordered.counts - 1
    lengths = timing.steps[last_rows] + 1
    width = len(found.targets) + len(regressor_cols)
    rows.check_size(source, ordered, timing.steps, lengths, width)

    exog, levels = regressors.from_table(source, needs.regressors)
    columns = read_values(source, found.targets, variance_col)._replace(exog=exog)
    point_out_codes(source, found.targets, columns, ordered)
    uneven_times = None if timing.calendar.even else timing.coordinates
    data = place_rows(columns, ordered, timing.steps, lengths, uneven_times)

    used = {*found.ids, *found.time_cols, *found.targets, *regressor_cols, variance_col or ""}
    labels = Labels(
        ids=ids.for_labels(row_ids),
        id_cols=found.ids,
        header_names=[],
        time_cols=found.time_cols,
        targets=found.targets,
        calendar=timing.calendar,
        stamps=timing.stamps[last_rows],
        steps=timing.steps[last_rows],
        days=_days_of_month(timing, ordered),
        variance_col=variance_col,
        zone=_named_zone(found, timing.calendar),
        local_zone=local_zone,
        date_order=timing.spelling,
        whole_days=_are_whole_days(found, timing.calendar),
        library=str(source.frame.implementation),
        constants=id_columns.constants(source, {*found.ids, *found.targets, *regressor_cols}),
        types=_types_of_ids_and_times(found),
        attributes=attributes.find(source, used, ordered) if found.ids else {},
    )
    single = not found.ids and not is_wide
    data = dataclasses.replace(data, labels=labels, levels=levels, single=single)
    return _one_series_a_column(data, labels, source, row_ids) if is_wide else data


def read_values(source: Source, targets: Sequence[str], variance_col: str | None) -> Columns:
    """Return each row's values, as `(rows, targets)`, and its known variance."""
    if not variance_col:
        return Columns(cell_numbers.measurements(source, targets), {}, None, None)
    table = cell_numbers.measurements(source, [*targets, variance_col])
    y, variances = table[:, :-1], table[:, -1]
    is_lacking = ~np.isfinite(variances)
    if targets:  # A row whose values are all missing needs no variance.
        is_lacking &= ~np.isnan(y).all(axis=1)
    if is_lacking.any():
        row = source.name_row(is_lacking.argmax())
        raise InputError(f"Column {variance_col!r} needs a finite value in {row}.")
    variances = np.where(np.isfinite(variances), variances, 1)
    checks.column("relative_var", variances)
    return Columns(y, {}, None, variances)


def point_out_codes(
    source: Source, targets: Sequence[str], columns: Columns, ordered: SortedRows
) -> None:
    """Make a note of any value or regressor that looks like a code for a missing one."""
    values = dict(zip(targets, columns.y.T, strict=True))
    missing_codes.point_out(source, values | columns.exog, ordered)


def place_rows(
    columns: Columns,
    ordered: SortedRows,
    steps: np.ndarray,
    lengths: np.ndarray,
    uneven_times: np.ndarray | None,
) -> Dataset:
    """Put a table's rows at their steps. A step that has no row is a missing value."""
    places = packed_starts(lengths)[ordered.series] + steps

    def spread(column: np.ndarray) -> np.ndarray:
        by_step = np.full((lengths.sum(), *column.shape[1:]), np.nan)
        by_step[places] = column[ordered.order]
        return by_step

    y, exog, _, variances = columns.map(spread)
    if y.shape[1] == 1:
        y = y[:, 0]
    if variances is not None:
        variances = np.nan_to_num(variances, nan=1)
    return Dataset.packed(Columns(y, exog, uneven_times, variances), lengths)


def _is_number(freq: object) -> bool:
    """Tell whether a step is a number. The times are then numbers, even if they read as 202001."""
    if isinstance(freq, Calendar):
        return freq.kind == "number"
    return freq is not None and str(freq).replace(".", "", 1).isdecimal()


def _is_wide(found: Found, outputs: int, given: Roles) -> bool:
    """Tell whether each column of values is a series, and refuse a table that is neither form."""
    has_spare_columns = outputs == 1 and len(found.targets) > 1
    # Beside ids, a second column of numbers is mostly a regressor, unless it is named as a target.
    is_wide = has_spare_columns and (not found.ids or given.target_col is not None)
    if not is_wide and len(found.targets) != outputs:
        raise InputError(
            f"The model has {outputs} output(s), but the columns of values are "
            f"{found.targets[:30]}. Name the target column, with target_col or --target."
        )
    if found.ids and not found.time_cols:
        raise InputError(
            f"No time column was found among {found.source.frame.columns[:30]}. Name it, with "
            "time_col or --time."
        )
    return is_wide


def _sort_rows(found: Found, series: np.ndarray, given: Roles) -> tuple[SortedRows, str | None]:
    """Return the sorted rows, and any zone that their times follow without naming it."""
    ordered = SortedRows.of(series, found.times)
    if given.is_uneven:
        return ordered, None
    times, local_zone = local_zones.detect(found.times, series, ordered.wall, ordered.starts)
    if local_zone:
        ordered = SortedRows.of(series, times)
    return ordered, local_zone


def _find_calendar(found: Found, ordered: SortedRows, given: Roles, needs: Needs) -> Calendar:
    if given.freq is not None:
        return frequency.named(given.freq, found.times.dated)
    calendar = grids.infer(ordered.wall, ordered.instants, ordered.starts, needs.periods)
    if not calendar.even:
        note("The times lie on no one grid, so they are uneven. If they should, give freq.")
    return calendar


def _time_rows(found: Found, ordered: SortedRows, calendar: Calendar, given: Roles) -> _Timing:
    stamps, spelling = _stamps_on_grid(found.source, ordered, calendar), found.times.spelling
    # The years 2001.083 and 2001.167 are rounded twelfths. A step that the user names stays.
    exact = decimal_years.unrounded(stamps, calendar)
    if exact and (given.freq is None or exact.calendar == calendar):
        stamps, calendar, spelling = exact.stamps, exact.calendar, exact.form
    coordinates = calendar.coordinate(stamps)
    jumps = _jumps(found.source, ordered, calendar, coordinates, allows_ties=given.is_uneven)
    return _Timing(calendar, stamps, coordinates, _add_up(jumps, ordered), spelling)


def _stamps_on_grid(source: Source, ordered: SortedRows, calendar: Calendar) -> np.ndarray:
    """Return the stamps, with any that a holiday or a clock change has moved put back.

    An example is a weekly figure for Fridays that is dated Thursday before Easter.
    """
    stamps = ordered.stamps(calendar)
    if not calendar.slack:
        return stamps
    remainders = np.diff(stamps).astype(np.int64) % int(calendar.step)
    remainders[ordered.starts[1:] - 1] = 0  # These lie between two series.
    if not remainders.any():
        return stamps
    snapped = calendar.snapped(stamps, grids.anchors(calendar, stamps, ordered.starts))
    moved = np.flatnonzero(np.abs(snapped - stamps) > np.timedelta64(12, "h"))
    if len(moved):
        note(
            f"{len(moved):,} date(s) count as the nearest step, such as "
            f"{ordered.name_rows(source, moved[0])}. To keep them as they are, give freq 'uneven'."
        )
    return snapped


def _jumps(
    source: Source,
    ordered: SortedRows,
    calendar: Calendar,
    coordinates: np.ndarray,
    allows_ties: bool,
) -> np.ndarray:
    """Return the steps from each row to the next one of its series; 0 after a series' last row."""
    continues = ordered.continues
    if calendar.even:
        jumps, is_fraction = calendar.steps_between(coordinates[:-1], coordinates[1:])
        is_off_grid = continues & is_fraction
        if is_off_grid.any():
            row = is_off_grid.argmax()
            raise InputError(
                f"The times {ordered.name_rows(source, row, row + 1)} are not a whole number of "
                "steps apart. Mend them, or give another freq."
            )
    elif allows_ties:
        jumps = np.ones(len(continues), np.int64)
    else:
        jumps = np.where(np.diff(coordinates) > 0, 1, 0)
    ordered.refuse_repeats(source, jumps)
    jumps = np.where(continues, jumps, 0)
    if (jumps < 0).any():
        row = (jumps < 0).argmax()
        raise InputError(
            f"The clock runs backwards between {ordered.name_rows(source, row, row + 1)}. Give "
            "freq 'uneven'."
        )
    return jumps


def _add_up(jumps: np.ndarray, ordered: SortedRows) -> np.ndarray:
    """Return each row's step in its series, counted from 0."""
    # The cap keeps the sum from overflowing. `rows.check_size` refuses any jump that reaches it.
    totals = np.concatenate([[0], np.cumsum(np.minimum(jumps, 2 * MOST_STEPS))])
    return totals - np.repeat(totals[ordered.starts], ordered.counts)


def _days_of_month(timing: _Timing, ordered: SortedRows) -> np.ndarray:
    if timing.calendar.kind == "month":
        return calendars.days_of_month(timing.stamps, ordered.starts)
    return np.zeros_like(ordered.starts)


def _named_zone(found: Found, calendar: Calendar) -> str | None:
    """Return the zone in which results are to be dated.

    An offset in text, as in 2020-01-01T00:00+01:00, names no zone. Such days keep their own clock.
    """
    times = found.times
    if times.zone == "UTC" and calendar.kind != "instant" and (times.wall != times.instants).any():
        return None
    return times.zone


def _are_whole_days(found: Found, calendar: Calendar) -> bool:
    """Tell whether the times are dates with no time of day, and later steps will be so too."""
    if not found.times.dated or (calendar.kind == "instant" and calendar.even):
        return False
    return not (found.times.wall.view(np.int64) % calendars.DAY).any()


def _types_of_ids_and_times(found: Found) -> dict[str, dict[str, Any]]:
    """Describe the columns whose types results get back. Times in text come back as dates."""
    source = found.source
    columns = found.ids + [column for column in found.time_cols if not source.is_text(column)]
    return {column: column_types.describe(source.frame[column]) for column in columns}


def _one_series_a_column(
    data: Dataset, labels: Labels, source: Source, row_ids: list[Id]
) -> Dataset:
    """Return the dataset in which each output of each series of `data` is a series."""
    headers = ids.of_headers(source, labels.targets)
    if len(headers.names) == 1:
        header_names = [headers.names[0] or ("variable" if labels.id_cols else "unique_id")]
    else:
        header_names = [name or f"level_{i}" for i, name in enumerate(headers.names)]
    copies = np.tile(np.arange(len(data)), data.outputs)
    labels = dataclasses.replace(
        labels.subset(copies),
        ids=ids.for_labels([row_id + header for header in headers.ids for row_id in row_ids]),
        header_names=header_names,
    )
    # Each copy of a series gets that series' regressors and times, and then its own values.
    copied = data.with_y(data.columns.y[:, 0]).subset(copies).repacked()
    return dataclasses.replace(copied.with_y(data.columns.y.T.ravel()), labels=labels)
