"""`Fit`: the result of fitting a batch. Each method is a short call of a plain function."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np

from jssm import checks
from jssm.analysis import decomposition
from jssm.analysis.diagnostics import Diagnostics
from jssm.analysis.spectra import Spectra
from jssm.batch.padding import Values
from jssm.data.dataset import Dataset
from jssm.data.history import History
from jssm.data.labels import chosen_library
from jssm.data.reading import Extras
from jssm.distributions.distribution import Distribution
from jssm.distributions.gaussian import Gaussian
from jssm.distributions.transformed import BoxCox
from jssm.errors import InputError
from jssm.estimation.status import Status
from jssm.kalman.timeline import index_tree
from jssm.models.model import Model
from jssm.results import (
    events,
    explosions,
    future,
    inference,
    news,
    past,
    records,
    shocks,
    storage,
    tables,
    text,
    updating,
)
from jssm.results.events import Event
from jssm.results.fitted import Fitted
from jssm.results.news import News
from jssm.results.past import Oscillation
from jssm.typing import ArrayLike, PyTree, Regressors, Seed, Table, Tree


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model fitted to each of many series, as `jssm.fit` returns it. It is immutable.

    Results are NumPy arrays with the series on the first axis; a single series has no such axis.
    Those through time are `(series, time)`, with NaN after a series' end and a last axis for
    several outputs. Under a transform, forecasts, `fitted` and `impute` return to the data's units.

    Example:
        >>> fit = jssm.fit(jssm.Level() + jssm.Noise(), [[1, 3, 2, 4, 6, 5], [2.0]])
        >>> fit.status.tolist(), fit.forecast(3).mean.shape
        (['converged', 'too_short'], (2, 3))
    """

    _fitted: Fitted

    @property
    def model(self) -> Model:
        """The model, as it was given."""
        return self._fitted.model

    @property
    def history(self) -> History:
        """The data, after any transform. Its members are for jssm's own use, and may change."""
        return self._fitted.history

    @property
    def transform(self) -> BoxCox | None:
        """The Box-Cox transform, with its `power`, or None."""
        return self._fitted.transform

    @property
    def backend(self) -> str:
        """What ran the estimation: "native" or "scan". See `jssm.backend`."""
        return self._fitted.backend

    @property
    def ids(self) -> np.ndarray:
        """Each series' id in the table that was fitted; or its number, from 0."""
        return self._fitted.drop_series_axis(self.history.ids)

    @property
    def lengths(self) -> np.ndarray:
        """The number of steps in each series."""
        return self._fitted.drop_series_axis(self.history.lengths)

    @property
    def params(self) -> Values:
        """All parameters by name, in natural units; NaN where a series could not be fitted."""
        params = self._fitted.drop_series_axis(self._fitted.estimate.params)
        return {name: params[name] for name in self.model.parameters()}

    @property
    def loglik(self) -> np.ndarray:
        """The log-likelihood at `params`. Under a transform, it is that of the data as given."""
        return self._fitted.drop_series_axis(self._fitted.estimate.loglik)

    @property
    def converged(self) -> np.ndarray:
        """Whether the search reached a maximum."""
        return self._fitted.drop_series_axis(self._fitted.estimate.converged)

    @property
    def failed(self) -> np.ndarray:
        """Whether the series has no parameters, so that its results are NaN."""
        return self._fitted.drop_series_axis(self._fitted.estimate.failed)

    @property
    def iterations(self) -> np.ndarray:
        """The steps taken from the start that won."""
        return self._fitted.drop_series_axis(self._fitted.estimate.iterations)

    @property
    def status(self) -> np.ndarray:
        """How each fit ended, as a word such as "converged" or "too_short"."""
        return self._by_status([status.label for status in Status])

    @property
    def reason(self) -> np.ndarray:
        """A sentence on each status, with the remedy."""
        return self._by_status([status.reason for status in Status])

    def _by_status(self, texts: list[str]) -> np.ndarray:
        return self._fitted.drop_series_axis(np.array(texts, object)[self._fitted.estimate.status])

    def _from_method(self, method: str, name: str, value: Tree | None) -> Tree:
        if value is None:
            raise AttributeError(f"{name} comes only from a fit with method={method!r}.")
        return self._fitted.drop_series_axis(value)

    @property
    def trace(self) -> np.ndarray:
        """EM's log-likelihood at the start and after each step; the last value is repeated."""
        return self._from_method("em", "trace", self._fitted.estimate.trace)

    @property
    def draws(self) -> Values:
        """The sampler's draws of each free parameter, as `(series, chain, draw, ...)`."""
        return self._from_method("gibbs", "draws", self._fitted.estimate.draws)

    @property
    def rhat(self) -> Values:
        """The rank-normalised split R-hat of the draws."""
        return self._from_method("gibbs", "rhat", self._fitted.estimate.rhat)

    @property
    def ess(self) -> Values:
        """The bulk effective sample size of the draws."""
        return self._from_method("gibbs", "ess", self._fitted.estimate.ess)

    @property
    def effective_samples(self) -> np.ndarray:
        """The effective size of the importance sample, for a family with `samples`."""
        if self.model.family is None or not self.model.family.samples:
            raise AttributeError(
                "effective_samples needs a family with samples, as in Poisson(samples=200)."
            )
        return self._fitted.drop_series_axis(
            self._fitted.mapper.over_past(decomposition.effective_samples, timed=False)
        )

    def select(self, series: object) -> "Fit":
        """Return the fit of the one series that has this id, or this number if there are none."""
        return self.take(self.history.find(series), single=True)

    def take(self, rows: np.ndarray, *, single: bool = False) -> "Fit":
        """Return the fit of the series at these positions. `single` drops the axis of one."""
        count, problem = len(self.history), self._fitted.problem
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
        part = self._fitted.subset(rows, single)
        if problem.pooled or problem.shared:  # These series cannot speak for the pool's errors.
            part = dataclasses.replace(part, pool_errors=functools.partial(self._errors_of, rows))
        return Fit(part)

    def forecast(
        self,
        steps: int | None = None,
        *,
        exog: Regressors | None = None,
        times: ArrayLike | None = None,
        relative_var: ArrayLike | None = None,
        parameter_error: bool = False,
        executor: Executor | None = None,
    ) -> Distribution:
        """Forecast each series from its own end.

        Args:
            steps: how far. It may be left out if `times` is given.
            exog: the regressors' future values by name, shared or for each series. After the fit
                of a table, a table of ids, times and regressors; it also gives uneven times.
            times: when to forecast, if the data had `times`; none may lie before the data's end.
            relative_var: the future factors on the noise's variance; 1 if left out.
            parameter_error: widen the distribution by what the estimates' errors do to its mean.
                Otherwise the parameters count as known, unless they were sampled.
            executor: as in `jssm.fit`. A fit does not keep the one that made it.

        Returns:
            `mean`, `median` and `std` of shape `(series, steps)`, `interval(level)` and
            `quantile(probability)`. They are NaN for a series that could not be fitted.
        """
        ahead = self.history.future(steps, Extras(exog, times, relative_var))
        result = future.forecast(self._fitted.with_executor(executor), ahead, parameter_error)
        explosions.report(self._fitted, result)
        return result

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
        ahead = self.history.future(steps, Extras(exog, times, relative_var))
        count = checks.whole_number("paths", paths, 1)
        return future.sample_paths(self._fitted.with_executor(executor), ahead, count, seed)

    def update(
        self,
        y: ArrayLike | Table,
        *,
        exog: Regressors | None = None,
        times: ArrayLike | None = None,
        relative_var: ArrayLike | None = None,
    ) -> "Fit":
        """Return the fit carried on through new observations, with the same parameters.

        `y` holds the new steps in a form that `jssm.fit` takes, or one new value for each series.
        After the fit of a table, it may be a table whose rows follow or revise the past, for any
        of the series or for new ones. A new series is fitted, as is one that had no estimate.
        The first update filters the past once; later ones and their forecasts do not read it.
        """
        new = self.history.new_rows(y, Extras(exog, times, relative_var))
        return Fit(updating.updated(self._fitted, new))

    def update_table(self, *, library: str | None = None, backend: str | None = None) -> Table:
        """Return the id and time of each row of the latest `update`, and its `action`.

        That is "appended", "revised", "unchanged", "new_series", or "before_start" if left out.
        """
        return tables.changes(self.history, self._fitted.changes, chosen_library(library, backend))

    def news(
        self,
        y: ArrayLike | Table,
        steps: int = 1,
        *,
        back: int = 0,
        exog: Regressors | None = None,
        future_exog: Regressors | None = None,
        relative_var: ArrayLike | None = None,
    ) -> News:
        """Split the change that later data make in a forecast among their new and revised values.

        Args:
            y: as in `update`; or, as an array at least as long as the fitted one, all the data
                again.
            steps, back: the forecast is that of the last `back` steps of the later data, where a
                ragged end leaves values to nowcast, and of the `steps` after them.
            exog, future_exog: the regressors of `y` and of those steps. Both forecasts use them.
            relative_var: that of `y`, as in `update`.

        Returns:
            A `News`, on the scale after any transform: `before`, `after`, `impacts` and `table()`.
        """
        extras = Extras(exog, None, relative_var)
        return news.news(self._fitted, y, extras, steps, back, Extras(future_exog))

    def impulse_responses(
        self, steps: int, *, orthogonal: bool = False, cumulative: bool = False
    ) -> Gaussian:
        """Return `jssm.impulse_responses` at the estimates, `(series, steps + 1, outputs, shocks)`.

        `std` and `interval` give bands, by the delta method or from a sampler's draws.
        """
        return shocks.impulse_responses(self._fitted, steps, bool(orthogonal), bool(cumulative))

    def variance_decomposition(self, steps: int) -> np.ndarray:
        """Return each orthogonal shock's share in the error variance of forecasts from a known
        state.

        The shape is `(series, steps, outputs, shocks)`. What the shares lack of 1 is the
        observations' own noise.
        """
        return shocks.variance_decomposition(self._fitted, steps)

    def components(self) -> dict[str, Gaussian]:
        """Return each component given all the data, by name. Their means add up to the data.

        A model without components gives "signal" and "noise".
        """
        return past.components(self._fitted)

    def states(self) -> Gaussian:
        """Return the states of `model.system` given all the data, as `(series, time, states)`."""
        return Gaussian(
            *self._fitted.drop_series_axis(self._fitted.mapper.over_past(decomposition.states))
        )

    def fitted(self) -> Distribution:
        """Return each observation's prediction from those before it; NaN while that is diffuse."""
        return past.predictions(self._fitted)

    def residuals(self, *, standardised: bool = False) -> np.ndarray:
        """Return the errors of the one-step predictions; NaN where diffuse or missing.

        With a family, a `standardised` one is the normal quantile of the value's place in its
        predicted distribution.
        """
        return past.residuals(self._fitted, standardised)

    def impute(self) -> Distribution:
        """Return the series with missing values filled in. An observed value has `std` zero."""
        fit = self._fitted
        mean, std = fit.drop_series_axis(
            fit.drop_output_axis(fit.mapper.over_past(decomposition.imputed))
        )
        return fit.in_data_units(
            Gaussian(mean, std),
            self.history.whole,
            fit.drop_series_axis(self.history.whole.values()),
        )

    @functools.cached_property
    def coefficients(self) -> dict[str, Gaussian]:
        """The effects of regressors and interventions, by name. One that varies has a time axis.

        A coefficient that the data do not identify has mean NaN and `std` inf.
        """
        return past.coefficients(self._fitted)

    def cycle(self, name: str | None = None) -> Oscillation:
        """Return the amplitude and phase of a `Cycle` through time, with delta-method errors."""
        return past.cycle(self._fitted, name)

    def mean_slope(
        self,
        start: ArrayLike | None = None,
        end: ArrayLike | None = None,
        *,
        name: str | None = None,
    ) -> Gaussian:
        """Return the mean slope of a `Trend` from `start` to `end`, or over all the data.

        Both ends are included. They are steps counted from 1, or times if the data had them, and
        may differ by series. On uneven times the mean is weighted by the trapezoid rule.
        """
        return past.mean_slope(self._fitted, start, end, name)

    def periodogram(self) -> Spectra:
        """Return the spectra of data, fit and residual, each `(series, frequencies)`."""
        return past.periodogram(self._fitted)

    def least_squares(self) -> "Fit":
        """Fit the same components without their state noise, which is ordinary least squares.

        Stationary ARMA terms are left to the noise, and `relative_var` gives weights.
        """
        return Fit(past.least_squares(self._fitted))

    def auxiliary_residuals(self) -> dict[str, np.ndarray]:
        """Return t statistics through time: for an "outlier", and for each kind of break."""
        return events.auxiliary_residuals(self._fitted)

    def outliers(self, threshold: float = 3.5) -> list[Event]:
        """List the observations whose auxiliary residuals exceed `threshold` in size.

        One that only echoes a larger outlier or break is left out. About 1 in 2,000 ordinary
        values exceeds the default.
        """
        return events.events(self._fitted, threshold, breaks=False)

    def breaks(self, threshold: float = 3.5) -> list[Event]:
        """List the first steps after jumps in a level or slope, chosen as in `outliers`.

        The `kind` names a `Level`'s or `Trend`'s state, such as "trend.slope". A model without
        one has the kind "level", a lasting shift in an output, and "slope" if it follows a slope.
        """
        return events.events(self._fitted, threshold, breaks=True)

    @functools.cached_property
    def _errors(self) -> tuple[Values, Values]:
        return inference.standard_errors(self._fitted)

    def _errors_of(self, rows: np.ndarray) -> tuple[Values, Values]:
        errors, flags = self._errors
        return {n: x[rows] for n, x in errors.items()}, index_tree(flags, rows)

    def with_errors(self, kind: str) -> "Fit":
        """Return the same fit with another kind of standard errors, in all that rests on them.

        That is "hessian"; "opg", the outer product of the steps' gradients; or "sandwich", which
        holds where the shocks are not normal.
        """
        return Fit(inference.with_errors(self._fitted, kind))

    @property
    def std_errors(self) -> Values:
        """Standard errors of the free parameters, by default from the exact Hessian.

        They are NaN for an estimate on a boundary, a fit that did not converge, or a flat ridge.
        After sampling they are posterior standard deviations.
        """
        return {
            name: self._fitted.drop_series_axis(x.copy()) for name, x in self._errors[0].items()
        }

    @property
    def on_boundary(self) -> Values:
        """Which estimates lie on the edge of their range, as a variance of zero does."""
        return {
            name: self._fitted.drop_series_axis(self._errors[1][name].copy())
            for name in self._errors[0]
        }

    def param_intervals(self, level: float = 0.95) -> dict[str, tuple[np.ndarray, ...]]:
        """Return Wald intervals as (lower, upper); for a variance they are taken on its log.

        After sampling they are central posterior intervals.
        """
        return inference.intervals(self._fitted, self._errors[0], level)

    @property
    def aic(self) -> np.ndarray:
        """Akaike's criterion, which counts diffuse states as parameters.

        It compares only models that have the same diffuse states.
        """
        return inference.criteria(self._fitted).aic

    @property
    def aicc(self) -> np.ndarray:
        """`aic`, corrected for a short series."""
        return inference.criteria(self._fitted).aicc

    @property
    def bic(self) -> np.ndarray:
        """Schwarz's criterion, counted as `aic` is. Its n is the steps that hold any value."""
        return inference.criteria(self._fitted).bic

    def diagnostics(self, lags: int = 10) -> Diagnostics:
        """Test the standardised residuals for correlation up to `lags`, normality and spread.

        Each of several outputs is tested given the earlier outputs of its step.
        """
        return inference.residual_tests(self._fitted, lags)

    def summary(self) -> str:
        """Return estimates, standard errors, criteria and tests as text; for a batch, medians."""
        if self._fitted.estimate.failed.all():
            return text.Text(self)
        coefficients = past.coefficients(self._fitted, constant_only=True)
        return text.full(self._fitted, *self._errors, coefficients)

    def params_table(self, *, library: str | None = None, backend: str | None = None) -> Table:
        """Return a row for each series, with its status, log-likelihood and parameters.

        Tables are of the kind that was fitted, or of the library that `library` names, such as
        "polars". `backend` is another name for that argument.
        """
        return tables.params(self._fitted, chosen_library(library, backend))

    def forecast_table(
        self,
        steps: int | None = None,
        *,
        level: float | Sequence[float] = 0.95,
        alias: str | None = None,
        exog: Regressors | None = None,
        times: ArrayLike | None = None,
        relative_var: ArrayLike | None = None,
        parameter_error: bool = False,
        executor: Executor | None = None,
        library: str | None = None,
        backend: str | None = None,
    ) -> Table:
        """Return ids, times, `forecast`, `lower_95` and `upper_95`. See `forecast`.

        With `alias="jssm"` the columns are `jssm`, `jssm-lo-95` and `jssm-hi-95`, as utilsforecast
        and hierarchicalforecast name them.
        """
        ahead = self.history.future(steps, Extras(exog, times, relative_var))
        result = future.forecast(self._fitted.with_executor(executor), ahead, parameter_error)
        explosions.report(self._fitted, result)
        return tables.forecast(
            self.history,
            ahead,
            result,
            tables.Naming(level, alias),
            chosen_library(library, backend),
        )

    def fitted_table(
        self,
        *,
        level: float | Sequence[float] = (),
        alias: str | None = None,
        library: str | None = None,
        backend: str | None = None,
    ) -> Table:
        """Return ids, times, the data, and their one-step predictions as `fitted` or `alias`."""
        return tables.fitted(
            self._fitted, tables.Naming(level, alias), chosen_library(library, backend)
        )

    def components_table(self, *, library: str | None = None, backend: str | None = None) -> Table:
        """Return ids, times, the data as `observed`, and each component with its `_std`."""
        return tables.components(self._fitted, chosen_library(library, backend))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data, to one file that `jssm.load` reads. It holds no code."""
        storage.write(path, {"fit": describe(self)})

    def __repr__(self) -> str:
        return text.brief(self._fitted)


def describe(fit: Fit) -> PyTree:
    """Return a fit as the plain data and arrays that a file holds."""
    return records.describe(fit._fitted)  # noqa: SLF001 (this module's own class)


def unreported_forecast(fit: Fit, steps: Dataset, executor: Executor | None) -> Distribution:
    """Return a fit's forecast at some future steps, for a caller that deals with explosions."""
    return future.forecast(fit._fitted.with_executor(executor), steps)  # noqa: SLF001


def normal_forecast(fit: Fit, steps: Dataset, executor: Executor | None) -> Gaussian:
    """Return a fit's forecast at some future steps, before its family or transform acts on it."""
    return future.normal_forecast(fit._fitted.with_executor(executor), steps)  # noqa: SLF001


def normal_paths(
    fit: Fit, steps: Dataset, count: int, seed: Seed, executor: Executor | None
) -> np.ndarray:
    """Return a fit's paths at some future steps, before its family or transform acts on them."""
    return future.normal_paths(fit._fitted.with_executor(executor), steps, count, seed)  # noqa: SLF001
