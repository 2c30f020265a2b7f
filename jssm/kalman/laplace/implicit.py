"""The derivatives of the mode, from the equation that it solves and not from its search.

A Newton step leaves the mode where it is, and its result moves with the parameters as the mode
does. Two steps give the first three derivatives. At the mode, a step's result has no slope in the
signal that it starts from. So a gradient needs only the last step.

The smoother cannot take the negative curvature C of a density with heavy tails. It takes weights
W > C instead, and the step b that it proposes is then too short. With S the signal's covariance
under those weights, and R^2 = W - C, Newton's step x solves

    (I - R S R) R x = R b

That matrix is positive definite at a mode. Conjugate gradients solve the system, and each product
with S is one pass of the smoother. The matrix is held still, so each step gives one more order of
derivatives.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman import loops
from jssm.kalman.laplace.any_shape import AnyShape
from jssm.kalman.laplace.matching import Density, Weights, match, signal_mean, smoothed_signal
from jssm.kalman.substitution import moving_from_second_order, with_derivatives_of
from jssm.kalman.timeline import Matrices, Start

_MARGIN = 0.1  # by which W exceeds both C and zero, as a share of the Fisher information
_SLIGHT_MARGIN = 0.01  # the same, for a density that is likely to be log-concave at most values
_MOST_PRODUCTS = 500


def after_newton_steps(
    first: Start,
    matrices: Matrices,
    density: Density,
    weights: Weights | None,
    mode: Array,
    seen: Array,
    count: int,
) -> Array:
    """Return the mode again, with at least `count` orders of its derivatives."""

    def target(signal: Array, weight: Array | None = None) -> Array:
        y, variance = match(density, signal, seen, weight)
        return signal_mean(first, matrices, y, variance, seen)

    if isinstance(density, AnyShape):
        margin = _SLIGHT_MARGIN / density.noise**2
    elif weights is not None:
        margin = _MARGIN * weights.for_states
    else:
        inner = moving_from_second_order(loops.repeat(count, target, mode)) if count > 1 else 0
        return with_derivatives_of(mode, target(mode + inner))

    curvature = _curvature(density, mode)
    weight = lax.stop_gradient(jnp.maximum(curvature, 0) + margin)
    root = lax.stop_gradient(jnp.sqrt(weight - curvature))
    centred = _without_means(*lax.stop_gradient((first, matrices)))

    def product(vector: Array) -> Array:
        y = jnp.where(seen, root * vector / weight, jnp.nan)
        return vector - root * smoothed_signal(*centred, y, 1 / weight, seen)[0]

    def step(signal: Array) -> Array:
        proposed = root * (target(signal, weight) - signal)
        solved = lax.custom_linear_solve(product, proposed, _conjugate_gradients, symmetric=True)
        return signal + solved / root

    return loops.repeat(count, step, mode)


def with_true_curvature(
    first: Start, matrices: Matrices, density: Density, mode: Array, seen: Array, gradient: Array
) -> Array:
    """Return a gradient g in the mode, raised to make up for a step that is too short.

    That is g + R (I - R S R)^-1 R S g, for the weights of `match`. It is g itself, and takes no
    iteration, if the density is log-concave at the mode.
    """
    variance = match(density, mode, seen)[1]
    excess = 1 / variance - _curvature(density, mode)
    is_raised = seen & (excess * variance > float(jnp.finfo(mode.dtype).eps) ** 0.5)
    root, centred = jnp.sqrt(jnp.where(is_raised, excess, 0)), _without_means(first, matrices)

    def cov_times(vector: Array) -> Array:
        y = jnp.where(seen, vector * variance, jnp.nan)
        return smoothed_signal(*centred, y, variance, seen)[0]

    solved = _conjugate_gradients(
        lambda vector: vector - root * cov_times(root * vector), root * cov_times(gradient)
    )
    return gradient + root * solved


def _curvature(density: Density, signal: Array) -> Array:
    """Return minus the second derivative of each value's log-density."""
    slope = jax.grad(lambda signal: density(signal).sum())
    return -jax.jvp(slope, (signal,), (jnp.ones_like(signal),))[1]


def _without_means(first: Start, matrices: Matrices) -> tuple[Start, Matrices]:
    """Return the system whose smoother is linear in the data."""
    return first._replace(mean=first.mean.at[0].set(0)), matrices._replace(
        state_intercept=jnp.zeros_like(matrices.state_intercept),
        obs_intercept=jnp.zeros_like(matrices.obs_intercept),
    )


class _Solving(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    products: Array


def _conjugate_gradients(product: Callable[[Array], Array], right: Array) -> Array:
    """Return the x whose `product` is `right`, or NaN if it is not found."""
    limits = jnp.finfo(right.dtype)
    size = jnp.abs(right).max(initial=limits.tiny)  # Taking it out keeps the squares in range.

    def is_unsolved(state: _Solving) -> Array:
        return jnp.abs(state.residual).max(initial=0) > float(limits.eps) ** 0.7

    def step(state: _Solving) -> _Solving:
        solution, residual, direction, products = state
        image, squares = product(direction), (residual**2).sum()
        length = squares / (direction * image).sum()
        residual -= length * image
        onward = residual + (residual**2).sum() / squares * direction
        return _Solving(solution + length * direction, residual, onward, products + 1)

    begin = _Solving(jnp.zeros_like(right), right / size, right / size, jnp.int32(0))
    last = loops.while_loop(lambda s: is_unsolved(s) & (s.products < _MOST_PRODUCTS), step, begin)
    return jnp.where(is_unsolved(last), jnp.nan, size * last.solution)
