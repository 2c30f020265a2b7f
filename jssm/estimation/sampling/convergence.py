"""Rank-normalised split R-hat and bulk effective sample size (Vehtari and others 2021)."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax


def diagnose(draws: Array) -> tuple[Array, Array]:
    """Return R-hat and the effective sample size of each entry of `(chains, draws, ...)`."""
    half = draws.shape[1] // 2
    halves = jnp.concatenate([draws[:, :half], draws[:, -half:]]).reshape(2 * len(draws), half, -1)
    rhat, size = jax.vmap(_one, 2)(halves)
    return rhat.reshape(draws.shape[2:]), size.reshape(draws.shape[2:])


def _normalised(draws: Array) -> Array:
    ordered = jnp.sort(draws.ravel())
    # A rejected proposal repeats a value; ties share their mean rank.
    ends = jnp.searchsorted(ordered, draws) + jnp.searchsorted(ordered, draws, side="right")
    rank = (ends.astype(draws.dtype) + 1) / 2
    return jax.scipy.special.ndtri((rank - 0.375) / (draws.size + 0.25))


def _variances(draws: Array) -> tuple[Array, Array]:
    """Return the variance within chains, and that of all chains together."""
    return draws.var(1, ddof=1).mean(), draws.var(1).mean() + draws.mean(1).var(ddof=1)


def _one(draws: Array) -> tuple[Array, Array]:
    bulk, length = _normalised(draws), draws.shape[1]
    within, overall = _variances(bulk)
    tail_within, tail_overall = _variances(_normalised(jnp.abs(draws - jnp.median(draws))))
    centred = bulk - bulk.mean(1, keepdims=True)
    padded = jnp.pad(centred, ((0, 0), (0, length)))

    def correlation(lag: Array) -> Array:
        autocov = (centred * lax.dynamic_slice_in_dim(padded, lag, length, axis=1)).mean()
        return jnp.where(lag == 0, 1, 1 - (within - autocov) / overall)

    # Geyer's rule: sums of adjacent pairs count while they are positive, and may not rise.
    pairs = lax.map(correlation, jnp.arange(length // 2 * 2)).reshape(-1, 2).sum(1)
    steps_per_draw = 2 * jnp.maximum(lax.cummin(pairs), 0).sum() - 1
    rhat = jnp.sqrt(jnp.maximum(overall / within, tail_overall / tail_within))
    return rhat, draws.size / jnp.maximum(steps_per_draw, 1 / math.log10(draws.size))
