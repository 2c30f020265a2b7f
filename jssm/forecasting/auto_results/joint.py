"""The joint forecast of a weighted pool, from which its totals come."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np

from jssm.data.dataset import Dataset
from jssm.data.history import History
from jssm.distributions import at_scores
from jssm.distributions.distribution import Distribution
from jssm.forecasting.auto_results import calibrated, future, past
from jssm.forecasting.auto_results.combination import SLIGHT_WEIGHT, Combination
from jssm.results.fit import record_of
from jssm.results.fitted import Fitted
from jssm.results.future import covariances, step_terms
from jssm.results.totals.joint_forecast import (
    JointForecast,
    NormalDraws,
    Sampler,
    Shocks,
    Support,
    correlations_of,
)
from jssm.results.totals.one_model import responses_of


@dataclasses.dataclass(frozen=True, eq=False)
class OfPool(JointForecast):
    """A pool, and the steps that it forecasts."""

    pool: Combination
    steps: Dataset
    executor: Executor | None

    relative_memory = 4

    @property
    def history(self) -> History:
        return self.pool.history

    def by_step(self) -> Distribution:
        return future.forecast(self.pool, self.steps, self.executor)

    def subset(self, rows: np.ndarray) -> OfPool:
        return OfPool(self.pool.subset(rows), self.steps.subset(rows).repacked(), self.executor)

    def shocks(self) -> Shocks:
        predicted = past.predictions(self.pool)
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = (self.history.whole.values() - predicted.mean) / predicted.std
        return Shocks(errors, self._averaged(_responses))

    def support(self) -> Support:
        floor, rounded = self.pool.support()
        return Support(floor[:, 0], rounded[:, 0])

    def sampler(self, normals: NormalDraws, rng: np.random.Generator) -> Sampler:
        """In a calibrated series, the steps have the mean of the members' correlations."""
        pool, support, count = self.pool, self.pool.support(), len(normals.scores)
        plan = future.planned(pool, self.steps, self.executor)
        groups = list(calibrated.groups(pool, plan.normals(), plan.weights_by_step(), plan.known))
        if groups:
            scores_of = normals.of_lines(lambda: self._averaged(_correlations))
        others = np.flatnonzero(~pool.calibration.is_calibrated)
        if len(others) > 0:
            of_others = self.subset(others)._member_paths(count, rng)  # noqa: SLF001

        def draw(series: slice, rng: np.random.Generator) -> np.ndarray:
            rounded, floor = support.rounded[series, None], support.floor[series, None]
            paths = np.empty((len(floor), plan.steps, count))
            for group in groups:
                places = np.arange(*np.searchsorted(group.rows, [series.start, series.stop]))
                if len(places) > 0:
                    part = group.subset(places)
                    scores = np.broadcast_to(scores_of(part.rows), (len(places), plan.steps, count))
                    values = at_scores.quantiles(part.ordinary, scores)
                    part.add_events(values, rng)
                    paths[part.rows - series.start] = values
            places = np.arange(*np.searchsorted(others, [series.start, series.stop]))
            if len(places) > 0:
                paths[others[places] - series.start] = of_others[places]
            np.rint(paths, out=paths, where=rounded)
            return np.maximum(paths, floor, out=paths)

        return draw

    def _member_paths(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return paths that each follow one member, as `(series, steps, paths)`."""
        plan = future.planned(self.pool, self.steps, self.executor)
        paths = future.planned_paths(self.pool, plan, self.steps, count, rng, self.executor)
        return paths.swapaxes(1, 2)

    def _averaged(self, of_member: Callable[[Fitted, Dataset], np.ndarray]) -> np.ndarray:
        """Return the weighted mean of something that each member says of each of its series."""
        total = None
        for weighted, _ in self.pool.placed_members():
            if (member := weighted.only(weighted.weights > SLIGHT_WEIGHT)) is None:
                continue
            fit = record_of(member.fit).with_executor(self.executor)
            values = of_member(fit, member.own_steps(self.steps))
            if total is None:
                total = np.zeros((len(self.history), *values.shape[1:]))
            total[member.rows] += (values.T * member.weights).T
        assert total is not None
        return total


def _responses(fit: Fitted, steps: Dataset) -> np.ndarray:
    return responses_of(step_terms(fit, steps))


def _correlations(fit: Fitted, steps: Dataset) -> np.ndarray:
    return correlations_of(covariances(fit, steps))
