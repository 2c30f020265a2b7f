"""The linear Gaussian model that stands in for a model with a family."""

from __future__ import annotations

from typing import NamedTuple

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
from jssm.kalman.laplace.propagation import propagate
from jssm.kalman.laplace.score import through_the_mode
from jssm.kalman.laplace.separation import Extremes, separable_mode
from jssm.kalman.laplace.stand_ins import StandIns
from jssm.kalman.likelihood import likelihood
from jssm.kalman.start import start
from jssm.kalman.substitution import with_derivatives_of
from jssm.kalman.system import Initial
from jssm.kalman.timeline import Matrices, Observed, Start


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
        weights: for Student's t, whose `density` must be whole, with its constant. Its likelihood
            comes from `propagate` and needs no mode, so that form has the signal's mean for one.
        extremes: for data that can be separated.
        near: the mode of the same data at other parameters, which then replaces the guess.
    """
    guess = lax.stop_gradient(loops.varying_as(lambda: (initial, matrices, density(guess)), guess))
    seen, is_for_states = ~jnp.isnan(guess), newton_steps == 0
    begin = Mode(guess, leverage=jnp.full_like(guess, jnp.nan))
    if near is not None:
        signal = jnp.where(jnp.isnan(near.signal) | ~seen, guess, near.signal)
        begin = Mode(lax.stop_gradient(signal), near.leverage)
    # The start needs only the size of the noise, so it is worked out once for all Newton steps.
    noise = match(density, jnp.nan_to_num(begin.signal), seen, weights and weights.for_states)[1]
    first = start(
        initial, with_noise(matrices, noise.min(0, initial=1 if weights is None else jnp.inf))
    )

    def observed(y: Array, variance: Array) -> Observed:
        return Observed(first, with_noise(matrices, variance), y)

    if weights is None:
        density, mode, unless_mode = _search(first, matrices, density, None, extremes, begin)
        if newton_steps == 1 and not samples:
            signal = mode.signal
            correction = through_the_mode(first, matrices, density, signal, seen)
        else:
            signal = _differentiable(first, matrices, density, None, mode, seen, newton_steps)
            correction = jnp.zeros_like(unless_mode)
        stand_ins = StandIns(*match(density, signal, seen), signal)
        correction += log_weight(density, signal, stand_ins.y, stand_ins.variance)
    else:
        stand_ins, correction = propagate(first, matrices, density, weights, guess)
        mode = Mode(lax.stop_gradient(stand_ins.mean), jnp.zeros_like(guess))
        unless_mode = jnp.zeros_like(correction)
    data, for_states, effective = observed(stand_ins.y, stand_ins.variance), None, None

    if samples:
        sample = importance_sample(initial, first, matrices, density, stand_ins, samples)
        correction, effective = sample.correction, lax.stop_gradient(sample.effective_size)
        if is_for_states:
            for_states = observed(*matched_to_sample(first, matrices, density, stand_ins, sample))
    elif is_for_states and weights is not None:
        _, mode, unless_mode = _search(first, matrices, density, weights, None, begin)
        signal = _differentiable(first, matrices, density, weights, mode, seen, newton_steps)
        for_states = observed(*match(density, signal, seen, weights.for_states))

    if for_states is not None:
        correction += likelihood(data).value - likelihood(for_states).value
        data = for_states
    if is_for_states:  # States that were smoothed about the guess would look sound.
        spoiled = with_noise(data.matrices, jnp.full(guess.shape[1], unless_mode))
        data = data._replace(matrices=spoiled)
    return GaussianForm(data, correction + unless_mode, mode, effective)


def _search(
    first: Start,
    matrices: Matrices,
    density: Density,
    weights: Weights | None,
    extremes: Extremes | None,
    begin: Mode,
) -> tuple[Density, Mode, Array]:
    """Return the density with what separation adds to it, its mode, and a zero.

    If there is no mode, they are the signal that the search began from, and NaN.
    """
    seen = ~jnp.isnan(begin.signal)
    if extremes is None or not len(first.added_variance):
        still = lax.stop_gradient((first, matrices, density, weights))
        signal = find_mode(*still, begin.signal, seen)
        leverage = jnp.zeros_like(signal)
    else:
        signal, leverage = separable_mode(
            *lax.stop_gradient((first, matrices, extremes, begin)), seen
        )
        density = extremes.density_at(leverage)
    has_mode = ~jnp.isnan(signal).any()
    signal = jnp.where(has_mode, signal, jnp.nan_to_num(begin.signal))
    return density, Mode(signal, leverage), jnp.where(has_mode, 0, jnp.nan).astype(signal.dtype)


def _differentiable(
    first: Start,
    matrices: Matrices,
    density: Density,
    weights: Weights | None,
    mode: Mode,
    seen: Array,
    newton_steps: int,
) -> Array:
    """Return the mode's signal with the derivatives that `approximate` promises."""
    moving = after_newton_steps(
        first, matrices, density, weights, mode.signal, seen, newton_steps or 2
    )
    return moving if newton_steps else with_derivatives_of(mode.signal, moving)
