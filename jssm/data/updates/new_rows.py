"""A table of new or revised rows for series that have been read."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jssm.data.column_types import Storable
from jssm.data.dataset import Columns, Dataset
from jssm.data.labels import Labels
from jssm.data.tables import attributes, ids, layout, regressors, rows
from jssm.data.tables.ids import Id
from jssm.data.tables.regressors import Wanted
from jssm.data.tables.reports import time_headers
from jssm.data.tables.rows import SortedRows
from jssm.data.tables.source import Source
from jssm.data.tables.times.time_values import Times
from jssm.data.time import calendar as calendars
from jssm.data.updates import matching, rezoning
from jssm.errors import InputError


class NewRows(NamedTuple):
    """New rows as a dataset.

    Its series may begin before the fitted ones end, and new series may follow the fitted ones.
    """

    data: Dataset
    # These have an entry for each row.
    series: np.ndarray
    stamps: np.ndarray
    places: np.ndarray  # its row in `data`, or -1 if it lies before its series' start

    @property
    def values(self) -> np.ndarray:
        """Each row's value, or NaN if it lies before its series' start."""
        y = self.data.columns.y
        return np.concatenate([y, np.full((1, *y.shape[1:]), np.nan)])[self.places]


class _Roles(NamedTuple):
    """The columns of a table of new rows."""

    ids: list[str]
    time_cols: list[str]
    targets: list[str]
    variance_col: str | None
    is_wide: bool  # whether each of the targets is a series


class _Contents(NamedTuple):
    """What a long table's rows hold, in the table's order."""

    source: Source
    ids: list[Id]  # the distinct ones
    id_indices: np.ndarray  # each row's position in `ids`
    times: Times
    columns: Columns


def read(source: Source, past: Dataset, lengths: np.ndarray, elsewhere: list[str]) -> NewRows:
    """Return the rows of a table for series of these `lengths`, whose first piece is `past`.

    The regressors `elsewhere` are not among its columns.
    """
    labels, wanted = past.labels, Wanted.of(past).without(elsewhere)
    assert labels is not None
    source, time_cols, times = matching.read_times(_as_long(source, labels), labels, wanted.given)
    _refuse_other_constants(source, labels)
    roles = _find_roles(source, labels, time_cols, wanted)
    row_ids, id_indices = ids.of_rows(source, roles.ids)
    labels = rezoning.rezoned(labels, lengths, times, id_indices)
    times = matching.in_local_zone(times, id_indices, labels)

    columns = layout.read_values(source, roles.targets, roles.variance_col)
    exog, _ = regressors.from_table(source, wanted)
    columns = columns._replace(exog=exog)
    layout.point_out_codes(source, roles.targets, columns, SortedRows.of(id_indices, times))
    contents = _Contents(source, row_ids, id_indices, times, columns)
    if roles.is_wide:
        contents = _one_row_a_cell(contents, roles, labels)

    # A fit of one series has no series axis, so it cannot take a second.
    ordered, new_ids = _sort_by_fitted_series(contents, labels, takes_new=not past.single)
    labels = _with_new_series(labels, new_ids, ordered)
    latest = attributes.latest(labels.attributes, len(labels.stamps), contents.source, ordered)
    labels = dataclasses.replace(labels, attributes=latest)
    data, places = _place(contents, ordered, labels, np.pad(lengths, (0, len(new_ids))))
    data = dataclasses.replace(data, labels=labels, single=past.single, levels=past.levels)
    if time_cols:
        stamps = ordered.stamps(labels.calendar)
    else:
        _, steps = data.positions()
        stamps = labels.times(ordered.series, steps[places])
    return NewRows(data, ordered.series, stamps, places)


def _as_long(source: Source, labels: Labels) -> Source:
    """Return a table whose headers are times as a long one.

    If those columns were fitted as series then they stay so, even if they are named Jan to Dec.
    """
    if labels.header_names and any(map(source.lookup, labels.targets)):
        return source
    monthly = labels.time_cols[-1:] == ["month"]
    return time_headers.to_long(source, monthly, allows_one_date=True)


def _refuse_other_constants(source: Source, labels: Labels) -> None:
    """Refuse rows of shop 2 for a fit whose column "shop" was always 1, and so was no id."""
    for name, constant in labels.constants.items():
        column = source.lookup(name)
        if not column:
            continue
        for value in source.distinct(column).values:
            if value is not None and constant not in (str(value), matching.part_as_text(value)):
                raise InputError(
                    f"Column {name!r} holds {value}, but was {constant} in all the fitted rows, "
                    "and so is no id. If it names series, fit again with it in id_col or --id; "
                    "else drop it."
                )


def _find_roles(source: Source, labels: Labels, time_cols: list[str], wanted: Wanted) -> _Roles:
    # The fit of a wide table also takes a long one, which has a column for what the headers said.
    is_wide = not all(map(source.lookup, labels.header_names))
    id_names = labels.id_cols if is_wide else labels.id_cols + labels.header_names
    id_cols = [source.find(name, "id column") for name in id_names]
    variance_col = source.lookup(labels.variance_col) if labels.variance_col else None
    used = {*id_cols, *time_cols, *map(source.lookup, wanted.given), variance_col}
    unused = [column for column in source.types if column not in used]
    targets = _find_targets(source, labels, unused, is_wide)
    return _Roles(id_cols, time_cols, targets, variance_col, is_wide)


def _find_targets(source: Source, labels: Labels, unused: list[str], is_wide: bool) -> list[str]:
    """Return the columns of values. A wide table may lack some, and have new ones."""
    known = [column for column in map(source.lookup, labels.targets) if column]
    others = [c for c in unused if c not in known and source.kind(c) == "number"]
    if is_wide and (known or others):
        # Beside ids, the targets were named, so a further column is no series.
        return known if labels.id_cols else known + others
    needs_one_column = bool(labels.header_names) or len(labels.targets) == 1
    if needs_one_column and not known and len(others) == 1:  # It goes by another name.
        return others
    return [source.find(name, "target column") for name in labels.targets]


def _one_row_a_cell(wide: _Contents, roles: _Roles, labels: Labels) -> _Contents:
    """Return the contents of a wide table as those of a long one, column after column."""
    source, count = wide.source, len(roles.targets)
    headers = _ids_of_headers(source, roles.targets, labels)
    table_rows = np.tile(np.arange(len(source)), count)
    columns = wide.columns._replace(y=wide.columns.y[:, :1]).map(lambda x: x[table_rows])
    # From here on the table only names rows in messages, so a few of its columns are enough.
    few_columns = (roles.ids + roles.time_cols) or roles.targets[:1]
    return _Contents(
        source=source.take(table_rows, few_columns),
        ids=[row_id + header for header in headers for row_id in wide.ids],
        id_indices=(len(wide.ids) * np.arange(count)[:, None] + wide.id_indices).ravel(),
        times=wide.times.take(table_rows),
        columns=columns._replace(y=wide.columns.y.T.reshape(-1, 1)),
    )


def _ids_of_headers(source: Source, targets: Sequence[str], labels: Labels) -> list[Id]:
    """Return the id in each header. A column "north" gets the id of a fitted column "North"."""
    headers = ids.of_headers(source, targets).ids
    if len(source.header_levels) > 1:
        return headers
    fitted_name = {source.lookup(name): name for name in labels.targets}
    return [
        (fitted_name[column],) if column in fitted_name else header
        for column, header in zip(targets, headers, strict=True)
    ]


def _sort_by_fitted_series(
    contents: _Contents, labels: Labels, takes_new: bool
) -> tuple[SortedRows, list[Id]]:
    """Return the rows that belong to a series, and the ids of the series that are new."""
    series_of_id, new_ids = _match_ids(contents.ids, labels, takes_new)
    series = series_of_id[contents.id_indices]
    kept = np.flatnonzero(series >= 0)
    if len(kept) == 0:
        raise InputError(f"The table has no row of the series {labels.ids.item(0)!r}.")
    return SortedRows.of(series[kept], contents.times, kept), new_ids


def _match_ids(given: list[Id], labels: Labels, takes_new: bool) -> tuple[np.ndarray, list[Id]]:
    """Return each id's series, and the ids that are new. If none is taken, those get -1."""
    if labels.ids is None:
        return np.zeros(1, int), []
    series_of = {matching.id_as_text(id_): series for series, id_ in enumerate(labels.ids)}
    example = labels.ids[0] if isinstance(labels.ids[0], tuple) else (labels.ids[0],)
    series, new_ids = [], list[Id]()
    for parts in given:
        if len(parts) != len(example):
            raise InputError(
                f"The id {parts} has other parts than the fit's {labels.ids.item(0)!r}."
            )
        text = matching.id_as_text(parts)
        if takes_new and text not in series_of:
            series_of[text] = len(labels.ids) + len(new_ids)
            new_ids.append(tuple(map(_in_type_of, parts, example)))
        series.append(series_of.get(text, -1))
    return np.array(series), new_ids


def _in_type_of(part: Storable, example: Storable) -> Storable:
    """Return part of a new id in the fitted ids' type: "7" becomes 7 beside 3, but "007" stays."""
    text = matching.part_as_text(part)
    if isinstance(example, str):
        return text
    spells_integer = text.lstrip("-").isdecimal() and str(int(text)) == text
    return int(text) if type(example) is int and spells_integer else part


def _with_new_series(labels: Labels, new_ids: list[Id], ordered: SortedRows) -> Labels:
    """Return the labels with new series, each of which begins at its first row."""
    if not new_ids:
        return labels
    calendar = labels.calendar
    starts, stamps = ordered.starts[-len(new_ids) :], ordered.stamps(calendar)
    first_stamps = calendar.snapped(stamps[starts], labels.stamps[0])
    days = np.zeros_like(starts)
    if calendar.kind == "month":
        days = calendars.days_of_month(stamps[starts[0] :], starts - starts[0])
        # 30 April is both a 30th and a month's end, so the fit's own rule comes first.
        by_fitted_rule = calendars.on_day(first_stamps.astype("M8[M]"), labels.days[0])
        days = np.where(by_fitted_rule == first_stamps.astype("M8[D]"), labels.days[0], days)
    return dataclasses.replace(
        labels,
        ids=np.concatenate([labels.ids, ids.for_labels(new_ids)]),
        stamps=np.concatenate([labels.stamps, first_stamps]),
        steps=np.concatenate([labels.steps, np.zeros_like(starts)]),
        days=np.concatenate([labels.days, days]),
    )


def _place(
    contents: _Contents, ordered: SortedRows, labels: Labels, lengths: np.ndarray
) -> tuple[Dataset, np.ndarray]:
    """Return the steps that the rows span, and each row's place among them or -1.

    Each series' steps begin at its fitted end, or at its first row if that is earlier.
    """
    source, columns = contents.source, contents.columns
    calendar, series = labels.calendar, ordered.series
    if calendar.even and labels.time_cols:
        steps = _steps_on_grid(source, ordered, labels)
    else:  # The rows follow the series' end, one after the other.
        steps = lengths[series] + np.arange(len(series)) - np.repeat(ordered.starts, ordered.counts)
    is_kept = steps >= 0  # The others lie before the series' start.
    first, end = lengths.copy(), lengths.copy()
    np.minimum.at(first, series[is_kept], steps[is_kept])
    np.maximum.at(end, series, np.minimum(steps, 2 * rows.MOST_STEPS) + 1)
    steps -= first[series]
    rows.check_size(source, ordered, steps, end - first, columns.y.shape[1] + len(columns.exog))
    kept = ordered._replace(order=ordered.order[is_kept], series=series[is_kept])
    uneven_times = None if calendar.even else calendar.coordinate(ordered.instants)
    data = layout.place_rows(columns, kept, steps[is_kept], end - first, uneven_times)
    places = np.where(is_kept, data.first[series] + steps, -1)
    return dataclasses.replace(data, skipped=first), places


def _steps_on_grid(source: Source, ordered: SortedRows, labels: Labels) -> np.ndarray:
    """Return each row's step in its series, on an even calendar."""
    calendar, anchors = labels.calendar, labels.stamps[ordered.series]
    stamps = calendar.snapped(ordered.stamps(calendar), anchors)
    since_anchor, is_off_grid = calendar.steps_between(
        calendar.coordinate(anchors), calendar.coordinate(stamps)
    )
    if is_off_grid.any():
        row = is_off_grid.argmax()
        raise InputError(
            f"The time {ordered.name_rows(source, row)} is not on the grid of the fitted data, "
            f"which is {calendar} through {rows.time_as_text(anchors[row])}. Mend it, or fit again "
            "with it."
        )
    ordered.refuse_repeats(source, np.diff(since_anchor))
    return labels.steps[ordered.series] + since_anchor
