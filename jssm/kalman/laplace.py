"""The Laplace approximation for observations that are not Gaussian given a Gaussian signal s.

About a guess of s, the log-density of y is matched to second order by a Gaussian observation

    y~ = s + l'(s) / w    with variance 1 / w,    w = -l''(s)

and smoothing those is a Newton step towards the mode (Durbin and Koopman 2012, chapter 10).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman import smoothing
from jssm.kalman.simulation import draw_path
from jssm.kalman.start import prior
from jssm.kalman.system import Initial
from jssm.kalman.timeline import Matrices, Observed, where_tree

Density = Callable[[Array], Array]  # a pytree, from the signal to each value's log-density

_MOST_STEPS = 80
_LONGEST_MOVE = 3.0


class GaussianForm(NamedTuple):
    """Linear Gaussian observations, and what must be added to their log-likelihood."""

    data: Observed
    correction: Array | float = 0.0


class _Search(NamedTuple):
    signal: Array
    pull: Array  # minus the gradient of the signal's log prior
    share: Array  # of the Newton step to take
    move: Array
    steps: Array


def _match(density: Density, signal: Array, seen: Array) -> tuple[Array, Array]:
    """Return y~ and its variance."""
    slope, curvature = jax.jvp(
        jax.grad(lambda s: density(s).sum()), (signal,), (jnp.ones_like(signal),)
    )
    variance = 1 / jnp.where(seen, jnp.maximum(-curvature, jnp.finfo(signal.dtype).eps ** 2), 1)
    return jnp.where(seen, signal + slope * variance, jnp.nan), variance


def _with_noise(matrices: Matrices, variance: Array) -> Matrices:
    eye = jnp.eye(variance.shape[1], dtype=variance.dtype)
    return matrices._replace(
        obs_cov=matrices.obs_cov + variance[..., None] * eye, noiseless=jnp.zeros(len(eye), bool)
    )


def _smoothed(
    initial: Initial | None, matrices: Matrices, y: Array, variance: Array, seen: Array
) -> tuple[Array, Array]:
    """Return the signal's mean where it is observed, and the pull of the data on it."""
    pull = smoothing.smoothing_errors(Observed(initial, _with_noise(matrices, variance), y), seen)
    return jnp.where(seen, y - variance * pull, 0), pull


def _mode(
    initial: Initial | None, matrices: Matrices, density: Density, guess: Array, seen: Array
) -> Array:
    """Return the mode by damped Newton steps, or NaN if there is none."""
    tolerance = float(jnp.finfo(guess.dtype).eps) ** 0.4

    def step(search: _Search) -> _Search:
        signal, pull, share, _, steps = search
        target, target_pull = _smoothed(initial, matrices, *_match(density, signal, seen), seen)
        move = jnp.abs(target - signal).max(initial=0)
        # The guess need not be a path that the prior allows, so the first step is taken whole.
        part = jnp.where(steps == 0, 1, share * jnp.minimum(1, _LONGEST_MOVE / move))
        new, new_pull = signal + part * (target - signal), pull + part * (target_pull - pull)
        gain = jnp.where(
            seen, density(new) - density(signal) - (pull + new_pull) * (new - signal) / 2, 0
        ).sum()
        better = (steps == 0) | (gain > 0) | (move < 0.01)
        signal, pull = where_tree(better, (new, new_pull), (signal, pull))
        return _Search(signal, pull, jnp.where(better, 1, share / 2), move, steps + 1)

    one = jnp.ones((), guess.dtype)
    first = _Search(jnp.where(seen, guess, 0), jnp.zeros_like(guess), one, one, jnp.int32(0))
    last = lax.while_loop(lambda s: (s.move > tolerance) & (s.steps < _MOST_STEPS), step, first)
    return jnp.where(last.move <= tolerance, last.signal, jnp.nan)


def approximate(
    initial: Initial | None,
    matrices: Matrices,
    density: Density,
    guess: Array,
    samples: int = 0,
    newton_steps: int = 2,
) -> GaussianForm:
    """Return the Gaussian model that matches at the mode. Its correction is NaN if there is none.

    Args:
        initial, matrices: the system whose observations are the signal.
        density, guess: `(time, outputs)`. The guess is NaN where the observation is missing.
        samples: the size of an importance sample that corrects the approximation, or 0.
        newton_steps: how many differentiable Newton steps follow the search. One makes the first
            derivatives exact, and two the first three.
    """
    seen = ~jnp.isnan(guess)
    still = initial and dataclasses.replace(
        initial, mean=lax.stop_gradient(initial.mean), cov=lax.stop_gradient(initial.cov)
    )
    frozen, fixed_density, guess = lax.stop_gradient((matrices, density, guess))
    signal = _mode(still, frozen, fixed_density, guess, seen)
    has_mode = ~jnp.isnan(signal).any()
    signal = jnp.where(has_mode, signal, jnp.nan_to_num(guess))

    def newton(signal: Array, _: None) -> tuple[Array, None]:
        return _smoothed(initial, matrices, *_match(density, signal, seen), seen)[0], None

    signal = lax.scan(newton, signal, length=newton_steps)[0]
    y, variance = _match(density, signal, seen)
    filled = jnp.nan_to_num(y)

    def log_weight(signal: Array) -> Array:
        normal = -(jnp.log(2 * jnp.pi * variance) + (filled - signal) ** 2 / variance) / 2
        return jnp.where(seen, density(signal) - normal, 0).sum()

    def draw(key: Array) -> Array:
        """Return the log weights of a draw from the Gaussian posterior, and of its mirror image."""
        path_key, noise_key = jax.random.split(key)
        path = draw_path(path_key, *prior(initial, matrices), matrices, len(y)).observations
        noisy = path + jnp.sqrt(variance) * jax.random.normal(noise_key, y.shape, y.dtype)
        error = jnp.where(
            seen,
            path - _smoothed(initial, matrices, jnp.where(seen, noisy, jnp.nan), variance, seen)[0],
            0,
        )
        return jnp.stack([log_weight(signal + error), log_weight(signal - error)])

    correction = log_weight(signal)
    if samples:
        # The same draws at all parameters keep the likelihood smooth.
        weights = jax.vmap(draw)(jax.random.split(jax.random.key(0), (samples + 1) // 2))
        correction = jax.nn.logsumexp(weights) - jnp.log(weights.size)
    data = Observed(initial, _with_noise(matrices, variance), y)
    return GaussianForm(data, correction + jnp.where(has_mode, 0, jnp.nan))
