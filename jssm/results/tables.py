"""Results as dataframes. The functions that take `self` are methods of `Result`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import narwhals.stable.v2 as nw
import numpy as np

from jssm.data.dataset import Dataset, similar_lengths
from jssm.data.history import History
from jssm.data.labels import Labels, chosen_library
from jssm.distributions.distribution import Distribution, check_level, checked_probabilities
from jssm.errors import InputError, InputTypeError
from jssm.typing import ArrayLike, Regressors, Table

if TYPE_CHECKING:
    from jssm.results.result import Result

# A block of series holds about so many values.
_BLOCK_VALUES = 2**19

_Result = TypeVar("_Result", bound="Result")
Columns = dict[str, np.ndarray]


def forecast_table(
    self: Result,
    steps: int | None = None,
    *,
    level: float | Sequence[float] = 0.95,
    quantiles: float | Sequence[float] = (),
    alias: str | None = None,
    exog: Regressors | None = None,
    times: ArrayLike | None = None,
    relative_var: ArrayLike | None = None,
    parameter_error: bool = False,
    executor: Executor | None = None,
    library: str | None = None,
    backend: str | None = None,
) -> Table:
    """Return ids, times, `forecast`, `lower_95` and `upper_95`. See `forecast`.

    `level` may list several levels, or none. `quantiles=[0.5, 0.9]` adds the columns `q_50` and
    `q_90`. With `alias="jssm"` the columns are `jssm`, `jssm-lo-95`, `jssm-hi-95` and `jssm-q-90`,
    as utilsforecast and hierarchicalforecast name them.
    """
    naming = Naming.of(level, quantiles, alias)
    future = self.history.future(steps, self._extras(exog, times, relative_var))
    forecast = self._forecast(future, parameter_error, executor)
    rows = long_rows(self.history, future, naming.columns(forecast))
    return self.history.labels.frame(*rows, chosen_library(library, backend))


def fitted_table(
    self: Result,
    *,
    level: float | Sequence[float] = (),
    quantiles: float | Sequence[float] = (),
    alias: str | None = None,
    library: str | None = None,
    backend: str | None = None,
) -> Table:
    """Return ids, times, the data, and their one-step predictions as `fitted` or `alias`."""
    labels, naming = self.history.labels, Naming.of(level, quantiles, alias)

    def columns_of(self: Result) -> Columns:
        return beside(labels, self._observed(), naming.columns(self.fitted(), "fitted"))

    rows = past_rows(self, columns_of)
    # The first steps have no prediction, and polars would not leave NaN out of a mean.
    return without_nan(labels.frame(*rows, chosen_library(library, backend)), rows.columns)


def params_table(self: Result, *, library: str | None = None, backend: str | None = None) -> Table:
    """Return a row for each series, with its status and what was estimated.

    For a `Fit` that is the log-likelihood and the parameters. For an `AutoFit` it is the chosen
    model and its weight.

    Tables are of the kind that was fitted, or of the library that `library` names, such as
    "polars". `backend` is another name for that argument.
    """
    series, columns = np.arange(len(self.history)), self._params_columns()
    return self.history.labels.frame(series, None, columns, chosen_library(library, backend))


def without_nan(table: Table, columns: Columns) -> Table:
    """Return a table with null for NaN in some columns. Unlike pandas, polars tells them apart."""
    frame = nw.from_native(table)
    numbers = [name for name, values in columns.items() if values.dtype.kind == "f"]
    return frame.with_columns(frame[name].fill_nan(None) for name in numbers).to_native()


class Naming(NamedTuple):
    """The arguments of `forecast_table` that shape its columns."""

    levels: list[float]
    quantiles: list[float]
    alias: str | None

    @classmethod
    def of(
        cls,
        level: float | Sequence[float],
        quantiles: float | Sequence[float] | None,
        alias: str | None = None,
    ) -> Naming:
        """Return the arguments, checked before any work is done."""
        if not (alias is None or (isinstance(alias, str) and alias)):
            raise InputTypeError(f"alias must be a name for the model's columns, got {alias!r}.")
        levels = np.atleast_1d(level).tolist()
        for one in levels:
            check_level(one)
        if quantiles is None or np.size(np.asarray(quantiles, object)) == 0:
            return cls(levels, [], alias)
        return cls(levels, checked_probabilities("quantiles", quantiles).ravel().tolist(), alias)

    def columns(self, distribution: Distribution, default_name: str = "forecast") -> Columns:
        """Return a distribution's mean, the ends of its intervals, and its quantiles."""
        if self.alias is None:
            name, (lower, upper, quantile) = default_name, ("lower_", "upper_", "q_")
        else:
            name = self.alias
            lower, upper, quantile = (f"{name}-{part}-" for part in ("lo", "hi", "q"))
        columns = {name: distribution.mean}
        for level in self.levels:
            percent = _percent(level)
            columns[lower + percent], columns[upper + percent] = distribution.interval(level)
        for probability in self.quantiles:
            columns[quantile + _percent(probability)] = distribution.quantile(probability)
        return columns


def _percent(probability: float) -> str:
    """Return "97.5" for 0.975. Seven digits pass over the rounding of a float32."""
    return f"{100 * probability:.7g}"


class Rows(NamedTuple):
    """The rows of a long table: the number of each row's series, its date or time, and results."""

    series: np.ndarray
    stamps: np.ndarray
    columns: Columns


def beside(labels: Labels, y: np.ndarray, columns: Columns) -> Columns:
    """Return the data as a first column, under the name that a long table gave them."""
    name = labels.value_col
    if name in columns:
        raise InputError(
            f"The column of values {name!r} has the name of a result. Change the alias."
        )
    return {name: y} | columns


def long_rows(history: History, steps: Dataset, columns: Columns) -> Rows:
    """Return a row for each of some steps and each output. `columns` are shaped as a user's."""
    stamps = history.stamps(steps)
    series, step = np.nonzero(np.arange(stamps.shape[1]) < steps.lengths[:, None])
    index = step if history.single else (series, step)
    rows = Rows(series, stamps[series, step], {name: x[index] for name, x in columns.items()})
    if steps.outputs == 1:
        return rows
    outputs = np.tile(np.array(history.labels.targets, object), len(step))
    return Rows(
        np.repeat(rows.series, steps.outputs),
        np.repeat(rows.stamps, steps.outputs),
        {"output": outputs} | {name: x.ravel() for name, x in rows.columns.items()},
    )


def past_rows(result: _Result, columns_of: Callable[[_Result], Columns]) -> Rows:
    """Return a row for each step of the data. `columns_of` is given some series at a time."""
    parts = []
    for positions, part in by_length(result):
        rows = long_rows(part.history, part.history.whole, columns_of(part))
        parts.append(rows._replace(series=positions[rows.series]))
    series = np.concatenate([part.series for part in parts])
    order = np.argsort(series, kind="stable")
    stamps = np.concatenate([part.stamps for part in parts])
    columns = {
        name: np.concatenate([part.columns[name] for part in parts])[order]
        for name in parts[0].columns
    }
    return Rows(series[order], stamps[order], columns)


def in_blocks(history: History, series: np.ndarray, relative_memory: int) -> Iterator[np.ndarray]:
    """Yield some series in blocks of similar lengths, whose past needs only so much memory."""
    for group in similar_lengths(history.lengths[series]):
        values = len(group) * int(history.lengths[series[group]].max()) * relative_memory
        blocks = -(-values * history.pieces[0].outputs // _BLOCK_VALUES)
        yield from np.array_split(series[group], np.clip(blocks, 1, len(group)))


def by_length(result: _Result) -> Iterator[tuple[np.ndarray, _Result]]:
    """Yield the positions of each group of series of similar lengths, and their result.

    Results through time are padded to the longest series. Taken by groups, they need little more
    memory than the data.
    """
    groups = similar_lengths(result.history.lengths)
    for rows in groups:
        yield rows, result if len(groups) == 1 else result.take(rows)
