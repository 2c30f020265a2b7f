"""A table of regressors, whose rows are matched to steps by their ids and times."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jssm.data.dataset import Columns
from jssm.data.labels import Labels
from jssm.data.tables import ids, layout, regressors
from jssm.data.tables.ids import Id
from jssm.data.tables.regressors import Wanted
from jssm.data.tables.rows import SortedRows
from jssm.data.tables.source import Source
from jssm.data.updates import matching, rezoning

_ROUNDED_TIMES = 0.15  # A time such as 2020.08 may be off by this share of a step.


class Span(NamedTuple):
    """For each of some series, a run of a table's sorted rows."""

    first: np.ndarray
    counts: np.ndarray


class RegressorTable:
    """Regressors by id and time; or by time alone, for all series alike.

    The table may have only some parts of the ids, such as the shop and not the item. The rows that
    agree in those parts are a "group", and all the series of that shop share it.

    Times are the coordinates of `labels`. Those are the fit's labels, with any zone that this table
    brought to light.
    """

    def __init__(self, source: Source, labels: Labels, lengths: np.ndarray, wanted: Wanted) -> None:
        source, _, times = matching.read_times(source, labels, wanted.given)
        id_names = labels.id_cols + labels.header_names
        parts = [part for part, name in enumerate(id_names) if source.lookup(name)]
        id_cols = [source.find(id_names[part], "id column") for part in parts]
        group_ids, groups = ids.of_rows(source, id_cols)
        self.labels = labels = rezoning.rezoned(labels, lengths, times, groups)
        self._group_of_series = _groups_of_series(labels, group_ids, parts)

        ordered = SortedRows.of(groups, matching.in_local_zone(times, groups, labels))
        self._group_of_row = ordered.series
        self._coordinates = labels.calendar.coordinate(ordered.stamps(labels.calendar))
        if labels.calendar.even:
            ordered.refuse_repeats(source, np.diff(self._coordinates))

        exog, self.levels = regressors.from_table(source, wanted)
        variance_col = source.lookup(labels.variance_col) if labels.variance_col else None
        columns = layout.read_values(source, [], variance_col)._replace(exog=exog)
        layout.point_out_codes(source, [], columns, ordered)
        self._columns = columns.map(lambda x: x[ordered.order])._replace(times=self._coordinates)

    @property
    def slack(self) -> float:
        """How far a row's coordinate may be from its step's."""
        calendar = self.labels.calendar
        return _ROUNDED_TIMES * calendar.step if calendar.kind == "number" else calendar.slack

    def rows_from(self, series: np.ndarray, earliest: np.ndarray) -> Span:
        """Return each series' rows from a coordinate on."""
        # A key that sorts by group and then by time lets one search serve all series.
        distinct, time_ranks = np.unique(self._coordinates, return_inverse=True)
        keys = self._group_of_row * len(distinct) + time_ranks
        groups = self._group_of_series[series]
        first = np.searchsorted(keys, groups * len(distinct) + np.searchsorted(distinct, earliest))
        end = np.searchsorted(keys, (groups + 1) * len(distinct))
        return Span(first, np.where(groups < 0, 0, end - first))

    def at(self, series: np.ndarray, coordinates: np.ndarray) -> tuple[Columns, np.ndarray]:
        """Return the columns at some series' coordinates, and where there is a row.

        Where there is none, the regressors are NaN.
        """
        rows, is_found = self._first_row_between(series, coordinates, coordinates)
        if not is_found.all():
            near, is_near = self._first_row_between(
                series, coordinates - self.slack, coordinates + self.slack
            )
            rows, is_found = np.where(is_found, rows, near), is_found | is_near
        columns = self.take(rows)
        exog = {name: np.where(is_found, x, np.nan) for name, x in columns.exog.items()}
        return columns._replace(exog=exog), is_found

    def take(self, rows: np.ndarray) -> Columns:
        """Return the columns of some of the sorted rows."""
        return self._columns.map(lambda x: x[rows])

    def _first_row_between(
        self, series: np.ndarray, earliest: np.ndarray, latest: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each series' first row in a range of coordinates, and whether it has one."""
        first, counts = self.rows_from(series, earliest)
        rows = np.minimum(first, len(self._coordinates) - 1)
        return rows, (counts > 0) & (self._coordinates[rows] <= latest)


def _groups_of_series(labels: Labels, group_ids: list[Id], parts: list[int]) -> np.ndarray:
    """Return the group that agrees with each series in some parts of its id, or -1."""
    if not parts:
        return np.zeros(len(labels.stamps), int)
    group_of = {matching.id_as_text(id_): group for group, id_ in enumerate(group_ids)}
    groups = []
    for id_ in map(matching.id_as_text, labels.ids):
        groups.append(group_of.get(tuple(id_[part] for part in parts), -1))
    return np.array(groups)
