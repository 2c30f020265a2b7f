"""An sktime forecaster that fits a whole panel in one batch. It needs the extra `sktime`."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

import jssm
from jssm.analysis.distributions import Gaussian
from jssm.data.reading import Extras
from jssm.data.regressors import is_from_dates
from jssm.data.roles import Roles
from jssm.extras import need
from jssm.forecasting import automatic
from jssm.models.model import Model
from jssm.typing import Table

need("sktime", "sktime")

import pandas as pd  # noqa: E402
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon  # noqa: E402

__all__ = ["Forecaster"]

_TABLES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]
# The columns of the long table that jssm gets, named so as to meet no regressor.
_ID, _STEP, _Y = "jssm series", "jssm step", "jssm value"


class Forecaster(BaseForecaster):
    """Forecast each instance and each column of `y` as a series of its own, all in one batch.

    Args:
        model: a model of one output, whose regressors are columns of `X`. Left out, `jssm.auto`
            weighs a pool, and takes all columns of `X`.
        period: the seasons for `jssm.auto`. Left out, they come from the dates.
        transform: as in `jssm.fit`, for a `model`.

    Attributes:
        status_: the status of each series, with a row for each instance.
        fit_: the `Fit` or `AutoFit`. Its series are in the order of that table's cells.

    Example:
        >>> import jssm
        >>> import pandas as pd
        >>> from jssm.sktime import Forecaster
        >>> y = pd.Series([1.0, 3, 2, 4, 5])
        >>> Forecaster(jssm.Level(0) + jssm.Noise()).fit(y).predict([1, 2]).round(2).to_dict()
        {5: 3.0, 6: 3.0}
    """

    _tags = {  # noqa: RUF012 (sktime's way)
        "authors": "jssm",
        "maintainers": "jssm",
        "y_inner_mtype": _TABLES,
        "X_inner_mtype": _TABLES,
        "requires-fh-in-fit": False,
        "capability:multivariate": True,
        "capability:missing_values": True,
        "capability:update": True,
        "capability:pred_int": True,
        "capability:insample": False,
        "capability:pred_int:insample": False,
    }

    def __init__(
        self,
        model: Model | None = None,
        period: automatic.Periods = None,
        transform: str | float | None = None,
    ) -> None:
        self.model, self.period, self.transform = model, period, transform
        super().__init__()

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return the settings that sktime's `check_estimator` tries."""
        return [{"model": jssm.Level() + jssm.Noise()}, {"model": jssm.Level()}]

    def _fit(self, y: Table, X: Table | None, fh: ForecastingHorizon | None) -> Self:
        self._check_arguments()
        self._columns, self._index_names, self._origin = y.columns, y.index.names, self.cutoff
        self._instances, self._regressors = _instances(y.index).unique(), []
        if self.model is not None:
            self._regressors = list(self.model.traits.regressors)
        elif X is not None:
            self._regressors = list(map(str, X.columns))
        self._period = self.period
        if self.model is None and self.period is None:
            dates = pd.DataFrame({"ds": _times(y.index).unique(), "y": 0.0})
            calendar = automatic.read(dates, None, Extras(), None, Roles())
            self._period = automatic.seasons(None, calendar).periods or 1
        self._rows = self._long(y, X)
        return self._estimate()

    def _check_arguments(self) -> None:
        if self.model is None:
            if self.transform is not None:
                raise ValueError("transform needs a model: the automatic pool sets its own.")
        elif not isinstance(self.model, Model) or self.model.traits.outputs > 1:
            raise TypeError(f"model must be a model of one output, or None; got {self.model!r}.")
        elif self.period is not None:
            raise ValueError("period is for use without a model. Add a Seasonal to the model.")
        elif any(map(is_from_dates, self.model.traits.regressors)):
            raise ValueError("Here an Intervention takes its step, counted from 1, and no date.")

    @property
    def status_(self) -> Table:
        """The status of each series."""
        cells = self.fit_.status.reshape(len(self._instances), -1)
        return pd.DataFrame(cells, self._instances, self._columns)

    def _estimate(self) -> Self:
        roles: dict[str, Any] = {"id_col": _ID, "time_col": _STEP, "target_col": _Y, "freq": 1}
        self.fit_: jssm.Fit | jssm.AutoFit = (
            jssm.auto(self._rows, self._period, exog=self._regressors or None, **roles)
            if self.model is None
            else jssm.fit(self.model, self._rows, transform=self.transform, **roles)
        )
        return self

    def _update(self, y: Table, X: Table | None = None, update_params: bool = True) -> Self:
        self._instances = self._instances.append(_instances(y.index)).unique()
        new, old = self._long(y, X), self._rows
        # sktime moves the cutoff back if the new data end early, and a fit cannot unsee its data.
        kept = ~(old[_STEP] > old[_ID].map(new.groupby(_ID)[_STEP].max()))
        rows = pd.concat([old[kept], new]).drop_duplicates([_ID, _STEP], keep="last")
        self._rows = rows.sort_values([_ID, _STEP], ignore_index=True)
        if update_params or not kept.all():
            return self._estimate()
        self.fit_ = self.fit_.update(new)
        return self

    def _long(self, y: Table, X: Table | None) -> Table:
        """Return a row for each value, whose series and steps are whole numbers."""
        codes, times = _times(y.index).factorize()
        steps = self._steps(ForecastingHorizon(times, is_relative=False), self._origin)[codes]
        first = self._instances.get_indexer(_instances(y.index)) * y.shape[1]
        rows = self._regressors_at(y.index, X).assign(**{_STEP: steps})
        each = (
            rows.assign(**{_ID: first + i, _Y: y.iloc[:, i].to_numpy(float)})
            for i in range(y.shape[1])
        )
        return pd.concat(each).sort_values([_ID, _STEP], ignore_index=True)

    @staticmethod
    def _steps(fh: ForecastingHorizon, cutoff: Any) -> np.ndarray:
        return fh.to_relative(cutoff).to_numpy()

    def _regressors_at(self, index: Any, X: Table | None) -> Table:
        if not self._regressors:
            return pd.DataFrame(index=range(len(index)))
        X = pd.DataFrame() if X is None else X.rename(columns=str)
        if lacking := [name for name in self._regressors if name not in X]:
            raise ValueError(f"X must hold the regressors {lacking}.")
        rows = index if X.index.nlevels > 1 else _times(index)
        return X[self._regressors].reindex(rows).reset_index(drop=True)

    def _forecast(
        self,
        fh: ForecastingHorizon,
        X: Table | None,
        parts: Callable[[Gaussian], Sequence[np.ndarray]],
        columns: Any,
    ) -> Table:
        """Return some parts of each series' forecast. A relative `fh` counts from its own end."""
        width = len(self._columns)
        ends = self._rows.groupby(_ID)[_STEP].max().to_numpy()[::width, None]
        wanted = self._steps(fh, self._origin)
        ahead = np.broadcast_to(wanted if fh.is_relative else wanted - ends, (len(ends), len(fh)))
        if ahead.min() < 1:
            raise NotImplementedError("Forecaster predicts only steps after each series' end.")
        future = None
        if self._regressors:
            steps = ends + 1 + np.arange(ahead.max())
            rows = self._regressors_at(self._index(steps), X)
            if self.model is None or self.model.components:
                # A step's regressors then affect that step alone, so X may skip unwanted ones.
                unwanted = ~(steps[..., None] == (ends + ahead)[:, None]).any(2).ravel()
                rows[unwanted] = rows.bfill().ffill()[unwanted]
            first = width * np.arange(len(ends)).repeat(steps.shape[1])
            future = pd.concat(
                rows.assign(**{_ID: first + i, _STEP: steps.ravel()}) for i in range(width)
            )
        found = np.stack(parts(self.fit_.forecast(int(ahead.max()), exog=future)), -1)
        found = found.reshape(len(ends), width, *found.shape[1:]).swapaxes(1, 2)
        found = found[np.arange(len(ends))[:, None], ahead - 1]
        return pd.DataFrame(found.reshape(ahead.size, -1), self._index(ends + ahead), columns)

    def _index(self, steps: np.ndarray) -> Any:
        """Return the index of `(instances, steps)`."""
        distinct, codes = np.unique(steps.ravel(), return_inverse=True)
        times = ForecastingHorizon(distinct, is_relative=True).to_absolute_index(self._origin)
        if len(self._index_names) == 1:
            return times.rename(self._index_names[0])
        owners = self._instances.repeat(steps.shape[1])
        levels = [owners.get_level_values(i) for i in range(owners.nlevels)]
        return pd.MultiIndex.from_arrays([*levels, times[codes]], names=self._index_names)

    def _predict(self, fh: ForecastingHorizon, X: Table | None) -> Table:
        return self._forecast(fh, X, lambda x: [x.mean], self._columns)

    def _predict_var(
        self, fh: ForecastingHorizon, X: Table | None = None, cov: bool = False
    ) -> Table:
        return self._forecast(fh, X, lambda x: [x.std**2], self._get_columns("predict_var"))

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: Table | None, alpha: Sequence[float]
    ) -> Table:
        def quantiles(x: Gaussian) -> list[np.ndarray]:
            return [
                x.median if a == 0.5 else x.interval(abs(2 * a - 1))[int(a > 0.5)] for a in alpha
            ]

        return self._forecast(fh, X, quantiles, self._get_columns("predict_quantiles", alpha=alpha))


def _times(index: Any) -> Any:
    return index.get_level_values(-1)


def _instances(index: Any) -> Any:
    return index.droplevel(-1) if index.nlevels > 1 else pd.Index(np.zeros(len(index), int))
