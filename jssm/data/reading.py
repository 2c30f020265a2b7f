"""Whatever the user gives as data, read into a `Dataset`."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jssm.data import arrays, table_exog
from jssm.data.dataset import Columns, Dataset
from jssm.data.tables import constant_regressors, date_regressors, layout, regressors
from jssm.data.tables.layout import Needs
from jssm.data.tables.regressors import Wanted
from jssm.data.tables.roles import Roles
from jssm.data.tables.source import Source
from jssm.errors import InputError
from jssm.notes import note
from jssm.typing import ArrayLike, Regressors, Table


class Extras(NamedTuple):
    """What may come with the values, as in `jssm.fit`."""

    exog: Regressors | None = None
    times: ArrayLike | None = None
    relative_var: ArrayLike | None = None


def read(
    y: ArrayLike | Table,
    needs: Needs = Needs(),  # noqa: B008 (immutable)
    extras: Extras = Extras(),  # noqa: B008
    roles: Roles = Roles(),  # noqa: B008
) -> Dataset:
    """Return the series in arrays or in a table."""
    if isinstance(y, Dataset):
        return y
    source = _as_table(y, extras)
    if source is None:
        data = _read_arrays(y, needs, extras, roles)
    else:
        if extras.exog is None:
            wanted = regressors.with_named_levels(source, needs.regressors)
            needs = needs._replace(regressors=wanted)
        data = _read_table(source, needs, extras, roles)
    if isinstance(extras.exog, Mapping):
        _note_unused(extras.exog, needs.regressors, source)
    data = constant_regressors.steadied(data)
    data = date_regressors.added(data, needs.regressors.names, data.labels)
    return regressors.mask_incomplete_steps(data)


def from_arrays(values: np.ndarray, lengths: np.ndarray, wanted: Wanted, extras: Extras) -> Dataset:
    """Return series that lie end to end in `values`, with their extras."""
    exog, levels = regressors.from_arrays(extras.exog, lengths, wanted)
    times = relative_var = None
    if extras.times is not None:
        times = arrays.column("times", extras.times, lengths)
    if extras.relative_var is not None:
        relative_var = arrays.column("relative_var", extras.relative_var, lengths)
    data = Dataset.packed(Columns(values, exog, times, relative_var), lengths)
    return dataclasses.replace(data, levels=levels)


def _as_table(y: ArrayLike | Table, extras: Extras) -> Source | None:
    """Return `y` as a table, or None if it is to be read as arrays."""
    has_arrays_beside = extras.times is not None or not isinstance(extras.relative_var, str | None)
    if has_arrays_beside and nw.dependencies.is_pandas_series(y):
        return None  # Arrays of times or variances go with its values, and not with its index.
    source = Source.of(y)
    if has_arrays_beside and source is not None:
        raise InputError(
            "With a table, the times are one of its columns, and relative_var names one."
        )
    return source


def _read_arrays(y: ArrayLike, needs: Needs, extras: Extras, roles: Roles) -> Dataset:
    if given := [name for name, value in roles._asdict().items() if value is not None]:
        raise InputError(f"{given[0]} describes a dataframe, but y is a {type(y).__name__}.")
    values, lengths, single = arrays.series("y", y, needs.outputs)
    data = from_arrays(values, lengths, needs.regressors, extras)
    return dataclasses.replace(data, single=single)


def _read_table(source: Source, needs: Needs, extras: Extras, roles: Roles) -> Dataset:
    wanted = needs.regressors
    variance_col = extras.relative_var if isinstance(extras.relative_var, str) else None
    source, dated = table_exog.split(source, extras.exog, wanted)
    of_table = needs._replace(regressors=wanted.without(dated))
    data = layout.arrange(source, of_table, roles, variance_col)
    return table_exog.with_dated(data, data.labels, dated, wanted)


def _note_unused(exog: Mapping[str, object], wanted: Wanted, table: Source | None) -> None:
    """Say which entries of `exog` have no effect."""
    if unused := [name for name in exog if name not in (*wanted.given, *wanted.names)]:
        note(f"exog also has {unused}, which the model does not use.")
    if table is None:
        return
    if in_both := [name for name in wanted.given if name in exog and table.lookup(name)]:
        note(f"exog has {in_both}, but the table's own columns of those names are used.")
