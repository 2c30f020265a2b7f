"""The forecasts and paths of a weighted pool."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from jssm import memory
from jssm.analysis import compounds, mixtures
from jssm.analysis.distributions import Gaussian, Transformed
from jssm.analysis.mixtures import Mixture
from jssm.batch import padding
from jssm.data.dataset import Dataset
from jssm.data.history import History
from jssm.forecasting import preparation
from jssm.forecasting.members import Member
from jssm.models.negative_binomial import NegativeBinomial
from jssm.typing import Seed

# Whole numbers whose mean is below this are counts, and their quantiles and paths are whole too.
_LARGEST_COUNT = 200


class Combination(NamedTuple):
    """Members, with their weights as `(members, series)`."""

    history: History
    members: Sequence[Member]
    weights: np.ndarray
    nonnegative: bool
    executor: Executor | None

    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each series' floor, and whether it is one of counts, each as `(series, 1)`."""
        data = self.history.whole
        y = np.where(np.isfinite(data.columns.y), data.columns.y, 0)
        floored = self.nonnegative & (data.total(y < 0) == 0)
        small = data.total(y) < _LARGEST_COUNT * data.observed()
        whole = floored & small & preparation.are_whole(data)
        return np.where(floored, 0, -np.inf)[:, None], whole[:, None]

    def forecast(self, future: Dataset) -> Gaussian:
        """Return the mixture at each step of `future`."""
        steps, count, (floor, whole) = int(future.lengths[0]), len(future), self._limits()
        unknown = np.where(self.history.lacking_regressors(future, steps), np.nan, 0)
        # A series' members fill its first slots, since each has only a few of them all.
        slots = np.cumsum(self.weights > 0, 0) - 1
        depth, counted = max(slots.max(initial=0) + 1, 1), np.zeros(count, bool)
        memory.require("The forecast", "Ask for fewer steps or series.", depth, count, steps, 8)
        means, stds = np.zeros((2, depth, count, steps))
        weights, shifts, dispersions = np.zeros((3, depth, count, 1))
        for member, slot, weight in zip(self.members, slots, self.weights, strict=True):
            fit, used = member.fit, weight[member.rows] > 0
            own = fit.forecast(steps, exog=member.own_steps(future), executor=self.executor)
            rows = member.rows[used]
            normal, place = (
                own.normal if isinstance(own, Transformed | compounds.Compound) else own,
                (slot[rows], rows),
            )
            means[place], weights[place] = normal.mean[used], weight[rows, None]
            stds[place] = normal.std[used] if fit.model.param_names else np.inf
            shifts[place] = np.nan if fit.transform is None else fit.transform.shift
            if fit.model.family is not None:
                counted[rows], dispersions[place] = (
                    True,
                    fit.params["counts.dispersion"][used, None],
                )

        others, signal = ~counted, Gaussian(means[:, counted], stds[:, counted])
        normals = mixtures.of_models(
            means[:, others], stds[:, others], weights[:, others], shifts[:, others], floor[others]
        )
        params = {"dispersion": dispersions[:, counted]}
        counts = compounds.compound(signal, NegativeBinomial(), params, weights=weights[:, counted])

        def merged(read: Callable[[Mixture], np.ndarray], rounded: bool = False) -> np.ndarray:
            values = np.empty((count, steps))
            values[others], values[counted] = read(normals), read(counts)
            values = np.where(whole & rounded, np.rint(values), values) + unknown
            return values[0] if self.history.single else values

        return Mixture(
            merged(lambda x: x.mean),
            merged(lambda x: x.std),
            lambda probability: merged(lambda x: x.quantile(probability), rounded=True),
        )

    def paths(self, future: Dataset, count: int, seed: Seed) -> np.ndarray:
        """Return `(series, paths, steps)`."""
        steps, (floor, whole) = int(future.lengths[0]), self._limits()
        memory.require(f"{count:,} paths", "Draw fewer at a time.", len(future), count, steps, 4)
        rng = np.random.default_rng(padding.seeds(seed, np.array([0]), 1).ravel())
        shares = rng.random((len(future), count))
        chosen = (np.cumsum(self.weights, 0)[..., None] <= shares).sum(0)
        paths = np.full((len(future), count, steps), np.nan)
        for i, member in enumerate(self.members):
            if part := member.only((chosen[member.rows] == i).any(1)):
                own, seed = part.own_steps(future), int(rng.integers(2**63))
                drawn = part.fit.sample_paths(
                    steps, count, seed=seed, exog=own, executor=self.executor
                )
                taken = (chosen[part.rows] == i)[..., None]
                paths[part.rows] = np.where(taken, drawn, paths[part.rows])
        paths = np.where(whole[..., None], np.rint(paths), paths).clip(floor[..., None])
        paths = np.where(self.history.lacking_regressors(future, steps)[:, None], np.nan, paths)
        return paths[0] if self.history.single else paths
