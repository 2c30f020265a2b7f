"""The linear Gaussian model that stands in for a model with a family."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman import loops
from jssm.kalman.laplace.implicit import after_newton_steps
from jssm.kalman.laplace.importance import importance_sample, matched_to_sample
from jssm.kalman.laplace.matching import (
    Density,
    Weights,
    log_weight,
    match,
    with_noise,
)
from jssm.kalman.laplace.mode import Mode, find_mode
from jssm.kalman.laplace.score import through_the_mode
from jssm.kalman.laplace.separation import Extremes, separable_mode
from jssm.kalman.laplace.stand_ins import StandIns
from jssm.kalman.likelihood import likelihood
from jssm.kalman.start import start
from jssm.kalman.substitution import with_derivatives_of
from jssm.kalman.system import Initial
from jssm.kalman.timeline import Matrices, Observed


class GaussianForm(NamedTuple):
    """Linear Gaussian observations, and what must be added to their log-likelihood."""

    data: Observed
    correction: Array | float = 0.0
    mode: Mode | None = None
    effective_samples: Array | None = None  # of an importance sample


def approximate(
    initial: Initial | None,
    matrices: Matrices,
    density: Density,
    guess: Array,
    samples: int = 0,
    newton_steps: int = 2,
    weights: Weights | None = None,
    extremes: Extremes | None = None,
    near: Mode | None = None,
) -> GaussianForm:
    """Return the Gaussian model that matches at the mode. Its correction is NaN if there is none.

    Args:
        initial, matrices: the system whose observations are the signal.
        density, guess: `(time, outputs)`. The guess is NaN where the observation is missing.
        samples: the size of an importance sample that corrects the approximation, or 0.
        newton_steps: how many differentiable Newton steps follow the search. One makes the
            likelihood's first derivatives exact, and two the first three. With none the form is for
            the states, and any importance sample corrects their means and variances too. It then
            has exact first and second derivatives, which cost nothing unless they are taken.
        weights: for a density that is not log-concave.
        extremes: for data that can be separated.
        near: the mode of the same data at other parameters, which then replaces the guess.
    """
    guess = loops.varying_as(lambda: (initial, matrices, density(guess)), guess)
    seen, leverage = ~jnp.isnan(guess), jnp.full_like(guess, jnp.nan)
    if near is not None:
        guess = jnp.where(jnp.isnan(near.signal) | ~seen, guess, near.signal)
        leverage = near.leverage
    guess = lax.stop_gradient(guess)
    # The start needs only the size of the noise, so it is worked out once for all Newton steps.
    noise = match(density, jnp.nan_to_num(guess), seen, weights and weights.for_states)[1]
    first = start(
        initial, with_noise(matrices, noise.min(0, initial=1 if weights is None else jnp.inf))
    )
    if extremes is None or not len(first.added_variance):
        signal = find_mode(*lax.stop_gradient((first, matrices, density, weights)), guess, seen)
        leverage = jnp.zeros_like(signal)
    else:
        still = lax.stop_gradient((first, matrices, extremes, Mode(guess, leverage)))
        signal, leverage = separable_mode(*still, seen)
        density = extremes.density_at(leverage)
    has_mode, correction = ~jnp.isnan(signal).any(), jnp.zeros((), guess.dtype)
    signal, effective = jnp.where(has_mode, signal, jnp.nan_to_num(guess)), None

    def refined(count: int) -> Array:
        return after_newton_steps(first, matrices, density, weights, signal, seen, count)

    def observed(y: Array, variance: Array) -> Observed:
        return Observed(first, with_noise(matrices, variance), y)

    if newton_steps == 0:
        signal = with_derivatives_of(signal, refined(2))
    elif newton_steps > 1 or samples:
        signal = refined(newton_steps)
    elif weights is None:
        correction = through_the_mode(first, matrices, density, signal, seen)
    weight = None if weights is None else weights.for_likelihood
    if weights is not None and samples:  # Draws must be as free at an outlier as the posterior is.
        error, slope = weights.y - signal, jax.grad(lambda s: density(s).sum())(signal)
        reweighted = jnp.where(error == 0, jnp.inf, slope / jnp.where(error == 0, 1, error))
        weight = jnp.minimum(reweighted, weights.for_states)
    y, variance = match(density, signal, seen, weight)
    data = observed(y, variance)
    if samples:
        proposal = StandIns(y, variance, signal)
        sample = importance_sample(initial, first, matrices, density, proposal, samples)
        correction, effective = sample.correction, lax.stop_gradient(sample.effective_size)
    else:
        correction += log_weight(density, signal, y, variance)

    if newton_steps == 0 and (samples or weights):
        if samples:
            for_states = observed(*matched_to_sample(first, matrices, density, proposal, sample))
        else:
            for_states = observed(*match(density, signal, seen, weights and weights.for_states))
        data, correction = (
            for_states,
            correction + likelihood(data).value - likelihood(for_states).value,
        )
    unless_mode = jnp.where(has_mode, 0, jnp.nan).astype(guess.dtype)
    correction += unless_mode
    if newton_steps == 0:  # States that were smoothed about the guess would look sound.
        data = data._replace(
            matrices=data.matrices._replace(obs_cov=data.matrices.obs_cov + unless_mode)
        )
    return GaussianForm(data, correction, Mode(lax.stop_gradient(signal), leverage), effective)
