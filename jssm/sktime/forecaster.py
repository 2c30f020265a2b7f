"""The forecaster."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

import jssm
from jssm.data.notes import note
from jssm.data.tables.date_regressors import is_from_dates
from jssm.distributions.distribution import Distribution
from jssm.errors import InputError, InputTypeError
from jssm.forecasting.periods import Periods
from jssm.models.model import Model
from jssm.sktime.timeline import Timeline
from jssm.typing import Table

_TABLES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]
# The columns of the long table that jssm gets, named so as to meet no regressor.
_ID, _TIME, _Y = "jssm series", "jssm time", "jssm value"

# What is wanted of a distribution, such as its mean or some quantiles.
_Parts = Callable[[Distribution], Sequence[np.ndarray]]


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
        "capability:insample": True,
        "capability:pred_int:insample": True,
    }

    def __init__(
        self,
        model: Model | None = None,
        period: Periods = None,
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
        self._columns, self._column_names = y.columns, super()._get_varnames()
        self._index_names, self._instances = y.index.names, _instances(y.index).unique()
        self._timeline = Timeline.of(y.index)
        given = [] if X is None else list(map(str, X.columns))
        self._regressors = given
        if self.model is not None:
            self._regressors = [x for x in self.model.traits.regressors if not is_from_dates(x)]
        if unused := [name for name in given if name not in self._regressors]:
            note(f"The columns {unused} of X are not used, since the model does not name them.")
        self._rows = self._long(y, X)
        self._cutoffs = self._rows.groupby(_ID)[_TIME].max()
        self.fit_ = self._carried = self._estimate(self._rows)
        return self

    def _get_varnames(self) -> list[Any]:
        """Keep the order of `fit`, where sktime would take that of the latest update."""
        return self._column_names

    def _check_arguments(self) -> None:
        if self.model is None:
            if self.transform is not None:
                raise InputError("transform needs a model: the automatic pool sets its own.")
        elif not isinstance(self.model, Model) or self.model.traits.outputs > 1:
            raise InputTypeError(
                f"model must be a model of one output, or None; got {self.model!r}."
            )
        elif self.period is not None:
            raise InputError("period is for use without a model. Add a Seasonal to the model.")

    @property
    def status_(self) -> Table:
        """The status of each series."""
        cells = self.fit_.status.reshape(len(self._instances), -1)
        return pd.DataFrame(cells, self._instances, self._columns)

    def _estimate(self, rows: Table, **options: Any) -> jssm.Fit | jssm.AutoFit:
        options |= {"id_col": _ID, "time_col": _TIME, "target_col": _Y, "freq": self._timeline.freq}
        fit: jssm.Fit | jssm.AutoFit = (
            jssm.auto(rows, self.period, exog=self._regressors or None, **options)
            if self.model is None
            else jssm.fit(self.model, rows, transform=self.transform, **options)
        )
        if not fit.history.labels.calendar.even:
            raise InputError(
                "The dates of y lie on no regular grid, so a horizon has no steps. Resample y, or "
                "use jssm.fit, which takes uneven times."
            )
        return fit

    def _update(self, y: Table, X: Table | None = None, update_params: bool = True) -> Self:
        y = self._as_in_fit(y)
        instances = self._instances.append(_instances(y.index)).unique()
        new = self._long(y, X, instances)
        # As in `Fit.update`, a later value replaces an earlier one, and a missing one does not.
        rows = pd.concat([self._rows, new]).groupby([_ID, _TIME], as_index=False).last()
        # sktime moves the cutoff to the end of the new data, even if that is a move back.
        cutoffs = new.groupby(_ID)[_TIME].max().combine_first(self._cutoffs)
        seen = rows[rows[_TIME] <= cutoffs[rows[_ID]].set_axis(rows.index)]
        if update_params:
            self.fit_ = self._carried = self._estimate(seen)
        else:
            self.fit_ = self._carried = self._carried.update(rows if self._is_behind else new)
            if len(seen) < len(rows):  # A fit cannot unsee its data, so this is another one.
                held = {"fixed": self.fit_.params} if isinstance(self.fit_, jssm.Fit) else {}
                self.fit_ = self._estimate(seen, **held)
        self._instances, self._rows, self._cutoffs = instances, rows, cutoffs
        return self

    @property
    def _is_behind(self) -> bool:
        """Whether some series has known values after its cutoff."""
        return bool((self._rows.groupby(_ID)[_TIME].max() > self._cutoffs).any())

    def _as_in_fit(self, y: Table) -> Table:
        """Return later values with their columns and levels in the order of `fit`."""
        if y.index.nlevels != len(self._index_names):
            raise InputError(
                f"The index of y must have the levels {list(self._index_names)}, as in fit, but "
                f"has {list(y.index.names)}."
            )
        y = _with_levels(y, self._index_names)
        if len(self._columns) == len(y.columns) == 1:  # A Series need not keep its name.
            return y
        if set(y.columns) != set(self._columns):
            raise InputError(
                f"y must have the columns {list(self._columns)}, as in fit, but has "
                f"{list(y.columns)}. Give NaN for values that are missing."
            )
        return y[self._columns]

    def _long(self, y: Table, X: Table | None, instances: Table | None = None) -> Table:
        """Return a row for each value. The series are numbered by instance, then by column."""
        instances = self._instances if instances is None else instances
        first = instances.get_indexer(_instances(y.index)) * y.shape[1]
        times = self._timeline.column(_times(y.index))
        if times.hasnans:
            raise InputError(
                f"The time {_times(y.index)[times.isna()][0]} of y is not a date of the kind that "
                "was fitted."
            )
        rows = self._regressors_at(y.index, X).assign(**{_TIME: times})
        each = (
            rows.assign(**{_ID: first + i, _Y: y.iloc[:, i].to_numpy(float, na_value=np.nan)})
            for i in range(y.shape[1])
        )
        return pd.concat(each).sort_values([_ID, _TIME], ignore_index=True)

    def _regressors_at(self, index: Table, X: Table | None) -> Table:
        """Return a row of regressors for each entry of an index; NaN where `X` has none."""
        if not self._regressors:
            return pd.DataFrame(index=range(len(index)))
        X = pd.DataFrame() if X is None else X.rename(columns=str)
        if lacking := [name for name in self._regressors if name not in X]:
            raise InputError(f"X must hold the regressors {lacking}.")
        X = _with_levels(X[self._regressors], index.names)
        return X.reindex(index if X.index.nlevels > 1 else _times(index)).reset_index(drop=True)

    def _forecast(
        self, fh: ForecastingHorizon, X: Table | None, parts: _Parts, columns: Any
    ) -> Table:
        """Return some parts of each series' predictions, as a row for each instance and time."""
        owners = np.arange(len(self._instances)).repeat(len(fh))
        steps, times = self._horizon(fh, owners)
        series = len(self._columns) * owners[:, None] + np.arange(len(self._columns))
        ahead = steps - self._lengths[owners]  # 0 is the first step after the data
        found = np.full((*series.shape, len(columns) // len(self._columns)), np.nan)
        if (later := ahead >= 0).any():
            future = self._future(X, owners[later], ahead[later])
            forecast = self.fit_.forecast(int(ahead.max()) + 1, exog=future)
            found[later] = np.stack(parts(forecast), -1)[series[later], ahead[later, None]]
        if not later.all():
            if not isinstance(self.fit_, jssm.Fit):
                raise NotImplementedError(
                    "In-sample predictions need a model. Without one, fh must lie after the data."
                )
            past = ~later & (steps >= 0)
            found[past] = np.stack(parts(self.fit_.fitted()), -1)[series[past], steps[past, None]]
        return pd.DataFrame(found.reshape(len(owners), -1), self._index(owners, times), columns)

    @property
    def _lengths(self) -> np.ndarray:
        """The steps of each instance, up to its cutoff."""
        return self.fit_.history.lengths[:: len(self._columns)]

    def _times_at(self, owners: np.ndarray, steps: np.ndarray) -> Table:
        return self._timeline.at(self.fit_.history.labels, len(self._columns) * owners, steps)

    def _horizon(self, fh: ForecastingHorizon, owners: np.ndarray) -> tuple[np.ndarray, Table]:
        """Return the step, counted from 0, and the time of `fh` in each instance in turn."""
        timeline, last = self._timeline, self._lengths[owners] - 1
        wanted = fh.to_pandas()[np.resize(np.arange(len(fh)), len(owners))]
        ends = self._times_at(owners, last)
        if fh.is_relative and wanted.dtype.kind in "iu":
            steps = last + wanted.to_numpy()
            times = self._times_at(owners, steps)
            # sktime counts whole numbers on by one, whatever their step was.
            return steps, times.where(wanted < 1, ends + wanted) if timeline.is_integer else times
        times = ends + wanted if fh.is_relative else timeline.normalised(wanted)
        found = timeline.steps(self.fit_.history.labels, len(self._columns) * owners, times)
        if not (between := np.isnan(found)).any():
            return found.astype(int), times
        if timeline.is_integer:  # These are then times that sktime counted so.
            return last + (times - ends).to_numpy(), times
        raise InputError(
            f"fh holds {times[between][0]}, which lies between the steps of y: those are "
            f"{self.fit_.history.labels.calendar}, up to {ends[between][0]}."
        )

    def _future(self, X: Table | None, owners: np.ndarray, ahead: np.ndarray) -> Table | None:
        """Return the regressors of all steps up to those that are wanted of some instances."""
        if not self._regressors:
            return None
        shape = len(self._instances), ahead.max() + 1
        owner, step = np.indices(shape).reshape(2, -1)
        grid = self._times_at(owner, self._lengths[owner] + step)
        rows = self._regressors_at(self._index(owner, grid), X)
        if self._timeline.is_integer and self._timeline.freq != 1:
            # If X has a row between the data's steps, it follows sktime's count by one.
            by_one = self._times_at(owner, self._lengths[owner] - 1) + step + 1
            counted = self._regressors_at(self._index(owner, by_one), X)
            if counted[~by_one.isin(grid)].notna().any(axis=None):
                rows = counted
        # Steps after an instance's last wanted one need no regressors. Nor do those before it, in
        # a sum of components, where a step's regressors affect that step alone.
        needed = np.zeros(shape, bool)
        needed[owners, ahead] = True
        if self.model is not None and not self.model.components:
            needed = np.logical_or.accumulate(needed[:, ::-1], axis=1)[:, ::-1]
        if (lacking := needed.ravel() & rows.isna().any(axis=1)).sum() == needed.sum():
            where = self._index(owner, grid)[lacking][0]
            raise InputError(f"X must hold the regressors for fh, but has none at {where}.")
        rows = rows.where(pd.Series(needed.ravel()), rows.bfill().ffill(), axis=0)
        rows[_TIME], width = self._timeline.column(grid), len(self._columns)
        return pd.concat(rows.assign(**{_ID: width * owner + i}) for i in range(width))

    def _index(self, owners: np.ndarray, times: Table) -> Table:
        """Return the index of some instances, given by number, at some times."""
        if len(self._index_names) == 1:
            return times.rename(self._index_names[0])
        instances = self._instances[owners]
        levels = [instances.get_level_values(i) for i in range(instances.nlevels)]
        return pd.MultiIndex.from_arrays([*levels, times], names=self._index_names)

    def _predict(self, fh: ForecastingHorizon, X: Table | None) -> Table:
        return self._forecast(fh, X, lambda x: [x.mean], self._columns)

    def _predict_var(
        self, fh: ForecastingHorizon, X: Table | None = None, cov: bool = False
    ) -> Table:
        return self._forecast(fh, X, lambda x: [x.std**2], self._get_columns("predict_var"))

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: Table | None, alpha: Sequence[float]
    ) -> Table:
        def quantiles(x: Distribution) -> list[np.ndarray]:
            return [
                x.median if a == 0.5 else x.interval(abs(2 * a - 1))[int(a > 0.5)] for a in alpha
            ]

        return self._forecast(fh, X, quantiles, self._get_columns("predict_quantiles", alpha=alpha))


def _times(index: Table) -> Table:
    return index.get_level_values(-1)


def _instances(index: Table) -> Table:
    return index.droplevel(-1) if index.nlevels > 1 else pd.Index(np.zeros(len(index), int))


def _with_levels(table: Table, names: Sequence[Any]) -> Table:
    """Return a table with the levels of its index in this order, if it has just these names."""
    named = len(set(names)) == len(names) > 1 and set(table.index.names) == set(names)
    return table.reorder_levels(list(names)) if named else table
