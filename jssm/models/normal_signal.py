"""The observations of a family whose signal is normal, as it is in a forecast."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import hermite_e

from jssm.kalman import loops
from jssm.kalman.linalg import diagonal

if TYPE_CHECKING:
    from jssm.models.families.family import Family
    from jssm.models.model import Params

# The terms of Mehler's series, and the nodes that give their coefficients. With a log link, these
# keep eight digits up to a signal's standard deviation of 3.
_TERMS, _HERMITE_NODES = 32, 64
# The integral over a signal: its nodes, and how many standard deviations of the signal they reach.
_NODES, _REACH = 161, 8.0
# The search for the integrand's peak tries each of these multiples of a Newton step, or none.
_NEWTON_STEPS, _MULTIPLES = 12, np.append(0, 2.0 ** np.arange(-8, 4))
# What lies this far below a peak, in logs, adds nothing to its integral.
_NEGLIGIBLE_PEAK, _NEGLIGIBLE_NODE = 15.0, 60.0


def params_of(family: Family, params: Params, exog: Mapping[str, Array]) -> Params:
    """Return the `params` of a family's methods, from those of its model and the regressors."""
    columns = {name: exog[name][:, None] for name in family.regressor_names}
    return family.own_params(params) | family.known(columns)


def mean_and_cov(family: Family, params: Params, mean: Array, cov: Array) -> tuple[Array, Array]:
    """Return the mean of y, `(time, outputs)`, and each step's covariance, from the signal's."""
    y_mean, y_variance = family.mean_and_variance(params, mean, diagonal(cov))
    y_mean, y_variance = (jnp.broadcast_to(x, mean.shape) for x in (y_mean, y_variance))
    if mean.shape[1] == 1:
        return y_mean, y_variance[..., None]
    between = _cov_of_means(family, params, mean, cov)
    return y_mean, jnp.where(np.eye(mean.shape[1], dtype=bool), y_variance[..., None], between)


def _cov_of_means(family: Family, params: Params, mean: Array, cov: Array) -> Array:
    """Return the covariances of E(y | signal). Between two outputs, they are those of y.

    Write E(y[i] | signal) as the sum of a[i, k] h[k](z[i]), in the orthonormal Hermite polynomials
    of the standardised signal. By Mehler's formula, the covariance is then the sum over k > 0 of
    a[i, k] a[j, k] r^k, where r is the correlation of the two signals.
    """
    variance = diagonal(cov)
    is_unbounded = jnp.isinf(variance)
    std = jnp.sqrt(jnp.where((variance <= 0) | is_unbounded, 1, variance))
    varies = (variance > 0) & ~is_unbounded
    correlation = jnp.where(varies[:, :, None] & varies[:, None], cov, 0)
    correlation /= std[:, :, None] * std[:, None]

    def mean_at(node: Array) -> Array:
        return jnp.broadcast_to(family.mean_at(params, mean + node * std), mean.shape)

    nodes, projections = (jnp.asarray(x, mean.dtype) for x in _hermite_rule())
    coefficients = jnp.tensordot(projections, jax.vmap(mean_at)(nodes), 1)
    total = jnp.zeros_like(cov)
    for a in coefficients[::-1]:  # Horner's rule
        total = correlation * (total + a[:, :, None] * a[:, None])
    return jnp.where(is_unbounded[:, :, None] | is_unbounded[:, None], jnp.nan, total)


@functools.cache
def _hermite_rule() -> tuple[np.ndarray, np.ndarray]:
    """Return nodes, and the matrix from a function's values there to its a[1], a[2], ..."""
    nodes, weights = hermite_e.hermegauss(_HERMITE_NODES)
    norms = np.sqrt([float(math.factorial(k)) for k in range(_TERMS + 1)])
    polynomials = hermite_e.hermevander(nodes, _TERMS) / norms
    return nodes, polynomials.T[1:] * weights / weights.sum()


def log_density(family: Family, params: Params, y: Array, mean: Array, variance: Array) -> Array:
    """Return the log-density of each value, with its signal integrated out: `(time, outputs)`.

    The integrand can be far narrower than the signal, as at a large count, and with heavy tails it
    can have a wide shoulder as well. So the trapezoid rule is taken in u, where the signal is
    peak + width sinh(u). Its nodes are dense at the peak, and still reach far.
    """
    varies = variance > 0
    divisor = jnp.sqrt(jnp.where(varies, variance, 1))
    arguments = params, y, mean, jnp.where(varies, divisor, 0)
    at_value = y if family.is_additive else family.guess(params, y)
    # The integral does not depend on where the nodes lie, so they have no derivative.
    constants, start = lax.stop_gradient((arguments, (at_value - mean) / divisor))
    z, log_weights = _nodes(functools.partial(_log_integrand, family, *constants), start)
    terms = jax.vmap(functools.partial(_log_integrand, family, *arguments))(z) + log_weights
    return jax.nn.logsumexp(terms, axis=0) + family.log_constant(params, y)


def _log_integrand(
    family: Family, params: Params, y: Array, mean: Array, std: Array, z: Array
) -> Array:
    """Return the joint log-density of y and the standardised signal z, less `log_constant`."""
    return family.log_density(params, y, mean + std * z) - (z**2 + math.log(2 * math.pi)) / 2


def _nodes(log_integrand: Callable[[Array], Array], at_value: Array) -> tuple[Array, Array]:
    """Return nodes and their log weights, along a leading axis, for an integral over z.

    A peak may lie near the z that fits the value, and another near zero. The first is the narrower,
    so the nodes gather there unless it is negligible.
    """
    starts = jnp.stack([at_value, jnp.zeros_like(at_value)])
    peaks, heights, widths = jax.vmap(functools.partial(_peak, log_integrand))(starts)
    takes_first = heights[0] > heights[1] - _NEGLIGIBLE_PEAK
    peak, height, width = (jnp.where(takes_first, x[0], x[1]) for x in (peaks, heights, widths))

    end = jnp.arcsinh((_REACH + jnp.abs(peaks[1] - peak)) / width)
    u = end * jnp.linspace(-1, 1, _NODES, dtype=end.dtype)[:, None, None]
    z, log_weights = peak + width * jnp.sinh(u), jnp.log(width * jnp.cosh(u) * (u[1] - u[0]))
    # Far out, the density or its derivative may overflow.
    counts = jax.vmap(log_integrand)(z) > height - _NEGLIGIBLE_NODE
    return jnp.where(counts, z, peak), jnp.where(counts, log_weights, -jnp.inf)


def _peak(log_integrand: Callable[[Array], Array], start: Array) -> tuple[Array, Array, Array]:
    """Climb from each start, and return the peak's place, log height and width."""

    def slope_and_precision(z: Array) -> tuple[Array, Array]:
        slope = jax.grad(lambda z: log_integrand(z).sum())
        value, curvature = jax.jvp(slope, (z,), (jnp.ones_like(z),))
        return value, jnp.maximum(-curvature, 1)  # No peak is taken to be wider than the signal.

    def climb(z: Array) -> Array:
        slope, precision = slope_and_precision(z)
        trials = z + _MULTIPLES.astype(z.dtype)[:, None, None] * jnp.nan_to_num(slope / precision)
        heights = jnp.nan_to_num(jax.vmap(log_integrand)(trials), nan=-jnp.inf)
        return jnp.take_along_axis(trials, heights.argmax(0)[None], axis=0)[0]

    peak = loops.repeat(_NEWTON_STEPS, climb, start)
    return peak, log_integrand(peak), lax.rsqrt(slope_and_precision(peak)[1])
