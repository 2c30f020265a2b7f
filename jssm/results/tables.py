"""The methods of `Fit` that return dataframes."""

import importlib.util
from collections.abc import Sequence
from typing import Any

import numpy as np

from jssm.data.labels import Labels
from jssm.estimation.status import Status
from jssm.extras import need
from jssm.results.future import Futures
from jssm.results.past import History


def any_backend() -> str:
    """Return a dataframe library that is installed."""
    found = next(
        (name for name in ("pandas", "polars", "pyarrow") if importlib.util.find_spec(name)), None
    )
    return found or need("polars", "cli").__name__


def stamps_of(labels: Labels, first: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the stamps of `(series, steps)`, which begin at the steps `first`."""
    series, step = np.mgrid[: len(times), : times.shape[1]]
    return labels.times(series, step + first[:, None], np.nan_to_num(times))


def through_time(
    labels: Labels,
    counts: np.ndarray,
    stamps: np.ndarray,
    columns: dict[str, np.ndarray],
    backend: str | None,
) -> Any:
    """Return arrays of shape `(series, steps)` or `(series, steps, outputs)` as a long table."""
    series, step = np.nonzero(np.arange(stamps.shape[1]) < counts[:, None])
    stamps, columns = stamps[series, step], {name: x[series, step] for name, x in columns.items()}
    if outputs := next(iter(columns.values())).shape[1:]:
        series, stamps = np.repeat(series, outputs[0]), np.repeat(stamps, outputs[0])
        columns = {"output": np.tile(np.array(labels.targets, object), len(step))} | {
            name: x.ravel() for name, x in columns.items()
        }
    return labels.frame(series, stamps, columns, backend)


def forecast_columns(found: Any, level: float | Sequence[float]) -> dict[str, np.ndarray]:
    """Return a forecast's mean, and the ends of its intervals."""
    columns = {"forecast": found.mean}
    for one in np.atleast_1d(level).tolist():
        columns[f"lower_{100 * one:g}"], columns[f"upper_{100 * one:g}"] = found.interval(one)
    return columns


class Tabular(Futures, History):
    """Results as tables of the kind that was fitted, or of the library that `backend` names."""

    @property
    def ids(self) -> Any:
        """Each series' id in the table that was fitted; or its number, from 0."""
        ids = self._labels and self._labels.ids
        return self._out(np.arange(len(self._lengths)) if ids is None else ids)

    @property
    def _named(self) -> Labels:
        if self._labels is not None:
            return self._labels
        return Labels.counting(
            len(self._lengths),
            self._single,
            self._last_times is not None,
            self.model.traits.outputs,
            any_backend(),
        )

    def _batched(self, columns: dict[str, Any]) -> dict[str, np.ndarray]:
        return {name: np.asarray(x)[None] if self._single else x for name, x in columns.items()}

    def params_table(self, *, backend: str | None = None) -> Any:
        """Return a row for each series, with its status, log-likelihood and parameters."""
        found = self._estimate
        columns = {
            "status": np.array([s.label for s in Status], object)[found.status],
            "loglik": found.loglik,
        }
        for name in self.model.parameters():
            for index in np.ndindex(found.params[name].shape[1:]):
                columns[name + (str(list(index)).replace(" ", "") if index else "")] = found.params[
                    name
                ][:, *index]
        return self._named.frame(np.arange(len(self._lengths)), None, columns, backend)

    def forecast_table(
        self,
        steps: int | None = None,
        *,
        level: float | Sequence[float] = 0.95,
        exog: Any = None,
        times: Any = None,
        relative_var: Any = None,
        backend: str | None = None,
    ) -> Any:
        """Return ids, times, `forecast`, `lower_95` and `upper_95`. See `forecast`."""
        stamps, columns = self._ahead(steps, level, exog, times, relative_var)
        return through_time(
            self._named, 0 * self._lengths + stamps.shape[1], stamps, columns, backend
        )

    def _ahead(
        self,
        steps: int | None,
        level: Any,
        exog: Any = None,
        times: Any = None,
        relative_var: Any = None,
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return a forecast's stamps and columns, all with a series axis."""
        future, steps = self._future(steps, exog, times, relative_var)
        ahead = future.times(slice(None), int(future.lengths[0]))[:, -steps:]
        return stamps_of(self._named, self._lengths, ahead), self._batched(
            forecast_columns(self._forecast(future, steps), level)
        )

    @property
    def _needs_future(self) -> list[str]:
        """The columns of the table that a forecast needs, if it needs one."""
        labels, names = self._named, list(self.model.traits.regressors)
        if names or not labels.calendar.even:
            return [name for name in (labels.id_col, labels.time_col) if name] + names
        return []

    def components_table(self, *, backend: str | None = None) -> Any:
        """Return ids, times, the data as `observed`, and each component with its `_std`."""
        columns = {"observed": self._out(self._data())}
        for name, part in self.components().items():
            columns |= {name: part.mean, f"{name}_std": part.std}
        times = self._panel.times(slice(None), int(self._lengths.max()))
        return through_time(
            self._named,
            self._lengths,
            stamps_of(self._named, 0 * self._lengths, times),
            self._batched(columns),
            backend,
        )
