"""The smoothed means and covariances of a forward pass, by each form of the backward one."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssm.kalman import backward, diffuse, forward
from jssm.kalman.backward import Score
from jssm.kalman.forward import AugmentedState, ForwardPass, StepRecord
from jssm.kalman.gain import Gain
from jssm.kalman.lanes.stages import at_once
from jssm.kalman.linalg import diagonal, matmul, negligible, symmetric, whiten
from jssm.kalman.timeline import Matrices, each_step, scan_steps
from jssm.typing import PyTree


class Pieces(NamedTuple):
    """A state as the history of all steps holds it, which is most of the smoother's memory.

    No piece is larger than a covariance, so XLA can keep it where a result will be written later.
    """

    mean: Array
    responses: Array  # the mean's other rows
    upper: Array  # half of the covariance's rows
    corner: Array  # the part of the other half that symmetry does not give

    @classmethod
    def of(cls, state: AugmentedState) -> Pieces:
        half = (len(state.cov) + 1) // 2
        return cls(state.mean[:1], state.mean[1:], state.cov[:half], state.cov[half:, half:])

    def state(self) -> AugmentedState:
        lower = jnp.hstack([self.upper[:, len(self.upper) :].T, self.corner])
        return AugmentedState(jnp.vstack(self[:2]), jnp.vstack([self.upper, lower]))


def sequential(
    forward_pass: ForwardPass, matrices: Matrices, history: PyTree
) -> tuple[Array, Array, Array]:
    """Return means, finite covariances, and Cov(x[t+1], x[t]) with a last entry of no meaning."""
    records, posterior = forward_pass.records, forward_pass.posterior
    # In this basis, the first row of a mean is its expectation, and the others are `left`.
    basis = diffuse.change_of_basis(posterior)
    weights = diffuse.spread_weights(posterior, forward_pass.start)

    def step(
        carry: tuple[Score, Array, Array], now: Matrices, inputs: tuple[StepRecord, Pieces]
    ) -> tuple[tuple[Score, Array, Array], tuple[Array, Array, Array]]:
        record, pieces = inputs
        (after, later_shrink, later_left), (mean, P) = carry, pieces.state()
        score = backward.step(after, now, record)
        mean, shrink = at_once((matmul(basis, mean) + matmul(score.r, P), matmul(P, score.N)))
        left = mean[1:]
        right, carried = at_once((matmul(weights, left), _carried(P, record.gain, now)))
        cov = P - matmul(shrink, P) + matmul(left.T, right)
        lag_cov = carried - matmul(later_shrink, carried) + matmul(later_left.T, right)
        cov, lag_cov = at_once((cov, lag_cov))
        return (score, shrink, left), (mean[0], symmetric(cov), lag_cov)

    zero = backward.zero(forward_pass)
    records = records._replace(innovation=forward.in_basis(basis, records.innovation))
    last = zero, zero.N, zero.r[1:]
    return scan_steps(step, last, matrices, (records, history), reverse=True)[1]


def _carried(P: Array, step_gain: Gain, now: Matrices) -> Array:
    """Return L P."""
    return now.T @ P - matmul(step_gain.gain.T, matmul(step_gain.whitener, now.Z @ P))


def _lag_cov(now: Matrices, record: StepRecord, later_shrink: Array) -> Array:
    """Return (I - P[t+1] N[t]) L P[t]."""
    carried = _carried(record.predicted.cov, record.gain, now)
    return carried - matmul(later_shrink, carried)


def parallel(forward_pass: ForwardPass, matrices: Matrices) -> tuple[Array, Array, Array]:
    scores = backward.parallel_scores(forward_pass, matrices)
    states, shrink = jax.vmap(backward.smoothed)(forward_pass.records.predicted, scores)
    inputs = forward_pass.records, jnp.roll(shrink, -1, axis=0)
    return integrate_all(
        forward_pass, states, each_step(lambda now, x: _lag_cov(now, *x), matrices, inputs)
    )


def rts(forward_pass: ForwardPass, matrices: Matrices) -> tuple[AugmentedState, Array]:
    """x[t] | y = filtered + J (x[t+1] | y - predicted), with J = P[t|t] T' P[t+1]^-."""

    def step(
        carry: tuple[AugmentedState, AugmentedState], now: Matrices, record: StepRecord
    ) -> tuple[tuple[AugmentedState, AugmentedState], tuple[AugmentedState, Array]]:
        (later, predicted), filtered = carry, record.filtered
        # Rounding leaves a state that is known exactly with a share of its earlier variance.
        earlier = now.transition**2 @ diagonal(record.predicted.cov)
        floor = negligible(earlier) * (diagonal(predicted.cov) + earlier)
        whitener = whiten(predicted.cov, jnp.ones(len(floor), bool), floor)[0]
        J = (filtered.cov @ now.transition.T @ whitener.T) @ whitener
        mean = filtered.mean + (later.mean - predicted.mean) @ J.T
        state = AugmentedState(mean, filtered.cov + J @ (later.cov - predicted.cov) @ J.T)
        return (state, record.predicted), (state, later.cov @ J.T)

    return scan_steps(
        step, (forward_pass.end, forward_pass.end), matrices, forward_pass.records, reverse=True
    )[1]


def integrate_all(
    forward_pass: ForwardPass, states: AugmentedState, lag_cov: Array
) -> tuple[Array, Array, Array]:
    """Integrate b out of smoothed moments."""
    left, right = jax.vmap(diffuse.spread, (None, None, 0))(
        forward_pass.posterior, forward_pass.start, states.mean
    )
    mean = jax.vmap(diffuse.expected, (None, 0))(forward_pass.posterior, states.mean)
    return (
        mean,
        symmetric(states.cov + left.mT @ right),
        lag_cov + jnp.roll(left, -1, axis=0).mT @ right,
    )
