"""Results as dataframes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jssm.data.dataset import Dataset
from jssm.data.history import Changes, History
from jssm.data.labels import Labels
from jssm.data.updates.revision import ACTIONS
from jssm.distributions.distribution import Distribution
from jssm.errors import InputError, InputTypeError
from jssm.estimation.status import Status
from jssm.results import past
from jssm.results.fitted import Fitted
from jssm.typing import Table


def params(fit: Fitted, library: str | None) -> Table:
    """Return a row for each series."""
    estimate = fit.estimate
    labels = np.array([status.label for status in Status], object)
    columns = {"status": labels[estimate.status], "loglik": estimate.loglik}
    for name in fit.model.parameters():
        for index in np.ndindex(estimate.params[name].shape[1:]):
            place = str(list(index)).replace(" ", "") if index else ""
            columns[name + place] = estimate.params[name][:, *index]
    return fit.history.labels.frame(np.arange(len(fit.history)), None, columns, library)


class Naming(NamedTuple):
    """The arguments of `Fit.forecast_table` that shape its columns."""

    level: float | Sequence[float]
    alias: str | None

    def columns(self, result: Distribution, usual: str = "forecast") -> dict[str, np.ndarray]:
        """Return a distribution's mean, and the ends of its intervals."""
        if self.alias is not None and not (isinstance(self.alias, str) and self.alias):
            raise InputTypeError(
                f"alias must be a name for the model's columns, got {self.alias!r}."
            )
        columns = {self.alias or usual: result.mean}
        lower, upper = ("lower_", "upper_")
        if self.alias is not None:
            lower, upper = f"{self.alias}-lo-", f"{self.alias}-hi-"
        for one in np.atleast_1d(self.level).tolist():
            ends = result.interval(one)
            columns[f"{lower}{100 * one:g}"], columns[f"{upper}{100 * one:g}"] = ends
        return columns


def forecast(
    history: History, future: Dataset, result: Distribution, naming: Naming, library: str | None
) -> Table:
    """Return a row for each step ahead."""
    return history.labels.frame(*long_rows(history, future, naming.columns(result)), library)


def fitted(fit: Fitted, naming: Naming, library: str | None) -> Table:
    """Return the data beside their one-step predictions."""

    def columns_of(part: Fitted) -> dict[str, np.ndarray]:
        y = part.drop_series_axis(part.history.whole.values())
        y = y if fit.transform is None else fit.transform.undo(y)
        return beside(fit.history.labels, y, naming.columns(past.predictions(part), "fitted"))

    series, stamps, columns = _past_rows(fit, columns_of)
    table = nw.from_native(fit.history.labels.frame(series, stamps, columns, library))
    numbers = [name for name, x in columns.items() if x.dtype != object]
    # The first steps have no prediction. Unlike pandas, polars would not leave NaN out of a mean.
    return table.with_columns(table[name].fill_nan(None) for name in numbers).to_native()


def beside(labels: Labels, y: np.ndarray, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the data as a first column, under the name that a long table gave them."""
    named = labels.library and len(labels.targets) == 1 and not labels.header_names
    name = labels.targets[0] if named else "y"
    if name in columns:
        raise InputError(
            f"The column of values {name!r} has the name of a result. Change the alias."
        )
    return {name: y} | columns


def components(fit: Fitted, library: str | None) -> Table:
    """Return the data, and each component with its standard deviation."""

    def columns_of(part: Fitted) -> dict[str, np.ndarray]:
        columns = {"observed": part.drop_series_axis(part.history.whole.values())}
        for name, component in past.components(part).items():
            columns |= {name: component.mean, f"{name}_std": component.std}
        return columns

    return fit.history.labels.frame(*_past_rows(fit, columns_of), library)


def changes(history: History, made: Changes | None, library: str | None) -> Table:
    """Return what an update did with each row."""
    if made is None:
        raise InputError(
            "update_table() describes the result of update(), but this fit is not one."
        )
    return history.labels.frame(
        made.series, made.stamps, {"action": ACTIONS[made.actions]}, library
    )


def _past_rows(
    fit: Fitted, columns_of: Callable[[Fitted], dict[str, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Return `long_rows` of the whole past, given a function from a fit to its results."""
    parts = []
    for rows, part in fit.by_length():
        series, stamps, columns = long_rows(part.history, part.history.whole, columns_of(part))
        parts.append((rows[series], stamps, *columns.values()))
    series, stamps, *values = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(series, kind="stable")
    return series[order], stamps[order], {k: x[order] for k, x in zip(columns, values, strict=True)}


def long_rows(
    history: History, steps: Dataset, columns: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Return the series, stamp and results of each row of a long table of these steps.

    The results are shaped as a user gets them.
    """
    stamps, labels = history.stamps(steps), history.labels
    series, step = np.nonzero(np.arange(stamps.shape[1]) < steps.lengths[:, None])
    columns = {name: x[step] if history.single else x[series, step] for name, x in columns.items()}
    stamps = stamps[series, step]
    if steps.outputs > 1:
        series, stamps = np.repeat(series, steps.outputs), np.repeat(stamps, steps.outputs)
        outputs = np.tile(np.array(labels.targets, object), len(step))
        columns = {"output": outputs} | {name: x.ravel() for name, x in columns.items()}
    return series, stamps, columns
