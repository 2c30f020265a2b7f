"""The joint forecast of a switching model, which comes from paths that draw their own regimes."""

from __future__ import annotations

import dataclasses

import numpy as np

from jssm.results import future, past
from jssm.results.totals.joint_forecast import NormalDraws, Sampler, Shocks
from jssm.results.totals.one_model import OfOneModel, by_line

# So many paths show how far the later steps move with the first.
_PATHS_FOR_RESPONSES = 400


@dataclasses.dataclass(frozen=True, eq=False)
class OverRegimes(OfOneModel):
    """A fit with regimes, and the steps that it forecasts."""

    @property
    def is_gaussian(self) -> bool:
        return False

    def shocks(self) -> Shocks:
        fit = self.fit.subset(np.arange(len(self.history)))  # with an axis of series
        errors = by_line(past.residuals(fit, standardised=True))
        paths = future.normal_paths(fit, self.steps, _PATHS_FOR_RESPONSES, seed=0)
        paths = paths.reshape(*paths.shape[:3], -1).transpose(0, 3, 2, 1)
        paths = paths.reshape(-1, *paths.shape[2:])  # (lines, steps, paths)
        paths = paths - paths.mean(axis=2, keepdims=True)
        with_first = np.vecdot(paths, paths[:, :1])
        with np.errstate(divide="ignore", invalid="ignore"):
            responses = np.nan_to_num(with_first / with_first[:, :1], posinf=0, neginf=0)
        responses[:, 0] = 1
        return Shocks(errors, responses)

    def sampler(self, normals: NormalDraws, rng: np.random.Generator) -> Sampler:
        return self._sampler_of_paths(len(normals.scores), rng)
