"""One set of parameters for a whole batch."""

from typing import Any

import jax
import numpy as np

from jssm.analysis import uncertainty
from jssm.batch import chunks, devices
from jssm.data.dataset import Panel, padded_length
from jssm.estimation.estimator import Estimator, estimate
from jssm.estimation.problem import Problem, Series
from jssm.estimation.status import Status
from jssm.kalman.timeline import index_tree
from jssm.models.counts import not_counts
from jssm.models.model import Model


def whole(model: Model, panel: Panel, dtype: Any) -> Series:
    """Return all series as one pool, split over the devices. Empty ones even out the split."""
    count, longest = len(panel), int(panel.lengths.max())
    if model.traits.reads_history and np.ptp(panel.lengths):
        raise ValueError(
            f"{model!r} builds a step from other steps' regressors, so pooled series must have "
            "one length. Compute those regressors beforehand."
        )
    filled = panel.subset(np.resize(np.arange(count), count + -count % len(devices.local())))
    filled.lengths[count:] = 0
    y, length, inputs, *options = filled.series(
        np.arange(len(filled)),
        longest if model.traits.reads_history else int(padded_length(longest)),
        dtype,
    )
    return Series(*devices.sharded((y, length, inputs)), *index_tree(options, 0))


def repeated(tree: Any, count: int) -> Any:
    """Return each array once for each series."""
    return jax.tree.map(lambda x: np.repeat(x[None], count, axis=0), tree)


def standard_errors(problem: Problem, panel: Panel, found: Any, dtype: Any) -> Any:
    """Return the pool's standard errors and boundary flags, repeated for each series."""
    with jax.enable_x64(dtype == np.float64):
        errors, flags = _errors(
            problem, index_tree(found.params, 0), whole(problem.model, panel, dtype)
        )
    return repeated(jax.device_get((errors, flags)), len(panel))


_errors = chunks.program("problem")(uncertainty.standard_errors)


def estimate_all(estimator: Estimator, panel: Panel, job: chunks.Job) -> Any:
    """Return the pooled estimate, repeated for each series. A bad series is left out of it."""
    y = panel.columns.y

    def work(_: None) -> Any:
        return jax.device_get(estimate(estimator, whole(estimator.problem.model, panel, job.dtype)))

    (found,) = job.map(work, [None])
    job.report(len(panel))
    found = repeated(found, len(panel))
    if estimator.problem.model.family is not None:
        found.status[panel.total(not_counts(y)) > 0] = Status.NOT_COUNTS
    found.status[panel.total(~np.isnan(y)) == 0] = Status.EMPTY
    found.status[panel.total(np.isinf(y)) > 0] = Status.INFINITE_DATA
    return found
