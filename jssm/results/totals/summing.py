"""Adding up a forecast block by block, so that memory does not grow with the batch."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jssm.batch.job import Job
from jssm.results.totals import shared_shocks
from jssm.results.totals.drawing import Drawing, Draws
from jssm.results.totals.groups import Groups
from jssm.results.totals.joint_forecast import JointForecast, Shocks
from jssm.results.totals.shared_shocks import Correlation, Evidence, Window
from jssm.typing import Tree

# A block of series holds about so many values: of the past, or of the steps' covariances.
_BLOCK_VALUES = 2**20
# The draws of a block's totals are at most so many.
_MOST_DRAWS = 2**23


class Sums(NamedTuple):
    """The totals of each group, as `(groups, outputs, steps)`. A sum over time has one step."""

    mean: np.ndarray
    std: np.ndarray
    knots: np.ndarray | None  # with a last axis of sorted draws; None if the totals are normal
    lacks_correlation: np.ndarray  # (groups, outputs)


class _Spreads(NamedTuple):
    """Sums over the lines of each total, as `(totals, steps)`. Those of two blocks add up."""

    stds: np.ndarray
    variances: np.ndarray


class _Block(NamedTuple):
    """Some series, in order of group."""

    rows: np.ndarray
    joint: JointForecast
    totals: np.ndarray  # the one that each line belongs to, numbered from 0

    def added(self, values: np.ndarray) -> np.ndarray:
        """Return the sum over the lines of each total."""
        if not self.totals.any():  # This is much the faster.
            return values.sum(axis=0, keepdims=True)
        order = np.argsort(self.totals, kind="stable")
        starts = np.flatnonzero(np.diff(self.totals[order], prepend=-1))
        return np.add.reduceat(values[order], starts)

    def spreads(self, stds: np.ndarray) -> _Spreads:
        """Return the sums of the lines' standard deviations, and of their squares."""
        return _Spreads(self.added(stds), self.added(stds**2))


@dataclasses.dataclass(frozen=True, eq=False)
class Summing:
    """A forecast, and how it is to be added up."""

    joint: JointForecast
    mean: np.ndarray  # of the forecast: (series, outputs, steps)
    std: np.ndarray
    groups: Groups
    over_time: bool
    drawing: Drawing | None  # None if the forecast is Gaussian
    job: Job

    def sums(self) -> Sums:
        """Return the totals. Those of a group in which some series has no forecast are NaN."""
        own_means = self._own_means(np.s_[:])
        mean = np.zeros((self.groups.size, *own_means.shape[1:]))
        with np.errstate(invalid="ignore"):
            np.add.at(mean, self.groups.of_series, own_means)
        is_complete = np.asarray(~np.isnan(mean).any(axis=(1, 2)))
        mean[~is_complete] = np.nan
        knots = None
        if self.drawing is not None:
            knots = np.full((*mean.shape, len(self.drawing.scores_of_knots)), np.nan)
        sums = Sums(mean, np.full(mean.shape, np.nan), knots, np.zeros(mean.shape[:2], bool))

        batches = list(self.groups.batches(is_complete, self._series_in_block))
        for _ in self.job.map(functools.partial(self._fill_in, sums), batches):
            pass
        return sums

    @property
    def _horizon(self) -> int:
        return self.mean.shape[2]

    @property
    def _outputs(self) -> int:
        return self.mean.shape[1]

    @property
    def _series_in_block(self) -> int:
        of_past = int(self.joint.history.lengths.max()) * self.joint.relative_memory
        lines = _BLOCK_VALUES // max(of_past, self._horizon)
        if self.drawing is not None:
            draws = self._horizon * self.drawing.paths
            lines = min(lines, _BLOCK_VALUES // self._horizon**2, _MOST_DRAWS // draws)
        return max(lines // self._outputs, 1)

    @functools.cached_property
    def _window(self) -> Window:
        return Window.of(self.joint.history, self._horizon, self.over_time)

    @functools.cached_property
    def _units(self) -> np.ndarray:
        """The largest standard deviation in each group and output, which keeps sums near 1."""
        units = np.full((self.groups.size, self._outputs), np.finfo(float).tiny)
        largest = self.std.max(axis=2, where=np.isfinite(self.std), initial=0)
        np.maximum.at(units, self.groups.of_series, largest)
        return units

    def _own_means(self, rows: np.ndarray | slice) -> np.ndarray:
        """Return the means of what some series bring to their totals."""
        return self.mean[rows].sum(axis=2, keepdims=True) if self.over_time else self.mean[rows]

    def _fill_in(self, sums: Sums, batch: list[np.ndarray]) -> None:
        """Find the totals of a batch of groups. Paths take a second pass, after the correlation."""
        numbers, sizes = np.unique(self.groups.of_series[np.concatenate(batch)], return_counts=True)
        is_shared = np.repeat(sizes > 1, self._outputs)

        @functools.lru_cache(maxsize=1)  # A lone block then serves both passes.
        def block_at(index: int) -> _Block:
            rows = batch[index]
            groups = np.searchsorted(numbers, self.groups.of_series[rows])
            totals = groups[:, None] * self._outputs + np.arange(self._outputs)
            return _Block(rows, self.joint.subset(rows), totals.ravel())

        def over_blocks(work: Callable[[_Block], Tree]) -> Tree:
            results = self.job.map(lambda index: work(block_at(index)), range(len(batch)))
            return functools.reduce(functools.partial(jax.tree.map, np.add), results)

        def survey(block: _Block) -> tuple[Evidence | None, _Spreads | None]:
            evidence = self._evidence(block) if is_shared.any() else None
            return evidence, self._normal_spreads(block) if self.drawing is None else None

        def put(field: np.ndarray, values: np.ndarray) -> None:
            field[numbers] = values.reshape(len(numbers), *field.shape[1:])

        evidence, spreads = over_blocks(survey)
        correlation = Correlation(np.zeros((len(is_shared), 1)), np.zeros(len(is_shared), bool))
        if evidence is not None:
            correlation = shared_shocks.mean_correlation(self._window, evidence, self._horizon)
        if spreads is None:
            assert self.drawing is not None and sums.knots is not None
            shared = np.where(is_shared, correlation.by_step.mean(axis=1), np.nan)
            draws, drawn, spreads = over_blocks(functools.partial(self._drawn, shared))
            wanted = shared_shocks.variance_of_total(correlation.by_step, *drawn)
            put(sums.knots, self.drawing.knots(draws, np.where(is_shared[:, None], wanted, np.nan)))
        put(sums.std, np.sqrt(shared_shocks.variance_of_total(correlation.by_step, *spreads)))
        put(sums.lacks_correlation, correlation.is_unknown)

    def _evidence(self, block: _Block) -> Evidence:
        errors, responses = block.joint.shocks()
        shocks = Shocks(self._window.aligned(errors, block.joint.history), responses)
        stds = self.std[block.rows] / self._units[self.groups.of_series[block.rows], :, None]
        stds = np.minimum(stds.reshape(-1, self._horizon), 1)  # An infinite one counts as the most.
        return Evidence.of(self._window, shocks, stds, block.added)

    def _normal_spreads(self, block: _Block) -> _Spreads:
        stds = self.std[block.rows].reshape(-1, self._horizon)
        if self.over_time:
            stds = _unbounded_where_a_step_is(np.sqrt(block.joint.variance_of_sum())[:, None], stds)
        return block.spreads(stds)

    def _drawn(self, shared: np.ndarray, block: _Block) -> tuple[np.ndarray, _Spreads, _Spreads]:
        """Return a block's draws, their own spreads, and the spreads as far as they are known."""
        assert self.drawing is not None
        means = self._own_means(block.rows).reshape(len(block.totals), -1)
        draws: Draws = self.drawing.of_block(
            block.joint, block.rows[0], means, block.totals, shared
        )
        stds = self.std[block.rows].reshape(-1, self._horizon)
        if self.over_time:
            stds = _unbounded_where_a_step_is(draws.stds, stds)
        return draws.totals, block.spreads(draws.stds), block.spreads(stds)


def _unbounded_where_a_step_is(of_sums: np.ndarray, of_steps: np.ndarray) -> np.ndarray:
    return np.where(np.isinf(of_steps).any(axis=1, keepdims=True), np.inf, of_sums)
