"""`AutoFit`: the result of `auto` or `auto_arima`. Its methods call those of `auto_results`."""

from __future__ import annotations

import dataclasses
import functools
from concurrent.futures import Executor
from typing import Any

import numpy as np

from jssm.batch import devices
from jssm.batch.job import Settings
from jssm.data.dataset import Dataset
from jssm.data.history import Changes, History
from jssm.data.reading import Extras
from jssm.data.rereading import Reread
from jssm.data.updates.new_rows import NewRows
from jssm.distributions.combined import Combined
from jssm.distributions.distribution import Scored
from jssm.errors import InputError, InputTypeError
from jssm.forecasting import refusals
from jssm.forecasting.arima_search import selection
from jssm.forecasting.auto import pool_fitting
from jssm.forecasting.auto.cleaning.risks import Risks
from jssm.forecasting.auto.earlier_fits import EarlierFits
from jssm.forecasting.auto.pool import Pool
from jssm.forecasting.auto.seasons import Seasons
from jssm.forecasting.auto_results import events, explanation, future, past, records, text, updating
from jssm.forecasting.auto_results.combination import Combination
from jssm.forecasting.auto_results.future import AutoForecast
from jssm.forecasting.auto_results.joint import OfPool
from jssm.forecasting.auto_results.standing import Standing
from jssm.kalman.timeline import index_tree
from jssm.results.explanations import Baseline
from jssm.results.fit import Fit
from jssm.results.monitoring.past_events import Events
from jssm.results.result import Result
from jssm.results.totals.joint_forecast import JointForecast
from jssm.typing import ArrayLike, PyTree, Regressors, Seed


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AutoFit(Result[AutoForecast]):
    """A weighted pool of fitted models for each series. It is immutable.

    It forecasts, predicts its past, updates, saves and plots as a `Fit` does, by the weighted
    average of its models. `best` gives a `Fit` to look into.

    The models' errors on each series' own end set the width and the tails of its distribution.
    Spikes and outages that recur are part of it. Means, quantiles, intervals and `sample_paths` all
    describe that one distribution.

    A model whose forecast explodes, at the steps and regressors that are asked for, is set aside
    from there on, or is held within limits if no other is left. A warning is logged, and the
    forecast's `dropped` and `held` name the model and the step for each series.

    Example:
        >>> fit = jssm.auto([[1, 3, 2, 4, 6], [7, 7, 7]])
        >>> fit.status.tolist(), fit.best(0).model
        (['naive', 'constant'], Level())
        >>> fit.residuals()[0].round(2).tolist()
        [nan, 2.0, -1.0, 2.0, 2.0]
    """

    history: History  # the data as they were given; the members hold the cleaned, recent part
    _pool: Pool
    _seasons: Seasons
    _nonnegative: bool
    _changes: Changes | None = None
    _by_orders: bool = False  # whether it comes from `auto_arima`
    _earlier_risks: Risks | None = None  # of the series that it had before the latest update

    _relative_memory = OfPool.relative_memory

    @functools.cached_property
    def _standing(self) -> Standing:
        return Standing.of(self._pool)

    @property
    def _combination(self) -> Combination:
        pool, weights = self._pool, self._standing.weights()
        return Combination(
            self.history, pool.members, weights, self._nonnegative, pool.calibrations, self._seasons
        )

    @property
    def backend(self) -> str:
        """What ran the estimation: "native" or "scan". See `jssm.backend`."""
        members = self._pool.members
        return members[0].fit.backend if members else devices.backend()

    @property
    def status(self) -> np.ndarray:
        """The word "converged", or the name of the fallback that a series needed."""
        return self._drop_series_axis(self._standing.status.astype(object))

    @property
    def reason(self) -> np.ndarray:
        """A sentence on each status, and one on each model that was dropped."""
        return self._drop_series_axis(self._standing.reasons())

    @property
    def converged(self) -> np.ndarray:
        """Whether the forecast comes from fits that reached their maxima."""
        return self._drop_series_axis(self._standing.converged())

    @property
    def failed(self) -> np.ndarray:
        """Whether the series has no model, so that its forecast is NaN."""
        return self._drop_series_axis(self._standing.failed())

    @property
    def weights(self) -> dict[str, np.ndarray]:
        """The weight of each model in each series."""
        weights = self._standing.weights_by_name()
        return {name: self._drop_series_axis(x) for name, x in weights.items()}

    @property
    def chosen(self) -> np.ndarray:
        """The model of most weight in each series, as text."""
        return self._drop_series_axis(self._standing.chosen())

    @property
    def dropped(self) -> dict[str, np.ndarray]:
        """Each model that some series lost, and why: a status of `Fit`, "explodes", or else ""."""
        causes = self._standing.causes_by_name()
        return {name: self._drop_series_axis(x) for name, x in causes.items()}

    @property
    def periods(self) -> tuple[float, ...]:
        """The seasons that were looked for, in steps."""
        return self._seasons.periods

    def best(self, series: object = None) -> Fit:
        """Return the `Fit` of one series' chosen model; of the first series by default."""
        row = 0 if series is None else self.history.find(series)[0]
        weights = self._standing.weights()[:, row]
        if not weights.any():
            status = self._standing.status[row]
            raise InputError(f"The series has no model: its status is {status}.")
        return self._pool.members[weights.argmax()].alone(row)

    def fitted(self) -> Combined:
        """Return each observation's prediction from those before it, over the whole history.

        It is NaN until every model that has weight can predict, and before a series' launch.
        Spikes and outages count as their replacements in later predictions. Before a great shift,
        the predictions are at the level that the series had then. The weights, the parameters and
        the profiles of long seasons come from all the data, so the errors flatter the forecasts.
        """
        return past.predictions(self._combination)

    def residuals(self, *, standardised: bool = False) -> np.ndarray:
        """Return the data as they were given, less `fitted().mean`; NaN where either is missing.

        A `standardised` one is the normal quantile of the value's place in its predicted
        distribution.
        """
        predicted, y = self.fitted(), self._observed()
        if standardised:
            return np.where(predicted.std > 0, predicted.normal_scores(y), np.nan)
        return y - predicted.mean

    def impute(self) -> Combined:
        """Return the series with missing values filled in. An observed value has `std` zero.

        Every observed value stays as it was given, even if it is a spike.
        """
        return past.imputed(self._combination)

    def summary(self) -> str:
        """Return the models with their weights, the one-step errors and their tests, as text.

        A batch gets medians. A single series also gets the summary of its chosen model.
        """
        return text.full(self, self._standing, self._function_name)

    def __repr__(self) -> str:
        return text.brief(self._standing)

    @property
    def _function_name(self) -> str:
        return "auto_arima" if self._by_orders else "auto"

    def _pool_of(
        self,
        data: Dataset,
        settings: Settings | None = None,
        earlier: EarlierFits | None = None,
    ) -> Pool:
        """Fit some series as the others were fitted, and in their precision."""
        settings = settings or Settings()
        if members := self._pool.members:
            settings = settings._replace(dtype=members[0].fit.loglik.dtype)
        if self._by_orders:
            return selection.searched(data, int(min(self.periods, default=1)), settings, earlier)
        return pool_fitting.weighed(data, self._seasons, settings, earlier)

    # The rest is what `Result` asks of a subclass.

    def _extras(
        self, exog: Regressors | None, times: ArrayLike | None, relative_var: ArrayLike | None
    ) -> Extras:
        refusals.without_refused(self._function_name, {"relative_var": relative_var})
        return Extras(exog, times)

    def _subset(self, rows: np.ndarray, single: bool) -> AutoFit:
        history, pool = self.history.subset(rows, single), self._pool.subset(rows)
        return dataclasses.replace(
            self, history=history, _pool=pool, _changes=None, _earlier_risks=None
        )

    def _forecast(
        self, steps: Dataset, parameter_error: bool, executor: Executor | None
    ) -> AutoForecast:
        if parameter_error:
            raise InputTypeError(
                f"The result of {self._function_name} takes no parameter_error: its models were "
                "chosen on the same data, which their standard errors leave out. For one series' "
                "chosen model, use best(id).forecast(parameter_error=True)."
            )
        return future.forecast(self._combination, steps, _checked(executor))

    def _sample_paths(
        self, steps: Dataset, count: int, seed: Seed, executor: Executor | None
    ) -> np.ndarray:
        return future.paths(self._combination, steps, count, seed, _checked(executor))

    def _joint(self, steps: Dataset, executor: Executor | None) -> JointForecast:
        return OfPool(self._combination, steps, _checked(executor))

    def _explained(
        self, steps: Dataset, baseline: Baseline, executor: Executor | None
    ) -> dict[str, np.ndarray]:
        return explanation.columns(self._combination, steps, baseline, _checked(executor))

    def _updated(self, new: NewRows) -> AutoFit:
        history, pool, changes = updating.updated(
            self.history, self._pool, self._seasons, new, self._pool_of
        )
        risks = self._pool.calibrations.risks
        return dataclasses.replace(
            self, history=history, _pool=pool, _changes=changes, _earlier_risks=risks
        )

    def _refitted(
        self, data: Reread | None, settings: Settings, options: dict[str, Any]
    ) -> AutoFit:
        if unknown := list(refusals.without_refused(self._function_name, options)):
            raise InputTypeError(
                f"refit keeps what {self._function_name} was given, and takes no {unknown[0]}."
            )
        whole, numbers = data or Reread(self.history.whole, np.arange(len(self.history)))
        pool = self._pool_of(whole, settings, EarlierFits(self._pool.members, numbers))
        return AutoFit(
            History.of(whole), pool, self._seasons, self._nonnegative, _by_orders=self._by_orders
        )

    def _latest_changes(self) -> Changes | None:
        return self._changes

    def _predicted_at(self, series: np.ndarray, steps: np.ndarray) -> Scored:
        pool = self._combination.subset(series)
        if self._earlier_risks is not None:  # A new spike must not make itself expected.
            risks = index_tree(self._earlier_risks, series)
            pool = pool._replace(calibration=pool.calibration._replace(risks=risks))
        return past.predictions(pool, at=steps)

    def _events(self, series: np.ndarray, threshold: float) -> Events:
        return events.events(self._combination.subset(series), threshold)

    def _observed(self) -> np.ndarray:
        return self._drop_series_axis(self.history.whole.values())

    def _params_columns(self) -> dict[str, np.ndarray]:
        return {
            "status": self._standing.status.astype(object),
            "model": self._standing.chosen(),
            "weight": self._standing.weights().max(0, initial=0),
        }

    def _saved_content(self) -> dict[str, PyTree]:
        fields = self.history, self._pool, self._seasons, self._nonnegative, self._by_orders
        return records.describe(records.Saved(*fields, self._changes, self._earlier_risks))


def _checked(executor: Executor | None) -> Executor | None:
    """Refuse what is no executor, even if no series has a model to run on it."""
    return Settings().with_executor(executor).executor
