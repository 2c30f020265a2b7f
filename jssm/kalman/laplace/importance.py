"""An importance sample of the signal, which corrects a Gaussian form.

The draws come from the form's own posterior (Durbin and Koopman 2012, chapter 11). The true one
often has a longer tail, which those would never reach. So a quarter of the draws come from a form
with noisier observations, and all are weighed against that mixture (Hesterberg 1995).

The sample is weighed twice: to the true posterior, and to the Gaussian one. Each correction is the
contrast of the two, so it has no sampling error where the form is exact.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssm.kalman import loops
from jssm.kalman.laplace.cavities import cavities
from jssm.kalman.laplace.matching import Density, log_weight, smoothed_signal, with_noise
from jssm.kalman.laplace.stand_ins import StandIns
from jssm.kalman.likelihood import likelihood
from jssm.kalman.simulation import draw_path
from jssm.kalman.start import prior
from jssm.kalman.system import Initial
from jssm.kalman.timeline import Matrices, Observed, Start

_WIDE_SHARE = 0.25  # of the draws
_WIDENING = 9.0  # of their observations' variances
_MATCHING_STEPS = 16
# A sample of this effective size moves the variances about half as far as it would like to.
_DOUBTFUL_SIZE = 30.0


class Sample(NamedTuple):
    """Weighted draws of the signal."""

    draws: Array  # (draws, time, outputs)
    shares: Array  # the weights that lead to the true posterior, which add up to 1
    gaussian_shares: Array  # those that lead to the proposal's
    correction: Array  # to the proposal's log-likelihood

    @property
    def effective_size(self) -> Array:
        """How many draws of the true posterior would be as good."""
        return 1 / (self.shares @ self.shares)


def importance_sample(
    initial: Initial | None,
    first: Start,
    matrices: Matrices,
    density: Density,
    proposal: StandIns,
    count: int,
) -> Sample:
    """Return `count` draws in mirrored pairs. Fixed random numbers keep the likelihood smooth."""
    (y, variance, mean), seen = proposal, ~jnp.isnan(proposal.y)
    pairs = (count + 1) // 2
    wide_pairs, wide = int(_WIDE_SHARE * pairs), proposal.widened(_WIDENING)

    def error(key: Array, variance: Array) -> Array:
        path_key, noise_key = jax.random.split(key)
        path = draw_path(path_key, *prior(initial, matrices), matrices, len(y)).observations
        noisy = path + jnp.sqrt(variance) * jax.random.normal(noise_key, y.shape, y.dtype)
        found = smoothed_signal(first, matrices, jnp.where(seen, noisy, jnp.nan), variance, seen)[0]
        return jnp.where(seen, path - found, 0)

    is_wide = jnp.arange(pairs)[:, None, None] < wide_pairs
    keys = jax.random.split(jax.random.key(0), pairs)
    errors = jax.vmap(error)(keys, jnp.where(is_wide, wide.variance, variance))
    draws = mean + jnp.concatenate([errors, -errors])

    def log_prior_over_posterior(y: Array, variance: Array) -> Array:
        loglik = likelihood(Observed(first, with_noise(matrices, variance), y)).value
        return loglik + jax.vmap(lambda draw: log_weight(jnp.zeros_like, draw, y, variance))(draws)

    # The log of the proposal's density over the mixture's.
    gaussian_logs = jnp.zeros(len(draws), y.dtype)
    if wide_pairs:
        both = jnp.stack([y, wide.y]), jnp.stack([variance, wide.variance])
        of_narrow, of_wide = jax.vmap(log_prior_over_posterior)(*both)
        odds = wide_pairs / (pairs - wide_pairs)
        gaussian_logs = -jax.nn.softplus(of_narrow - of_wide + math.log(odds))
    logs = gaussian_logs + jax.vmap(lambda draw: log_weight(density, draw, y, variance))(draws)
    correction = jax.nn.logsumexp(logs) - jax.nn.logsumexp(gaussian_logs)
    return Sample(draws, jax.nn.softmax(logs), jax.nn.softmax(gaussian_logs), correction)


def matched_to_sample(
    first: Start, matrices: Matrices, density: Density, proposal: StandIns, sample: Sample
) -> tuple[Array, Array]:
    """Return y~ and its variance, under which the signal has the sample's means and variances.

    The mean slope of the log-density under the posterior is the prior's pull at the posterior's
    mean. So at any variance H, the observations E(s + H l'(s)) have that mean as their signal.
    """
    variance = _matched_variances(first, matrices, proposal, sample)
    # The density may overflow at a draw that has no weight.
    draws = jnp.where(sample.shares[:, None, None] > 0, sample.draws, proposal.mean)
    slopes = jax.vmap(jax.grad(lambda signal: density(signal).sum()))(draws)
    y = jnp.tensordot(sample.shares, draws + variance * slopes, 1)
    return jnp.where(jnp.isnan(proposal.y), jnp.nan, y), variance


def _matched_variances(
    first: Start, matrices: Matrices, proposal: StandIns, sample: Sample
) -> Array:
    """Return the variances of y~ under which the signal has those of the sample.

    Each step scales a value's variance by about the factor that its signal's variance falls short.
    That never overshoots, since a signal's variance grows at most in proportion to the noise. The
    steps also lean back to the proposal, the more so the less the sample can be trusted.
    """
    seen = ~jnp.isnan(proposal.y)
    doubt = _DOUBTFUL_SIZE * ((sample.shares - sample.gaussian_shares) ** 2).sum()

    def of_signal(log_factor: Array) -> Array:
        noise = proposal.variance * jnp.exp(log_factor)
        cavity = cavities(first, matrices, proposal.y, noise).variance
        # A cavity that is far narrower than the noise is only known to be so.
        return noise / (1 + noise / cavity) + float(jnp.finfo(noise.dtype).eps) ** 0.6 * noise

    unchanged = jnp.zeros_like(proposal.variance)
    wanted = _ratio_of_variances(sample) * of_signal(unchanged)

    def step(log_factor: Array) -> Array:
        found = of_signal(log_factor)
        shortfall = jnp.where(seen, 2 * (wanted - found) / (wanted + found), 0)
        return (log_factor + shortfall) / (1 + doubt)

    return proposal.variance * jnp.exp(loops.repeat(_MATCHING_STEPS, step, unchanged))


def _ratio_of_variances(sample: Sample) -> Array:
    """Return each signal's variance under the true posterior, over that under the proposal."""

    def spread(shares: Array) -> Array:
        mean = jnp.tensordot(shares, sample.draws, 1)
        return jnp.tensordot(shares, (sample.draws - mean) ** 2, 1)

    true, gaussian = spread(sample.shares), spread(sample.gaussian_shares)
    ratio = jnp.where(gaussian > 0, true / jnp.where(gaussian > 0, gaussian, 1), 1)
    # Uneven weights understate a variance, down to zero if one draw has them all.
    understated = sample.shares @ sample.shares - sample.gaussian_shares @ sample.gaussian_shares
    return ratio + jnp.maximum(understated, 0)
