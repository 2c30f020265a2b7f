"""The density of a normal error plus Student's t noise, by quadrature.

Student's t is a normal whose precision p has a gamma distribution of mean 1 and shape a = df / 2.
Given p the sum is normal, so what remains is an integral over log p:

    f(e) = E N(e; v + 1 / p)

The integrand has up to two peaks. At one the normal error explains e, and at the other, which can
lie any distance away, the noise does. Each peak gets a Gauss-Hermite rule, and a smooth switch
divides the integrand between them. With 8 nodes each, the log of f at an ordinary e is right to
about 0.01 at 1 degree of freedom, 0.001 at 4, and 1e-6 at 10. At an outlier it is right to 0.03.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_PEAK_STEPS, _NEWTON_STEPS = 3, 3


class Mixture(NamedTuple):
    """The normal noises of which the t is made, given the sum. Their axis comes first."""

    variances: Array
    parts: Array  # in proportion to their probabilities
    log_density: Array  # of the sum

    def mean(self, values: Array) -> Array:
        """Return the mean of a value that each noise has."""
        return _total(self.parts * values) / _total(self.parts)


def log_normal(error: Array, variance: Array) -> Array:
    """Return the log-density of a normal error."""
    return -(jnp.log(2 * np.pi * variance) + error**2 / variance) / 2


def given_sum(df: Array, error: Array, variance: Array, nodes: int) -> Mixture:
    """Return the mixture, given that a normal of `variance` and a standard t add up to `error`.

    Each peak gets an even number of `nodes`.
    """
    shape = df / 2
    peaks = _peaks(df, error, variance)  # (2, time, outputs)
    precisions, log_weights = (x[:, None, None, None] for x in _gamma_rule(shape, nodes))
    noises = peaks / precisions  # (nodes, 2, time, outputs)
    # Moving the nodes to a peak changes the gamma's density at them.
    log_weights += shape * (precisions * (1 - 1 / peaks) - jnp.log(peaks))
    exponents = log_weights - error**2 / (variance + noises) / 2
    top = lax.stop_gradient(exponents.max((0, 1)))

    # The switch compares two gamma densities that have the integrand's heights at the peaks.
    # Half of their log ratio makes it gentle enough for so few nodes.
    heights = log_normal(error, variance + peaks) - shape / peaks
    log_ratio = heights - heights[::-1] - shape * (1 - peaks[::-1] / peaks) * precisions
    parts = jax.nn.sigmoid(log_ratio / 2) * jnp.exp(exponents - top) * lax.rsqrt(variance + noises)
    noises, parts = (x.reshape(2 * nodes, *error.shape) for x in (noises, parts))
    return Mixture(noises, parts, top + jnp.log(_total(parts) / (2 * np.pi) ** 0.5))


def _total(parts: Array) -> Array:
    """Sum over the nodes. On a CPU, XLA is several times quicker with this than with `sum`."""
    return jnp.tensordot(jnp.ones(len(parts), parts.dtype), parts, 1)


def _peaks(df: Array, error: Array, variance: Array) -> Array:
    """Return 1 / p near each peak, by steps of EM from no noise and from nothing but noise."""
    noise = (df + jnp.stack([jnp.zeros_like(error), error**2])) / (df + 1)
    for _ in range(_PEAK_STEPS):
        share = noise / (variance + noise)
        noise = (df + (share * error) ** 2 + share * variance) / (df + 1)
    return noise


def _gamma_rule(shape: Array, count: int) -> tuple[Array, Array]:
    """Return the nodes p and the log weights of an average over the gamma distribution.

    Its density in u = log p is exp(-a (e^u - 1 - u)). That is normal in the z for which
    e^u - 1 - u = z^2 / 2, so the nodes are Hermite's in z. At a peak the integrand has a shape
    from a to a + 1/2, so they are spread for the middle of those.
    """
    nodes, weights = (x.astype(shape.dtype) for x in np.polynomial.hermite_e.hermegauss(count))
    z = nodes / jnp.sqrt(shape + 0.25)

    def excess(u: Array) -> Array:
        return jnp.expm1(u) - u

    u = jnp.where(z > 0, jnp.log1p(z + z**2 / 3), z - z**2 / 6)
    for _ in range(_NEWTON_STEPS):
        u -= (excess(u) - z**2 / 2) / jnp.expm1(u)
    widths = weights * np.exp(nodes**2 / 2) * z / jnp.expm1(u)
    return jnp.exp(u), jax.nn.log_softmax(jnp.log(widths) - shape * excess(u))
