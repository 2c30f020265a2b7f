"""Results as dataframes."""

from collections.abc import Sequence

import numpy as np

from jssm.analysis.distributions import Gaussian
from jssm.data.dataset import Dataset
from jssm.data.history import Changes, History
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


def forecast(
    history: History,
    future: Dataset,
    result: Gaussian,
    level: float | Sequence[float],
    backend: str | None,
) -> Table:
    """Return a forecast's mean, and the ends of its intervals."""
    columns = {"forecast": result.mean}
    for one in np.atleast_1d(level).tolist():
        columns[f"lower_{100 * one:g}"], columns[f"upper_{100 * one:g}"] = result.interval(one)
    return _through_time(history, future, columns, backend)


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
    stamps, labels = history.stamps(steps), history.labels
    series, step = np.nonzero(np.arange(stamps.shape[1]) < steps.lengths[:, None])
    columns = {name: x[step] if history.single else x[series, step] for name, x in columns.items()}
    stamps = stamps[series, step]
    if steps.outputs > 1:
        series, stamps = np.repeat(series, steps.outputs), np.repeat(stamps, steps.outputs)
        outputs = np.tile(np.array(labels.targets, object), len(step))
        columns = {"output": outputs} | {name: x.ravel() for name, x in columns.items()}
    return labels.frame(series, stamps, columns, backend)
