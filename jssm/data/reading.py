"""Whatever the user gives as data, read into a `Dataset`."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jssm import checks
from jssm.data import arrays, layout
from jssm.data.dataset import Columns, Dataset
from jssm.data.source import Source
from jssm.typing import ArrayLike, Regressors, Table


class Extras(NamedTuple):
    """What may come with the values, as in `jssm.fit`."""

    exog: Regressors | None = None
    times: ArrayLike | None = None
    relative_var: ArrayLike | None = None


class Roles(NamedTuple):
    """What the user says of a table, as in `jssm.fit`. None leaves it to be found."""

    id_col: str | None = None
    time_col: str | None = None
    target_col: str | Sequence[str] | None = None
    freq: object = None


def read(
    y: ArrayLike | Table,
    outputs: int = 1,
    regressors: Sequence[str] = (),
    extras: Extras = Extras(),  # noqa: B008 (immutable)
    roles: Roles = Roles(),  # noqa: B008
) -> Dataset:
    """Return the series in arrays or in a table, with the regressors of these names."""
    if isinstance(y, Dataset):
        return y
    if (source := Source.of(y)) is None:
        for name in (name for name, value in roles._asdict().items() if value is not None):
            raise ValueError(f"{name} describes a dataframe, but y is a {type(y).__name__}.")
        values, lengths, single = arrays.series("y", y, outputs)
        return dataclasses.replace(from_arrays(values, lengths, regressors, extras), single=single)
    exog, times, variance_col = extras
    if exog is not None or times is not None or not isinstance(variance_col, str | None):
        raise ValueError(
            "With a table, regressors and times are its columns, and relative_var names one."
        )
    return layout.arrange(source, outputs, regressors, *roles[:3], variance_col, roles.freq)


def from_arrays(
    values: np.ndarray, lengths: np.ndarray, regressors: Sequence[str], extras: Extras
) -> Dataset:
    """Return series that lie end to end in `values`, with their extras."""
    given = checks.regressors(extras.exog, regressors)
    exog = {name: arrays.column(f"exog[{name!r}]", x, lengths) for name, x in given.items()}
    times, relative_var = (
        None if x is None else arrays.column(name, x, lengths)
        for name, x in (("times", extras.times), ("relative_var", extras.relative_var))
    )
    return Dataset.packed(Columns(values, exog, times, relative_var), lengths)
