"""How the errors of one series' forecast go together through time.

For weights w, let S[t] be the sum of w[s] y[s] over the steps s before t, and G[t] its covariance
with the state x[t], whose own covariance is P[t]. From G = 0 at the first step,

    Cov(y[t], S[t]) = Z G[t]
    G[t + 1] = T (G[t] + P[t] Z' w[t])
    P[t + 1] = T P[t] T' + R Q R'

Each output is taken on its own. With a family, y is the signal.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.analysis.prediction import End, centred, deviation, matrices_ahead
from jssm.estimation.series import Series
from jssm.kalman import engine
from jssm.kalman.linalg import diagonal, symmetric
from jssm.kalman.timeline import Matrices, scan_steps
from jssm.models.model import Model, Params


class StepTerms(NamedTuple):
    """What a sum over time needs of each step, as `(outputs, steps)`."""

    variance: Array | np.ndarray
    with_sum: Array | np.ndarray  # the covariance with the sum of the earlier steps
    with_first: Array | np.ndarray  # the covariance with the first step, or 0 at that step


def step_terms(model: Model, params: Params, end: End, future: Series) -> StepTerms:
    """Return each step's terms, at a cost that is linear in the steps."""
    first = 0 if future.inputs.gap is None else 1  # Uneven times are led by the data's last one.
    steps = np.arange(len(future.y))
    weights = np.column_stack([steps >= first, steps == first])
    variance, with_sums = _with_earlier_sums(model, params, end, future, weights)
    return StepTerms(variance.T, with_sums[..., 0].T, with_sums[..., 1].T)


def covariances(model: Model, params: Params, end: End, future: Series) -> Array:
    """Return the covariances of all pairs of steps, as `(outputs, steps, steps)`."""
    eye = np.eye(len(future.y), dtype=future.y.dtype)
    variance, with_earlier = _with_earlier_sums(model, params, end, future, eye)
    lower = with_earlier.swapaxes(0, 1)
    return lower + lower.swapaxes(1, 2) + variance.T[..., None] * eye


def _with_earlier_sums(
    model: Model, params: Params, end: End, future: Series, weights: np.ndarray
) -> tuple[Array, Array]:
    """Return the variances, `(steps, outputs)`, and Cov(y[t], S[t]) for each column of weights."""
    matrices, dtype = matrices_ahead(model, params, end, future), future.y.dtype
    outputs, sums = model.traits.outputs, weights.shape[1]

    def step(
        carry: tuple[Array, Array], now: Matrices, weight: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (P, G), Z, T = carry, now.Z, now.T
        with_outputs = P @ Z.T  # (states, outputs)
        variance = (now.design.T * with_outputs).sum(0) + diagonal(now.obs_cov)
        with_sums = (now.design.T[..., None] * G).sum(0)
        G = (T @ (G + with_outputs[..., None] * weight).reshape(len(P), -1)).reshape(G.shape)
        return (symmetric(T @ P @ T.T) + now.noise_cov, G), (variance, with_sums)

    P = end.state.ahead().cov
    G = jnp.zeros((len(P), outputs, sums), dtype)
    return scan_steps(step, (P, G), matrices, jnp.asarray(weights, dtype))[1]


def past_errors(model: Model, params: Params, series: Series) -> tuple[Array, Array]:
    """Return the one-step errors and their standard deviations, in the model's Gaussian form."""
    data = centred(model, params, series).form.data
    mean, cov, unbounded = engine.predict_outputs(data)
    return jnp.where(unbounded, jnp.nan, data.y - mean), deviation(diagonal(cov))
