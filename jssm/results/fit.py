"""The result of fitting a batch."""

import dataclasses
import os
from typing import Any, Self

import jax
import numpy as np

from jssm.analysis import prediction
from jssm.analysis.baseline import deterministic
from jssm.batch import chunks, driver, pooling, sharing
from jssm.estimation.estimator import Estimator
from jssm.estimation.mle import maximum_likelihood
from jssm.estimation.status import NO_ESTIMATE, Status
from jssm.kalman.timeline import index_tree
from jssm.results import storage
from jssm.results import text as report
from jssm.results.inference import Inference
from jssm.results.tables import Tabular


class Fit(Tabular, Inference):
    """A model fitted to each of many series, as `jssm.fit` returns it. It is immutable.

    Results are NumPy arrays with the series on the first axis. A single series has no such axis.
    """

    @property
    def params(self) -> dict[str, Any]:
        """All parameters by name, in natural units; NaN where a series could not be fitted."""
        return {name: self._out(self._estimate.params[name]) for name in self.model.parameters()}

    @property
    def loglik(self) -> Any:
        """The log-likelihood at `params`. Under a transform, it is that of the data as given."""
        return self._out(self._estimate.loglik)

    @property
    def converged(self) -> Any:
        """Whether the search reached a maximum."""
        return self._out(self._estimate.converged)

    @property
    def iterations(self) -> Any:
        """The steps taken from the start that won."""
        return self._out(self._estimate.iterations)

    @property
    def lengths(self) -> Any:
        """The number of steps in each series."""
        return self._out(self._lengths)

    @property
    def status(self) -> Any:
        """How each fit ended, as a word such as "converged" or "too_short"."""
        return self._out(np.array([s.label for s in Status], object)[self._estimate.status])

    @property
    def reason(self) -> Any:
        """A sentence on each status, with the remedy."""
        return self._out(np.array([s.reason for s in Status], object)[self._estimate.status])

    def _extra(self, field: str, method: str) -> Any:
        if (value := getattr(self._estimate, field)) is None:
            raise AttributeError(f"{field} comes only from a fit with method={method!r}.")
        return self._out(value)

    @property
    def trace(self) -> np.ndarray:
        """EM's log-likelihood at the start and after each step; the last value is repeated."""
        return self._extra("trace", "em")

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """The sampler's draws of each free parameter, as `(series, chain, draw, ...)`."""
        return self._extra("draws", "gibbs")

    @property
    def rhat(self) -> dict[str, Any]:
        """The rank-normalised split R-hat of the draws."""
        return self._extra("rhat", "gibbs")

    @property
    def ess(self) -> dict[str, Any]:
        """The bulk effective sample size of the draws."""
        return self._extra("ess", "gibbs")

    def summary(self) -> str:
        """Return estimates, standard errors, criteria and tests as text; for a batch, medians."""
        return report.full(self)

    def select(self, series: Any) -> Self:
        """Return the fit of the one series that has this id, or this number if there are none."""
        rows = np.flatnonzero(np.atleast_1d(self.ids) == series)
        if len(rows) != 1:
            raise ValueError(
                f"series must be one of fit.ids, such as {np.atleast_1d(self.ids)[0]!r}; got "
                f"{series!r}."
            )
        one = self._subset(rows, single=True)
        if not (self._problem.pooled or self._problem.shared):
            return one
        return dataclasses.replace(one, _pool_errors=lambda: index_tree(self._uncertainty, rows))  # type: ignore[attr-defined]

    def _subset(self, rows: np.ndarray, single: bool = False) -> Self:
        arrays = {
            name: index_tree(getattr(self, name), rows)
            for name in ("_lengths", "_last_times", "_jacobian", "_estimate", "_routes", "_ends")
        }
        pieces = tuple(piece.subset(rows).repacked() for piece in self._pieces)
        labels = self._labels and self._labels.subset(rows)
        return dataclasses.replace(self, _pieces=pieces, _single=single, _labels=labels, **arrays)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data, to one file that `jssm.load` reads. It holds no code."""
        storage.write(path, {"fit": storage.describe(self)})

    def least_squares(self) -> Self:
        """Fit the same components without their state noise, which is ordinary least squares.

        Stationary ARMA terms are left to the noise, and `relative_var` gives weights.
        """
        self._gaussian_only("least_squares()")
        plain = dataclasses.replace(
            self,
            model=deterministic(self.model),
            _pieces=(dataclasses.replace(self._panel, options={}),),
            _ends=None,
            _problem=None,
            _pool_errors=None,
        )
        return plain._estimated(
            maximum_likelihood(plain._model, None, None),
            self._estimate.status == Status.NOT_POSITIVE,
        )

    def _refitted(self, rows: np.ndarray, not_positive: np.ndarray) -> Self:
        """Return the fit in which some series are estimated anew, by maximum likelihood."""
        problem, old, part = self._problem, index_tree(self._estimate, rows), self._subset(rows)
        held = self.model.param_names if problem.pooled else ()
        fixed = {name: old.params[name] for name in (*held, *problem.held)}
        penalty = None if problem.pooled else part._pieces[0].options.get("penalty")
        data = dataclasses.replace(part._panel, options={"fixed": fixed, "penalty": penalty})
        part = dataclasses.replace(part, _pieces=(data,), _ends=None)._estimated(
            maximum_likelihood(self._model, None, None).given(fixed, penalty), not_positive[rows]
        )
        new = part._estimate
        repeatable = np.full(len(rows), old.draws is None and problem.penalised == bool(penalty))
        if problem.pooled:  # The pool's parameters stay, if it has any.
            repeatable = self.converged.any() & (old.status == Status.EMPTY)
        hopeless = np.isin(new.status, NO_ESTIMATE) | (new.status == old.status)
        estimate = jax.tree.map(np.copy, self._estimate)
        estimate.status[rows] = np.where(repeatable | hopeless, new.status, Status.NEEDS_REFIT)
        chunks.put(
            (estimate.params, estimate.loglik, estimate.iterations),
            rows[repeatable],
            index_tree((new.params, new.loglik, new.iterations), repeatable),
        )
        ends, routes = jax.tree.map(np.copy, (self._ends, self._routes))
        if ends is not None:
            chunks.put(ends, rows, part._map(prediction.end, timed=False))
        if routes is not None:
            routes[rows] = part._routes

        whole, fitted = self._panel, self._pieces[0].lengths.copy()
        fitted[rows[repeatable]] = self._lengths[rows[repeatable]]
        early = dataclasses.replace(whole, lengths=fitted, options=self._pieces[0].options)
        late = dataclasses.replace(
            whole, first=whole.first + fitted, lengths=whole.lengths - fitted
        )
        pieces = early.repacked(), late.repacked()
        return dataclasses.replace(
            self, _pieces=pieces, _estimate=estimate, _ends=ends, _routes=routes
        )

    def _estimated(
        self,
        estimator: Estimator,
        not_positive: np.ndarray,
        executor: Any = None,
        batch_size: int | None = None,
    ) -> Self:
        """Return the fit of this one's data by `estimator`."""
        data = self._panel
        most_values = data.total(~np.isnan(data.columns.y)).max()
        estimator = estimator.sized(len(data), data.lengths.max(), most_values)
        with chunks.Job(len(self._lengths), "fit", self._progress, self._dtype, executor) as job:
            if estimator.problem.pooled:
                estimate, routes = pooling.estimate_all(estimator, data, job), None
            elif estimator.problem.shared:
                with jax.enable_x64(self._dtype == np.float64):
                    estimate, routes, data = sharing.estimate_all(estimator, data, job, batch_size)
            else:
                estimate, routes = driver.estimate_all(estimator, data, job)
        estimate.status[not_positive] = Status.NOT_POSITIVE
        fit = dataclasses.replace(
            self, _pieces=(data,), _estimate=estimate, _problem=estimator.problem, _routes=routes
        )
        loglik = fit._map(prediction.loglik, timed=False) if routes is None else estimate.loglik
        estimate = estimate._replace(loglik=(loglik + self._jacobian).astype(self._dtype))
        if estimate.trace is not None:
            shift = self._jacobian.sum() if routes is None else self._jacobian[:, None]
            estimate = estimate._replace(
                trace=estimate.trace[:, : estimate.iterations.max() + 1] + shift
            )
        return dataclasses.replace(fit, _estimate=estimate)

    def __repr__(self) -> str:
        return report.brief(self)
