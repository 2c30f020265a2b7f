"""The methods of `Fit` that judge it: uncertainty, information criteria and diagnostics."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jssm import checks
from jssm.analysis import decomposition, diagnostics, uncertainty
from jssm.analysis.diagnostics import Diagnostics
from jssm.analysis.distributions import normal_quantile
from jssm.batch import chunks, driver, pooling, sharing
from jssm.estimation.status import Status
from jssm.models.constraints import Variance
from jssm.results.past import History


class Event(NamedTuple):
    """An outlier or a break. `time` is what `Intervention` takes, and `score` a t statistic."""

    series: int
    time: float
    kind: str
    score: float
    output: int


class Inference(History):
    """Standard errors, information criteria and tests. Each is computed when first asked for."""

    @functools.cached_property
    def _uncertainty(self) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        problem, found, data = self._problem, self._estimate, self._pieces[0]
        if self._pool_errors is not None:
            return self._pool_errors()
        if not problem.estimated:
            return {}, {}
        if found.draws is not None:
            errors = {name: found.draws[name].std((1, 2), ddof=1) for name in problem.free}
            return errors, {name: np.zeros(x.shape, bool) for name, x in errors.items()}
        if self._failed.all():
            errors = {name: found.params[name] * np.nan for name in problem.estimated}
            return errors, {name: np.zeros(x.shape, bool) for name, x in errors.items()}
        if problem.penalised and not data.options.get("penalty"):
            raise ValueError(
                "Standard errors need the fit's priors or penalty, which a file does not hold."
            )
        if problem.pooled:
            errors, flags = pooling.standard_errors(problem, data, found, self._dtype)
        else:
            with chunks.Job(
                len(data), "standard errors", self._progress and None, self._dtype
            ) as job:
                arguments = problem, data, self._routes, found.params, job, 1 + problem.size
                errors, flags = (
                    sharing.standard_errors(problem, data, self._routes, found, job)
                    if problem.shared
                    else driver.over_routes(uncertainty.standard_errors, *arguments)
                )
        for name in errors:
            errors[name][found.status != Status.CONVERGED] = np.nan
            flags[name][self._failed] = False
        names = [name for name in self.model.parameters() if name in errors]
        return {name: errors[name] for name in names}, {name: flags[name] for name in names}

    @property
    def std_errors(self) -> dict[str, Any]:
        """Standard errors of the free parameters, from the exact Hessian at the fitted data.

        They are NaN for an estimate on a boundary, a fit that did not converge, or a flat ridge.
        After sampling they are posterior standard deviations.
        """
        return {name: self._out(values.copy()) for name, values in self._uncertainty[0].items()}

    @property
    def on_boundary(self) -> dict[str, Any]:
        """Which estimates lie on the edge of their range, as a variance of zero does."""
        return {name: self._out(values.copy()) for name, values in self._uncertainty[1].items()}

    def param_intervals(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """Return Wald intervals as (lower, upper); for a variance they are taken on its log.

        After sampling they are central posterior intervals.
        """
        quantile, found = normal_quantile(level), {}
        for name, constraint in self._problem.estimated.items():
            value, half = self._estimate.params[name], quantile * self._uncertainty[0][name]
            if self._estimate.draws is not None:
                ends = np.quantile(
                    self._estimate.draws[name], [(1 - level) / 2, (1 + level) / 2], axis=(1, 2)
                )
                found[name] = self._out(tuple(ends))
            elif isinstance(constraint, Variance):
                with np.errstate(over="ignore"):
                    found[name] = self._out(
                        (value * np.exp(-half / value), value * np.exp(half / value))
                    )
            else:
                found[name] = self._out((value - half, value + half))
        return found

    @property
    def _counts(self) -> tuple[int, np.ndarray]:
        """The free numbers and diffuse states, and each series' observed values."""
        observed = self._panel.total(~np.isnan(self._panel.columns.y))
        return (
            self._problem.size + self._problem.pool.size + self._model.traits.diffuse_states,
            observed,
        )

    def _criterion(self, penalty: Any) -> Any:
        return self._out(penalty - 2 * self._estimate.loglik)

    @property
    def aic(self) -> Any:
        """Akaike's criterion, which counts diffuse states as parameters.

        It compares only models that have the same diffuse states.
        """
        return self._criterion(2 * self._counts[0])

    @property
    def aicc(self) -> Any:
        """`aic`, corrected for a short series."""
        size, observed = self._counts
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._criterion(2 * size * observed / np.maximum(observed - size - 1, 0))

    @property
    def bic(self) -> Any:
        """Schwarz's criterion, counted as `aic` is. Its n is the steps that hold any value."""
        y = self._panel.columns.y
        steps = self._panel.total(~np.isnan(y).all(tuple(range(1, y.ndim))))
        return self._criterion(self._counts[0] * np.log(np.maximum(steps, 1)))

    def diagnostics(self, lags: int = 10) -> Diagnostics:
        """Test the standardised residuals for correlation up to `lags`, normality and spread.

        Each of several outputs is tested given the earlier outputs of its step.
        """
        self._gaussian_only("A residual")
        lags, size = (
            checks.whole_number("lags", lags, 1),
            self._problem.size + self._problem.pool.size,
        )
        residuals = np.moveaxis(self._scalar(self._map(decomposition.innovations)), 1, -1)
        return self._out(
            diagnostics.diagnose(residuals, lags, size * (self.model.traits.outputs == 1))
        )

    def auxiliary_residuals(self) -> dict[str, np.ndarray]:
        """Return t statistics through time: for an "outlier", and for each kind of break."""
        return self._out(self._scalar(self._map(decomposition.auxiliary)))

    def outliers(self, threshold: float = 3.5) -> list[Event]:
        """List the observations whose auxiliary residuals exceed `threshold` in size."""
        return self._events(threshold, breaks=False)

    def breaks(self, threshold: float = 3.5) -> list[Event]:
        """List the first steps after jumps in a level or slope. Of adjacent ones, the largest."""
        return self._events(threshold, breaks=True)

    def _events(self, threshold: float, breaks: bool) -> list[Event]:
        if not threshold > 0:
            raise ValueError(f"threshold must be positive, got {threshold}.")
        events, times = [], self._panel.times(slice(None), int(self._lengths.max()))
        for kind, scores in self._map(decomposition.auxiliary).items():
            if breaks == (kind == "outlier"):
                continue
            size = np.nan_to_num(np.abs(scores))
            found = size > threshold
            if breaks:
                around = np.pad(size, ((0, 0), (1, 1), (0, 0)))
                found &= (size > around[:, :-2]) & (size >= around[:, 2:])
            for series, step, output in np.argwhere(found).tolist():
                score = float(scores[series, step, output])
                events.append(Event(series, float(times[series, step]), kind, score, output))
        return sorted(events)
