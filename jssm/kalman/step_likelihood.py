"""Each step's term of the log-likelihood, from the predictions that the native filter returns.

A scan reads these terms off its own pass. Here they are found again from each step's error v, whose
covariance is F + k X X' with k -> infinity. X is the outputs' loading on the directions of b that
are still open.

A value i that closes a direction counts with the variance |X[i]|^2 and no error, and moves the
step's later values by K = X X[i] / |X[i]|^2 (Durbin and Koopman 2012, section 6.4):

    v <- L v    F <- L F L'    L = I - K e[i]'

The other values then have an ordinary normal density.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.kalman import gain, loops
from jssm.kalman.filter_kernel import FilterArrays
from jssm.kalman.likelihood import likelihood
from jssm.kalman.linalg import diagonal, matmul, negligible
from jssm.kalman.sparsity import Sparsity
from jssm.kalman.timeline import Matrices, Observed, Start, each_step
from jssm.kalman.twins import Started


class _Predictions(NamedTuple):
    """Each step's outputs given the earlier steps, and given those that have closed a direction."""

    mean: Array  # (time, outputs)
    cov: Array  # F: (time, outputs, outputs)
    of_closing: Array  # (time,): the terms of the values that have closed a direction


class _Closing(NamedTuple):
    """How far the values that close a direction have been taken in."""

    time: Array
    loading: Array  # of that step's state on the open directions: (states, diffuse)
    left: Array  # (time, outputs): those that are yet to come
    predictions: _Predictions


def from_predictions(system: Started, found: FilterArrays, loglik: Array) -> Array:
    """Return the terms, `(time,)`, from the native filter's results and its log-likelihood."""
    matrices, closed = system.observed().matrices, found.closed > 0
    predictions = _Predictions(found.output_mean, found.output_cov, jnp.zeros_like(system.y[:, 0]))
    if len(system.added_variance):
        predictions = _after_closing(predictions, system, closed)
    # While it closed a direction, the filter worked with the added variance, and rounded so.
    added = jnp.where(closed.any(1)[:, None], diagonal(system.first_cov), 0)
    variances = jnp.abs(diagonal(found.predicted_cov)) + added
    others = jnp.where(closed, jnp.nan, system.y)
    arrays = predictions.mean, predictions.cov, variances, others
    terms = predictions.of_closing + each_step(_log_density, matrices, arrays)
    return _adding_up_to(loglik, terms, closed.any(1)) if len(system.added_variance) else terms


def _adding_up_to(loglik: Array, terms: Array, closes: Array) -> Array:
    """Give the last step that closes a direction whatever the terms lack, beyond rounding.

    The filter passes over a value that barely sees an open direction, as those of a long season's
    harmonics do. What it saw then counts at a later value that closes one, which X does not show.
    """
    lack, steps = loglik - terms.sum(), jnp.arange(len(terms))
    matters = jnp.isfinite(lack) & (jnp.abs(lack) > negligible(terms) * jnp.abs(terms).sum())
    is_last = steps == jnp.where(closes, steps, -1).max()
    return terms + jnp.where(matters & is_last, lack, 0)


def _log_density(now: Matrices, arrays: tuple[Array, ...]) -> Array:
    """Return the likelihood of a system of one step, whose states are the outputs' signals.

    The filter's own rules thus decide which values are fixed exactly, and which are impossible.
    """
    mean, F, state_variances, y = arrays
    is_known = now.noiseless & (jnp.abs(diagonal(F)) <= gain.rounding_floor(state_variances, now))
    signal_cov = jnp.where(is_known[:, None] | is_known, 0, F - now.obs_cov)
    first = Start(mean[None], signal_cov, added_variance=mean[:0], state_weights=jnp.ones_like(y))
    eye, zeros = np.eye(len(y), dtype=y.dtype), np.zeros(F.shape, y.dtype)
    of_signals = now.with_arrays(
        dict.fromkeys(["transition", "state_cov", "noise_cov"], zeros)
        | dict.fromkeys(["design", "selection"], eye)
        | dict.fromkeys(["state_intercept", "obs_intercept"], zeros[0])
    )
    return likelihood(Observed(first, of_signals._replace(sparsity=Sparsity()), y[None])).value


def _after_closing(predictions: _Predictions, system: Started, closed: Array) -> _Predictions:
    """Condition each step's outputs on those of its values that closed a direction of b."""
    matrices, outputs = system.observed().matrices, jnp.arange(closed.shape[1])

    def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        time, loading = carry
        return time + 1, matmul(matrices.at(time).transition, loading)

    def close_next(carry: _Closing) -> _Closing:
        time, loading, left, (means, covs, terms) = carry
        step, i = jnp.divmod(jnp.argmax(left), len(outputs))
        time, loading = loops.while_loop(lambda own: own[0] < step, advance, (time, loading))
        X = matmul(matrices.at(time).design, loading)
        variance = (X[i] ** 2).sum()
        K = jnp.where(outputs >= i, matmul(X, X[i]) / variance, 0)
        F = covs[time] - jnp.outer(K, covs[time, i])
        conditioned = _Predictions(
            means.at[time].add(K * (system.y[time, i] - means[time, i])),
            covs.at[time].set(F - jnp.outer(F[:, i], K)),
            terms.at[time].add(-jnp.log(2 * np.pi * variance) / 2),
        )
        loading -= jnp.outer(matmul(loading, X[i]), X[i] / variance)
        return _Closing(time, loading, left.at[time, i].set(False), conditioned)

    first = _Closing(jnp.int32(0), system.first_mean[1:].T, closed, predictions)
    return loops.while_loop(lambda carry: carry.left.any(), close_next, first).predictions
