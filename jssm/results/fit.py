"""`Fit`: the result of fitting one model. Each method is a short call of a plain function."""

from __future__ import annotations

import dataclasses
import functools
from concurrent.futures import Executor
from typing import Any

import numpy as np

from jssm.analysis import decomposition
from jssm.analysis.diagnostics import Diagnostics
from jssm.analysis.spectra import Spectra
from jssm.batch.job import Settings
from jssm.batch.padding import Values
from jssm.data.dataset import Dataset
from jssm.data.history import Changes, History
from jssm.data.labels import chosen_library
from jssm.data.reading import Extras
from jssm.data.rereading import Reread
from jssm.data.updates.new_rows import NewRows
from jssm.distributions.distribution import Distribution, Scored
from jssm.distributions.gaussian import Gaussian
from jssm.distributions.transformed import BoxCox
from jssm.estimation.status import Status
from jssm.kalman.timeline import index_tree
from jssm.models.model import Model
from jssm.results import (
    explanations,
    explosions,
    future,
    interpolation,
    past,
    records,
    refitting,
    regimes,
    tables,
    text,
    updating,
)
from jssm.results.analyses import events, inference, least_squares, news, periodograms, shocks
from jssm.results.analyses.events import Event
from jssm.results.analyses.news import News
from jssm.results.explanations import Baseline
from jssm.results.fitted import Fitted
from jssm.results.monitoring import new_values, past_events
from jssm.results.monitoring.past_events import Events
from jssm.results.past import Oscillation
from jssm.results.result import Result
from jssm.results.totals.joint_forecast import JointForecast
from jssm.results.totals.one_model import OfOneModel
from jssm.results.totals.over_regimes import OverRegimes
from jssm.typing import ArrayLike, PyTree, Regressors, Seed, Table, Tree


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Result[Distribution]):
    """A model fitted to each of many series, as `jssm.fit` returns it. It is immutable.

    Results are NumPy arrays with the series on the first axis; a single series has no such axis.
    Those through time are `(series, time)`, with NaN after a series' end and a last axis for
    several outputs. Under a transform, forecasts, `fitted` and `impute` return to the data's units.

    `forecast`, `update`, `select`, `save` and the tables come from `Result`, which it shares with
    `AutoFit`.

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
    def history(self) -> History:  # type: ignore[override]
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
    def params(self) -> Values:
        """All parameters by name, in natural units; NaN where a series could not be fitted."""
        params = self._fitted.drop_series_axis(self._fitted.estimate.params)
        return {name: params[name] for name in self.model.parameters()}

    @property
    def loglik(self) -> np.ndarray:
        """The log-likelihood at `params`. Under a transform, it is that of the data as given."""
        return self._drop_series_axis(self._fitted.estimate.loglik)

    @property
    def converged(self) -> np.ndarray:
        """Whether the search reached a maximum."""
        return self._drop_series_axis(self._fitted.estimate.converged)

    @property
    def failed(self) -> np.ndarray:
        """Whether the series has no parameters, so that its results are NaN."""
        return self._drop_series_axis(self._fitted.estimate.failed)

    @property
    def iterations(self) -> np.ndarray:
        """The steps taken from the start that won."""
        return self._drop_series_axis(self._fitted.estimate.iterations)

    @property
    def status(self) -> np.ndarray:
        """How each fit ended, as a word such as "converged" or "too_short"."""
        return self._drop_series_axis(self._by_status([status.label for status in Status]))

    @property
    def reason(self) -> np.ndarray:
        """A sentence on each status, with the remedy."""
        return self._drop_series_axis(self._by_status(list(map(self._fitted.reason, Status))))

    def _by_status(self, texts: list[str]) -> np.ndarray:
        return np.array(texts, object)[self._fitted.estimate.status]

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
        sizes = self._fitted.mapper.over_past(decomposition.effective_samples, timed=False)
        return self._drop_series_axis(sizes)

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
        """Return each orthogonal shock's share in the variance of the forecast errors.

        The forecasts start from a known state. The shape is `(series, steps, outputs, shocks)`.
        What the shares lack of 1 is the observations' own noise.
        """
        return shocks.variance_decomposition(self._fitted, steps)

    def components(self) -> dict[str, Gaussian]:
        """Return each component given all the data, by name. Their means add up to the data.

        A model without components gives "signal" and "noise".
        """
        return past.components(self._fitted)

    def states(self) -> Gaussian:
        """Return the states of `model.system` given all the data, as `(series, time, states)`."""
        return past.states(self._fitted)

    def fitted(self) -> Distribution:
        """Return each observation's prediction from those before it; NaN while that is diffuse."""
        return past.predictions(self._fitted)

    def residuals(self, *, standardised: bool = False) -> np.ndarray:
        """Return the errors of the one-step predictions; NaN where diffuse or missing.

        Under a transform they are on its scale. With a family or regimes, a `standardised` one is
        the normal quantile of the value's place in its predicted distribution.
        """
        return past.residuals(self._fitted, standardised)

    def impute(self) -> Distribution:
        """Return the series with missing values filled in. An observed value has `std` zero."""
        return past.imputed(self._fitted)

    def interpolate(
        self,
        times: ArrayLike,
        *,
        exog: Regressors | None = None,
        relative_var: ArrayLike | None = None,
        noise: bool = True,
    ) -> Distribution:
        """Return what all the data say of any `times`, after a fit with uneven ones.

        Args:
            times: sorted, and shared or for each series. They may lie before, between or after the
                observations. After the fit of a table with dates, they may be dates.
            exog, relative_var: their values at those times, as in `forecast`.
            noise: if True, the result describes a new observation, as a forecast does. If False it
                leaves out that observation's own noise; with a family it is then the signal.

        Returns:
            A `Distribution` of shape `(series, times)`.
        """
        extras = Extras(exog, times, relative_var)
        return interpolation.interpolated(self._fitted, extras, bool(noise))

    def regimes(self, *, filtered: bool = False) -> np.ndarray:
        """Return the probability of each regime of a `Switching` model, `(series, time, regimes)`.

        It is given all the data; or, if `filtered`, only the data up to and including each step.
        """
        return self._drop_series_axis(regimes.probabilities(self._fitted, filtered))

    def forecast_regimes(self, steps: int) -> np.ndarray:
        """Return the probability of each regime after the data, `(series, steps, regimes)`."""
        return self._drop_series_axis(regimes.forecast(self._fitted, steps))

    def regime_transitions(self) -> np.ndarray:
        """Return the transition matrix, whose row i holds the chances of going from regime i."""
        return self._drop_series_axis(regimes.transitions(self._fitted))

    def regime_durations(self) -> np.ndarray:
        """Return how many steps a stay in each regime lasts on average, `(series, regimes)`."""
        return self._drop_series_axis(regimes.durations(self._fitted))

    def regimes_table(
        self, *, filtered: bool = False, library: str | None = None, backend: str | None = None
    ) -> Table:
        """Return ids, times, the likeliest `regime`, and the probabilities as `regime_0` and on."""
        rows = tables.past_rows(self, lambda part: regimes.columns(part.regimes(filtered=filtered)))
        return self.history.labels.frame(*rows, chosen_library(library, backend))

    @functools.cached_property
    def coefficients(self) -> dict[str, Gaussian]:
        """The effects of regressors and interventions, by name. One that varies has a time axis.

        A coefficient that the data do not identify has mean NaN and `std` inf. One that switches
        has a last axis of regimes.
        """
        if self.model.traits.has_regimes:
            return regimes.coefficients(self._fitted, self._errors[0])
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
        return periodograms.periodogram(self._fitted)

    def least_squares(self) -> Fit:
        """Fit the same components without their state noise, which is ordinary least squares.

        Stationary ARMA terms are left to the noise, and `relative_var` gives weights.
        """
        return Fit(least_squares.least_squares(self._fitted))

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
        """The standard errors, and the flags of the estimates that lie on a boundary."""
        return inference.standard_errors(self._fitted)

    def _errors_of(self, rows: np.ndarray) -> tuple[Values, Values]:
        errors, on_boundary = self._errors
        return {name: x[rows] for name, x in errors.items()}, index_tree(on_boundary, rows)

    def with_errors(self, kind: str) -> Fit:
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
        errors, _ = self._errors
        return {name: self._drop_series_axis(x.copy()) for name, x in errors.items()}

    @property
    def on_boundary(self) -> Values:
        """Which estimates lie on the edge of their range, as a variance of zero does."""
        errors, on_boundary = self._errors
        return {name: self._drop_series_axis(on_boundary[name].copy()) for name in errors}

    def param_intervals(self, level: float = 0.95) -> dict[str, tuple[np.ndarray, ...]]:
        """Return Wald intervals as (lower, upper); for a variance they are taken on its log.

        For a chance of switching they are taken on its log odds.
        After sampling they are central posterior intervals.
        """
        errors, _ = self._errors
        return inference.intervals(self._fitted, errors, level)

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
        has_regimes = self.model.traits.has_regimes  # Its coefficients are among its parameters.
        coefficients = {} if has_regimes else past.coefficients(self._fitted, constant_only=True)
        return text.full(self._fitted, *self._errors, coefficients)

    def components_table(self, *, library: str | None = None, backend: str | None = None) -> Table:
        """Return ids, times, the data as `observed`, and each component with its `_std`."""
        rows = tables.past_rows(self, Fit._component_columns)
        return self.history.labels.frame(*rows, chosen_library(library, backend))

    def _component_columns(self) -> dict[str, np.ndarray]:
        columns = {"observed": self._drop_series_axis(self.history.whole.values())}
        for name, component in self.components().items():
            columns |= {name: component.mean, f"{name}_std": component.std}
        return columns

    def __repr__(self) -> str:
        return text.brief(self._fitted)

    # The rest is what `Result` asks of a subclass.

    @property
    def _has_lasting_regressors(self) -> bool:
        traits = self.model.traits
        return bool(traits.regressors) and (traits.reads_history or not self.model.components)

    def _subset(self, rows: np.ndarray, single: bool) -> Fit:
        part, problem = self._fitted.subset(rows, single), self._fitted.problem
        if problem.pooled or problem.shared:
            # The errors of shared parameters rest on all the series, so the whole fit finds them.
            part = dataclasses.replace(part, pool_errors=functools.partial(self._errors_of, rows))
        return Fit(part)

    def _forecast(
        self, steps: Dataset, parameter_error: bool, executor: Executor | None
    ) -> Distribution:
        forecast = future.forecast(self._fitted.with_executor(executor), steps, parameter_error)
        explosions.report(self._fitted, forecast)
        return forecast

    def _sample_paths(
        self, steps: Dataset, count: int, seed: Seed, executor: Executor | None
    ) -> np.ndarray:
        return future.sample_paths(self._fitted.with_executor(executor), steps, count, seed)

    def _joint(self, steps: Dataset, executor: Executor | None) -> JointForecast:
        kind = OverRegimes if self.model.traits.has_regimes else OfOneModel
        return kind.of(self._fitted.with_executor(executor), steps)

    def _explained(
        self, steps: Dataset, baseline: Baseline, executor: Executor | None
    ) -> dict[str, np.ndarray]:
        return explanations.of_fit(self._fitted.with_executor(executor), steps, baseline)

    def _updated(self, new: NewRows) -> Fit:
        return Fit(updating.updated(self._fitted, new))

    def _refitted(self, data: Reread | None, settings: Settings, options: dict[str, Any]) -> Fit:
        return Fit(refitting.refitted(self._fitted, data, settings, options))

    def _latest_changes(self) -> Changes | None:
        return self._fitted.changes

    def _predicted_at(self, series: np.ndarray, steps: np.ndarray) -> Scored:
        return new_values.predicted_at(self._fitted.subset(series), steps)

    def _events(self, series: np.ndarray, threshold: float) -> Events:
        return past_events.of_fit(self._fitted.subset(series), threshold)

    def _observed(self) -> np.ndarray:
        return self._drop_series_axis(self._fitted.given_values())

    def _params_columns(self) -> dict[str, np.ndarray]:
        estimate, statuses = self._fitted.estimate, [status.label for status in Status]
        columns = {"status": self._by_status(statuses), "loglik": estimate.loglik}
        for name in self.model.parameters():
            for label, (values,) in text.entries(name, estimate.params[name], separator=","):
                columns[label] = values
        return columns

    def _saved_content(self) -> dict[str, PyTree]:
        return {"fit": records.describe(self._fitted)}


def record_of(fit: Fit) -> Fitted:
    """Return all that a fit knows, for the code that builds on fits."""
    return fit._fitted  # noqa: SLF001 (this module's own class)
