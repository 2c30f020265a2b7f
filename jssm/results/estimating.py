"""Running an estimator over a dataset, to a `Fitted` record."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jssm.analysis import prediction
from jssm.batch import devices
from jssm.batch.job import Job, Settings
from jssm.batch.mapping import Mapper
from jssm.batch.padding import Options, survey
from jssm.batch.searches import pooling, sharing
from jssm.batch.searches.separate import SeparateSeries
from jssm.data.dataset import Dataset
from jssm.data.history import History
from jssm.distributions.transformed import BoxCox
from jssm.estimation import procedure
from jssm.estimation.estimator import Estimator
from jssm.estimation.forms.pooled import PooledForm
from jssm.estimation.problem import Problem
from jssm.estimation.status import Status
from jssm.kalman.native import library
from jssm.models.model import Model
from jssm.results.fitted import Fitted


class Rescaled(NamedTuple):
    """Series on the scale that the model describes."""

    data: Dataset
    transform: BoxCox | None
    jacobian: np.ndarray  # what the transform adds to each log-likelihood
    not_positive: np.ndarray  # the series that it cannot take

    @classmethod
    def of(cls, data: Dataset, transform: BoxCox | None) -> Rescaled:
        """Return `data` after any transform. A value that it cannot take becomes infinite."""
        if transform is None:
            return cls(data, None, np.zeros(len(data)), np.zeros(len(data), bool))
        y = data.columns.y
        transformed = np.where(np.isinf(y), y, transform.apply(y))
        jacobian = data.total(transform.log_jacobian(transformed))
        not_positive = data.total(np.isinf(transformed) & np.isfinite(y)) > 0
        return cls(data.with_y(transformed), transform, jacobian, not_positive)

    def subset(self, rows: np.ndarray) -> Rescaled:
        """Return some of the series, packed."""
        data = self.data.subset(rows).repacked()
        return Rescaled(data, self.transform, self.jacobian[rows], self.not_positive[rows])


def estimated(
    model: Model,
    estimator: Estimator,
    rescaled: Rescaled,
    options: Options,
    settings: Settings,
    batch_size: int | None = None,
    doubts_start: bool = True,
) -> Fitted:
    """Run an estimator over a dataset. If it `doubts_start`, a series may be searched again."""
    data, jacobian = rescaled.data, rescaled.jacobian
    estimator = estimator.suited_to(survey(data, penalised=bool(options.penalty)))
    problem = estimator.problem
    with library.explaining_slowness(), Job(len(data), "fit", settings) as job:
        if problem.pooled:
            estimate = pooling.estimate_all(estimator, data, options, job)
        elif problem.shared:
            estimate, options = sharing.estimate_all(estimator, data, options, job, batch_size)
        else:
            series = SeparateSeries.of(estimator, data, options, job)
            estimate = (
                procedure.estimate(series) if doubts_start else procedure.in_best_form(series)
            )
    estimate.status[rescaled.not_positive] = Status.NOT_POSITIVE

    history, settings = History.of(data), settings.with_executor(None)
    loglik, trace = estimate.loglik, estimate.trace
    if problem.pooled:  # The estimate has only the sum over all series.
        problem = problem.in_form(PooledForm())  # An update may bring other gaps.
        mapper = Mapper(problem.model, estimate.params, estimate.failed, history, settings)
        floats = functools.partial(_likelihood_memory, problem, data)
        loglik = mapper.over_past(prediction.loglik, timed=False, floats=floats)
    if trace is not None:
        trace = trace[:, : estimate.iterations.max() + 1]
        trace = trace + (jacobian.sum() if problem.pooled else jacobian[:, None])
    return Fitted(
        model=model,
        problem=problem,
        history=history,
        options=options,
        transform=rescaled.transform,
        jacobian=jacobian,
        estimate=estimate._replace(loglik=(loglik + jacobian).astype(settings.dtype), trace=trace),
        settings=settings,
        backend=devices.backend(),
    )


def _likelihood_memory(problem: Problem, data: Dataset, length: int) -> int:
    """Return about how many floats the likelihood of one series needs, with nothing to estimate."""
    given = dataclasses.replace(problem, held=problem.model.param_names)
    if devices.backend() == "native":
        return given.form.native_memory(given, length, data.columns.times is not None)
    return given.scan_memory(1, length)
