"""Further tables for series that have been read: new and revised rows, and regressors by date."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jssm.data.dataset import Columns, Dataset
from jssm.data.labels import Labels
from jssm.data.tables import layout, regressors, rows
from jssm.data.tables.regressors import Wanted
from jssm.data.tables.reports import mixed_frequencies, time_headers, totals
from jssm.data.tables.rows import Rows
from jssm.data.tables.source import Source
from jssm.data.tables.times import drift, time_columns, time_values
from jssm.data.tables.times.time_values import Times
from jssm.data.time import calendar as calendars
from jssm.data.time import zones
from jssm.data.updates import rezoning
from jssm.errors import InputError


class NewRows(NamedTuple):
    """New rows as a dataset, whose series may begin before the fitted ones end, and be more."""

    data: Dataset
    # For each row of a known or new series: that series, its stamp, and its place in `data` or -1.
    series: np.ndarray
    stamps: np.ndarray
    places: np.ndarray


def _key(parts: object) -> tuple[str, ...]:
    """Return an id in a form that is the same in a file of text and in a typed table."""
    each = parts if isinstance(parts, tuple) else (parts,)
    return tuple(str(int(x) if isinstance(x, float) and x % 1 == 0 else x) for x in each)


def _timed(source: Source, labels: Labels, taken: Sequence[str]) -> tuple[Source, list[str], Times]:
    """Return a table without its totals, its columns of times, and those on the fit's clock."""
    names = [name for name in map(source.lookup, labels.time_cols) if name]
    if len(names) < len(labels.time_cols):
        used = set(map(source.lookup, [*labels.id_cols, *labels.targets, *taken]))
        names = time_columns.find(source, [column for column in source.types if column not in used])
        names = names or [source.find(name, "time column") for name in labels.time_cols]
    source = totals.without_totals(source, names[0] if names else None)
    months = labels.calendar.step if labels.calendar.kind == "month" else None
    source = mixed_frequencies.keep_one(source, names, months if labels.dated else 12)
    own = time_values.read(source, names, labels.dated, labels.date_order)
    if own.dated != labels.dated:
        raise InputError(f"Column {names[0]!r} must hold times of the kind that was fitted.")
    own = drift.removed_on_grid(own, labels)
    if labels.zone and own.zone is None and not labels.local_zone:
        own = own._replace(instants=zones.to_instants(own.wall, labels.zone))
    elif labels.zone and own.zone != labels.zone:
        own = own._replace(wall=zones.to_wall(own.instants, labels.zone))
    return source, names, own


def _local(own: Times, series: np.ndarray, labels: Labels) -> Times:
    hourly = labels.calendar.kind == "instant"
    if labels.local_zone is None or (hourly and own.zone):
        return own
    return rows.localised(own, series, labels.local_zone, hourly)


def _steps(source: Source, ordered: Rows, labels: Labels) -> np.ndarray:
    """Return each row's step in its series, on an even calendar."""
    calendar, anchors = labels.calendar, labels.stamps[ordered.series]
    stamps = calendar.snapped(ordered.stamps(calendar), anchors)
    since, off = calendar.steps_between(calendar.coordinate(anchors), calendar.coordinate(stamps))
    for i in np.flatnonzero(off)[:1]:
        raise InputError(
            f"The time {ordered.where(source, i)} is not on the grid of the fitted data, which is "
            f"{calendar} through {rows.shown(anchors[i])}. Mend it, or fit again with it."
        )
    ordered.refuse_repeats(source, np.diff(since))
    return since + labels.steps[ordered.series]


def _targets(source: Source, labels: Labels, used: set[str], wide: bool) -> list[str]:
    """Return the columns of values. A wide table may lack some, and have new ones."""
    found = [name for name in map(source.lookup, labels.targets) if name]
    others = [
        c for c in source.types if c not in used and c not in found and source.kind(c) == "number"
    ]
    if wide and found + others:
        return found + others * (not labels.id_cols)
    if not found and len(others) == 1 and (labels.header_names or len(labels.targets) == 1):
        return others
    return [source.find(name, "target column") for name in labels.targets]


def _refuse_other_constants(source: Source, labels: Labels) -> None:
    for name, value in labels.constants.items():
        values = source.distinct(column)[0] if (column := source.lookup(name)) else []
        for other in (x for x in values if x is not None and value not in (str(x), *_key(x))):
            raise InputError(
                f"Column {name!r} holds {other}, but was {value} in all the fitted rows, and so is "
                "no id. If it names series, fit again with it in id_col or --id; else drop it."
            )


def read(source: Source, past: Dataset, lengths: np.ndarray, apart: list[str]) -> NewRows:
    """Return the rows of a table for series of these `lengths`, whose first piece is `past`.

    The regressors `apart` are not among its columns.
    """
    labels, wanted = past.labels, Wanted.of(past).without(apart)
    assert labels is not None
    # A table whose columns were fitted as series stays so, though their headers may be months.
    if not (labels.header_names and any(map(source.lookup, labels.targets))):
        source = time_headers.to_long(
            source, allows_one_date=True, monthly=labels.time_cols[-1:] == ["month"]
        )
    source, time_cols, own = _timed(source, labels, wanted.given)
    _refuse_other_constants(source, labels)
    wide = not all(map(source.lookup, labels.header_names))
    names = labels.id_cols + labels.header_names * (not wide)
    id_cols = [source.find(name, "id column") for name in names]
    variance_col = labels.variance_col and source.lookup(labels.variance_col)
    used = {*id_cols, *time_cols, *map(source.lookup, wanted.given), variance_col}
    targets, (ids, series) = _targets(source, labels, used, wide), rows.ids_in(source, id_cols)  # type: ignore[arg-type]
    labels = rezoning.rezoned(labels, lengths, own, series)
    own, order = _local(own, series, labels), np.arange(len(source))
    columns = layout.values_in(source, targets, variance_col)
    columns = columns._replace(exog=regressors.from_table(source, wanted)[0])
    layout.point_out_codes(source, targets, columns, Rows.of(series, own))
    if wide:  # Each cell becomes a row.
        known = {source.lookup(name): name for name in labels.targets}
        headers = layout.headers(source, targets)[0]
        headers = [
            (known.get(x, x),) if len(source.header_levels) < 2 and x in known else one
            for x, one in zip(targets, headers, strict=True)
        ]
        series = (np.arange(len(targets))[:, None] * len(ids) + series).ravel()
        ids, order = (
            [row + header for header in headers for row in ids],
            np.tile(order, len(targets)),
        )
        y = columns.y.T.reshape(-1, 1)
        columns = columns._replace(y=order).map(lambda x: x[order])._replace(y=y)
        source, own = (
            source.take(order, id_cols + time_cols or targets[:1]),
            Times(own.wall[order], own.instants[order]),
        )
    numbers, added = _numbered(ids, labels, grows=not past.single)
    kept = np.flatnonzero(numbers[series] >= 0)
    if len(kept) == 0:
        raise InputError(f"The table has no row of the series {labels.ids[0]!r}.")
    ordered = Rows.of(numbers[series[kept]], own, kept)
    labels, lengths = _grown(labels, added, ordered), np.pad(lengths, (0, len(added)))
    data, places = _placed(source, columns, ordered, labels, lengths)
    data = dataclasses.replace(data, labels=labels, single=past.single, levels=past.levels)
    stamps = ordered.stamps(labels.calendar)
    if not time_cols:
        stamps = labels.times(ordered.series, data.positions()[1][places])
    return NewRows(data, ordered.series, stamps, places)


def _numbered(
    ids: list[tuple[Any, ...]], labels: Labels, grows: bool
) -> tuple[np.ndarray, list[tuple[Any, ...]]]:
    """Return each id's series, and the ids that are new. Unless the fit `grows`, those get -1."""
    if labels.ids is None:
        return np.zeros(1, int), []
    known, added = {_key(x): i for i, x in enumerate(labels.ids)}, list[tuple[Any, ...]]()
    like = labels.ids[0] if isinstance(labels.ids[0], tuple) else labels.ids[:1]
    for parts in ids:
        if len(parts) != len(like):
            raise InputError(f"The id {parts} has other parts than the fit's {labels.ids[0]!r}.")
        if grows and known.setdefault(_key(parts), len(known)) == len(labels.ids) + len(added):
            added.append(tuple(map(_as_kind_of, parts, like)))
    return np.array([known.get(_key(parts), -1) for parts in ids]), added


def _as_kind_of(part: Any, like: object) -> Any:
    text = _key(part)[0]
    whole = type(like) is int and text.lstrip("-").isdecimal() and str(int(text)) == text
    return int(text) if whole else text if isinstance(like, str) else part


def _grown(labels: Labels, added: list[tuple[Any, ...]], ordered: Rows) -> Labels:
    """Return the labels with new series, each of which begins at its first row."""
    if not added:
        return labels
    starts, stamps = ordered.starts[-len(added) :], ordered.stamps(labels.calendar)
    firsts, zeros = labels.calendar.snapped(stamps[starts], labels.stamps[0]), 0 * starts
    days = zeros
    if labels.calendar.kind == "month":
        days = calendars.days_of_month(stamps[starts[0] :], starts - starts[0])
        # One date fits several rules, so the fit's own comes first.
        usual = calendars.on_day(firsts.astype("M8[M]"), labels.days[0]) == firsts.astype("M8[D]")
        days = np.where(usual, labels.days[0], days)
    more = {"ids": rows.as_ids(added), "stamps": firsts, "steps": zeros, "days": days}
    whole: dict[str, Any] = {
        name: np.concatenate([getattr(labels, name), x]) for name, x in more.items()
    }
    return dataclasses.replace(labels, **whole)


def _placed(
    source: Source, columns: Columns, ordered: Rows, labels: Labels, lengths: np.ndarray
) -> tuple[Dataset, np.ndarray]:
    """Return the steps from each series' end, or from an earlier row, and each row's place."""
    calendar, series = labels.calendar, ordered.series
    steps = lengths[series] + np.arange(len(series)) - np.repeat(ordered.starts, ordered.counts)
    if calendar.even and labels.time_cols:
        steps = _steps(source, ordered, labels)
    kept, first, end = steps >= 0, lengths.copy(), lengths.copy()
    np.minimum.at(first, series[kept], steps[kept])
    np.maximum.at(end, series, np.minimum(steps, 2 * rows.MOST_STEPS) + 1)
    steps -= first[series]
    rows.check_size(source, ordered, steps, end - first, columns.y.shape[1] + len(columns.exog))
    inside = ordered._replace(order=ordered.order[kept], series=series[kept])
    uneven = None if calendar.even else calendar.coordinate(ordered.instants)
    data = layout.placed(columns, inside, steps[kept], end - first, uneven)
    return dataclasses.replace(data, skipped=first), np.where(kept, data.first[series] + steps, -1)


class Lookup:
    """A table of regressors, by id and time; or by time alone, for all series alike.

    Its coordinates are those of `labels`, which name any zone that the table brought to light.
    """

    def __init__(self, source: Source, labels: Labels, lengths: np.ndarray, wanted: Wanted) -> None:
        source, _, own = _timed(source, labels, wanted.given)
        names = labels.id_cols + labels.header_names
        parts = [i for i, name in enumerate(names) if source.lookup(name)]
        ids, groups = rows.ids_in(source, [source.find(names[i], "id column") for i in parts])
        self.labels = labels = rezoning.rezoned(labels, lengths, own, groups)
        known = {_key(one): i for i, one in enumerate(ids)}
        each = [()] * len(labels.stamps) if not parts else map(_key, labels.ids)
        # The series that agree in the parts that the table has share its rows.
        self._groups = np.array([known.get(tuple(x[i] for i in parts), -1) for x in each])
        self._rows, self._calendar = Rows.of(groups, _local(own, groups, labels)), labels.calendar
        self._coordinates = self._calendar.coordinate(self._rows.stamps(self._calendar))
        if self._calendar.even:
            self._rows.refuse_repeats(source, np.diff(self._coordinates))
        variance_col = labels.variance_col and source.lookup(labels.variance_col)
        exog, self.levels = regressors.from_table(source, wanted)
        columns = layout.values_in(source, [], variance_col)._replace(exog=exog)
        layout.point_out_codes(source, [], columns, self._rows)
        self._columns = columns.map(lambda x: x[self._rows.order])._replace(times=self._coordinates)

    def span(self, series: np.ndarray, earliest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return where some series' rows begin from a coordinate on, and how many there are."""
        distinct, ranks = np.unique(self._coordinates, return_inverse=True)
        groups, keys = self._groups[series], self._rows.series * len(distinct) + ranks
        first = np.searchsorted(keys, groups * len(distinct) + np.searchsorted(distinct, earliest))
        counts = np.searchsorted(keys, (groups + 1) * len(distinct)) - first
        return first, np.where(groups < 0, 0, counts)

    @property
    def slack(self) -> float:
        """How far a row's coordinate may be from its step's."""
        return (
            0.15 * self._calendar.step if self._calendar.kind == "number" else self._calendar.slack
        )

    def at(self, series: np.ndarray, coordinates: np.ndarray) -> tuple[Columns, np.ndarray]:
        """Return the columns at some series' coordinates, and where there is a row."""
        index, counts = self.span(series, coordinates)
        index = np.minimum(index, len(self._coordinates) - 1)
        if not (found := (counts > 0) & (self._coordinates[index] == coordinates)).all():
            near, counts = self.span(series, coordinates - self.slack)
            near = np.minimum(near, len(self._coordinates) - 1)
            index = np.where(found, index, near)
            found |= (counts > 0) & (self._coordinates[near] <= coordinates + self.slack)
        return self.take(index, found), found

    def take(self, index: np.ndarray, found: np.ndarray | bool = True) -> Columns:
        """Return the columns of some rows. Those not `found` have no regressors."""
        columns = self._columns.map(lambda x: x[index])
        return columns._replace(
            exog={k: np.where(found, x, np.nan) for k, x in columns.exog.items()}
        )
