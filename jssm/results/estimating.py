"""Running an estimator over a dataset, to a `Fitted` record."""

from typing import NamedTuple

import numpy as np

from jssm.analysis import prediction
from jssm.batch import devices
from jssm.batch.job import Job, Settings
from jssm.batch.mapping import Mapper
from jssm.batch.padding import Options
from jssm.batch.searches import driver, pooling, sharing, warm
from jssm.data.dataset import Dataset
from jssm.data.history import History
from jssm.distributions.transformed import BoxCox
from jssm.estimation.estimator import Estimator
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
    def of(cls, data: Dataset, transform: BoxCox | None) -> "Rescaled":
        """Return `data` after any transform."""
        if transform is None:
            return cls(data, None, np.zeros(len(data)), np.zeros(len(data), bool))
        y = data.columns.y
        z = np.where(np.isinf(y), y, transform.apply(y))
        jacobian, not_positive = transform.log_jacobian(z), np.isinf(z) & np.isfinite(y)
        return cls(data.with_y(z), transform, data.total(jacobian), data.total(not_positive) > 0)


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
    (data, transform, jacobian, not_positive), history = rescaled, History.of(rescaled.data)
    estimator = estimator.suited_to(data.values_by_length()).sized(
        len(data), data.lengths.max(), data.observed().max()
    )
    problem = estimator.problem
    with library.explaining_slowness(), Job(len(data), "fit", settings) as job:
        if problem.pooled:
            estimate = pooling.estimate_all(estimator, data, options, job)
        elif problem.shared:
            estimate, options = sharing.estimate_all(estimator, data, options, job, batch_size)
        else:
            estimate_all = warm.estimate_all if doubts_start else driver.estimate_all
            estimate = estimate_all(estimator, data, options, job)
    estimate.status[not_positive] = Status.NOT_POSITIVE
    loglik, trace, settings = estimate.loglik, estimate.trace, settings.with_executor(None)
    if problem.pooled:  # The estimate has only the sum.
        mapper = Mapper(problem.model, estimate.params, estimate.failed, history, settings)
        loglik = mapper.over_past(prediction.loglik, timed=False)
    if trace is not None:
        shift = jacobian.sum() if problem.pooled else jacobian[:, None]
        trace = trace[:, : estimate.iterations.max() + 1] + shift
    estimate = estimate._replace(loglik=(loglik + jacobian).astype(settings.dtype), trace=trace)
    return Fitted(
        model, problem, history, options, transform, jacobian, estimate, settings, devices.backend()
    )
