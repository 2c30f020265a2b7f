"""Smoothers that use only part of the later data."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssm import checks
from jssm.errors import InputError
from jssm.kalman import backward, diffuse, forward, loops
from jssm.kalman.backward import Score
from jssm.kalman.forward import AugmentedState, StepRecord
from jssm.kalman.system import System
from jssm.kalman.timeline import (
    Matrices,
    Start,
    index_tree,
    kernel,
    matrices_of,
    observations,
    scan_steps,
    where_tree,
)
from jssm.typing import ArrayLike


class SmoothedStates(NamedTuple):
    """Means and covariances along a leading axis. A state that is still open has variance inf."""

    mean: Array  # (time, states)
    cov: Array  # (time, states, states)


def smooth_fixed_lag(system: System, y: ArrayLike, lag: int) -> SmoothedStates:
    """Return each x[t] given y up to `t + lag`, or to its end. The cost is O(time * lag).

    Args:
        system: the model.
        y: `(time, outputs)`, or `(time,)` for one output. NaN marks a missing element.
        lag: how many later steps each state sees; 0 gives the filter.

    Returns:
        `mean`, `(time, states)`, and `cov`, `(time, states, states)`.

    Example:
        >>> level = jssm.System(transition=[[1]], design=[[1]], state_cov=[[1]], obs_cov=[[1]])
        >>> y = np.array([1.0, 2.0, 4.0, 3.0, 5.0])
        >>> print(np.round(jssm.smooth_fixed_lag(level, y, 1).mean[:, 0], 2))
        [1.33 2.25 3.1  3.51 4.25]
    """
    y = observations(system, y)
    if len(y) == 0:
        raise InputError("y has no steps, so there is nothing to smooth.")
    return _fixed_lag(system, y, min(checks.whole_number("lag", lag, 0), len(y) - 1))


@kernel("lag")
def _fixed_lag(system: System, y: Array, lag: int) -> SmoothedStates:
    matrices, last = matrices_of(system, len(y), y), len(y) - 1
    forward_pass = forward.run(system.initial, matrices, y)
    path = forward.posterior_path(forward_pass, matrices).after

    def window(time: Array) -> SmoothedStates:
        def step(after: Score, later: Array) -> tuple[Score, None]:
            index = jnp.minimum(later, last)
            score = backward.step(
                after, matrices.at(index), index_tree(forward_pass.records, index)
            )
            return where_tree(later <= last, score, after), None

        score, _ = loops.scan(step, backward.zero(forward_pass), time + jnp.arange(lag, -1, -1))
        state, _ = backward.smoothed(index_tree(forward_pass.records.predicted, time), score)
        return _estimate(index_tree(path, jnp.minimum(time + lag, last)), forward_pass.start, state)

    return jax.vmap(window)(jnp.arange(len(y)))


def smooth_fixed_point(system: System, y: ArrayLike, index: int) -> SmoothedStates:
    """Follow one state as data arrive: entry k is x[index] given y up to `index + k`.

    The cost is linear in the length.

    Args:
        system: the model.
        y: `(time, outputs)`, or `(time,)` for one output. NaN marks a missing element.
        index: the step to follow, counted from 0.

    Returns:
        `mean`, `(time - index, states)`, and `cov`, `(time - index, states, states)`.

    Example:
        >>> level = jssm.System(transition=[[1]], design=[[1]], state_cov=[[1]], obs_cov=[[1]])
        >>> y = np.array([1.0, 2.0, 4.0, 3.0, 5.0])
        >>> print(np.round(jssm.smooth_fixed_point(level, y, 2).mean[:, 0], 3))
        [3.125 3.095 3.273]
    """
    y, index = observations(system, y), checks.whole_number("index", index, 0)
    if index >= len(y):
        raise InputError(f"index must be below the {len(y)} steps of y, got {index}.")
    return _fixed_point(system, y, index)


@kernel("index")
def _fixed_point(system: System, y: Array, index: int) -> SmoothedStates:
    matrices = matrices_of(system, len(y), y)
    forward_pass = forward.run(system.initial, matrices, y)

    def step(
        carry: tuple[AugmentedState, Array],
        now: Matrices,
        inputs: tuple[StepRecord, diffuse.DiffusePosterior],
    ) -> tuple[tuple[AugmentedState, Array], SmoothedStates]:
        (state, cross), (record, posterior) = carry, inputs  # cross is Cov(x[t], x[index])
        L, score = backward.own(now, record)
        state = AugmentedState(state.mean + score.r @ cross, state.cov - cross.T @ score.N @ cross)
        return (state, L @ cross), _estimate(posterior, forward_pass.start, state)

    first, rest = index_tree(forward_pass.records.predicted, index), slice(index, None)
    posteriors = forward.posterior_path(forward_pass, matrices).after
    inputs = index_tree((forward_pass.records, posteriors), rest)
    return scan_steps(step, (first, first.cov), matrices.at(rest), inputs)[1]


def _estimate(
    posterior: diffuse.DiffusePosterior, start: Start, state: AugmentedState
) -> SmoothedStates:
    mean, cov, loading = diffuse.marginal(posterior, start, *state)
    infinite = diffuse.unbounded(None, loading, start.state_weights)
    return SmoothedStates(mean, diffuse.mark(cov, infinite))
