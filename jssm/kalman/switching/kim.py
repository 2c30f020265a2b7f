"""Kim's filter (1994), with a memory of any length.

It carries a probability and a Gaussian state for each history. A step

1. takes in the value, by a Kalman update in each history and by Bayes' rule among them;
2. merges the histories that differ only in their oldest regime, keeping their mean and covariance;
3. predicts the next state under each next regime.

Only the merging approximates. It loses nothing if the merged Gaussians are equal, as they are in an
autoregression whose lags the memory covers. The filter is then Hamilton's.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssm.kalman.engine import Likelihood
from jssm.kalman.native.twin import Twin
from jssm.kalman.switching import chain, normals
from jssm.kalman.switching.normals import Normal, Pivots
from jssm.kalman.switching.system import (
    RegimeMatrices,
    SwitchingSystem,
    over_histories,
)
from jssm.kalman.timeline import where_tree


class Belief(NamedTuple):
    """All that the filter needs of the past: its prediction of the next step, by history."""

    probabilities: Array
    states: Normal
    observed_steps: Array
    loglik: Array


class Record(NamedTuple):
    """All that one step computes. Under jit, a field that nobody reads is never computed."""

    predicted: Array  # (histories,): the probabilities before the value
    predicted_means: Array  # (histories, states)
    outputs: Normal  # the value's prediction in each history
    is_presample: Array
    filtered: Array  # (histories,): the probabilities after the value
    updated: Normal  # the state after the value, in each history
    pivots: Pivots
    shares: Array  # (regimes, histories / regimes): of the oldest regime, given the later ones
    merged: Normal  # the state after the value, given those later regimes
    loglik: Array
    visits: chain.Visits


def first_belief(system: SwitchingSystem) -> Belief:
    """Return the belief before any value."""
    probabilities = chain.steady_histories(system.chain, system.memory)
    copies = system.regimes**system.memory
    states = jax.tree.map(lambda x: jnp.tile(x, (copies,) + (1,) * (x.ndim - 1)), system.first)
    return Belief(probabilities, states, jnp.int32(0), jnp.zeros((), probabilities.dtype))


def _predicted(now: RegimeMatrices, state: Normal) -> Normal:
    """Return the next state under one regime."""
    return normals.image(state, now.transition, now.state_intercept, now.noise_cov)[0]


def step(
    system: SwitchingSystem, belief: Belief, now: RegimeMatrices, y: Array
) -> tuple[Belief, Record]:
    """Take in one observation, and predict the next step."""
    regimes, seen = system.regimes, ~jnp.isnan(y)

    def update(own: RegimeMatrices, state: Normal) -> tuple[Normal, Normal, Pivots]:
        output, cross = normals.image(state, own.design, own.obs_intercept, own.obs_cov)
        state, pivots = normals.given(state, output, cross, y)
        return state, output, pivots

    states, outputs, pivots = over_histories(update, now, belief.states)
    log_variances = jnp.log(pivots.variance)
    squares = jnp.where(pivots.is_finite, pivots.error**2 / pivots.variance, 0)
    terms = jnp.where(seen, math.log(2 * math.pi) + log_variances + squares, 0)
    # A value that some regime makes certain has no density to weigh against the others'.
    has_density = (pivots.is_finite | pivots.closes | ~seen).all()
    filtered, loglik = chain.updated(belief.probabilities, terms.sum(1) / 2)

    is_presample = belief.observed_steps < system.presample
    counts = seen.any() & ~is_presample
    filtered = jnp.where(counts, filtered, belief.probabilities)
    loglik = jnp.where(counts, jnp.where(has_density, loglik, jnp.nan), 0)
    weights = jnp.where(counts & pivots.is_finite, filtered[:, None], 0)
    sums = (x.reshape(-1, regimes, len(y)).sum(0) for x in (weights, weights * log_variances))

    by_oldest = filtered.reshape(regimes, -1)
    shares = normals.shares_of(by_oldest)
    members = jax.tree.map(lambda x: x.reshape(*shares.shape, *x.shape[1:]), states)
    merged = jax.vmap(normals.mixed, 1)(members, shares)
    after = Belief(
        probabilities=chain.extended(by_oldest.sum(0), system.chain),
        states=over_histories(
            _predicted, now, jax.tree.map(lambda x: x.repeat(regimes, 0), merged)
        ),
        observed_steps=belief.observed_steps + seen.any(),
        loglik=belief.loglik + loglik,
    )
    before = belief.probabilities, belief.states.mean, outputs, is_presample
    return after, Record(
        *before, filtered, states, pivots, shares, merged, loglik, chain.Visits(*sums)
    )


def scan(
    system: SwitchingSystem, y: Array, belief: Belief | None = None, length: Array | None = None
) -> tuple[Belief, Record]:
    """Filter `y`, `(time, outputs)`, from the start or from a belief.

    Steps from `length` on are padding: they hold NaN, and do not move the belief.
    """

    def padded_step(
        belief: Belief, now: RegimeMatrices, inputs: tuple[Array, Array]
    ) -> tuple[Belief, Record]:
        value, time = inputs
        after, record = step(system, belief, now, value)
        return after if length is None else where_tree(time < length, after, belief), record

    first = first_belief(system) if belief is None else belief
    return system.scan(padded_step, first, (y, jnp.arange(len(y))))


def _likelihood(system: SwitchingSystem, y: Array) -> tuple[Array, chain.Visits]:
    last, records = scan(system, y)
    return last.loglik, jax.tree.map(lambda x: x.sum(0), records.visits)


_in_lanes = Twin(_likelihood, has_scalar_result=True)
run = Twin(scan)


def likelihood(system: SwitchingSystem, y: Array) -> Likelihood:
    """Return the likelihood of `y`, `(time, outputs)`."""
    return chain.as_likelihood(*_in_lanes(system, y))
