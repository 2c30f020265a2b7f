"""Estimating each series from its own start, and from the usual ones where that is in doubt."""

import numpy as np

from jssm.batch import chunks
from jssm.batch.job import Job
from jssm.batch.padding import Options
from jssm.batch.searches import driver
from jssm.batch.searches.estimates import BatchEstimate
from jssm.data.dataset import Dataset
from jssm.estimation import restart
from jssm.estimation.estimator import Estimator
from jssm.kalman.timeline import index_tree


def estimate_all(estimator: Estimator, data: Dataset, options: Options, job: Job) -> BatchEstimate:
    """Do as `restart.estimate` does, for a batch. Only the doubtful series are searched again."""
    first = driver.estimate_all(estimator, data, options, job)
    if options.start is None:
        return first

    def review(found: BatchEstimate, data: Dataset, options: Options) -> restart.Review:
        job.report(-len(data))  # The bar counts fits, and not these.
        outcome, by_schur = restart.Outcome.of(found), np.zeros(len(data), bool)
        return driver.over_forms(
            restart.review, estimator.problem, data, options, by_schur, outcome, job
        )

    value, doubtful = review(first, data, options)
    if len(rows := np.flatnonzero(doubtful)) == 0:
        return first
    job.report(-len(rows))
    part, own = data.subset(rows).repacked(), index_tree(options, rows)
    second = driver.estimate_all(estimator, part, own._replace(start=None), job)
    wins = restart.second_wins(
        np.column_stack([value[rows], review(second, part, own).value]),
        np.column_stack([first.status[rows], second.status]),
    )
    chunks.put(first, rows[wins], index_tree(second, wins))
    return first
