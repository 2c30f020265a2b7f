"""The likelihood under Student's t noise, by expectation propagation (Minka 2001).

No normal at the mode resembles a posterior with heavy tails, so Laplace's approximation makes the
tails too light and the scale too large. Here each value's Gaussian stand-in y~ is judged against
its cavity instead. The true noise is added to the cavity, by quadrature, and the likelihood is

    the Gaussian likelihood  *  the product of  f(y | cavity) / N(y~ | cavity)

A sweep gives each stand-in the mean and variance under which its signal has the moments that the
true noise would give it. The likelihood's error is of second order in what the sweeps leave undone.
So a fixed number of them suffices, after some steps of reweighted least squares that find the gross
outliers. There is no search, and the likelihood is a smooth function with JAX's own derivatives.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman import loops
from jssm.kalman.laplace import convolution
from jssm.kalman.laplace.cavities import Cavities, cavities
from jssm.kalman.laplace.matching import Density, Weights
from jssm.kalman.laplace.stand_ins import StandIns
from jssm.kalman.timeline import Matrices, Start

_REWEIGHTINGS, _SWEEPS = 5, 2
_NODES, _ROUGH_NODES = 8, 2  # of the quadrature: for the likelihood, and for a sweep
# An outlier widens its signal's distribution, which would take a negative precision. It gets about
# this share of the precision that matches the mean alone.
_LEAST_PRECISION = 0.2
_ROUNDNESS = 0.2  # of the corner at that floor
# All values move at once. Two that contradict each other must not both regain full trust, so a
# sweep divides a variance by no more than this.
_MOST_NARROWING = 4.0
_SOUND_GAIN = 3.0  # See `_limited`.


class _Noise(NamedTuple):
    """How the stand-ins differ from the values, in units of the t's scale."""

    shift: Array  # y~ - y
    variance: Array


class _Fit(NamedTuple):
    """How the values lie against the signal that the stand-ins give, in the same units."""

    cavity: Cavities  # with the error of y, and not of y~
    residual: Array  # y less the signal's mean


def propagate(
    first: Start, matrices: Matrices, density: Density, weights: Weights, guess: Array
) -> tuple[StandIns, Array]:
    """Return the stand-ins, and what must be added to their log-likelihood.

    `guess` is a signal that ignores outliers, and is NaN where y is missing.
    """
    (df, information, y), seen = weights, ~jnp.isnan(guess)
    scale = jnp.sqrt((df + 1) / (df + 3)) * lax.rsqrt(information)
    values = jnp.where(seen, y, jnp.nan)

    def fit_of(noise: _Noise) -> _Fit:
        cavity = cavities(first, matrices, values + scale * noise.shift, scale**2 * noise.variance)
        error, variance = cavity.error / scale, cavity.variance / scale / scale
        residual = error * noise.variance / (noise.variance + variance)
        return _Fit(Cavities(error - noise.shift, variance), residual - noise.shift)

    def reweighted(residual: Array) -> _Noise:
        return _Noise(jnp.zeros_like(y), (df + residual**2) / (df + 1))

    def sweep(noise: _Noise) -> _Noise:
        shift, variance = _matched(df, fit_of(noise).cavity)
        narrowing = (noise.variance / variance - 1) / _MOST_NARROWING
        return _Noise(shift, variance * jnp.sqrt(1 + narrowing**2))

    noise = reweighted(jnp.where(seen, y - guess, 0) / scale)
    noise = loops.repeat(_REWEIGHTINGS, lambda noise: reweighted(fit_of(noise).residual), noise)
    shift, variance = noise = loops.repeat(_SWEEPS, sweep, noise)
    cavity, residual = fit_of(noise)
    mean = jnp.where(seen, y - scale * residual, 0)

    # The log of the true density over the stand-in's: given the cavity, and at the signal's mean.
    given_cavity = _log_density(df, cavity)
    given_cavity -= convolution.log_normal(cavity.error + shift, cavity.variance + variance)
    at_mean = density(mean) + jnp.log(scale) - convolution.log_normal(residual + shift, variance)
    correction = jnp.where(seen, at_mean + _limited(given_cavity - at_mean), 0).sum()
    return StandIns(values + scale * shift, scale**2 * variance, mean), correction


def _limited(gain: Array) -> Array:
    """Return what a value's cavity adds to the log-likelihood, beyond its density at the mean.

    That is slight once the sweeps have settled. Until then, several values can each claim the gain
    of removing the same contradiction. A limit keeps the sum from passing for a good fit.
    """
    excess = jnp.maximum(gain / _SOUND_GAIN - 1, 0)
    return jnp.where(excess > 0, _SOUND_GAIN * (1 + jnp.tanh(excess)), gain)


@jax.checkpoint  # A gradient would otherwise keep many arrays for each node.
def _log_density(df: Array, cavity: Cavities) -> Array:
    """Return y's log-density given its cavity, in units of the t's scale."""
    return convolution.given_sum(df, *cavity, _NODES).log_density


@jax.checkpoint
def _matched(df: Array, cavity: Cavities) -> _Noise:
    """Return the stand-in that moves y's cavity as y does, in units of the t's scale.

    The formulas avoid differences of variances, so that they keep their digits however wide or
    narrow the cavity is.
    """
    error, variance = cavity
    mixture = convolution.given_sum(df, error, variance, _ROUGH_NODES)
    precisions = 1 / (variance + mixture.variances)
    precision = mixture.mean(precisions)
    noise_share = mixture.mean(mixture.variances * precisions)  # of `error`, in the noise's mean
    # The log-density has the slope -error * precision, and the curvature doubt - precision.
    doubt = mixture.mean((error * (precisions - precision)) ** 2)

    for_mean = noise_share / precision  # the variance at which y itself gives the signal its mean
    ratio = for_mean * (precision - doubt) / (noise_share + variance * doubt)  # of the precisions
    above = ratio - _LEAST_PRECISION
    ratio = _LEAST_PRECISION + (above + jnp.sqrt(above**2 + (_ROUNDNESS * (1 - ratio)) ** 2)) / 2
    return _Noise(error * noise_share * (1 / ratio - 1), for_mean / ratio)
