"""The forecaster, which hands sktime's tables to jssm as one long table.

sktime calls each member of a panel an instance. Each column of each instance is one of jssm's
series. They are numbered by instance and then by column: with two columns, instance 3 has the
series 6 and 7. An argument `instances` holds such numbers of instances, one for each time.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

import jssm
from jssm.data.tables.date_regressors import is_from_dates
from jssm.distributions.distribution import Distribution
from jssm.errors import InputError, InputTypeError
from jssm.forecasting.periods import Periods
from jssm.models.model import Model
from jssm.notes import note
from jssm.sktime import older_pickles
from jssm.sktime.indexes import instances_of, times_of, with_level_order
from jssm.sktime.timeline import Timeline

_TABLE_TYPES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]
# The columns of the long table. Their names are unlikely to be those of regressors.
_ID, _TIME, _Y = "jssm series", "jssm time", "jssm value"

# Gives what is wanted of a distribution, such as its mean or some quantiles.
_Statistics = Callable[[Distribution], Sequence[np.ndarray]]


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
        "y_inner_mtype": _TABLE_TYPES,
        "X_inner_mtype": _TABLE_TYPES,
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
        self.model = model
        self.period = period
        self.transform = transform
        super().__init__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if older_pickles.is_older(state):
            note("This forecaster was saved by an earlier jssm, and is fitted again to its data.")
            del self.__dict__["_origin"]
            self._fit(*older_pickles.data_of(state), fh=None)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return the settings that sktime's `check_estimator` tries."""
        return [{"model": jssm.Level() + jssm.Noise()}, {"model": jssm.Level()}]

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: ForecastingHorizon | None) -> Self:
        self._check_arguments()
        self._columns = y.columns
        self._column_names = super()._get_varnames()
        self._index_names = y.index.names
        self._instances = instances_of(y.index).unique()
        self._timeline = Timeline.of(y.index)
        self._regressors = self._regressor_names(X)
        self._rows = self._long_table(y, X, self._instances)
        self._cutoffs = _last_times(self._rows)
        self.fit_ = self._estimate(self._rows)
        # The next update carries on from this fit. It is `fit_`, unless a cutoff has moved back.
        self._carried = self.fit_
        return self

    def _regressor_names(self, X: pd.DataFrame | None) -> list[str]:
        """Return the columns of `X` to use: those that the model names, or else all."""
        given = [] if X is None else list(map(str, X.columns))
        if self.model is None:
            return given
        names = [name for name in self.model.traits.regressors if not is_from_dates(name)]
        if unused := [name for name in given if name not in names]:
            note(f"The columns {unused} of X are not used, since the model does not name them.")
        return names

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
    def status_(self) -> pd.DataFrame:
        """The status of each series."""
        cells = self.fit_.status.reshape(len(self._instances), -1)
        return pd.DataFrame(cells, self._instances, self._columns)

    def _estimate(self, rows: pd.DataFrame, **options: Any) -> jssm.Fit | jssm.AutoFit:
        options |= {"id_col": _ID, "time_col": _TIME, "target_col": _Y, "freq": self._timeline.freq}
        fit: jssm.Fit | jssm.AutoFit
        if self.model is None:
            fit = jssm.auto(rows, self.period, exog=self._regressors or None, **options)
        else:
            fit = jssm.fit(self.model, rows, transform=self.transform, **options)
        if not fit.history.labels.calendar.even:
            raise InputError(
                "The dates of y lie on no regular grid, so a horizon has no steps. Resample y, or "
                "use jssm.fit, which takes uneven times."
            )
        return fit

    def _update(
        self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> Self:
        y = self._arranged_as_in_fit(y)
        known_instances = self._instances.append(instances_of(y.index)).unique()
        new_rows = self._long_table(y, X, known_instances)
        # As in `Fit.update`, a later value replaces an earlier one, and a missing one does not.
        all_rows = pd.concat([self._rows, new_rows]).groupby([_ID, _TIME], as_index=False).last()
        # sktime moves the cutoff to the end of the new data, even if that is a move back.
        cutoffs = _last_times(new_rows).combine_first(self._cutoffs)
        cutoff_of_row = cutoffs[all_rows[_ID]].set_axis(all_rows.index)
        rows_to_cutoff = all_rows[all_rows[_TIME] <= cutoff_of_row]

        if update_params:
            self._carried = self._estimate(rows_to_cutoff)
            self.fit_ = self._carried
        else:
            # Rows after an earlier cutoff may never have reached the fit, so it gets them again.
            self._carried = self._carried.update(all_rows if self._is_behind else new_rows)
            self.fit_ = self._carried
            if len(rows_to_cutoff) < len(all_rows):
                self.fit_ = self._fit_to_fewer_rows(rows_to_cutoff)
        self._instances = known_instances
        self._rows = all_rows
        self._cutoffs = cutoffs
        return self

    def _fit_to_fewer_rows(self, rows: pd.DataFrame) -> jssm.Fit | jssm.AutoFit:
        """Fit anew, since a fit cannot drop data. A model keeps its parameters; a pool cannot."""
        if isinstance(self._carried, jssm.Fit):
            return self._estimate(rows, fixed=self._carried.params)
        return self._estimate(rows)

    @property
    def _is_behind(self) -> bool:
        """Whether the cutoff of some series lies before its last known value."""
        return bool((_last_times(self._rows) > self._cutoffs).any())

    def _arranged_as_in_fit(self, y: pd.DataFrame) -> pd.DataFrame:
        """Return later values with their columns and levels in the order of `fit`."""
        if y.index.nlevels != len(self._index_names):
            raise InputError(
                f"The index of y must have the levels {list(self._index_names)}, as in fit, but "
                f"has {list(y.index.names)}."
            )
        y = with_level_order(y, self._index_names)
        if len(self._columns) == len(y.columns) == 1:  # A Series need not keep its name.
            return y
        if set(y.columns) != set(self._columns):
            raise InputError(
                f"y must have the columns {list(self._columns)}, as in fit, but has "
                f"{list(y.columns)}. Give NaN for values that are missing."
            )
        return y[self._columns]

    def _long_table(
        self, y: pd.DataFrame, X: pd.DataFrame | None, known_instances: pd.Index
    ) -> pd.DataFrame:
        """Return a row for each value of `y`, with its series, its time and its regressors."""
        given_times = times_of(y.index)
        times = self._timeline.to_jssm(given_times)
        if times.hasnans:
            raise InputError(
                f"The time {given_times[times.isna()][0]} of y is not a date of the kind that "
                "was fitted."
            )
        shared = self._regressors_at(y.index, X).assign(**{_TIME: times})
        first_series = self._first_series(known_instances.get_indexer(instances_of(y.index)))
        tables = []
        for column in range(y.shape[1]):
            values = y.iloc[:, column].to_numpy(float, na_value=np.nan)
            tables.append(shared.assign(**{_ID: first_series + column, _Y: values}))
        return pd.concat(tables).sort_values([_ID, _TIME], ignore_index=True)

    def _regressors_at(self, index: pd.Index, X: pd.DataFrame | None) -> pd.DataFrame:
        """Return a row of regressors for each entry of an index; NaN where `X` has none."""
        if not self._regressors:
            return pd.DataFrame(index=range(len(index)))
        X = pd.DataFrame() if X is None else X.rename(columns=str)
        if lacking := [name for name in self._regressors if name not in X]:
            raise InputError(f"X must hold the regressors {lacking}.")
        X = with_level_order(X[self._regressors], index.names)
        if X.index.nlevels == 1:  # All instances share these regressors.
            index = times_of(index)
        return X.reindex(index).reset_index(drop=True)

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        return self._predictions(fh, X, lambda forecast: [forecast.mean], self._columns)

    def _predict_var(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None = None, cov: bool = False
    ) -> pd.DataFrame:
        columns = self._get_columns("predict_var")
        return self._predictions(fh, X, lambda forecast: [forecast.std**2], columns)

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: Sequence[float]
    ) -> pd.DataFrame:
        columns = self._get_columns("predict_quantiles", alpha=alpha)
        return self._predictions(fh, X, lambda forecast: list(forecast.quantile(alpha)), columns)

    def _predictions(
        self,
        fh: ForecastingHorizon,
        X: pd.DataFrame | None,
        statistics: _Statistics,
        columns: pd.Index,
    ) -> pd.DataFrame:
        """Return a row for each instance and time of `fh`, with the statistics of each column."""
        instances = np.arange(len(self._instances)).repeat(len(fh))
        steps, times = self._steps_and_times(fh, instances)
        ahead = steps - self._lengths[instances]  # 0 is the first step after the data.
        series = self._first_series(instances)[:, None] + np.arange(len(self._columns))
        statistic_count = len(columns) // len(self._columns)
        values = np.full((*series.shape, statistic_count), np.nan)

        in_future = ahead >= 0
        if in_future.any():
            exog = self._future_regressors(X, instances[in_future], ahead[in_future])
            forecast = self.fit_.forecast(int(ahead.max()) + 1, exog=exog)
            by_series_and_step = np.stack(statistics(forecast), axis=-1)
            values[in_future] = by_series_and_step[series[in_future], ahead[in_future, None]]
        if not in_future.all():
            if not isinstance(self.fit_, jssm.Fit):
                raise NotImplementedError(
                    "In-sample predictions need a model. Without one, fh must lie after the data."
                )
            in_sample = ~in_future & (steps >= 0)  # Times before the data stay NaN.
            by_series_and_step = np.stack(statistics(self.fit_.fitted()), axis=-1)
            values[in_sample] = by_series_and_step[series[in_sample], steps[in_sample, None]]
        index = self._index(instances, times)
        return pd.DataFrame(values.reshape(len(instances), -1), index, columns)

    def _steps_and_times(
        self, fh: ForecastingHorizon, instances: np.ndarray
    ) -> tuple[np.ndarray, pd.Index]:
        """Return the steps, counted from 0, and the times of `fh` in each instance in turn.

        sktime counts whole-number times on by one, whatever their step was. After the times 0, 2
        and 4, it calls the next step 5 and not 6. Both names are taken to mean that step.
        """
        timeline, labels = self._timeline, self.fit_.history.labels
        wanted = fh.to_pandas()[np.resize(np.arange(len(fh)), len(instances))]
        last_steps = self._lengths[instances] - 1
        last_times = self._times_at(instances, last_steps)

        if fh.is_relative and wanted.dtype.kind in "iu":  # numbers of steps
            steps = last_steps + wanted.to_numpy()
            times = self._times_at(instances, steps)
            if timeline.is_integer:
                in_sample = wanted < 1
                times = times.where(in_sample, last_times + wanted)
            return steps, times

        times = last_times + wanted if fh.is_relative else timeline.normalised(wanted)
        steps = timeline.steps_at(labels, self._first_series(instances), times)
        between_steps = np.isnan(steps)
        if not between_steps.any():
            return steps.astype(int), times
        if timeline.is_integer:  # sktime has counted these times on by one.
            return last_steps + (times - last_times).to_numpy(), times
        raise InputError(
            f"fh holds {times[between_steps][0]}, which lies between the steps of y: those are "
            f"{labels.calendar}, up to {last_times[between_steps][0]}."
        )

    def _future_regressors(
        self, X: pd.DataFrame | None, instances: np.ndarray, ahead: np.ndarray
    ) -> pd.DataFrame | None:
        """Return a long table of regressors for all series, up to the furthest step that is wanted.

        `X` need only hold those that the wanted steps, `ahead` in `instances`, depend on. The other
        rows are filled with their neighbours, and change no prediction that is returned.
        """
        if not self._regressors:
            return None
        is_needed = self._needs_regressors(instances, ahead)
        all_instances, all_ahead = np.indices(is_needed.shape).reshape(2, -1)
        is_needed = is_needed.ravel()
        times = self._times_at(all_instances, self._lengths[all_instances] + all_ahead)
        rows = self._regressors_ahead(X, all_instances, all_ahead, times)

        is_lacking = is_needed & rows.isna().any(axis=1)
        if is_lacking.sum() == is_needed.sum():  # `forecast` judges any lesser gaps.
            first = self._index(all_instances, times)[is_lacking][0]
            raise InputError(f"X must hold the regressors for fh, but has none at {first}.")
        rows = rows.where(pd.Series(is_needed), rows.bfill().ffill(), axis=0)
        rows[_TIME] = self._timeline.to_jssm(times)
        first_series = self._first_series(all_instances)
        return pd.concat(
            rows.assign(**{_ID: first_series + column}) for column in range(len(self._columns))
        )

    def _needs_regressors(self, instances: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        """Return a mask `(instances, steps ahead)` of the regressors that the wanted steps need."""
        is_wanted = np.zeros((len(self._instances), ahead.max() + 1), bool)
        is_wanted[instances, ahead] = True
        if self.model is None or self.model.components:
            return is_wanted  # In a sum of components, a step's regressors affect it alone.
        # In other models they may move the state, so all steps before a wanted one count too.
        return np.logical_or.accumulate(is_wanted[:, ::-1], axis=1)[:, ::-1]

    def _regressors_ahead(
        self, X: pd.DataFrame | None, instances: np.ndarray, ahead: np.ndarray, times: pd.Index
    ) -> pd.DataFrame:
        """Return the rows of `X` at some future `times`, or at sktime's names for those steps."""
        if self._timeline.is_integer and self._timeline.freq != 1:
            # If X has a row between the data's steps, it follows sktime's count by one.
            by_one = self._times_at(instances, self._lengths[instances] - 1) + ahead + 1
            rows = self._regressors_at(self._index(instances, by_one), X)
            between_steps = ~by_one.isin(times)
            if rows[between_steps].notna().any(axis=None):
                return rows
        return self._regressors_at(self._index(instances, times), X)

    @property
    def _lengths(self) -> np.ndarray:
        """The number of steps of each instance, up to its cutoff."""
        return self.fit_.history.lengths[:: len(self._columns)]

    def _first_series(self, instances: np.ndarray) -> np.ndarray:
        """Return the number of the series that is the first column of each instance."""
        return len(self._columns) * instances

    def _times_at(self, instances: np.ndarray, steps: np.ndarray) -> pd.Index:
        labels = self.fit_.history.labels
        return self._timeline.times_at(labels, self._first_series(instances), steps)

    def _index(self, instances: np.ndarray, times: pd.Index) -> pd.Index:
        """Return sktime's index of some instances at some times."""
        if len(self._index_names) == 1:
            return times.rename(self._index_names[0])
        names = self._instances[instances]
        levels = [names.get_level_values(level) for level in range(names.nlevels)]
        return pd.MultiIndex.from_arrays([*levels, times], names=self._index_names)


def _last_times(rows: pd.DataFrame) -> pd.Series:
    """Return the last time of each series in a long table."""
    return rows.groupby(_ID)[_TIME].max()
