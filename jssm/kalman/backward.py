"""The backward recursion of Durbin and Koopman, on which the smoothers are built.

    r[t-1] = Z' F^-1 v + L' r[t]    N[t-1] = Z' F^-1 Z + L' N[t] L
    E(x[t] | y) = a + P r[t-1]      Var(x[t] | y) = P - P N[t-1] P

It inverts no state covariance, so singular ones need no care. Like the forward pass, it is given
the diffuse part b.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman import parallel
from jssm.kalman.forward import Pass, Record, State
from jssm.kalman.gain import closed_loop
from jssm.kalman.linalg import times
from jssm.kalman.timeline import Matrices, each_step, walk


class Score(NamedTuple):
    """The gradient `[1, b] @ r` and curvature N of the later data's likelihood in a state."""

    r: Array
    N: Array


def zero(done: Pass) -> Score:
    """Return the score after the last observation."""
    return Score(*map(jnp.zeros_like, done.end))


def own(now: Matrices, record: Record) -> tuple[Array, Score]:
    """Return L, and the score of one step's observation."""
    L, design = closed_loop(record.gain, now)
    errors = times(record.innovation, record.gain.whitener.T)
    return L, Score(times(errors, design), times(design.T, design))


def step(after: Score, now: Matrices, record: Record) -> Score:
    """Return the score of x[t], from that of x[t+1]."""
    L, score = own(now, record)
    # Made on its own, since XLA's product with a transposed left factor takes twice as long.
    back = lax.optimization_barrier(L.T)
    return Score(score.r + times(after.r, L), score.N + back @ (after.N @ L))


def sweep(visit: Callable[[Matrices, Record, Score], Any], done: Pass, matrices: Matrices) -> Any:
    """Return `visit(matrices, record, the score of the next state)` for each step."""

    def body(after: Score, now: Matrices, record: Record) -> tuple[Score, Any]:
        return step(after, now, record), visit(now, record, after)

    return walk(body, zero(done), matrices, done.records, reverse=True)[1]


def parallel_scores(done: Pass, matrices: Matrices) -> Score:
    """Return the score of each state, by an associative scan."""
    loops, scores = each_step(own, matrices, done.records)
    return Score(*parallel.accumulate(loops.mT, scores.r, scores.N, reverse=True))


def smoothed(predicted: State, score: Score) -> tuple[State, Array]:
    """Return a state given all the data, and P N."""
    mean, P = predicted
    shrink = P @ score.N
    return State(mean + times(score.r, P), P - shrink @ P), shrink


def smoothing_error(record: Record, after_r: Array, innovation: Array) -> Array:
    """Return u = G' (G v - K r[t]), for which E(e[t] | y) = H u."""
    whitener, gain = record.gain.whitener, record.gain.gain
    return times(times(innovation, whitener.T) - times(after_r, gain.T), whitener)
