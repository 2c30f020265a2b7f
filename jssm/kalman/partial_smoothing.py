"""Smoothers that use only part of the later data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman import backward, checks, diffuse, forward
from jssm.kalman.backward import Score
from jssm.kalman.forward import Record, State
from jssm.kalman.start import Start
from jssm.kalman.system import System
from jssm.kalman.timeline import Matrices, kernel, lay_out, observations, pick, walk, where


class Estimates(NamedTuple):
    """Means and covariances along a leading axis. A state that is still open has variance inf."""

    mean: Array
    cov: Array


def smooth_fixed_lag(system: System, y: Any, lag: int) -> Estimates:
    """Return each x[t] given y up to `t + lag`, or to its end. The cost is O(time * lag)."""
    y = observations(system, y)
    if len(y) == 0:
        raise ValueError("y has no steps, so there is nothing to smooth.")
    return _fixed_lag(system, y, min(checks.whole_number("lag", lag, 0), len(y) - 1))


@kernel("lag")
def _fixed_lag(system: System, y: Array, lag: int) -> Estimates:
    matrices, last = lay_out(system, len(y), y), len(y) - 1
    done = forward.run(system.initial, matrices, y)
    path = forward.posterior_path(done)[0]

    def window(time: Array) -> Estimates:
        def step(after: Score, later: Array) -> tuple[Score, None]:
            index = jnp.minimum(later, last)
            score = backward.step(after, matrices.at(index), pick(done.records, index))
            return where(later <= last, score, after), None

        score, _ = lax.scan(step, backward.zero(done), time + jnp.arange(lag, -1, -1))
        state, _ = backward.smoothed(pick(done.records.predicted, time), score)
        return _estimate(pick(path, jnp.minimum(time + lag, last)), done.start, state)

    return jax.vmap(window)(jnp.arange(len(y)))


def smooth_fixed_point(system: System, y: Any, index: int) -> Estimates:
    """Follow one state as data arrive: entry k is x[index] given y up to `index + k`.

    `index` counts from 0. The cost is linear in the length.
    """
    y, index = observations(system, y), checks.whole_number("index", index, 0)
    if index >= len(y):
        raise ValueError(f"index must be below the {len(y)} steps of y, got {index}.")
    return _fixed_point(system, y, index)


@kernel("index")
def _fixed_point(system: System, y: Array, index: int) -> Estimates:
    matrices = lay_out(system, len(y), y)
    done = forward.run(system.initial, matrices, y)

    def step(
        carry: tuple[State, Array], now: Matrices, inputs: tuple[Record, Any]
    ) -> tuple[Any, Any]:
        (state, cross), (record, posterior) = carry, inputs  # cross is Cov(x[t], x[index])
        L, score = backward.own(now, record)
        state = State(state.mean + score.r @ cross, state.cov - cross.T @ score.N @ cross)
        return (state, L @ cross), _estimate(posterior, done.start, state)

    first, rest = pick(done.records.predicted, index), slice(index, None)
    inputs = pick((done.records, forward.posterior_path(done)[0]), rest)
    return walk(step, (first, first.cov), matrices.at(rest), inputs)[1]


def _estimate(posterior: diffuse.Posterior, start: Start, state: State) -> Estimates:
    mean, cov, loading = diffuse.marginal(posterior, start, *state)
    infinite = diffuse.unbounded(jnp.eye(len(mean), dtype=mean.dtype), loading, start)
    return Estimates(mean, diffuse.mark(cov, infinite))
