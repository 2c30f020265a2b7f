"""The Laplace approximation for observations that are not Gaussian given a Gaussian signal s.

About a guess of s, the log-density of y is matched to second order by a Gaussian observation

    y~ = s + l'(s) / w    with variance 1 / w,    w = -l''(s)

and smoothing those is a Newton step towards the mode (Durbin and Koopman 2012, chapter 10).

A density that is not log-concave has negative w at outliers. Its mode is then found with positive
weights, and the approximation there takes a constant w, as `Weights` says.

Data are separated if the diffuse states can take the signal to infinity at steps that hold only
zeros, or only successes, and leave the other steps alone. There is then no mode. Half an
observation is added for each such direction, which is Firth's (1993) remedy with equal weights.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman import diffuse, loops, smoothing
from jssm.kalman.likelihood import likelihood
from jssm.kalman.linalg import diagonal, whiten
from jssm.kalman.simulation import draw_path
from jssm.kalman.start import prior, start
from jssm.kalman.substitution import with_derivatives_of
from jssm.kalman.system import Initial
from jssm.kalman.timeline import Matrices, Observed, Start, where_tree

Density = Callable[[Array], Array]  # a pytree, from the signal to each value's log-density

_MOST_STEPS = 80
# Steps with other weights than the curvature converge only linearly, so more of them are taken.
_MOST_WEIGHTED_STEPS, _WEIGHTED_PER_NEWTON_STEP = 400, 10
_LONGEST_MOVE = 3.0
# As a share of the weight in reweighted least squares. Less makes longer steps. But at a half,
# slight noise sends the signal as far past a value as it was before it, again and again.
_LEAST_WEIGHT = 0.75


class Mode(NamedTuple):
    """The most likely signal, from which a nearby search can start. NaN stands for unknown."""

    signal: Array  # (time, outputs)
    leverage: Array  # of each value in the separated directions; all zero if there is none


class GaussianForm(NamedTuple):
    """Linear Gaussian observations, and what must be added to their log-likelihood."""

    data: Observed
    correction: Array | float = 0.0
    mode: Mode | None = None
    effective_samples: Array | None = None  # of an importance sample


class Weights(NamedTuple):
    """Constants that stand for the curvature of a symmetric density with heavy tails.

    With a constant w, the approximate likelihood is flat in the signal at the mode, so its gradient
    needs no derivative of the mode.
    """

    for_likelihood: Array  # that of the normal density with the same peak: exact for slight noise
    for_states: Array  # the Fisher information, which gives the mode's own variance
    y: Array


class Extremes(NamedTuple):
    """The values that are most likely at an infinite signal, and so can be separated."""

    where: Array  # (time, outputs)
    density: Callable[[Array, Array], Array]  # a pytree, from the leverage and the signal

    def density_at(self, leverage: Array) -> Density:
        """Return the density of the signal, with all its arrays as leaves for `stop_gradient`."""
        return jax.tree_util.Partial(operator.call, self.density, leverage)


class _Search(NamedTuple):
    signal: Array
    pull: Array  # minus the gradient of the signal's log prior
    share: Array  # of the Newton step to take
    move: Array
    steps: Array


def _match(
    density: Density, signal: Array, seen: Array, weight: Array | Weights | None = None
) -> tuple[Array, Array]:
    """Return y~ and its variance: by the curvature, a given weight, or a safe one to search by."""
    slope, curvature = jax.jvp(
        jax.grad(lambda s: density(s).sum()), (signal,), (jnp.ones_like(signal),)
    )
    if weight is None:
        weight = jnp.maximum(-curvature, jnp.finfo(signal.dtype).eps ** 2)
    elif isinstance(weight, Weights):
        error = weight.y - signal
        weight = jnp.maximum(-curvature, _LEAST_WEIGHT * slope / jnp.where(error == 0, 1, error))
    variance = 1 / jnp.where(seen, weight, 1)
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


def _mode(
    first: Start,
    matrices: Matrices,
    density: Density,
    weights: Weights | None,
    guess: Array,
    seen: Array,
) -> Array:
    """Return the mode by damped Newton steps, or NaN if there is none."""
    eps, unit, most = float(jnp.finfo(guess.dtype).eps), jnp.ones((), guess.dtype), _MOST_STEPS
    longest = _LONGEST_MOVE if weights is None else jnp.inf
    if weights is not None:
        rounding = 16 * eps**0.6 * jnp.abs(guess).max(initial=0, where=seen)
        unit, most = jnp.maximum(lax.rsqrt(weights.for_states), rounding), _MOST_WEIGHTED_STEPS

    def step(search: _Search) -> _Search:
        signal, pull, share, _, steps = search
        target, target_pull = _smoothed(
            first, matrices, *_match(density, signal, seen, weights), seen
        )
        move = jnp.abs(target - signal).max(initial=0) / unit
        # The guess need not be a path that the prior allows, so the first step is taken whole.
        part = jnp.where(steps == 0, 1, share * jnp.minimum(1, longest / move))
        new, new_pull = signal + part * (target - signal), pull + part * (target_pull - pull)
        gain = jnp.where(
            seen, density(new) - density(signal) - (pull + new_pull) * (new - signal) / 2, 0
        ).sum()
        better = (steps == 0) | (gain > 0) | (move < 0.01)
        signal, pull = where_tree(better, (new, new_pull), (signal, pull))
        return _Search(signal, pull, jnp.where(better, 1, share / 2), move, steps + 1)

    one = jnp.ones((), guess.dtype)
    begin = _Search(jnp.where(seen, guess, 0), jnp.zeros_like(guess), one, one, jnp.int32(0))
    last = loops.while_loop(lambda s: (s.move > eps**0.4) & (s.steps < most), step, begin)
    return jnp.where(last.move <= (eps**0.4 if weights is None else 0.01), last.signal, jnp.nan)


def _diffuse_effects(first: Start, matrices: Matrices, seen: Array) -> Array:
    """Return an orthonormal basis of what the diffuse states can add to the observed signal.

    It has a row for each value, and a column of zeros for each direction that no value sees.
    """

    def advance(loading: Array, varying: dict[str, Array]) -> tuple[Array, tuple[Array, Array]]:
        now = matrices.with_arrays(varying)
        size = jnp.abs(loading) @ first.state_weights
        return loading @ now.transition.T, (now.design @ loading.T, size)

    effects, sizes = loops.scan(advance, first.mean[1:], matrices.varying(), length=len(seen))[1]
    columns = jnp.where(seen[..., None], effects, 0).reshape(seen.size, effects.shape[-1])
    posterior = diffuse.solve(jnp.pad(columns, ((0, 0), (1, 0))), sizes.max(0, initial=0))[0]
    return columns @ jnp.where(posterior.open, 0, posterior.basis)


def _leverage(first: Start, matrices: Matrices, extreme: Array, seen: Array) -> Array:
    """Return the hat values of the extremes, in the diffuse directions that no other value fixes.

    They add up to the number of those directions. This is least squares: the states get no noise,
    and the other values all but none. Weights so uneven need an orthonormal basis, or a regressor
    far from zero would pass for the level.
    """
    effects = _diffuse_effects(first, matrices, seen)
    weight = jnp.where(extreme, 1, jnp.finfo(effects.dtype).eps ** -0.5).astype(effects.dtype)
    gram = effects.T @ (weight.reshape(-1, 1) * effects)
    whitener = whiten(gram, diagonal(gram) > 0, jnp.zeros_like(gram[0]))[0]
    hat = ((effects @ whitener.T) ** 2).sum(1).reshape(seen.shape)
    leverage = jnp.where(extreme, hat, 0).clip(0, 1)
    return jnp.where(leverage.sum() > 0.5, leverage, 0)


def _separable_mode(
    first: Start, matrices: Matrices, extremes: Extremes, guess: Mode, seen: Array
) -> Mode:
    """Return the mode of the data as they are, or else with what separation adds to them."""
    unknown = jnp.isnan(guess.leverage).any()

    def attempt(carry: tuple[Mode, Array, Array]) -> tuple[Mode, Array, Array]:
        (_, leverage), may_add, _ = carry
        density = extremes.density_at(leverage)
        signal = _mode(first, matrices, density, None, guess.signal, seen)
        adds = may_add & jnp.isnan(signal).any()
        leverage = loops.if_needed(
            adds, lambda: _leverage(first, matrices, extremes.where, seen), leverage
        )
        return Mode(signal, leverage), jnp.array(False), adds & leverage.any()

    begin = guess._replace(leverage=jnp.nan_to_num(guess.leverage)), unknown, jnp.array(True)
    return loops.while_loop(lambda carry: carry[2], attempt, begin)[0]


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


def _importance(
    initial: Initial | None,
    data: Observed,
    density: Density,
    signal: Array,
    variance: Array,
    count: int,
) -> tuple[Array, Array]:
    """Return draws of the signal from a Gaussian posterior, in mirrored pairs, and their log
    weights.

    `data` has the matrices without the noise. The same draws at all parameters keep the likelihood
    smooth.
    """
    (first, matrices, y), seen = data, ~jnp.isnan(data.y)
    assert isinstance(first, Start)

    def error(key: Array) -> Array:
        path_key, noise_key = jax.random.split(key)
        path = draw_path(path_key, *prior(initial, matrices), matrices, len(y)).observations
        noisy = path + jnp.sqrt(variance) * jax.random.normal(noise_key, y.shape, y.dtype)
        mean = _smoothed(first, matrices, jnp.where(seen, noisy, jnp.nan), variance, seen)[0]
        return jnp.where(seen, path - mean, 0)

    errors = jax.vmap(error)(jax.random.split(jax.random.key(0), (count + 1) // 2))
    draws = signal + jnp.concatenate([errors, -errors])
    return draws, jax.vmap(lambda draw: _log_weight(density, draw, y, variance))(draws)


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
            the states, and any importance sample corrects their means too.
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
    noise = _match(density, jnp.nan_to_num(guess), seen, weights and weights.for_states)[1]
    first = start(
        initial, _with_noise(matrices, noise.min(0, initial=1 if weights is None else jnp.inf))
    )
    if extremes is None or not len(first.added_variance):
        signal = _mode(*lax.stop_gradient((first, matrices, density, weights)), guess, seen)
        leverage = jnp.zeros_like(signal)
    else:
        still = lax.stop_gradient((first, matrices, extremes, Mode(guess, leverage)))
        signal, leverage = _separable_mode(*still, seen)
        density = extremes.density_at(leverage)
    has_mode, correction = ~jnp.isnan(signal).any(), jnp.zeros((), guess.dtype)
    signal, effective = jnp.where(has_mode, signal, jnp.nan_to_num(guess)), None

    def newton(signal: Array, _: None) -> tuple[Array, None]:
        return _smoothed(first, matrices, *_match(density, signal, seen, weights), seen)[0], None

    def observed(y: Array, variance: Array) -> Observed:
        return Observed(first, _with_noise(matrices, variance), y)

    if newton_steps != 1 or samples:
        count = newton_steps * (1 if weights is None else _WEIGHTED_PER_NEWTON_STEP)
        signal = loops.scan(newton, signal, length=count)[0]
    elif weights is None:
        correction = _through_the_mode(first, matrices, density, signal, seen)
    weight = None if weights is None else weights.for_likelihood
    if weights is not None and samples:  # Draws must be as free at an outlier as the posterior is.
        error, slope = weights.y - signal, jax.grad(lambda s: density(s).sum())(signal)
        reweighted = jnp.where(error == 0, jnp.inf, slope / jnp.where(error == 0, 1, error))
        weight = jnp.minimum(reweighted, weights.for_states)
    y, variance = _match(density, signal, seen, weight)
    data = observed(y, variance)
    if samples:
        draws, logs = _importance(
            initial, Observed(first, matrices, y), density, signal, variance, samples
        )
        correction, shares = jax.nn.logsumexp(logs) - jnp.log(len(logs)), jax.nn.softmax(logs)
        effective = lax.stop_gradient(1 / (shares @ shares))
    else:
        correction += _log_weight(density, signal, y, variance)

    if newton_steps == 0 and (samples or weights):
        if samples:
            # The posterior's mean pull is that of its prior at its mean, so the weighted mean of
            # the draws' y~ has the posterior's mean as its smoothed signal.
            each = jax.vmap(lambda draw: _match(density, draw, seen, 1 / variance)[0])(draws)
            for_states = data._replace(y=jnp.tensordot(shares, each, 1))
        else:
            for_states = observed(*_match(density, signal, seen, weights and weights.for_states))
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
