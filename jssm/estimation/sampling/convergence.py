"""Rank-normalised split R-hat and bulk effective sample size (Vehtari and others 2021)."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman import loops


def diagnose(draws: Array) -> tuple[Array, Array]:
    """Return R-hat and the effective sample size of each entry of `(chains, draws, ...)`."""
    chains, length, *shape = draws.shape
    half = length // 2
    # Each half of a chain counts as a chain, so that a drift within one shows as disagreement.
    halves = jnp.concatenate([draws[:, :half], draws[:, -half:]]).reshape(2 * chains, half, -1)
    rhat, effective_size = jax.vmap(_diagnose_entry, in_axes=2)(halves)
    return rhat.reshape(shape), effective_size.reshape(shape)


def _diagnose_entry(draws: Array) -> tuple[Array, Array]:
    """Return R-hat and the effective sample size of one number's `(chains, draws)`.

    R-hat is the worse of two: that of the draws, and that of their distances from the median.
    """
    bulk = _normal_scores(draws)
    within, overall = _variances(bulk)
    tail_within, tail_overall = _variances(_normal_scores(jnp.abs(draws - jnp.median(draws))))
    rhat = jnp.sqrt(jnp.maximum(overall / within, tail_overall / tail_within))

    # Chains that alternate could seem worth any number of draws, so the time has a floor.
    shortest_time = 1 / math.log10(draws.size)
    time = jnp.maximum(_autocorrelation_time(bulk, within, overall), shortest_time)
    return rhat, draws.size / time


def _normal_scores(draws: Array) -> Array:
    """Replace each draw by the normal quantile of its rank, with Blom's offset of 3/8."""
    ordered = jnp.sort(draws.ravel())
    # A rejected proposal repeats a value; ties share their mean rank.
    count_below = jnp.searchsorted(ordered, draws)
    count_up_to = jnp.searchsorted(ordered, draws, side="right")
    rank = ((count_below + count_up_to).astype(draws.dtype) + 1) / 2
    return jax.scipy.special.ndtri((rank - 0.375) / (draws.size + 0.25))


def _variances(draws: Array) -> tuple[Array, Array]:
    """Return the variance within chains, and that of all chains together."""
    within = draws.var(1, ddof=1).mean()
    overall = draws.var(1).mean() + draws.mean(1).var(ddof=1)
    return within, overall


def _autocorrelation_time(draws: Array, within: Array, overall: Array) -> Array:
    """Return how many draws are worth one independent draw, given their `_variances`."""
    length = draws.shape[1]
    centred = draws - draws.mean(1, keepdims=True)
    padded = jnp.pad(centred, ((0, 0), (0, length)))

    def correlation(lag: Array) -> Array:
        autocov = (centred * lax.dynamic_slice_in_dim(padded, lag, length, axis=1)).mean()
        return jnp.where(lag == 0, 1, 1 - (within - autocov) / overall)

    # Geyer's rule: sums of adjacent pairs count while they are positive, and may not rise.
    even_length = length // 2 * 2
    pairs = loops.each(correlation, jnp.arange(even_length)).reshape(-1, 2).sum(1)
    return 2 * jnp.maximum(lax.cummin(pairs), 0).sum() - 1
