"""The steps that follow fitted series: further observations, or a future to be forecast."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jssm import checks, memory
from jssm.data import arrays, reading, table_exog
from jssm.data.dataset import Columns, Dataset
from jssm.data.labels import Labels
from jssm.data.reading import Extras
from jssm.data.tables import constant_regressors, date_regressors, rows
from jssm.data.tables.regressors import Wanted
from jssm.data.tables.source import Source
from jssm.data.time import zones
from jssm.data.updates import new_rows
from jssm.data.updates.new_rows import NewRows
from jssm.data.updates.regressor_table import RegressorTable
from jssm.errors import InputError


@dataclasses.dataclass(frozen=True, eq=False)
class Continuation:
    """Reads the steps that follow the first `lengths` of each series.

    They get the same columns as `fitted`, which holds the data of the original fit.
    """

    fitted: Dataset
    lengths: np.ndarray
    last_times: np.ndarray | None  # None if time is even

    def from_table(self, source: Source, extras: Extras) -> NewRows:
        """Return the observations in a table, which are matched by their ids and times."""
        assert self.fitted.labels is not None
        _refuse_arrays_beside_table(extras, self.fitted.labels)
        wanted = Wanted.of(self.fitted)
        source, dated = table_exog.split(source, extras.exog, wanted)
        new = new_rows.read(source, self.fitted, self.lengths, list(dated))
        data = table_exog.with_dated(new.data, new.data.labels, dated, wanted)
        return new._replace(data=self._completed(data, data.labels))

    def from_arrays(self, values: np.ndarray, lengths: np.ndarray, extras: Extras) -> Dataset:
        """Return the steps whose values lie end to end, with their extras."""
        _check_extras_match(extras, self.fitted.columns)
        wanted, labels = Wanted.of(self.fitted), self.fitted.labels
        dated = {}
        if labels is not None and labels.time_cols and isinstance(extras.exog, Mapping):
            dated = table_exog.dated_tables(extras.exog, wanted.given)
        if dated and len(dated) == len(wanted.given):  # Nothing is left to be read as arrays.
            extras = extras._replace(exog=None)
        data = reading.from_arrays(values, lengths, wanted.without(dated), extras)
        data = dataclasses.replace(data, skipped=self.lengths)
        return self._completed(table_exog.with_dated(data, labels, dated, wanted), labels)

    def future(self, steps: int | None, extras: Extras) -> Dataset:
        """Return so many unobserved steps; or if `steps` is None, as many as the extras give."""
        exog, times, labels = extras.exog, extras.times, self.fitted.labels
        source = None
        if labels is not None:
            if _are_dates(times):
                times = labels.calendar.coordinate(_stamps(times, labels))
            source = Source.of(exog)
            if source is not None and _can_be_matched_by_time(source, labels):
                _refuse_arrays_beside_table(extras, labels)
                table = RegressorTable(source, labels, self.lengths, Wanted.of(self.fitted))
                return self._future_in_table(steps, table)
        if source is not None:  # Its rows are the steps ahead, in order.
            exog = {column: source.frame[column].to_list() for column in source.types}
        if steps is None:
            if times is not None:
                steps = int(arrays.series("times", times).lengths[0])
            elif source is not None:
                steps = len(source)
            elif labels is not None and self.last_times is not None:
                raise InputError(
                    "The table's times were read as uneven, so give the future ones: times=, or a "
                    "table as exog. If they lie on a grid, fit again with freq."
                )
        missing = self.missing_steps(steps)
        extras = Extras(exog, times, extras.relative_var)
        return self.from_arrays(missing.columns.y, missing.lengths, extras)

    def missing_steps(self, steps: int | None) -> Dataset:
        """Return so many missing values after each series, with no other column."""
        steps, count = checks.horizon(steps), len(self.lengths)
        remedy = "Ask for fewer steps, or fewer series at a time."
        sizes = count, steps, self.fitted.outputs, rows.WORKING_COPIES
        memory.require("The forecast", remedy, *sizes)
        y = np.full((count * steps, *self.fitted.columns.y.shape[1:]), np.nan)
        data = Dataset.packed(Columns(y, {}, None, None), np.full(count, steps))
        return dataclasses.replace(data, skipped=self.lengths)

    def with_profiles(self, new: Dataset) -> Dataset:
        """Return further steps with the regressors that repeat."""
        if not self.fitted.profiles:
            return new
        profiles, labels = self.fitted.profiles, self.fitted.labels
        repeating = {name: profile.at(new, labels) for name, profile in profiles.items()}
        return new.with_exog(new.columns.exog | repeating)

    def _future_in_table(self, steps: int | None, table: RegressorTable) -> Dataset:
        """Return the future whose regressors, and any uneven times, a table holds."""
        labels = table.labels
        first_rows, counts = table.rows_from(np.arange(len(self.lengths)), self._earliest(table))
        future = self.missing_steps(max(counts.max(), 1) if steps is None else steps)
        horizon = future.lengths[0]
        series, ahead = np.divmod(np.arange(len(future.columns.y)), horizon)
        if self.last_times is None:
            stamps = labels.times(series, self.lengths[series] + ahead)
            columns, is_found = table.at(series, labels.calendar.coordinate(stamps))
            columns = columns._replace(times=None)
            # If only some series lack a step's row, just their forecasts are missing.
            is_lacking = ~np.isin(ahead, ahead[is_found])
        else:
            is_lacking = ahead >= counts[series]
            columns = table.take(np.where(is_lacking, 0, first_rows[series] + ahead))
        if is_lacking.any():
            i = is_lacking.argmax()
            which = "" if labels.ids is None else f" for the series {labels.ids.item(series[i])!r}"
            when = f", at {rows.time_as_text(stamps[i])}" if self.last_times is None else ""
            raise InputError(
                f"The future's table has no row{which} at step {ahead[i] + 1} of {horizon}{when}."
            )
        future = dataclasses.replace(future, columns=columns._replace(y=future.columns.y))
        return self._completed(future, labels)

    def _earliest(self, table: RegressorTable) -> np.ndarray:
        """Return the coordinate from which a table's rows lie in each series' future."""
        labels, series = table.labels, np.arange(len(self.lengths))
        if self.last_times is None:
            return labels.calendar.coordinate(labels.times(series, self.lengths)) - table.slack
        # Uneven times may repeat, so a row at the last time is a future one. But if the table
        # holds the past too, that row is the last of the past.
        from_end = table.rows_from(series, self.last_times).counts
        in_all = table.rows_from(series, np.full(len(series), -np.inf)).counts
        return np.where(from_end < in_all, np.nextafter(self.last_times, np.inf), self.last_times)

    def _completed(self, new: Dataset, labels: Labels | None) -> Dataset:
        """Return further steps with all the columns that the fitted data have."""
        if self.fitted.columns.relative_var is not None and new.columns.relative_var is None:
            columns = new.columns._replace(relative_var=np.ones(len(new.columns.y)))
            new = dataclasses.replace(new, columns=columns)
        new = constant_regressors.steadied(new, self.fitted)
        new = date_regressors.added(new, list(self.fitted.columns.exog), labels)
        return self.with_profiles(new)


def _are_dates(times: object) -> bool:
    dtype = getattr(times, "dtype", None)
    return getattr(dtype, "kind", "") == "M"


def _stamps(dates: Any, labels: Labels) -> np.ndarray:
    """Return dates on the calendar's clock. A dataframe's that name no zone are in the fit's.

    Those of NumPy stay in UTC, which is what a dataframe gives it.
    """
    stamps, zone = np.asarray(dates, "M8[us]"), labels.local_zone or labels.zone
    is_local = not isinstance(dates, np.ndarray) and getattr(dates.dtype, "tz", None) is None
    if zone and is_local and labels.calendar.kind == "instant" and len(stamps):
        return zones.to_instants(stamps, zone)
    return stamps


def _can_be_matched_by_time(source: Source, labels: Labels) -> bool:
    """Tell whether the fitted table and a further one both have times."""
    if not labels.time_cols:
        return False
    return source.has_times or bool(source.lookup(labels.time_cols[0]))


def _check_extras_match(extras: Extras, fitted: Columns) -> None:
    if (extras.times is None) != (fitted.times is None):
        was_even = fitted.times is None
        had = "no times, so its steps are even" if was_even else "times: give the later ones"
        raise InputError(f"times must be given exactly if the fit had them. It had {had}.")
    if extras.relative_var is not None and fitted.relative_var is None:
        raise InputError("relative_var is given, but the fit had none. Fit with ones for it.")


def _refuse_arrays_beside_table(extras: Extras, labels: Labels) -> None:
    """Refuse times and variances that come with a table, whose columns take their place."""
    if extras.times is not None:
        raise InputError("times is given beside a table. Give the times as its column alone.")
    given, column = extras.relative_var, labels.variance_col
    names_that_column = isinstance(given, str) and given == column
    if given is not None and not names_that_column:
        remedy = f"Give it as the column {column!r}." if column else "The fit had none."
        raise InputError(f"relative_var is given beside a table. {remedy}")
