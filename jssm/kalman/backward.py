"""The backward recursion of Durbin and Koopman, on which the smoothers are built.

    r[t-1] = Z' F^-1 v + L' r[t]    N[t-1] = Z' F^-1 Z + L' N[t] L
    E(x[t] | y) = a + P r[t-1]      Var(x[t] | y) = P - P N[t-1] P

It inverts no state covariance, so singular ones need no care. Like the forward pass, it is given
the diffuse part b.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jssm.kalman import parallel
from jssm.kalman.forward import AugmentedState, ForwardPass, StepRecord
from jssm.kalman.gain import closed_loop
from jssm.kalman.lanes.stages import at_once
from jssm.kalman.linalg import matmul
from jssm.kalman.timeline import Matrices, each_step, scan_steps
from jssm.typing import Tree


class Score(NamedTuple):
    """The gradient `[1, b] @ r` and curvature N of the later data's likelihood in a state."""

    r: Array  # (1 + diffuse, states)
    N: Array  # (states, states)


def zero(forward_pass: ForwardPass) -> Score:
    """Return the score after the last observation."""
    return Score(*map(jnp.zeros_like, forward_pass.end))


def own(now: Matrices, record: StepRecord) -> tuple[Array, Score]:
    """Return L, and the score of one step's observation."""
    L, design = closed_loop(record.gain, now)
    errors = matmul(record.innovation, record.gain.whitener.T)
    return L, Score(matmul(errors, design), matmul(design.T, design))


def step(after: Score, now: Matrices, record: StepRecord) -> Score:
    """Return the score of x[t], from that of x[t+1]."""
    G, K = record.gain.whitener, record.gain.gain
    design = matmul(G, now.design)
    u = matmul(record.innovation, G.T) - matmul(after.r, K.T)
    u, NK, design = at_once((u, matmul(after.N, K.T), design))
    # L = T - K' G Z is applied in its two parts, which keeps the sparsity of T.
    NL = after.N @ now.T - matmul(NK, design)
    N = now.T.T @ NL + matmul(design.T, design - matmul(K, NL))
    return at_once(Score(after.r @ now.T + matmul(u, design), N))


def sweep(
    visit: Callable[[Matrices, StepRecord, Score], Tree],
    forward_pass: ForwardPass,
    matrices: Matrices,
) -> Tree:
    """Return `visit(matrices, record, the score of the next state)` for each step."""

    def body(after: Score, now: Matrices, record: StepRecord) -> tuple[Score, Tree]:
        return step(after, now, record), visit(now, record, after)

    return scan_steps(body, zero(forward_pass), matrices, forward_pass.records, reverse=True)[1]


def parallel_scores(forward_pass: ForwardPass, matrices: Matrices) -> Score:
    """Return the score of each state, by an associative scan."""
    loops, scores = each_step(own, matrices, forward_pass.records)
    return Score(*parallel.accumulate(loops.mT, scores.r, scores.N, reverse=True))


def smoothed(predicted: AugmentedState, score: Score) -> tuple[AugmentedState, Array]:
    """Return a state given all the data, and P N."""
    mean, P = predicted
    mean, shrink = at_once((mean + matmul(score.r, P), matmul(P, score.N)))
    return AugmentedState(mean, P - matmul(shrink, P)), shrink


def smoothing_error(record: StepRecord, after_r: Array, innovation: Array) -> Array:
    """Return u = G' (G v - K r[t]), for which E(e[t] | y) = H u."""
    whitener, gain = record.gain.whitener, record.gain.gain
    return matmul(matmul(innovation, whitener.T) - matmul(after_r, gain.T), whitener)
