"""Estimating each series of a batch on its own."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Self

import numpy as np

from jssm.batch import chunks, padding, scheduler
from jssm.batch.job import Job
from jssm.batch.padding import Options
from jssm.batch.searches.blocks import blocks_of
from jssm.batch.searches.estimates import BatchEstimate
from jssm.batch.searches.fitted_series import FittedSeries
from jssm.data.dataset import Dataset
from jssm.estimation import restart
from jssm.estimation.estimator import Estimator
from jssm.estimation.forms.form import LikelihoodForm
from jssm.estimation.procedure import Mask, Searcher
from jssm.estimation.restart import Outcome, Review
from jssm.estimation.series import Series
from jssm.kalman.timeline import index_tree


@dataclasses.dataclass(frozen=True)
class SeparateSeries(Searcher[BatchEstimate]):
    """A batch in which every series has its own parameters. A mask has an entry for each."""

    estimator: Estimator
    data: Dataset
    options: Options
    job: Job
    counted: np.ndarray  # which series the job's bar has counted as finished

    @classmethod
    def of(cls, estimator: Estimator, data: Dataset, options: Options, job: Job) -> Self:
        """Return the searcher of a batch, of which no series has been counted yet."""
        return cls(estimator, data, options, job, counted=np.zeros(len(data), bool))

    @property
    def form(self) -> LikelihoodForm:
        return self.estimator.problem.form

    @property
    def everything(self) -> Mask:
        return np.ones(len(self.data), bool)

    @property
    def has_start(self) -> bool:
        return self.options.start is not None

    def without_start(self) -> Self:
        return dataclasses.replace(self, options=self.options._replace(start=None))

    @functools.cached_property
    def _trimmed(self) -> Dataset:
        return self.data.trimmed()

    def gapless(self) -> Mask:
        return self._trimmed.observed() == self._trimmed.lengths

    def search(self, form: LikelihoodForm, wanted: Mask) -> tuple[BatchEstimate, Mask]:
        data, rows = self.data if form.takes_gaps else self._trimmed, np.flatnonzero(wanted)
        self.job.reopen(int(self.counted[rows].sum()))
        self.counted[rows] = True

        def arguments(rows: np.ndarray, length: int) -> tuple[Series]:
            return (padding.series(data, rows, length, self.job.dtype, self.options),)

        blocks = blocks_of(self.estimator.in_form(form), data, rows, arguments, self.job)
        results = None
        for block, part in scheduler.run(self.job, blocks, arguments):
            results = chunks.stored(results, len(data), block.rows, part)
        assert results is not None
        estimates, accurate, has_one_peak = results
        by_shortcut = np.full(len(data), form.fallback is not None)
        changed_share = np.where(has_one_peak & self._lacks_start(), 0.0, np.inf)
        return BatchEstimate._make((*estimates, by_shortcut, changed_share)), accurate

    def _lacks_start(self) -> np.ndarray:
        """Tell which series bring no start, or one with NaN, and so get the usual ones."""
        lacks = np.full(len(self.data), not self.has_start)
        for values in (self.options.start or {}).values():
            lacks |= np.isnan(values).reshape(len(lacks), -1).any(axis=1)
        return lacks

    def review(self, result: BatchEstimate, wanted: Mask) -> Review:
        # A review needs no likelihood, so one program serves all series.
        no_shortcut = np.zeros(len(self.data), bool)
        fitted = FittedSeries(self.estimator.problem, self.data, self.options, no_shortcut)
        job, rows = self.job.uncounted(), np.flatnonzero(wanted)
        return fitted.apply(restart.review, Outcome.of(result), job, rows=rows)

    def replaced(
        self, old: BatchEstimate, where: Mask, new: Callable[[], BatchEstimate]
    ) -> BatchEstimate:
        rows = np.flatnonzero(where)
        chunks.put(old, rows, index_tree(new(), rows))
        return old
