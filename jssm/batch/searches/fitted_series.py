"""Applying a function of the likelihood to each series, in the form in which it was fitted."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from jssm.batch import applying, chunks, padding
from jssm.batch.job import Job
from jssm.batch.padding import Options
from jssm.batch.runners import Work
from jssm.data.dataset import Dataset
from jssm.estimation.problem import Problem
from jssm.estimation.series import Series
from jssm.kalman.timeline import index_tree
from jssm.typing import PyTree


class FittedSeries(NamedTuple):
    """A problem, and the series that it was solved for."""

    problem: Problem
    data: Dataset
    options: Options
    by_shortcut: np.ndarray  # as in `BatchEstimate`

    def apply(
        self,
        function: Callable[..., PyTree],
        point: PyTree,
        job: Job,
        *,
        rows: np.ndarray | None = None,
        copies: int = 1,
        static: tuple[Hashable, ...] = (),
    ) -> PyTree:
        """Return `function(problem, point, series, *static)` for each series.

        Args:
            point: arrays with a series axis, such as the estimates.
            rows: the series that are wanted, if not all are. The others' results mean nothing.
            copies: how many times the memory of one gradient the function needs.
        """
        rows = np.arange(len(self.data)) if rows is None else rows
        by_shortcut, results = self.by_shortcut[rows], None
        groups = (
            (self.problem.without_shortcut(), rows[~by_shortcut]),
            (self.problem, rows[by_shortcut]),
        )
        for problem, own_rows in groups:
            if len(own_rows) == 0:
                continue
            data = self.data if problem.form.takes_gaps else self.data.trimmed()
            for block, part in applying.over_buckets(
                job,
                Work(function, problem, static),
                padding.buckets(data, own_rows, problem.model),
                functools.partial(self._arguments, data, point, job.dtype),
                functools.partial(problem.scan_memory, copies),
            ):
                results = chunks.stored(results, len(data), block.rows, part)
        return results

    def _arguments(
        self, data: Dataset, point: PyTree, dtype: np.dtype, rows: np.ndarray, length: int
    ) -> tuple[PyTree, Series]:
        return index_tree(point, rows), padding.series(data, rows, length, dtype, self.options)
