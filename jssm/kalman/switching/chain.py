"""The Markov chain. Row i of a `transition` holds the chances of going from regime i to each."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm.kalman.engine import Likelihood, Terms


class Visits(NamedTuple):
    """Sums over the observed values, weighted by each regime's filtered probability.

    Both are `(regimes, outputs)`. They show whether a regime has collapsed.
    """

    values: Array
    log_variance: Array  # of the values' predictions


def as_likelihood(value: Array, visits: Visits) -> Likelihood:
    """Return a log-likelihood in the form that a search takes. It has no scale to concentrate."""
    visits, zero = lax.stop_gradient(visits), jnp.zeros((), value.dtype)
    terms = Terms(visits.values.sum(), zero, zero, zero)
    return Likelihood(value, zero + 1, terms, jnp.array(False), visits=visits)


def steady_state(transition: Array) -> Array:
    """Return the share of all time that the chain spends in each regime.

    This is the elimination of Grassmann, Taksar and Heyman, which never subtracts. The last regime
    is taken out again and again, and the paths through it are added to the others.
    """
    # With this much added, even a chain that falls apart has one steady state.
    reduced, entries = transition + float(jnp.finfo(transition.dtype).eps) ** 2, []
    while len(reduced) > 1:
        entries.append(reduced[:-1, -1] / reduced[-1, :-1].sum())
        reduced = reduced[:-1, :-1] + jnp.outer(entries[-1], reduced[-1, :-1])
    shares = jnp.ones(1, transition.dtype)
    for into_next in reversed(entries):
        shares = jnp.append(shares, (shares * into_next).sum())
        shares /= shares.sum()
    return shares


def extended(probabilities: Array, transition: Array) -> Array:
    """Return the probabilities of histories that are one regime longer."""
    regimes = len(transition)
    return (probabilities.reshape(-1, regimes, 1) * transition).ravel()


def advanced(probabilities: Array, transition: Array) -> Array:
    """Return the probabilities of histories of the same length, one step later."""
    return extended(probabilities, transition).reshape(len(transition), -1).sum(0)


def steady_histories(transition: Array, memory: int) -> Array:
    """Return the steady probabilities of the histories of a regime and `memory` earlier ones."""
    probabilities = steady_state(transition)
    for _ in range(memory):
        probabilities = extended(probabilities, transition)
    return probabilities


def regimes_at_lag(regimes: int, memory: int, lag: int) -> np.ndarray:
    """Return each history's regime, `lag` steps ago."""
    return np.arange(regimes ** (memory + 1)) // regimes**lag % regimes


def updated(predicted: Array, distance: Array, factor: Array | float = 1.0) -> tuple[Array, Array]:
    """Return the probabilities given a value, and that value's log-density.

    In each history the density is `factor * exp(-distance)`. It is taken relative to that of the
    nearest history, so that one is left however far out the value lies.
    """
    least = lax.stop_gradient(jnp.where(predicted > 0, distance, jnp.inf).min())
    joint = predicted * factor * jnp.exp(jnp.where(distance < least, 0, least - distance))
    total = joint.sum()
    return joint / total, jnp.log(total) - least
