"""The Kalman filter and its log-likelihood."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssm.kalman import checks, diffuse, forward, parallel, square_root
from jssm.kalman.linalg import symmetric
from jssm.kalman.start import lacks_stationary_start
from jssm.kalman.system import System
from jssm.kalman.timeline import (
    Matrices,
    as_outputs,
    each_step,
    index_tree,
    kernel,
    matrices_of,
    observations,
    prepend,
)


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


METHODS = {"standard": forward.run, "sqrt": square_root.run, "parallel": parallel.run}


def loglik(system: System, y: Any, *, method: str = "standard") -> Array:
    """Return the exact log-likelihood of one series.

    Args:
        system: the model.
        y: `(time, outputs)`, or `(time,)` for one output. NaN marks a missing element.
        method: "standard"; "sqrt", which keeps covariances positive semi-definite in float32; or
            "parallel", for one long series on an accelerator.

    Returns:
        A scalar: -inf if the data are impossible under the model, or a stationary start has an
        unstable transition; NaN if the data hold infinity.
    """
    return _loglik(system, as_outputs(system, y), checks.choice("method", method, METHODS))


@kernel("method")
def _loglik(system: System, y: Array, method: str) -> Array:
    matrices = matrices_of(system, len(y), y)
    forward_pass = METHODS[method](system.initial, matrices, y)
    unstable = lacks_stationary_start(system.initial, matrices, forward_pass.start.cov)
    return jnp.where(unstable, -jnp.inf, forward_pass.terms.loglik())


def filter(system: System, y: Any, *, method: str = "standard") -> Filtered:
    """Return the distribution of each state given the data so far. Arguments are as in `loglik`."""
    return _filter(system, observations(system, y), checks.choice("method", method, METHODS))


@kernel("method")
def _filter(system: System, y: Array, method: str) -> Filtered:
    matrices = matrices_of(system, len(y), y)
    forward_pass = METHODS[method](system.initial, matrices, y)
    after, closed = (parallel if method == "parallel" else forward).posterior_path(forward_pass)
    predicted = predictions(forward_pass, after)

    def moments(now: Matrices, inputs: Any) -> tuple[Array, ...]:
        state, predicted, after, y = inputs
        filtered = diffuse.marginal(after, forward_pass.start, *state)
        return (
            filtered.mean,
            symmetric(filtered.cov),
            predicted.mean,
            symmetric(predicted.cov),
            y - now.obs_intercept - now.design @ predicted.mean,
            now.design @ predicted.cov @ now.design.T + now.obs_cov,
            filtered.diffuse @ filtered.diffuse.T,
        )

    fields = each_step(moments, matrices, (forward_pass.records.filtered, predicted, after, y))
    return Filtered._make((*fields, closed, forward_pass.terms.loglik()))


def predictions(
    forward_pass: forward.ForwardPass, after: diffuse.DiffusePosterior
) -> diffuse.StateMoments:
    """Return each state given the data before it, from the posterior of b after each step."""
    flat = diffuse.flat(len(forward_pass.start.added_variance), forward_pass.start.added_variance)
    before = index_tree(prepend(flat, after), slice(-1))
    return jax.vmap(diffuse.marginal, (0, None, 0, 0))(
        before, forward_pass.start, *forward_pass.records.predicted
    )
