"""The Laplace approximation for observations that are not Gaussian given a Gaussian signal s.

About a guess of s, the log-density of y is matched to second order by a Gaussian observation

    y~ = s + l'(s) / w    with variance 1 / w,    w = -l''(s)

and smoothing those is a Newton step towards the mode (Durbin and Koopman 2012, chapter 10).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman import smoothing
from jssm.kalman.likelihood import likelihood
from jssm.kalman.linalg import with_derivatives_of
from jssm.kalman.simulation import draw_path
from jssm.kalman.start import prior, start
from jssm.kalman.system import Initial
from jssm.kalman.timeline import Matrices, Observed, Start, where_tree

Density = Callable[[Array], Array]  # a pytree, from the signal to each value's log-density

_MOST_STEPS = 80
_LONGEST_MOVE = 3.0


class GaussianForm(NamedTuple):
    """Linear Gaussian observations, and what must be added to their log-likelihood."""

    data: Observed
    correction: Array | float = 0.0
    mode: Array | None = None  # of the signal, from which a nearby search can start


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
    eye = jnp.eye(variance.shape[-1], dtype=variance.dtype)
    return matrices._replace(
        obs_cov=matrices.obs_cov + variance[..., None] * eye, noiseless=jnp.zeros(len(eye), bool)
    )


def _smoothed(
    first: Start, matrices: Matrices, y: Array, variance: Array, seen: Array
) -> tuple[Array, Array]:
    """Return the signal's mean where it is observed, and the pull of the data on it."""
    pull = smoothing.smoothing_errors(Observed(first, _with_noise(matrices, variance), y), seen)
    return jnp.where(seen, y - variance * pull, 0), pull


def _mode(first: Start, matrices: Matrices, density: Density, guess: Array, seen: Array) -> Array:
    """Return the mode by damped Newton steps, or NaN if there is none."""
    tolerance = float(jnp.finfo(guess.dtype).eps) ** 0.4

    def step(search: _Search) -> _Search:
        signal, pull, share, _, steps = search
        target, target_pull = _smoothed(first, matrices, *_match(density, signal, seen), seen)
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
    begin = _Search(jnp.where(seen, guess, 0), jnp.zeros_like(guess), one, one, jnp.int32(0))
    last = lax.while_loop(lambda s: (s.move > tolerance) & (s.steps < _MOST_STEPS), step, begin)
    return jnp.where(last.move <= tolerance, last.signal, jnp.nan)


def _log_weight(density: Density, signal: Array, y: Array, variance: Array) -> Array:
    """Return the log of the true density over that of the Gaussian observations."""
    normal = -(jnp.log(2 * jnp.pi * variance) + (jnp.nan_to_num(y) - signal) ** 2 / variance) / 2
    return jnp.where(jnp.isnan(y), 0, density(signal) - normal).sum()


def _through_the_mode(
    first: Start, matrices: Matrices, density: Density, mode: Array, seen: Array
) -> Array:
    """Return a zero whose gradient is the part of the likelihood's that comes of the mode's moving.

    Let g be the likelihood's gradient in the mode s. A Newton step, s = y~ - H u, moves as the mode
    does. The Gaussian log-likelihood l is quadratic in y~ with gradient -u, so with w = H g,
    w'u = (l(y~ - w) - l(y~ + w)) / 2. Scores thus do the work of differentiating the smoother.
    """
    still = lax.stop_gradient((first, matrices, density))

    def approximation(signal: Array) -> Array:
        y, variance = _match(still[2], signal, seen)
        gaussian = likelihood(Observed(still[0], _with_noise(still[1], variance), y)).value
        return gaussian + _log_weight(still[2], signal, y, variance)

    slope, (y, variance) = jax.grad(approximation)(mode), _match(density, mode, seen)
    pull, weights = lax.stop_gradient(((y - mode) / variance, slope * variance))
    # A step of the size of the noise loses no digits.
    size = lax.stop_gradient(jnp.sqrt((weights * slope).max(initial=jnp.finfo(y.dtype).tiny)))
    data = Observed(first, _with_noise(matrices, variance), y)
    low, high = (likelihood(data._replace(y=y + k * weights / size)).value for k in (-1, 1))
    direct = (slope * (jnp.where(seen, y, 0) - variance * jnp.where(seen, pull, 0))).sum()
    return with_derivatives_of(jnp.zeros_like(size), direct - size * (low - high) / 2)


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
        newton_steps: how many differentiable Newton steps follow the search. One makes the
            likelihood's first derivatives exact, and two the first three.
    """
    seen, guess = ~jnp.isnan(guess), lax.stop_gradient(guess)
    # The start needs only the size of the noise, so it is worked out once for all Newton steps.
    noise = _match(density, jnp.nan_to_num(guess), seen)[1].min(0, initial=1)
    first = start(initial, _with_noise(matrices, noise))
    signal = _mode(*lax.stop_gradient((first, matrices, density)), guess, seen)
    has_mode = ~jnp.isnan(signal).any()
    signal, correction = (
        jnp.where(has_mode, signal, jnp.nan_to_num(guess)),
        jnp.zeros((), guess.dtype),
    )

    def newton(signal: Array, _: None) -> tuple[Array, None]:
        return _smoothed(first, matrices, *_match(density, signal, seen), seen)[0], None

    if newton_steps == 1 and not samples:
        correction = _through_the_mode(first, matrices, density, signal, seen)
    else:
        signal = lax.scan(newton, signal, length=newton_steps)[0]
    y, variance = _match(density, signal, seen)

    def draw(key: Array) -> Array:
        """Return the log weights of a draw from the Gaussian posterior, and of its mirror image."""
        path_key, noise_key = jax.random.split(key)
        path = draw_path(path_key, *prior(initial, matrices), matrices, len(y)).observations
        noisy = path + jnp.sqrt(variance) * jax.random.normal(noise_key, y.shape, y.dtype)
        mean = _smoothed(first, matrices, jnp.where(seen, noisy, jnp.nan), variance, seen)[0]
        error = jnp.where(seen, path - mean, 0)
        return jnp.stack([_log_weight(density, signal + k * error, y, variance) for k in (1, -1)])

    if samples:
        # The same draws at all parameters keep the likelihood smooth.
        weights = jax.vmap(draw)(jax.random.split(jax.random.key(0), (samples + 1) // 2))
        correction = jax.nn.logsumexp(weights) - jnp.log(weights.size)
    else:
        correction += _log_weight(density, signal, y, variance)
    data = Observed(first, _with_noise(matrices, variance), y)
    return GaussianForm(
        data, correction + jnp.where(has_mode, 0, jnp.nan), lax.stop_gradient(signal)
    )
