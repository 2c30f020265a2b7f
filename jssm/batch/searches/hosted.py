"""Searches on a single CPU, whose data and state are NumPy's arrays.

Each stage has a runner of its own, so a large block may take its rounds in XLA and yet begin and
finish in NumPy.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jssm.batch import chunks, runners
from jssm.batch.runners import Runner, Work
from jssm.batch.searches import rounds
from jssm.estimation.estimator import Estimator, Search, best_start, has_one_peak
from jssm.estimation.series import Series
from jssm.estimation.status import RUNNING
from jssm.kalman.timeline import index_tree
from jssm.typing import PyTree


class Runners(NamedTuple):
    """The runner of each of an estimator's stages, for series of one length."""

    init: Runner
    advance: Runner
    finish: Runner

    @classmethod
    def of(cls, estimator: Estimator, series: Series, width: int, total: int) -> Runners:
        """Return the runners for `total` such series, which XLA would take `width` at a time."""
        init = Work(rounds.init, estimator)
        data, searches = runners.zeros(init, index_tree(series, slice(1)))
        example = data, index_tree(searches, np.s_[:, 0])
        search_count = total * searches.status.shape[1]
        round_count = estimator.typical_steps / rounds.STEPS
        return cls(
            Runner.of(init, (series,), width, total),
            Runner.of(Work(rounds.advance, estimator), example, width, search_count, round_count),
            Runner.of(Work(rounds.finish, estimator), example, width, total),
        )

    def first_calls(self, series: Series) -> list[Callable[[], object]]:
        """Return a call for each of the programs that is yet to be compiled, which compiles it."""
        data, searches = runners.zeros(self.init.work, series)
        ended = index_tree(searches, np.s_[:, 0])  # A status of zero is CONVERGED.
        calls = [
            (self.advance, (data, ended)),
            (self.init, (series,)),
            (self.finish, (data, ended)),
        ]
        return [
            functools.partial(runner, *arguments)
            for runner, arguments in calls
            if not runner.is_ready(*arguments)
        ]


class HostedStages:
    """The `rounds.Stages` of one block, whose data and searches are NumPy's arrays."""

    _data: PyTree
    _searches: Search  # of all series, along one axis

    def __init__(self, own_runners: Runners, series: Series) -> None:
        self.count = len(series.y)
        self._runners, self._series = own_runners, series

    def init(self) -> int:
        self._data, searches = self._runners.init(self._series)
        total = searches.status.size
        self._searches = jax.tree.map(lambda x: x.reshape(total, *x.shape[2:]), searches)
        return self._unfinished()

    def advance(self) -> int:
        runner, status = self._runners.advance, self._searches.status
        chosen = np.flatnonzero(status == RUNNING)[: runner.width]
        places = chunks.filled(chosen, runner.fewest)
        owners = places // self._starts
        advanced = runner.chunk(index_tree(self._data, owners), index_tree(self._searches, places))
        chunks.put(self._searches, chosen, index_tree(advanced, slice(len(chosen))))
        return self._unfinished()

    def finish(self) -> rounds.Finished:
        searches, shape = self._searches, (self.count, self._starts)
        best = best_start(searches.value.reshape(shape), searches.status.reshape(shape))
        winners = index_tree(searches, self._starts * np.arange(self.count) + best)
        estimates, are_accurate = self._runners.finish(self._data, winners)
        return rounds.Finished(estimates, are_accurate, has_one_peak(searches.value.reshape(shape)))

    @property
    def _starts(self) -> int:
        return len(self._searches.status) // self.count

    def _unfinished(self) -> int:
        return int((self._searches.status == RUNNING).reshape(self.count, -1).any(1).sum())
