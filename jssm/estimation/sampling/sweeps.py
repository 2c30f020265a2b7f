"""One chain of a Gibbs sampler with Metropolis-Hastings steps.

A sweep first takes random-walk steps with the states integrated out, then draws a path of the
states, then the conjugate parameters given that path. Conjugate draws alone crawl when a variance
is small, so a model with few parameters gives the random walk those too.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.estimation.problem import Problem
from jssm.estimation.sampling import conjugate
from jssm.estimation.sampling.posterior import Posterior
from jssm.estimation.series import Series
from jssm.kalman import loops
from jssm.kalman.linalg import psd_factor
from jssm.kalman.timeline import where_tree

_FEW_PARAMETERS = 8
_WALKS_A_SWEEP = 4
_ACCEPTANCE = 0.3  # the share of proposals at which the warm-up aims


class _Chain(NamedTuple):
    """A position, and what the warm-up has learned of the free numbers that walk."""

    position: Array
    mean: Array
    cov: Array
    log_size: Array  # of a proposal, as a factor on the root of `cov`


class _Walker(NamedTuple):
    position: Array
    log_density: Array  # NaN until it is known


@dataclasses.dataclass(frozen=True, eq=False)
class Sweeps:
    """How a chain moves through one series' posterior.

    Attributes:
        is_drawn: which free numbers have a conjugate draw.
        walked: the indices of those that the random walk moves.
    """

    problem: Problem
    target: Posterior
    series: Series
    is_drawn: np.ndarray
    walked: np.ndarray

    @classmethod
    def of(cls, problem: Problem, target: Posterior, series: Series) -> Self:
        """Share out the free numbers between the conjugate draws and the random walk."""
        drawn = conjugate.names(problem, target.priors, series.inputs.gap is not None)
        sizes = [constraint.size for constraint in problem.free.values()]
        is_drawn = np.repeat([name in drawn for name in problem.free], sizes)
        walked = np.flatnonzero(~is_drawn | (problem.size <= _FEW_PARAMETERS))
        return cls(problem, target, series, is_drawn, walked)

    def run(self, key: Array, start: Array, observed: Array, warmup: int, draws: int) -> Array:
        """Return the position after each sweep that follows the warm-up."""
        start_key, sweep_key = jax.random.split(key)
        positive, walked = self.problem.positive, self.walked
        # Chains that start apart give R-hat something to detect.
        spread = jnp.where(positive, 0.5, 0.02)
        position = start + spread * jax.random.normal(start_key, start.shape, start.dtype)
        cov = jnp.diag(jnp.where(positive[walked], 0.1, 1 / observed))
        first = _Chain(position, position[walked], cov, jnp.zeros_like(observed))

        def sweep(chain: _Chain, inputs: tuple[Array, Array]) -> tuple[_Chain, Array]:
            key, index = inputs
            position, acceptance = self._moved(chain, key)
            # The warm-up learns ever more slowly, and after it nothing is learned.
            weight = jnp.where(index < warmup, 3 / (index + 30 + 3 * len(walked)), 0)
            return self._adapted(
                chain, position, acceptance, weight.astype(position.dtype)
            ), position

        total = warmup + draws
        _, positions = loops.scan(
            sweep, first, (jax.random.split(sweep_key, total), jnp.arange(total))
        )
        return positions[warmup:]

    def _moved(self, chain: _Chain, key: Array) -> tuple[Array, Array | float]:
        """Return the position after one sweep, and the share of proposals that it accepted."""
        walk_key, draw_key = jax.random.split(key)
        position, acceptance = (
            self._walked(chain, walk_key) if len(self.walked) else (chain.position, _ACCEPTANCE)
        )
        if self.is_drawn.any():
            target = self.target
            params = target.params(position)
            params = conjugate.draw(draw_key, self.problem, target.priors, params, self.series)
            position = jnp.where(self.is_drawn, target.position(params), position)
        return position, acceptance

    def _walked(self, chain: _Chain, key: Array) -> tuple[Array, Array]:
        """Take a sweep's Metropolis steps."""
        factor, dtype = jnp.exp(chain.log_size) * psd_factor(chain.cov), chain.position.dtype

        def propose(walker: _Walker, key: Array) -> tuple[_Walker, Array]:
            move_key, test_key = jax.random.split(key)
            move = factor @ jax.random.normal(move_key, self.walked.shape, dtype)
            # The first proposal stays put, and only finds the density there.
            move = jnp.where(jnp.isnan(walker.log_density), 0, move)
            position = walker.position.at[self.walked].add(move)
            proposal = _Walker(position, self.target.log_density(position))
            log_uniform = jnp.log(jax.random.uniform(test_key, dtype=proposal.log_density.dtype))
            rejected = log_uniform >= proposal.log_density - walker.log_density  # never at NaN
            return where_tree(~rejected, proposal, walker), ~rejected

        first = _Walker(chain.position, jnp.full_like(chain.log_size, jnp.nan))
        last, accepted = loops.scan(propose, first, jax.random.split(key, 1 + _WALKS_A_SWEEP))
        return last.position, accepted[1:].mean(dtype=dtype)

    def _adapted(
        self, chain: _Chain, position: Array, acceptance: Array | float, weight: Array
    ) -> _Chain:
        """Return the chain at a new position, with its proposals adapted by some weight."""
        offset = position[self.walked] - chain.mean
        return _Chain(
            position=position,
            mean=chain.mean + weight * offset,
            cov=chain.cov + weight * (jnp.outer(offset, offset) - chain.cov),
            log_size=chain.log_size + 2 * jnp.sqrt(weight) * (acceptance - _ACCEPTANCE),
        )
