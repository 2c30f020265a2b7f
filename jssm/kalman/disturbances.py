"""The two noises given all the data.

E(e[t] | y) = H u[t]        Var(E(e[t] | y)) = H (F^-1 + F^-1 Z P T' N[t] T P Z' F^-1) H
E(w[t] | y) = Q R' r[t]     Var(E(w[t] | y)) = Q R' N[t] R Q
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jssm.kalman import backward, diffuse, forward
from jssm.kalman.backward import Score
from jssm.kalman.forward import StepRecord
from jssm.kalman.linalg import diagonal, matmul, negligible
from jssm.kalman.native.calls import Spec
from jssm.kalman.system import System
from jssm.kalman.timeline import Matrices, Observed, each_step, kernel, observations
from jssm.kalman.twins import Started, twinned
from jssm.typing import ArrayLike


class Disturbances(NamedTuple):
    """The output of `smooth_disturbances`, with a leading time axis.

    Attributes:
        obs_mean, obs_cov: of e[t] given y; `(time, outputs)` and `(time, outputs, outputs)`.
        state_mean, state_cov: of w[t], which moves x[t] to x[t+1], given y; likewise in shocks.
        obs_residual, state_residual: the auxiliary residuals, which are the means over their own
            standard deviations. They are NaN where the data say nothing of that noise.
    """

    obs_mean: Array
    obs_cov: Array
    state_mean: Array
    state_cov: Array
    obs_residual: Array
    state_residual: Array


class NoiseScore(NamedTuple):
    """The gradient of the log-likelihood in a noise's mean, and the variance of that gradient."""

    gradient: Array
    variance: Array
    given_b: Array  # the variance if the diffuse part were known


def smooth_disturbances(system: System, y: ArrayLike) -> Disturbances:
    """Return the distribution of both noises given the whole series.

    Args:
        system: the model.
        y: `(time, outputs)`, or `(time,)` for one output. NaN marks a missing element.

    Returns:
        A `Disturbances`: the means, covariances and auxiliary residuals of the observation noise,
        whose mean is `(time, outputs)`, and of the state noise, whose mean is `(time, shocks)`.

    Example:
        >>> level = jssm.System(transition=[[1]], design=[[1]], state_cov=[[1]], obs_cov=[[1]])
        >>> y = np.array([1.0, 2.0, 4.0, 3.0, 5.0])
        >>> print(np.round(jssm.smooth_disturbances(level, y).obs_mean[:, 0], 2))
        [-0.65 -0.31  0.73 -0.51  0.75]
    """
    return _smooth_disturbances(system, observations(system, y))


@kernel()
def _smooth_disturbances(system: System, y: Array) -> Disturbances:
    def moments(now: Matrices, scores: tuple[NoiseScore, NoiseScore]) -> Disturbances:
        e, w = _moments(now.obs_cov, scores[0]), _moments(now.state_cov, scores[1])
        return Disturbances(e[0], e[1], w[0], w[1], e[2], w[2])

    data = Observed.of(system, y)
    return each_step(moments, data.matrices, noise_scores(data))


def noise_scores(data: Observed) -> tuple[NoiseScore, NoiseScore]:
    """Return what the data say of each e[t] and of each w[t], with b integrated out."""
    return _noise_scores(data, data.matrices.selection)


def _native(system: Started, selection: Array) -> tuple[NoiseScore, NoiseScore]:
    (steps, outputs), shocks = system.y.shape, selection.shape[-1]
    specs = [Spec((size,) * rank, steps) for size in (outputs, shocks) for rank in (1, 2, 2)]
    arrays = system.call("noise_scores", specs, (selection, 2), shocks=shocks)
    return NoiseScore(*arrays[:3]), NoiseScore(*arrays[3:])


@twinned(_native)
def _noise_scores(data: Observed, selection: Array) -> tuple[NoiseScore, NoiseScore]:
    forward_pass = forward.run(*data)

    def integrated(gradient: Array, variance: Array) -> NoiseScore:
        left, right = diffuse.spread(forward_pass.posterior, forward_pass.start, gradient)
        mean = diffuse.expected(forward_pass.posterior, gradient)
        return NoiseScore(mean, variance - matmul(left.T, right), variance)

    def visit(now: Matrices, record: StepRecord, after: Score) -> tuple[NoiseScore, NoiseScore]:
        G, R = record.gain.whitener, now.selection
        K = matmul(G.T, record.gain.gain)
        u = backward.smoothing_error(record, after.r, record.innovation)
        on_obs = integrated(u, matmul(G.T, G) + matmul(matmul(K, after.N), K.T))
        return on_obs, integrated(matmul(after.r, R), matmul(matmul(R.T, after.N), R))

    return backward.sweep(visit, forward_pass, data.matrices._replace(selection=selection))


def _moments(cov: Array, score: NoiseScore) -> tuple[Array, Array, Array]:
    mean, explained = cov @ score.gradient, cov @ score.variance @ cov
    variance = diagonal(explained)
    seen = variance > 100 * negligible(cov) * diagonal(cov @ score.given_b @ cov)
    return (
        mean,
        cov - explained,
        jnp.where(seen, mean / jnp.sqrt(jnp.where(seen, variance, 1)), jnp.nan),
    )
