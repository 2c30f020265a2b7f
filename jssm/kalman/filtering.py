"""The Kalman filter and its log-likelihood."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman import diffuse, forward
from jssm.kalman.system import System
from jssm.kalman.timeline import Matrices, each_step, kernel, lay_out, observations


class Filtered(NamedTuple):
    """The output of `filter`. All but `loglik` have a leading time axis.

    While the start is still diffuse a covariance is P + k Pinf with k -> infinity, and the
    fields hold its finite part P.

    Attributes:
        mean, cov: of x[t] given y up to t.
        predicted_mean, predicted_cov: of x[t] given y before t.
        innovation, innovation_cov: the error in predicting y[t], which is NaN where y is.
        diffuse_cov: the Pinf that goes with `cov`; zero once the data have fixed the start.
        diffuse: `(time, outputs)`, true for the values that went to fixing the start.
        loglik: the log-likelihood.
    """

    mean: Array
    cov: Array
    predicted_mean: Array
    predicted_cov: Array
    innovation: Array
    innovation_cov: Array
    diffuse_cov: Array
    diffuse: Array
    loglik: Array


def loglik(system: System, y: Any) -> Array:
    """Return the exact log-likelihood of one series.

    Args:
        system: the model.
        y: `(time, outputs)`, or `(time,)` for one output. NaN marks a missing element.

    Returns:
        A scalar: -inf if the data are impossible under the model, NaN if they hold infinity.
    """
    return _loglik(system, observations(system, y))


@kernel()
def _loglik(system: System, y: Array) -> Array:
    return forward.run(system.initial, lay_out(system, len(y), y), y).terms.loglik()


def filter(system: System, y: Any) -> Filtered:
    """Return the distribution of each state given the data so far. Arguments are as in `loglik`."""
    return _filter(system, observations(system, y))


@kernel()
def _filter(system: System, y: Array) -> Filtered:
    matrices = lay_out(system, len(y), y)
    done = forward.run(system.initial, matrices, y)
    before, after, closed = posterior_path(done)

    def moments(now: Matrices, inputs: Any) -> tuple[Array, ...]:
        record, before, after, y = inputs
        predicted = diffuse.marginal(before, done.start, *record.predicted)
        filtered = diffuse.marginal(after, done.start, *record.filtered)
        return (
            filtered.mean,
            filtered.cov,
            predicted.mean,
            predicted.cov,
            y - now.obs_intercept - now.design @ predicted.mean,
            now.design @ predicted.cov @ now.design.T + now.obs_cov,
            filtered.diffuse @ filtered.diffuse.T,
        )

    fields = each_step(moments, matrices, (done.records, before, after, y))
    return Filtered._make((*fields, closed, done.terms.loglik()))


def posterior_path(done: forward.Pass) -> tuple[diffuse.Posterior, diffuse.Posterior, Array]:
    """Return the posterior of b before and after each step, and the values that closed it."""

    def absorb(before: diffuse.Posterior, inputs: tuple[Array, Array]) -> tuple[Any, Any]:
        after, surprise = diffuse.absorb_all(before, *inputs)
        return after, (before, after, surprise.diffuse)

    scales = jnp.sqrt(jnp.cumsum(done.evidence.scale, axis=0))
    flat = diffuse.flat(len(done.start.cushion), scales)
    return lax.scan(absorb, flat, (done.evidence.rows, scales))[1]
