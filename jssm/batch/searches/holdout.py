"""The held-out loss of a batch, and its gradient in the hyperparameters that the series share.

Each series is fitted at each of its origins by the usual searches. One program then scores each
forecast, and gives the gradient in the parameters. Another takes that gradient back through the
optimum, by the implicit function theorem, in the form of the likelihood that found the optimum.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jssm.analysis import scores
from jssm.analysis.scores import Losses, Scoring
from jssm.batch import chunks, padding, transfers
from jssm.batch.job import Job
from jssm.batch.padding import Options, Values
from jssm.batch.programs import program
from jssm.batch.searches.descent import Evaluation
from jssm.batch.searches.estimates import BatchEstimate
from jssm.batch.searches.fitted_series import FittedSeries
from jssm.batch.searches.separate import SeparateSeries
from jssm.data.dataset import Dataset
from jssm.estimation import implicit, procedure
from jssm.estimation.hyperparameters import Setup
from jssm.estimation.methods.mle import maximum_likelihood
from jssm.estimation.problem import Problem
from jssm.estimation.series import Series
from jssm.estimation.status import RUNNING
from jssm.kalman.timeline import index_tree
from jssm.models.model import Model, Params
from jssm.models.user_code.snapshot import Snapshot
from jssm.typing import PyTree

# A pass copies a series, and the hyperparameters, for each origin. It takes the batch in parts
# whose copies hold about this many numbers.
_PART_VALUES = 2**21


class HeldOut:
    """A batch that can remember each fit's optimum, for later searches to start from."""

    def __init__(
        self, model: Model, data: Dataset, setup: Setup, scoring: Scoring, job: Job
    ) -> None:
        self._data, self._setup, self._job = dataclasses.replace(data, labels=None), setup, job
        self._scoring = scoring.within(int(data.lengths.max()))
        estimator = maximum_likelihood(model, None, None).holding(setup.held)
        self._problem = estimator.problem
        self._estimator = estimator.suited_to(padding.survey(data, setup.is_penalised))
        self._remembered: _Optima | None = None  # of all folds
        self._latest: list[tuple[np.ndarray, _Optima]] = []  # of some folds, with their numbers

    def remember(self) -> None:
        """Let later searches start from the optima of the last evaluation.

        That is not done for every one, since a line search may try values that are far off.
        """
        count = len(self._data) * self._scoring.origins
        for numbers, optima in self._latest:
            if self._remembered is None:
                self._remembered = index_tree(optima, np.zeros(count, int))
                self._remembered.found[:] = False
            chunks.put(self._remembered, numbers, optima)

    def forget(self) -> None:
        """Let later searches begin at the usual starts, as those of `fit` do."""
        self._remembered = None

    def evaluate(self, hyper: PyTree, rows: np.ndarray) -> Evaluation:
        """Return the loss of each of these rows, and the mean gradient of those that have one."""
        hyper = jax.tree.map(np.asarray, hyper)
        shared = transfers.fetched(_fixed(self._setup.fixed, hyper)), self._setup.terms(hyper)
        losses = np.full(len(self._data), np.nan)
        total = [np.zeros_like(array) for array in jax.tree.leaves(shared)]
        self._latest = []
        for part in self._parts(rows, sum(array.size for array in total)):
            losses[part], gradient = self._evaluate_part(part, *shared)
            total = jax.tree.map(np.add, total, gradient)
        gradient = transfers.fetched(_in_hyperparameters(self._setup, hyper, total))
        scored = max(int(np.isfinite(losses).sum()), 1)
        return Evaluation(losses, jax.tree.map(lambda x: x / scored, gradient))

    def _parts(self, rows: np.ndarray, shared_size: int) -> list[np.ndarray]:
        values = (self._data.lengths[rows] * self._data.outputs + shared_size).sum()
        count = math.ceil(values * self._scoring.origins / _PART_VALUES)
        count = min(max(count, 1), len(rows))
        # The rows are dealt in turn, so that the parts are alike, and share their programs.
        return [rows[i::count] for i in range(count)]

    def _evaluate_part(
        self, rows: np.ndarray, fixed: PyTree, penalty: PyTree
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return each row's loss, and their total gradient in the arrays of the other arguments."""
        folds = _Folds.of(self._data, rows, self._scoring)
        options = Options(fixed=fixed, penalty=penalty)
        options = padding.repeated(options, len(folds.numbers))
        estimate = self._fit(folds, options)
        self._latest.append((folds.numbers, _Optima(estimate.params, estimate.converged)))

        no_shortcut = np.zeros_like(estimate.by_shortcut)
        whole = FittedSeries(self._problem, folds.whole, Options(fixed=options.fixed), no_shortcut)
        point = estimate.params, folds.origins
        forecasts = whole.apply(_scored, point, self._job, static=(self._scoring,))

        problem = self._estimator.problem if estimate.by_shortcut.any() else self._problem
        past = FittedSeries(problem, folds.past, options, estimate.by_shortcut)
        point = estimate.params, forecasts.gradient
        gradients = past.apply(_pulled_back, point, self._job, copies=1 + problem.size)
        return _of_series(len(rows), estimate.converged, forecasts, gradients)

    def _fit(self, folds: _Folds, options: Options) -> BatchEstimate:
        """Search each fold from its last optimum. If that fails, search from the usual starts."""
        usual = SeparateSeries.of(self._estimator, folds.past, options, self._job)
        last = index_tree(self._remembered, folds.numbers)
        # A minibatch may have few optima, which are not worth a search of their own.
        if last is None or last.found.mean() <= 1 / 2:
            return procedure.in_best_form(usual)
        resuming = dataclasses.replace(usual, options=options._replace(start=last.params))
        estimate = procedure.in_best_form(resuming, last.found)
        left = ~(last.found & estimate.converged)
        if not left.any():
            return estimate
        return usual.replaced(estimate, left, lambda: procedure.in_best_form(usual, left))


class _Optima(NamedTuple):
    """The estimates of some folds, and which of them are maxima."""

    params: Values
    found: np.ndarray


class _Folds(NamedTuple):
    """Some series, each once for each of its origins.

    Attributes:
        numbers: of each fold, among those of the whole batch.
        origins: how many steps each fold is fitted to.
        whole, past: the series, and the same with NaN from the origin on.
    """

    numbers: np.ndarray
    origins: np.ndarray
    whole: Dataset
    past: Dataset

    @classmethod
    def of(cls, data: Dataset, rows: np.ndarray, scoring: Scoring) -> _Folds:
        numbers = (rows[:, None] * scoring.origins + np.arange(scoring.origins)).ravel()
        series, spans_back = np.divmod(numbers, scoring.origins)
        whole = data.subset(series).repacked()
        origins = whole.lengths - scoring.horizon * (1 + spans_back)
        y = whole.columns.y.copy()
        y[np.arange(len(y)) >= np.repeat(whole.first + origins, whole.lengths)] = np.nan
        return cls(numbers, origins.astype(np.int32), whole, whole.with_y(y))


class _Forecast(NamedTuple):
    """What a fold's forecast showed."""

    losses: Losses
    gradient: Params  # of their total
    can_be_fitted: Array  # whatever the hyperparameters are


def _scored(
    problem: Problem, point: tuple[Params, Array], series: Series, scoring: Scoring
) -> _Forecast:
    params, origin = point
    data = problem.prepare(scores.before(series, origin))

    def total(moving: Params) -> tuple[Array, Losses]:
        losses = scores.forecast_losses(
            problem.model, params | moving, series, origin, data.units.scale, scoring
        )
        return losses.total, losses

    centring = problem.model.centring
    names = [*problem.free, *problem.held, *(centring.parameters() if centring else ())]
    gradient, losses = jax.grad(total, has_aux=True)({name: params[name] for name in names})
    return _Forecast(losses, gradient, data.status == RUNNING)


def _pulled_back(problem: Problem, point: tuple[Params, Params], series: Series) -> list[Array]:
    # Only the arrays return, since an executor's workers could not pickle the penalty.
    return jax.tree.leaves(implicit.pull_back(problem, series, *point))


def _of_series(
    count: int, converged: np.ndarray, forecasts: _Forecast, gradients: PyTree
) -> tuple[np.ndarray, PyTree]:
    """Join the folds of each of `count` series, by the rules of `holdout_loss`.

    Returns:
        Each series' mean loss, or inf; and the sum of the gradients of those that are finite.
    """

    def summed(of_folds: np.ndarray) -> np.ndarray:
        kept = np.zeros_like(of_folds)
        kept[converged] = of_folds[converged]
        return kept.reshape(count, -1, *kept.shape[1:]).sum(1)

    with np.errstate(invalid="ignore", over="ignore"):
        (totals, scored), gradients = jax.tree.map(summed, (forecasts.losses, gradients))
    failed = np.asarray(forecasts.can_be_fitted) & ~converged
    valid = (scored > 0) & ~failed.reshape(count, -1).any(1)
    for array in (totals, *jax.tree.leaves(gradients)):
        valid &= np.isfinite(array).reshape(count, -1).all(1)
    weights = (1 / scored[valid]).astype(totals.dtype)
    gradient = jax.tree.map(lambda each: np.tensordot(weights, each[valid], 1), gradients)
    return np.where(valid, totals / np.maximum(scored, 1), np.inf), gradient


@program(static=1)
def _fixed(fixed: Snapshot, hyper: PyTree) -> Params:
    return fixed(hyper)


@program(static=1)
def _in_hyperparameters(setup: Setup, hyper: PyTree, gradient: list[Array]) -> PyTree:
    """Turn a gradient in the arrays of a series' `fixed` and `penalty` into one in `hyper`."""

    def arrays(hyper: PyTree) -> list[Array]:
        return jax.tree.leaves((setup.fixed(hyper), setup.terms(hyper)))

    _, pull_back = jax.vjp(arrays, hyper)
    return pull_back(gradient)[0]
