"""Totals from paths, for forecasts that are not Gaussian.

A line's paths keep the correlation of its steps. To add up several lines, the draws of each are put
in the order of a normal variable, which shares one factor with the other lines of the total. That
gives the total its shape. It is then scaled to the variance that `shared_shocks` finds, since the
ranks of skewed values are not as correlated as the values are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jssm import memory
from jssm.batch import padding
from jssm.distributions.drawn import even_scores, ranks_of_knots
from jssm.results.totals.joint_forecast import JointForecast, NormalDraws
from jssm.typing import Seed

# Paths are drawn in pieces of about so many values, which stay in a CPU's cache.
_PIECE_VALUES = 2**18


class Draws(NamedTuple):
    """What a block of lines adds to some totals."""

    totals: np.ndarray  # (totals, steps, paths)
    stds: np.ndarray  # (lines, steps): of each line's own draws


class Drawing(NamedTuple):
    """The random numbers of one call."""

    entropy: list[int]
    steps: int
    normals: NormalDraws  # Their scores also serve as the shared factor.

    @classmethod
    def of(cls, seed: Seed, steps: int, paths: int, over_time: bool) -> Drawing:
        """Return the numbers for so many paths of so many steps."""
        memory.require("The total", "Ask for fewer steps or paths.", steps, 8 * (steps + paths))
        entropy, scores, shuffled = padding.entropy(seed), even_scores(paths), None
        if over_time:
            rng = np.random.default_rng(entropy)
            shuffled = rng.permuted(np.tile(scores, (1 + steps, 1)), axis=1)
        return cls(entropy, steps, NormalDraws(scores, shuffled))

    @property
    def paths(self) -> int:
        """The number of paths."""
        return len(self.normals.scores)

    @property
    def scores_of_knots(self) -> np.ndarray:
        """The normal scores of the sorted draws that `knots` keeps."""
        return self.normals.scores[ranks_of_knots(self.normals.scores)]

    def of_block(
        self,
        joint: JointForecast,
        first_row: int,
        means: np.ndarray,
        totals: np.ndarray,
        correlations: np.ndarray,
    ) -> Draws:
        """Draw the paths of a block, and add them up.

        Args:
            first_row: the number of the block's first series, which sets its random numbers.
            means: `(lines, steps)`; or `(lines, 1)`, of their sums over time.
            totals: the one that each line belongs to.
            correlations: within each total, or NaN if it has one line alone.
        """
        rng = np.random.default_rng([*self.entropy, 1 + first_row])
        sampler, (lines, steps) = joint.sampler(self.normals, rng), means.shape
        draws = Draws(np.zeros((len(correlations), steps, self.paths)), np.empty(means.shape))
        outputs = lines // len(joint.history)
        piece = max(_PIECE_VALUES // (outputs * self.steps * self.paths), 1)
        drawn_means = np.empty(means.shape)
        with np.errstate(invalid="ignore", over="ignore"):
            for first in range(0, len(joint.history), piece):
                chosen = slice(first * outputs, (first + piece) * outputs)
                own = sampler(slice(first, first + piece), rng)
                own = own.sum(axis=1, keepdims=True) if steps < self.steps else own
                if (own[..., 1:] < own[..., :-1]).any():
                    own.sort(axis=2)
                drawn_means[chosen] = own.mean(axis=2)
                own -= drawn_means[chosen, :, None]
                draws.stds[chosen] = np.sqrt(np.vecdot(own, own) / self.paths)
                self._add(draws.totals, own, totals[chosen], correlations[totals[chosen]], rng)
            # Over many lines, the errors of the drawn means would add up, so the true ones serve.
            is_shared = ~np.isnan(correlations[totals, None])
            centres = np.zeros((len(correlations), steps))
            np.add.at(centres, totals, np.where(is_shared & np.isfinite(means), means, drawn_means))
            return draws._replace(totals=draws.totals + centres[..., None])

    def _add(
        self,
        sums: np.ndarray,
        own: np.ndarray,
        totals: np.ndarray,
        correlation: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """Add some lines' sorted draws to the `sums` of their totals."""
        if np.isnan(correlation).all():
            sums[totals] = own
            return
        share = np.nan_to_num(correlation).clip(0, 1)[:, None]
        noise = rng.standard_normal((len(own), self.paths))
        orders = np.argsort(np.sqrt(share) * self.normals.scores + np.sqrt(1 - share) * noise)
        ranks = np.empty_like(orders)
        np.put_along_axis(ranks, orders, np.arange(self.paths), axis=1)
        for total, values, rank in zip(totals, own, ranks, strict=True):
            sums[total] += values.take(rank, axis=1)

    def knots(self, draws: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return some of each total's sorted draws, scaled to a variance unless that is NaN."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            mean, scale = draws.mean(axis=2), np.sqrt(variance / draws.var(axis=2))
            draws.sort(axis=2)
            knots = draws[..., ranks_of_knots(self.normals.scores)]
            scaled = mean[..., None] + scale[..., None] * (knots - mean[..., None])
        return np.where(np.isfinite(scale)[..., None], scaled, knots)
