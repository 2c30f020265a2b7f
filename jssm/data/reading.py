"""Whatever the user gives as data, read into a `Dataset`."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jssm import checks
from jssm.data import arrays, pandas_frames
from jssm.data.dataset import Columns, Dataset
from jssm.data.labels import Labels
from jssm.data.notes import note
from jssm.data.tables import constant_regressors, date_regressors, layout, regressors
from jssm.data.tables.layout import Needs
from jssm.data.tables.regressors import Wanted
from jssm.data.tables.roles import Roles
from jssm.data.tables.source import Source
from jssm.data.updates.regressor_table import RegressorTable
from jssm.errors import InputError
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
    exog, times, variances = extras
    beside = times is not None or not isinstance(variances, str | None)
    if (source := None if beside and nw.dependencies.is_pandas_series(y) else Source.of(y)) is None:
        for name in (name for name, value in roles._asdict().items() if value is not None):
            raise InputError(f"{name} describes a dataframe, but y is a {type(y).__name__}.")
        values, lengths, single = arrays.series("y", y, needs.outputs)
        data = dataclasses.replace(
            from_arrays(values, lengths, needs.regressors, extras), single=single
        )
    elif beside:
        raise InputError(
            "With a table, the times are one of its columns, and relative_var names one."
        )
    else:
        if exog is None:
            wanted = regressors.with_named_levels(source, needs.regressors)
            needs = needs._replace(regressors=wanted)
        table, dated = joined(source, exog, needs.regressors)
        own = needs.regressors.without(dated)
        data = layout.arrange(table, needs._replace(regressors=own), roles, variances)  # type: ignore[arg-type]
        data = with_matched(data, data.labels, dated, needs.regressors)
    if isinstance(exog, Mapping):
        _note_unused(exog, needs.regressors, source)
    data = constant_regressors.steadied(data)
    return regressors.mask_incomplete_steps(
        date_regressors.added(data, needs.regressors.names, data.labels)
    )


def _note_unused(exog: Mapping[str, object], wanted: Wanted, table: Source | None) -> None:
    """Say which entries of `exog` have no effect."""
    if unused := [name for name in exog if name not in (*wanted.given, *wanted.names)]:
        note(f"exog also has {unused}, which the model does not use.")
    if table is not None and (twice := [x for x in wanted.given if x in exog and table.lookup(x)]):
        note(f"exog has {twice}, but the table's own columns of those names are used.")


def joined(
    source: Source, exog: Regressors | None, wanted: Wanted
) -> tuple[Source, dict[str, Source]]:
    """Return a table with the regressors that `exog` gives by row, and those it gives by date."""
    if exog is None:
        return source, {}
    names = [name for name in wanted.given if source.lookup(name) is None]
    if not names:
        raise InputError(
            "exog is given, but the model needs no regressor beyond the table's columns."
        )
    dated = by_date(exog, names)
    plain = [name for name in names if name not in dated]
    for name, values in checks.regressors(exog if plain else None, plain).items():
        if np.shape(values) != (len(source),):
            raise InputError(
                f"exog[{name!r}] needs dates, or one value for each of the table's {len(source)} "
                f"rows; got the shape {np.shape(values)}."
            )
        column = nw.new_series(
            name, np.asarray(values).tolist(), backend=source.frame.implementation
        )
        source = dataclasses.replace(source, frame=source.frame.with_columns(column))
    return source, dated


def by_date(exog: Regressors | None, names: list[str]) -> dict[str, Source]:
    """Return a table for each of the named regressors that `exog` holds with times."""
    if isinstance(exog, Mapping):
        each: dict[str, Table] = {
            name: exog[name] for name in names if pandas_frames.is_timed(exog.get(name))
        }
        return {
            name: x for name, one in each.items() if (x := Source.of(one.rename(name))) is not None
        }
    source = Source.of(exog)
    return {} if source is None or not source.has_times else dict.fromkeys(names, source)


def with_matched(
    data: Dataset, labels: Labels | None, tables: dict[str, Source], wanted: Wanted
) -> Dataset:
    """Return a packed dataset with the regressors that some tables hold at its ids and times."""
    for name, source in tables.items():
        assert labels is not None
        own = wanted.without([other for other in wanted.given if other != name])
        lookup = RegressorTable(source, labels, data.skipped + data.lengths, own)
        series, steps = data.positions()
        coordinates = data.columns.times
        if coordinates is None:
            coordinates = lookup.labels.calendar.coordinate(lookup.labels.times(series, steps))
        exog = data.columns.exog | lookup.at(series, coordinates)[0].exog
        data = dataclasses.replace(
            data, columns=data.columns._replace(exog=exog), levels={**data.levels, **lookup.levels}
        )
    return data


def from_arrays(values: np.ndarray, lengths: np.ndarray, wanted: Wanted, extras: Extras) -> Dataset:
    """Return series that lie end to end in `values`, with their extras."""
    exog, levels = regressors.from_arrays(extras.exog, lengths, wanted)
    times, relative_var = (
        None if x is None else arrays.column(name, x, lengths)
        for name, x in (("times", extras.times), ("relative_var", extras.relative_var))
    )
    data = Dataset.packed(Columns(values, exog, times, relative_var), lengths)
    return dataclasses.replace(data, levels=levels)
