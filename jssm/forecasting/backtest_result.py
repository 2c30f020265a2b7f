"""The result of `jssm.backtest`."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jssm.data.dataset import ALL, Dataset
from jssm.data.history import History
from jssm.data.labels import chosen_library
from jssm.distributions.gaussian import Gaussian
from jssm.errors import InputError
from jssm.forecasting.backtest_scores import Interval, Scores
from jssm.results import tables
from jssm.typing import Table


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class KeptForecast(Gaussian):
    """The moments of a forecast and the intervals that were scored, which is all a table needs."""

    ends: dict[float, Interval] | Interval  # by level; an older pickle holds one interval alone

    def interval(self, level: float = 0.95) -> Interval:
        return self.ends[level] if isinstance(self.ends, dict) else self.ends


class Origin(NamedTuple):
    """The steps that were held out at one origin, and their forecast."""

    steps: Dataset
    forecast: KeptForecast


class _Rows(NamedTuple):
    """Rows of the table of forecasts."""

    series: np.ndarray
    stamps: np.ndarray
    cutoffs: np.ndarray
    columns: dict[str, np.ndarray]

    @classmethod
    def joined(cls, parts: Sequence[_Rows]) -> _Rows:
        """Return the rows of some parts, one after another."""
        return cls(
            np.concatenate([part.series for part in parts]),
            np.concatenate([part.stamps for part in parts]),
            np.concatenate([part.cutoffs for part in parts]),
            {name: np.concatenate([x.columns[name] for x in parts]) for name in parts[0].columns},
        )

    def take(self, index: np.ndarray) -> _Rows:
        """Return some of the rows."""
        columns = {name: values[index] for name, values in self.columns.items()}
        return _Rows(self.series[index], self.stamps[index], self.cutoffs[index], columns)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Each series' mean scores over all origins and steps; NaN where nothing could be scored.

    Attributes:
        mase: absolute error over that of the seasonal naive forecast within the training data.
        smape: symmetric absolute percentage error, from 0 to 200.
        crps: continuous ranked probability score, in the data's units.
        coverage: the share of values inside the interval. A list of levels adds a last axis.
        scored: how many values the scores rest on.
    """

    mase: np.ndarray
    smape: np.ndarray
    crps: np.ndarray
    coverage: np.ndarray
    scored: np.ndarray
    _history: History
    _origins: list[Origin]  # from the latest
    _level: float | Sequence[float]

    def table(self, *, library: str | None = None, backend: str | None = None) -> Table:
        """Return a row for each series. A list of levels gives columns such as `coverage_80`."""
        columns = self._scores() | {"scored": np.atleast_1d(self.scored)}
        series = np.arange(len(self._history))
        return self._history.labels.frame(series, None, columns, chosen_library(library, backend))

    def _scores(self) -> dict[str, np.ndarray]:
        """Return each score by the name of its column, with a series axis."""
        scores = {"mase": self.mase, "smape": self.smape, "crps": self.crps}
        if isinstance(self._level, Sequence):
            for i, level in enumerate(self._level):
                scores[f"coverage_{100 * level:g}"] = self.coverage[..., i]
        else:
            scores["coverage"] = self.coverage
        return {name: np.atleast_1d(values) for name, values in scores.items()}

    def forecast_table(
        self, *, alias: str | None = None, library: str | None = None, backend: str | None = None
    ) -> Table:
        """Return a row for each value that was held out, with its forecast and interval.

        `cutoff` is the last time that its fit saw. The arguments are as in `Fit.forecast_table`.
        """
        rows = _Rows.joined([self._rows_at(origin, alias) for origin in reversed(self._origins)])
        rows = rows.take(np.argsort(rows.series, kind="stable"))
        labels, library = self._history.labels, chosen_library(library, backend)
        table = nw.from_native(labels.frame(rows.series, rows.stamps, rows.columns, library))
        if "cutoff" in table.columns:
            raise InputError("A column or the alias 'cutoff' has the name of a result. Rename it.")
        # A table of the cutoffs gives them the type and the zone of the times, its last column.
        keys = nw.from_native(labels.frame(rows.series, rows.cutoffs, {}, library))
        table = table.with_columns(keys[keys.columns[-1]].alias("cutoff"))
        return table.select(*keys.columns, "cutoff", *rows.columns).to_native()

    def _rows_at(self, origin: Origin, alias: str | None) -> _Rows:
        """Return a row for each value that was held out at one origin, unless it is missing."""
        history, steps = self._history, origin.steps
        horizon = origin.forecast.mean.shape[1]
        actual = steps.padded(steps.columns.y, ALL, horizon)
        forecasts = tables.Naming.of(self._level, (), alias).columns(origin.forecast)
        beside = tables.beside(history.labels, actual, forecasts)
        series, stamps, columns = tables.long_rows(history, steps, beside)
        last_seen = steps.window(-1, np.ones_like(steps.lengths))
        rows = _Rows(series, stamps, history.stamps(last_seen)[series, 0], columns)
        actual_column = next(iter(beside))
        return rows.take(~np.isnan(columns[actual_column]))

    def __repr__(self) -> str:
        means = ", ".join(f"{name} {_mean(x, axis=0):.4g}" for name, x in self._scores().items())
        count = f"{np.count_nonzero(self.scored):,} of {np.size(self.scored):,}"
        return f"Backtest of {count} series: mean {means}"


def summarised(
    data: Dataset, origins: list[Origin], scores: Sequence[Scores], level: float | Sequence[float]
) -> Backtest:
    """Return the backtest of some data, from the forecasts and the scores at each origin."""

    def by_series(at_each_origin: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(at_each_origin, axis=1).reshape(len(data), -1)

    smape = by_series([one.smape for one in scores])
    covered_by_level = zip(*(one.covered for one in scores), strict=True)
    coverages = [_mean(by_series(covered), axis=1) for covered in covered_by_level]
    results = {
        "mase": _mean(by_series([one.mase for one in scores]), axis=1),
        "smape": _mean(smape, axis=1),
        "crps": _mean(by_series([one.crps for one in scores]), axis=1),
        "coverage": np.stack(coverages, axis=-1) if isinstance(level, Sequence) else coverages[0],
        "scored": np.isfinite(smape).sum(axis=1),
    }
    if data.single:
        results = {name: values[0] for name, values in results.items()}
    # The forecasts have a series axis even for a single series, whose tables still need no id.
    batch = dataclasses.replace(data, single=False, labels=History.of(data).labels)
    return Backtest(**results, _history=History.of(batch), _origins=origins, _level=level)


def _mean(values: np.ndarray, axis: int) -> np.ndarray:
    """Return the mean without NaN, which is itself NaN if there is no value."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanmean(values, axis)
