"""An `exog` that comes beside a table: its values are matched by row, or by id and date."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import narwhals.stable.v2 as nw
import numpy as np

from jssm import checks
from jssm.data import pandas_frames
from jssm.data.dataset import Dataset
from jssm.data.labels import Labels
from jssm.data.tables.regressors import Wanted
from jssm.data.tables.source import Source
from jssm.data.updates.regressor_table import RegressorTable
from jssm.errors import InputError
from jssm.typing import ArrayLike, Regressors, Table

DatedTables = dict[str, Source]  # for each regressor that comes with times, the table that has it


def split(source: Source, exog: Regressors | None, wanted: Wanted) -> tuple[Source, DatedTables]:
    """Return a table with the regressors that `exog` gives by row, and those it gives by date."""
    if exog is None:
        return source, {}
    names = [name for name in wanted.given if source.lookup(name) is None]
    if not names:
        raise InputError(
            "exog is given, but the model needs no regressor beyond the table's columns. To "
            "use what exog holds, add a Regression that names it."
        )
    dated = dated_tables(exog, names)
    if by_row := [name for name in names if name not in dated]:
        for name, values in checks.regressors(exog, by_row).items():
            source = _with_column(source, name, values)
    return source, dated


def dated_tables(exog: Regressors | None, names: list[str]) -> DatedTables:
    """Return a table for each of the named regressors that `exog` holds with times."""
    if not isinstance(exog, Mapping):
        source = Source.of(exog)
        return dict.fromkeys(names, source) if source is not None and source.has_times else {}
    tables = {}
    for name in names:
        values: Table = exog.get(name)
        if not pandas_frames.is_timed(values):
            continue
        if (source := Source.of(values.rename(name))) is not None:
            tables[name] = source
    return tables


def with_dated(data: Dataset, labels: Labels | None, dated: DatedTables, wanted: Wanted) -> Dataset:
    """Return a packed dataset with the regressors that some tables hold at its ids and times."""
    for name, source in dated.items():
        assert labels is not None
        only_this = wanted.without([other for other in wanted.given if other != name])
        table = RegressorTable(source, labels, data.skipped + data.lengths, only_this)
        series, steps = data.positions()
        coordinates = data.columns.times
        if coordinates is None:
            coordinates = table.labels.calendar.coordinate(table.labels.times(series, steps))
        matched, _ = table.at(series, coordinates)
        data = data.with_exog(data.columns.exog | matched.exog)
        data = dataclasses.replace(data, levels={**data.levels, **table.levels})
    return data


def _with_column(source: Source, name: str, values: ArrayLike) -> Source:
    if np.shape(values) != (len(source),):
        raise InputError(
            f"exog[{name!r}] needs dates, or one value for each of the table's {len(source)} "
            f"rows; got the shape {np.shape(values)}."
        )
    library = source.frame.implementation
    column = nw.new_series(name, np.asarray(values).tolist(), backend=library)
    return dataclasses.replace(source, frame=source.frame.with_columns(column))
