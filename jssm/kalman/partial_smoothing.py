"""Smoothers that use only part of the later data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm import checks
from jssm.kalman import backward, diffuse, forward
from jssm.kalman.backward import Score
from jssm.kalman.forward import AugmentedState, StepRecord
from jssm.kalman.start import Start
from jssm.kalman.system import System
from jssm.kalman.timeline import (
    Matrices,
    index_tree,
    kernel,
    matrices_of,
    observations,
    scan_steps,
    where_tree,
)


class SmoothedStates(NamedTuple):
    """Means and covariances along a leading axis. A state that is still open has variance inf."""

    mean: Array
    cov: Array


def smooth_fixed_lag(system: System, y: Any, lag: int) -> SmoothedStates:
    """Return each x[t] given y up to `t + lag`, or to its end. The cost is O(time * lag)."""
    y = observations(system, y)
    if len(y) == 0:
        raise ValueError("y has no steps, so there is nothing to smooth.")
    return _fixed_lag(system, y, min(checks.whole_number("lag", lag, 0), len(y) - 1))


@kernel("lag")
def _fixed_lag(system: System, y: Array, lag: int) -> SmoothedStates:
    matrices, last = matrices_of(system, len(y), y), len(y) - 1
    forward_pass = forward.run(system.initial, matrices, y)
    path = forward.posterior_path(forward_pass)[0]

    def window(time: Array) -> SmoothedStates:
        def step(after: Score, later: Array) -> tuple[Score, None]:
            index = jnp.minimum(later, last)
            score = backward.step(
                after, matrices.at(index), index_tree(forward_pass.records, index)
            )
            return where_tree(later <= last, score, after), None

        score, _ = lax.scan(step, backward.zero(forward_pass), time + jnp.arange(lag, -1, -1))
        state, _ = backward.smoothed(index_tree(forward_pass.records.predicted, time), score)
        return _estimate(index_tree(path, jnp.minimum(time + lag, last)), forward_pass.start, state)

    return jax.vmap(window)(jnp.arange(len(y)))


def smooth_fixed_point(system: System, y: Any, index: int) -> SmoothedStates:
    """Follow one state as data arrive: entry k is x[index] given y up to `index + k`.

    `index` counts from 0. The cost is linear in the length.
    """
    y, index = observations(system, y), checks.whole_number("index", index, 0)
    if index >= len(y):
        raise ValueError(f"index must be below the {len(y)} steps of y, got {index}.")
    return _fixed_point(system, y, index)


@kernel("index")
def _fixed_point(system: System, y: Array, index: int) -> SmoothedStates:
    matrices = matrices_of(system, len(y), y)
    forward_pass = forward.run(system.initial, matrices, y)

    def step(
        carry: tuple[AugmentedState, Array], now: Matrices, inputs: tuple[StepRecord, Any]
    ) -> tuple[Any, Any]:
        (state, cross), (record, posterior) = carry, inputs  # cross is Cov(x[t], x[index])
        L, score = backward.own(now, record)
        state = AugmentedState(state.mean + score.r @ cross, state.cov - cross.T @ score.N @ cross)
        return (state, L @ cross), _estimate(posterior, forward_pass.start, state)

    first, rest = index_tree(forward_pass.records.predicted, index), slice(index, None)
    inputs = index_tree((forward_pass.records, forward.posterior_path(forward_pass)[0]), rest)
    return scan_steps(step, (first, first.cov), matrices.at(rest), inputs)[1]


def _estimate(
    posterior: diffuse.DiffusePosterior, start: Start, state: AugmentedState
) -> SmoothedStates:
    mean, cov, loading = diffuse.marginal(posterior, start, *state)
    infinite = diffuse.unbounded(jnp.eye(len(mean), dtype=mean.dtype), loading, start.state_weights)
    return SmoothedStates(mean, diffuse.mark(cov, infinite))
