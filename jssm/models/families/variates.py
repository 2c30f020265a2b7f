"""Random variates in JAX, as floats that keep a NaN and stay accurate at any size."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jssm.kalman import loops

# JAX draws Poisson counts in float32, which distorts them at large rates. From this rate on, a
# count is a rounded normal with the right skew, whose probabilities err by about 1 / rate.
_LARGE_RATE = 1e4


def poisson(key: Array, rate: Array) -> Array:
    """Return a Poisson count for each rate."""
    key, rate = loops.varying_alike((key, lax.stop_gradient(rate)))
    is_small = rate < _LARGE_RATE
    small = jax.random.poisson(key, jnp.where(is_small, rate, 0)).astype(rate.dtype)
    normal = jax.random.normal(key, rate.shape, rate.dtype)
    large = jnp.round(rate + jnp.sqrt(rate) * normal + (normal**2 - 1) / 6)
    return jnp.where(is_small, small, jnp.where(jnp.isinf(rate), rate, large))


def binomial(key: Array, trials: ArrayLike, log_odds: Array) -> Array:
    """Return a count of successes for each of the log odds.

    A trial succeeds if its uniform variate is under the chance. The median of those variates has a
    beta distribution, and settles half of the trials. JAX's own sampler fails under `shard_map`.
    """
    trials, log_odds = jnp.broadcast_arrays(jnp.asarray(trials, log_odds.dtype), log_odds)
    key, trials, log_odds = loops.varying_alike((key, *lax.stop_gradient((trials, log_odds))))
    is_known = jnp.isfinite(trials) & ~jnp.isnan(log_odds)

    def settle_half(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        turn, successes, left, chance = carry
        rank = jnp.ceil(left / 2)
        shapes = jnp.maximum(jnp.stack([rank, left + 1 - rank]), 1)
        below, above = jax.random.gamma(jax.random.fold_in(key, turn), shapes, dtype=chance.dtype)
        median = below / (below + above)
        succeeds = median < chance
        return (
            turn + 1,
            successes + jnp.where(succeeds, rank, 0),
            jnp.where(succeeds, left - rank, jnp.maximum(rank - 1, 0)),
            jnp.where(succeeds, (chance - median) / (1 - median), chance / median),
        )

    rarer_chance = jax.nn.sigmoid(-jnp.abs(log_odds))  # It keeps its digits.
    left = jnp.where(is_known, trials, 0)
    start: tuple[Array, ...] = jnp.uint32(0), jnp.zeros_like(left), left, rarer_chance
    _, rarer, _, _ = loops.while_loop(lambda carry: (carry[2] > 0).any(), settle_half, start)
    return jnp.where(is_known, jnp.where(log_odds > 0, trials - rarer, rarer), jnp.nan)


def gamma_of_mean_one(key: Array, shape: ArrayLike, like: Array) -> Array:
    """Return a gamma variate of variance 1 / shape for each element of `like`."""
    key, shapes = loops.varying_alike((key, jnp.asarray(shape, like.dtype)))
    return jax.random.gamma(key, shapes, like.shape, like.dtype) / shapes
