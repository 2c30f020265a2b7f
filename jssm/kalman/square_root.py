"""The filter and smoother on covariance factors.

Write x[t] = a[t] + S[t] z[t] with z[t] ~ N(0, I). A step is an orthogonal change of variables from
z[t] and the two noises to the whitened innovation u, z[t+1], and a remainder that no observation
sees. Read backwards, z[t] = A u + B z[t+1] + C (remainder) is the smoother, with no inverse at all.

A factor has no derivative where its rank is short, but the covariance has. So values come from the
factors, and derivatives from the covariance equations, evaluated at those values.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman import forward, gain, loops
from jssm.kalman.forward import AugmentedState, ForwardPass, Roots, StepRecord
from jssm.kalman.linalg import (
    matmul,
    negligible,
    orthogonalise,
    psd_factor,
    symmetric,
    triangle,
    whiten,
)
from jssm.kalman.start import start
from jssm.kalman.substitution import with_derivatives_of
from jssm.kalman.system import Initial
from jssm.kalman.timeline import Matrices, Start, scan_steps

_Carry = tuple[AugmentedState, Array]  # a state, and the factor of its covariance


def run(initial: Initial | Start | None, matrices: Matrices, y: Array) -> ForwardPass:
    """Filter `y`."""
    first = start(initial, matrices)
    y = y.astype(first.mean.dtype)
    frozen = lax.stop_gradient(matrices)
    # The same layout as the covariances, so that constant factors are made only once.
    factors = frozen._replace(
        obs_cov=psd_factor(frozen.obs_cov), state_cov=psd_factor(frozen.state_cov)
    )

    def step(
        carry: _Carry, now: Matrices, inputs: tuple[Array, Array]
    ) -> tuple[_Carry, tuple[StepRecord, Roots]]:
        (state, factor), (y, time) = carry, inputs
        step_gain, filtered, next_factor, roots = lax.stop_gradient(
            _factor_step(factor, factors.at(time), now, y, first.state_weights)
        )
        cross, F = gain.joint(state.cov, now)
        eye = jnp.eye(len(F), dtype=F.dtype)
        unit = with_derivatives_of(eye, step_gain.whitener @ F @ step_gain.whitener.T)
        correction, log_det, _ = whiten(unit, step_gain.used, jnp.zeros_like(y))
        whitener, log_det = correction @ step_gain.whitener, step_gain.log_det + log_det
        own = with_derivatives_of(step_gain.own, whitener @ cross)
        K = with_derivatives_of(step_gain.gain, own @ now.T.T)
        step_gain = step_gain._replace(whitener=whitener, log_det=log_det, own=own, gain=K)
        twin_cov = symmetric(now.T @ state.cov @ now.T.T) - matmul(K.T, K) + now.noise_cov
        cov = with_derivatives_of(next_factor @ next_factor.T, twin_cov)

        innovation = forward.innovation_of(state.mean, now, y)
        mean = forward.move_mean(state.mean, step_gain, now, matmul(innovation, whitener.T))
        given = forward.condition(state, whitener, own, innovation)
        given = given._replace(cov=with_derivatives_of(filtered @ filtered.T, given.cov))
        return (AugmentedState(mean, cov), next_factor), (
            StepRecord(state, given, step_gain, innovation),
            roots,
        )

    carry = AugmentedState(first.mean, first.cov), psd_factor(lax.stop_gradient(first.cov))
    (end, _), (records, roots) = scan_steps(step, carry, matrices, (y, jnp.arange(len(y))))
    return forward.complete_pass(first, records, end, matrices, y)._replace(roots=roots)


def _factor_step(
    S: Array, factors: Matrices, now: Matrices, y: Array, state_weights: Array
) -> tuple[gain.Gain, Array, Array, Roots]:
    """Return the gain, the filtered factor, the next factor, and the step's rotation."""
    states, outputs = len(S), len(y)
    loadings = jnp.hstack([factors.design @ S, factors.obs_cov])
    floor = gain.rounding_floor((S**2).sum(1), now) * negligible(S)

    def eliminate(
        carry: tuple[Array, Array], i: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array, Array, Array]]:
        rows, inverse = carry
        variance = rows[i] @ rows[i]
        used = ~jnp.isnan(y[i]) & ~(now.noiseless[i] & (variance <= floor[i]))
        variance = jnp.where(used, variance, 1)
        unit = used * lax.rsqrt(variance)
        direction, whitener = rows[i] * unit, inverse[i] * unit
        column = rows @ direction
        carry = rows - jnp.outer(column, direction), inverse - jnp.outer(column[:outputs], whitener)
        return carry, (whitener, column[outputs:], jnp.log(variance), used)

    rows = jnp.vstack([loadings, jnp.eye(states, states + outputs, dtype=S.dtype)])
    first = rows, jnp.eye(outputs, dtype=S.dtype)
    last, by_output = loops.scan(eliminate, first, jnp.arange(outputs))
    whitener, A, log_dets, used = by_output

    TS, unexplained = factors.transition @ S, last[0][outputs:]
    moved = TS @ unexplained
    before, after = jnp.linalg.norm(TS, axis=1), jnp.linalg.norm(moved, axis=1)
    left = (after > gain.residue(before, after, jnp.sqrt(state_weights))) | ~(
        now.noiseless & used
    ).any()
    noise = factors.selection @ factors.state_cov
    rows = jnp.block([[moved * left[:, None], noise], [unexplained, jnp.zeros_like(noise)]])
    lower, remainder = orthogonalise(rows, states)
    F = loadings @ loadings.T
    step_gain = gain.Gain(whitener, A @ S.T, A @ TS.T, log_dets.sum(), used, F, floor, 0 * before)
    return step_gain, S @ unexplained, lower[:states], Roots(S, A.T, lower[states:], remainder)


def smooth(forward_pass: ForwardPass) -> tuple[AugmentedState, Array]:
    """Return the smoothed states given b, and Cov(x[t+1], x[t]). There is no derivative."""

    def step(
        carry: tuple[Array, Array, Array], inputs: tuple[Roots, Array, Array]
    ) -> tuple[tuple[Array, Array, Array], tuple[AugmentedState, Array]]:
        mean, root, later = carry
        roots, predicted, rows = inputs
        S, A, B, C = roots
        mean, shared = rows.T @ A.T + mean @ B.T, B @ root
        root = triangle(jnp.hstack([shared, C]).T).T
        factor = S @ root
        smoothed = AugmentedState(predicted + mean @ S.T, factor @ factor.T)
        return (mean, root, factor), (smoothed, later @ (S @ shared).T)

    assert forward_pass.roots is not None
    eye = jnp.eye(len(forward_pass.end.cov), dtype=forward_pass.end.cov.dtype)
    inputs = lax.stop_gradient(
        (forward_pass.roots, forward_pass.records.predicted.mean, forward_pass.whitened.rows)
    )
    last = jnp.zeros_like(forward_pass.end.mean), eye, eye
    return loops.scan(step, last, inputs, reverse=True)[1]
