"""A density of which nothing is known: neither that it is log-concave, nor its signal's units.

Where it is straight or convex, a value's weight is all but zero, and the value only tilts the
signal. The search for the mode takes its units from the density's curvature at the guess.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AnyShape:
    """A density, which can be called as any other."""

    function: Callable[[Array], Array]
    noise: Array  # about the standard deviation with which one value measures the signal
    spread: Array  # the standard deviation of the guess

    @classmethod
    def about(cls, function: Callable[[Array], Array], guess: Array) -> AnyShape:
        """Return a density with the sizes that it has at a guess, which is NaN in a gap."""
        held, signal, seen = lax.stop_gradient((function, jnp.nan_to_num(guess), ~jnp.isnan(guess)))
        slope, curvature = jax.jvp(
            jax.grad(lambda s: held(s).sum()), (signal,), (jnp.ones_like(signal),)
        )
        noise = lax.rsqrt(jnp.maximum(jnp.abs(curvature), slope**2).mean(where=seen))
        noise = jnp.where(jnp.isfinite(noise) & (noise > 0), noise, 1)
        return cls(function, noise, jnp.nan_to_num(signal.std(where=seen)))

    def __call__(self, signal: Array) -> Array:
        return self.function(signal)

    def least_weight(self, slope: Array, curvature: Array) -> Array:
        """Return a weight just so large that a Gaussian stand-in leaves the signal some digits."""
        eps = float(jnp.finfo(slope.dtype).eps)
        return eps**0.25 * jnp.maximum(curvature, 0) + eps**0.5 * slope**2 + eps / self.noise**2
