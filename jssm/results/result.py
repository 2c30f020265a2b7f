"""`Result`: the interface that `Fit` and `AutoFit` share."""

from __future__ import annotations

import abc
import os
from concurrent.futures import Executor
from typing import Any, Generic, Self, TypeVar

import numpy as np

from jssm import checks
from jssm.batch.job import Settings
from jssm.data import rereading
from jssm.data.dataset import Dataset
from jssm.data.history import Changes, History
from jssm.data.reading import Extras
from jssm.data.rereading import Reread
from jssm.data.updates.new_rows import NewRows
from jssm.distributions.distribution import Distribution, Scored
from jssm.errors import InputError
from jssm.results import explanations, storage, tables
from jssm.results.explanations import Baseline
from jssm.results.monitoring import new_values, past_events
from jssm.results.monitoring.past_events import Events
from jssm.results.totals import adding
from jssm.results.totals.joint_forecast import JointForecast
from jssm.typing import ArrayLike, PyTree, Regressors, Seed, Table

_Forecast = TypeVar("_Forecast", bound=Distribution, covariant=True)


class Result(abc.ABC, Generic[_Forecast]):
    """What was fitted to each of many series: a `Fit` or an `AutoFit`. It is immutable.

    Results are NumPy arrays with the series on the first axis; a single series has no such axis.
    Those through time are `(series, time)`, with NaN after a series' end and a last axis for
    several outputs.
    """

    history: History
    _relative_memory = 1  # that a value of the past takes while it is predicted

    @property
    def ids(self) -> np.ndarray:
        """Each series' id in the table that was fitted; or its number, from 0."""
        return self._drop_series_axis(self.history.ids)

    @property
    def lengths(self) -> np.ndarray:
        """The number of steps in each series."""
        return self._drop_series_axis(self.history.lengths)

    @property
    @abc.abstractmethod
    def status(self) -> np.ndarray:
        """How each series' fit ended, as a word such as "converged"."""

    @property
    @abc.abstractmethod
    def reason(self) -> np.ndarray:
        """A sentence on each status."""

    @property
    @abc.abstractmethod
    def converged(self) -> np.ndarray:
        """Whether each series' estimates are at a maximum."""

    @property
    @abc.abstractmethod
    def failed(self) -> np.ndarray:
        """Whether the series has no estimates, so that its results are NaN."""

    @property
    @abc.abstractmethod
    def backend(self) -> str:
        """What ran the estimation: "native" or "scan". See `jssm.backend`."""

    def select(self, series: object) -> Self:
        """Return the fit of the one series that has this id, or this number if there are none."""
        return self.take(self.history.find(series), single=True)

    def take(self, rows: np.ndarray, *, single: bool = False) -> Self:
        """Return the fit of the series at these positions. `single` drops the axis of one."""
        count = len(self.history)
        try:
            rows = np.atleast_1d(np.arange(count)[rows])
        except IndexError:
            raise IndexError(
                f"rows must be positions among the {count:,} series, or a mask of them; got "
                f"{rows!r:.60}. select() takes an id."
            ) from None
        if single and len(rows) > 1:
            raise InputError(f"single is for one series, but rows picks {len(rows):,}.")
        if len(rows) == 0:
            raise InputError("rows picks no series, and a fit needs one at least.")
        return self._subset(rows, single)

    def forecast(
        self,
        steps: int | None = None,
        *,
        exog: Regressors | None = None,
        times: ArrayLike | None = None,
        relative_var: ArrayLike | None = None,
        parameter_error: bool = False,
        executor: Executor | None = None,
    ) -> _Forecast:
        """Forecast each series from its own end.

        Args:
            steps: how far. It may be left out if `times` is given.
            exog: the regressors' future values by name, shared or for each series. After the fit
                of a table, a table of ids, times and regressors; it also gives uneven times.
            times: when to forecast, if the data had `times`; none may lie before the data's end.
            relative_var: the future factors on the noise's variance, if the data had any; 1 if
                left out.
            parameter_error: widen the distribution by what the estimates' errors do to its mean.
                Otherwise the parameters count as known, unless they were sampled. An `AutoFit`
                refuses it.
            executor: as in `jssm.fit`. A fit does not keep the one that made it.

        Returns:
            A `Distribution` in the data's units: `mean`, `median` and `std` of shape
            `(series, steps)`, `interval(level)` and `quantile(probability)`. They are NaN for a
            series that could not be fitted.
        """
        future = self.history.future(steps, self._extras(exog, times, relative_var))
        return self._forecast(future, parameter_error, executor)

    def sample_paths(
        self,
        steps: int | None = None,
        paths: int = 100,
        *,
        seed: Seed = 0,
        exog: Regressors | None = None,
        times: ArrayLike | None = None,
        relative_var: ArrayLike | None = None,
        executor: Executor | None = None,
    ) -> np.ndarray:
        """Draw whole future paths, as `(series, paths, steps)`. Arguments are as in `forecast`.

        `seed` is a whole number or a JAX key.
        """
        future = self.history.future(steps, self._extras(exog, times, relative_var))
        return self._sample_paths(future, checks.whole_number("paths", paths, 1), seed, executor)

    def update(
        self,
        y: ArrayLike | Table,
        *,
        exog: Regressors | None = None,
        times: ArrayLike | None = None,
        relative_var: ArrayLike | None = None,
    ) -> Self:
        """Return the fit carried on through new observations, with the same parameters.

        `y` holds the new steps in a form that `jssm.fit` takes, or one new value for each series.
        After the fit of a table, it may be a table whose rows follow or revise the past, for any
        of the series or for new ones. A new series is fitted, as is one that had no estimate.
        The first update filters the past once; later ones and their forecasts do not filter it.

        An `AutoFit` also keeps its weights, and cleans new values as `auto` would. It weighs its
        pool anew for a series that is new or revised, that was too short or too plain, whose models
        cannot take its new values, or whose last values are now cleaned in another way.
        """
        return self._updated(self.history.new_rows(y, self._extras(exog, times, relative_var)))

    def refit(
        self,
        y: ArrayLike | Table | None = None,
        *,
        exog: Regressors | None = None,
        times: ArrayLike | None = None,
        relative_var: ArrayLike | None = None,
        progress: bool | None = None,
        executor: Executor | None = None,
        **options: Any,
    ) -> Self:
        """Return a new fit of the same kind, whose searches start from these estimates.

        Args:
            y: all the data, and not only the new rows. A table is read as the first one was, and
                its series are matched by id. New ones are fitted afresh, and a warning names any
                that are absent. Arrays are matched by position. Left out, it is the data that the
                fit holds, with every update.
            exog, times, relative_var, progress, executor: as in `jssm.fit`.
            **options: options of the method, as in `jssm.fit`. What was fixed, pooled, shrunk or
                under a prior stays so, unless it is given here. An `AutoFit` takes none.
        """
        extras = self._extras(exog, times, relative_var)
        if y is None and any(extra is not None for extra in extras):
            raise InputError("exog, times and relative_var go with y. Give all the data.")
        data = None if y is None else rereading.reread(self.history, y, extras)
        return self._refitted(data, Settings(progress=progress).with_executor(executor), options)

    @abc.abstractmethod
    def fitted(self) -> Distribution:
        """Return each observation's prediction from those before it, in the data's units."""

    @abc.abstractmethod
    def residuals(self, *, standardised: bool = False) -> np.ndarray:
        """Return the errors of the one-step predictions; NaN where either side is missing."""

    @abc.abstractmethod
    def impute(self) -> Distribution:
        """Return the series with missing values filled in. An observed value has `std` zero."""

    @abc.abstractmethod
    def summary(self) -> str:
        """Return what was fitted and how well, as text."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data, to one file that `jssm.load` reads. It holds no code."""
        storage.write(path, self._saved_content())

    # A method can also be a function in a file of its own, which takes the result as `self`. One
    # line here then gives it to every kind of result.
    forecast_table = tables.forecast_table
    fitted_table = tables.fitted_table
    params_table = tables.params_table
    explain = explanations.explain
    total = adding.total
    total_table = adding.total_table
    update_table = new_values.update_table
    events_table = past_events.events_table

    def _drop_series_axis(self, values: np.ndarray) -> np.ndarray:
        return values[0] if self.history.single else values

    def _extras(
        self, exog: Regressors | None, times: ArrayLike | None, relative_var: ArrayLike | None
    ) -> Extras:
        """Return what goes with later steps. A subclass may refuse some of it."""
        return Extras(exog, times, relative_var)

    @property
    def _has_lasting_regressors(self) -> bool:
        """Whether a regressor may act on later steps too, so that a gap in it is not harmless."""
        return False

    @abc.abstractmethod
    def _subset(self, rows: np.ndarray, single: bool) -> Self:
        """Return the result for the series at some positions, which have been checked."""

    @abc.abstractmethod
    def _forecast(
        self, steps: Dataset, parameter_error: bool, executor: Executor | None
    ) -> _Forecast:
        """Return the forecast of some future steps, and warn if it explodes."""

    @abc.abstractmethod
    def _sample_paths(
        self, steps: Dataset, count: int, seed: Seed, executor: Executor | None
    ) -> np.ndarray:
        """Return so many paths through some future steps."""

    @abc.abstractmethod
    def _joint(self, steps: Dataset, executor: Executor | None) -> JointForecast:
        """Return what totals need to know of some future steps, beyond each one's distribution."""

    @abc.abstractmethod
    def _explained(
        self, steps: Dataset, baseline: Baseline, executor: Executor | None
    ) -> dict[str, np.ndarray]:
        """Return the "forecast" and then its parts, each `(series, steps, outputs)`."""

    @abc.abstractmethod
    def _updated(self, new: NewRows) -> Self:
        """Return the result after some rows, which are in the data's units."""

    @abc.abstractmethod
    def _refitted(self, data: Reread | None, settings: Settings, options: dict[str, Any]) -> Self:
        """Return the result of other data, or of those that it holds. Its precision stays."""

    @abc.abstractmethod
    def _latest_changes(self) -> Changes | None:
        """Return what the latest update did, or None if this is not the result of one."""

    @abc.abstractmethod
    def _predicted_at(self, series: np.ndarray, steps: np.ndarray) -> Scored:
        """Return what was expected of some series at some of their steps, `(series, count)`."""

    @abc.abstractmethod
    def _events(self, series: np.ndarray, threshold: float) -> Events:
        """Return the past events of some series, which have similar lengths and have not failed."""

    @abc.abstractmethod
    def _observed(self) -> np.ndarray:
        """Return the data in their own units, shaped as `fitted().mean` is."""

    @abc.abstractmethod
    def _params_columns(self) -> dict[str, np.ndarray]:
        """Return the columns of `params_table`, with an entry for each series."""

    @abc.abstractmethod
    def _saved_content(self) -> dict[str, PyTree]:
        """Return the result as the plain data and arrays that a file holds."""
