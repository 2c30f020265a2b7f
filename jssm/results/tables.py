"""Results as dataframes."""

from collections.abc import Sequence
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jssm.analysis.distributions import Gaussian
from jssm.data.dataset import Dataset
from jssm.data.history import Changes, History
from jssm.data.labels import Labels
from jssm.data.revision import ACTIONS
from jssm.estimation.status import Status
from jssm.results import past
from jssm.results.fitted import Fitted
from jssm.typing import Table


def params(fit: Fitted, backend: str | None) -> Table:
    """Return a row for each series."""
    estimate = fit.estimate
    labels = np.array([status.label for status in Status], object)
    columns = {"status": labels[estimate.status], "loglik": estimate.loglik}
    for name in fit.model.parameters():
        for index in np.ndindex(estimate.params[name].shape[1:]):
            place = str(list(index)).replace(" ", "") if index else ""
            columns[name + place] = estimate.params[name][:, *index]
    return fit.history.labels.frame(np.arange(len(fit.history)), None, columns, backend)


class Naming(NamedTuple):
    """The arguments of `Fit.forecast_table` that shape its columns."""

    level: float | Sequence[float]
    alias: str | None

    def columns(self, result: Gaussian, usual: str = "forecast") -> dict[str, np.ndarray]:
        """Return a distribution's mean, and the ends of its intervals."""
        if self.alias is not None and not (isinstance(self.alias, str) and self.alias):
            raise TypeError(f"alias must be a name for the model's columns, got {self.alias!r}.")
        columns = {self.alias or usual: result.mean}
        lower, upper = ("lower_", "upper_")
        if self.alias is not None:
            lower, upper = f"{self.alias}-lo-", f"{self.alias}-hi-"
        for one in np.atleast_1d(self.level).tolist():
            ends = result.interval(one)
            columns[f"{lower}{100 * one:g}"], columns[f"{upper}{100 * one:g}"] = ends
        return columns


def forecast(
    history: History, future: Dataset, result: Gaussian, naming: Naming, backend: str | None
) -> Table:
    """Return a row for each step ahead."""
    return _through_time(history, future, naming.columns(result), backend)


def fitted(fit: Fitted, naming: Naming, backend: str | None) -> Table:
    """Return the data beside their one-step predictions."""
    whole = fit.history.whole
    y = fit.out(whole.values() if fit.transform is None else fit.transform.undo(whole.values()))
    predicted = naming.columns(past.predictions(fit), "fitted")
    columns = beside(fit.history.labels, y, predicted)
    table = nw.from_native(_through_time(fit.history, whole, columns, backend))
    # The first steps have no prediction. Unlike pandas, polars would not leave NaN out of a mean.
    return table.with_columns(table[name].fill_nan(None) for name in columns).to_native()


def beside(labels: Labels, y: np.ndarray, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the data as a first column, under the name that a long table gave them."""
    named = labels.backend and len(labels.targets) == 1 and not labels.header_names
    name = labels.targets[0] if named else "y"
    if name in columns:
        raise ValueError(
            f"The column of values {name!r} has the name of a result. Change the alias."
        )
    return {name: y} | columns


def components(fit: Fitted, backend: str | None) -> Table:
    """Return the data, and each component with its standard deviation."""
    columns = {"observed": fit.out(fit.history.whole.values())}
    for name, part in past.components(fit).items():
        columns |= {name: part.mean, f"{name}_std": part.std}
    return _through_time(fit.history, fit.history.whole, columns, backend)


def changes(history: History, made: Changes | None, backend: str | None) -> Table:
    """Return what an update did with each row."""
    if made is None:
        raise ValueError(
            "update_table() describes the result of update(), but this fit is not one."
        )
    return history.labels.frame(
        made.series, made.stamps, {"action": ACTIONS[made.actions]}, backend
    )


def _through_time(
    history: History, steps: Dataset, columns: dict[str, np.ndarray], backend: str | None
) -> Table:
    """Return results for these steps, shaped as a user gets them, as a long table."""
    return history.labels.frame(*long_rows(history, steps, columns), backend)


def long_rows(
    history: History, steps: Dataset, columns: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Return the series, the stamp and the results of each row of that table."""
    stamps, labels = history.stamps(steps), history.labels
    series, step = np.nonzero(np.arange(stamps.shape[1]) < steps.lengths[:, None])
    columns = {name: x[step] if history.single else x[series, step] for name, x in columns.items()}
    stamps = stamps[series, step]
    if steps.outputs > 1:
        series, stamps = np.repeat(series, steps.outputs), np.repeat(stamps, steps.outputs)
        outputs = np.tile(np.array(labels.targets, object), len(step))
        columns = {"output": outputs} | {name: x.ravel() for name, x in columns.items()}
    return series, stamps, columns
