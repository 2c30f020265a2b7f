"""The extended and unscented filters: linearise about the latest state, and take a linear step.

About x ~ N(m, P), a function is replaced by g(x) = b + A x + noise of covariance S.

    extended:   A is the Jacobian at m, and S = 0
    unscented:  A x + b is the regression of g on x over the sigma points, and S what it leaves

The steps' matrices make a linear system. Its smoother is the extended or unscented one (Sarkka and
Svensson 2023), and linearising again about the smoothed states iterates it.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm import checks
from jssm.errors import InputError
from jssm.kalman import forward, loops
from jssm.kalman.forward import AugmentedState
from jssm.kalman.linalg import diagonal, matmul, negligible, psd_factor, symmetric, whiten
from jssm.kalman.nonlinear import NonlinearSystem
from jssm.kalman.system import Initial
from jssm.kalman.timeline import Matrices, Observed, float_type, where_tree
from jssm.typing import ArrayLike, PyTree

METHODS = "extended", "unscented"


class Moments(NamedTuple):
    """A mean and a covariance."""

    mean: Array
    cov: Array


class Affine(NamedTuple):
    """`intercept + slope @ x`, plus noise of covariance `cov`."""

    slope: Array
    intercept: Array
    cov: Array

    def image(self, state: Moments) -> Moments:
        """Return the distribution of the value."""
        cov = matmul(matmul(self.slope, state.cov), self.slope.T) + self.cov
        return Moments(self.intercept + (self.slope * state.mean).sum(1), symmetric(cov))


class Step(NamedTuple):
    """All that one step computes."""

    predicted: Moments
    filtered: Moments
    output: Moments  # given the earlier observations
    y: Array  # moved by whole turns, if it holds angles, to lie near its prediction
    loglik: Array
    observation: Affine
    transition: Affine


def method_of(method: str) -> str:
    """Return the method that the argument of a kernel names for a nonlinear system."""
    return "extended" if method == "standard" else checks.choice("method", method, METHODS)


def observations(system: NonlinearSystem, y: ArrayLike, further: int = 0) -> Array:
    """Return one series as `(time, outputs)`. The system must cover it and some further steps."""
    outputs, values = system.sizes()["outputs"], checks.real_array("y", y)
    if values.shape[1:] != (outputs,) and (values.ndim, outputs) != (1, 1):
        raise InputError(
            f"y must have shape (time, {outputs}) to match obs_cov, got {values.shape}."
        )
    check_length(system, len(values) + further)
    return values.reshape(-1, outputs)


def check_length(system: NonlinearSystem, steps: int) -> None:
    """Refuse arrays that vary over another number of steps."""
    for name, array in ((k, x) for k, x in system.varying().items() if len(x) != steps):
        raise InputError(f"{name} varies in time, so it must have {steps} steps; got {len(array)}.")


def first_state(system: NonlinearSystem, *data: PyTree) -> Moments:
    """Return x[1], in the dtype that the system shares with `data`."""
    first = system.initial
    dtype = float_type(first.mean, first.cov, system.state_cov, system.obs_cov, data)
    return Moments(jnp.asarray(first.mean, dtype), symmetric(jnp.asarray(first.cov, dtype)))


def _affine(now: NonlinearSystem, observing: bool, state: Moments, method: str) -> Affine:
    """Linearise h, or else f, about a state."""
    (mean, cov), function = state, now.observation if observing else now.transition
    noise = symmetric(jnp.asarray(now.obs_cov if observing else now.state_cov, mean.dtype))

    def apply(x: Array) -> Array:
        return now.apply(function, x)

    centre = apply(mean)
    if method == "extended":
        slope = jax.jacfwd(apply)(mean)
        return Affine(slope, centre - (slope * mean).sum(1), noise)
    (alpha, beta, kappa), size = now.sigma_points, len(mean)
    whitener = whiten(cov, jnp.ones(size, bool), negligible(cov) * diagonal(cov))[0]
    reach = jnp.asarray(alpha * jnp.sqrt(size + kappa), mean.dtype)
    offsets = reach * matmul(whitener, cov)
    less = now.difference if observing else now.state_difference
    changes = jax.vmap(lambda x: less(apply(mean + x), centre))(
        jnp.concatenate([offsets, -offsets])
    )
    up, down = changes[:size], changes[size:]
    slope, bends = matmul((up - down).T / (2 * reach), whitener), (up + down) / (2 * reach)
    shift = bends.sum(0) / reach
    left = matmul(bends.T, bends) + jnp.asarray(beta - alpha**2, mean.dtype) * jnp.outer(
        shift, shift
    )
    return Affine(slope, centre + shift - (slope * mean).sum(1), noise + left)


def _near(now: NonlinearSystem, y: Array, expected: Array) -> Array:
    if now.residual is None:
        return y
    unseen = jnp.isnan(y)
    return jnp.where(
        unseen, jnp.nan, expected + now.difference(jnp.where(unseen, expected, y), expected)
    )


def _matrices(observation: Affine, transition: Affine) -> Matrices:
    eye = jnp.eye(transition.slope.shape[-1], dtype=transition.slope.dtype)
    (T, c, Q), (Z, d, H) = transition, observation
    return Matrices(T, Z, eye, Q, H, c, d, Q, lax.stop_gradient(diagonal(H)) == 0)


def step(now: NonlinearSystem, predicted: Moments, y: Array, method: str) -> tuple[Moments, Step]:
    """Take in one observation, and predict the next state."""
    observation = _affine(now, True, predicted, method)
    output = observation.image(predicted)
    y, seen = _near(now, y, output.mean), ~jnp.isnan(y)
    whitener, log_det, used = whiten(output.cov, seen, negligible(y) * diagonal(output.cov))
    innovation, state = (
        jnp.where(seen, y - output.mean, 0),
        AugmentedState(predicted.mean[None], predicted.cov),
    )
    own = matmul(whitener, matmul(observation.slope, state.cov))
    mean, cov = forward.condition(state, whitener, own, innovation[None])
    squares, count = ((whitener * innovation).sum(1) ** 2).sum(), used.sum().astype(y.dtype)
    filtered, loglik = (
        Moments(mean[0], cov),
        forward.Terms(count, 0 * count, log_det, squares).loglik(),
    )
    transition = _affine(now, False, filtered, method)
    return transition.image(filtered), Step(
        predicted, filtered, output, y, loglik, observation, transition
    )


def run(
    system: NonlinearSystem,
    y: Array,
    method: str,
    first: Moments | None = None,
    idle_end: bool = False,
) -> Step:
    """Filter `y` from the system's own first state, or from another.

    After the last value the state stands still if it is about to overflow, or with `idle_end` at
    once. Padding then cannot spoil what came before it.
    """
    first = first_state(system, y) if first is None else first
    ended = jnp.cumsum(~jnp.isnan(y[::-1]).all(1))[::-1] == 0

    def body(state: Moments, inputs: tuple[dict[str, Array], Array, Array]) -> tuple[Moments, Step]:
        moved, record = step(system.with_arrays(**inputs[0]), state, inputs[1], method)
        wild = idle_end | ~(jnp.abs(moved.cov).max() < jnp.finfo(moved.cov.dtype).max ** 0.25)
        return where_tree(inputs[2] & wild, state, moved), record

    return loops.scan(body, first, (system.varying(), y.astype(first.mean.dtype), ended))[1]


def linear(steps: Step) -> Observed:
    """Return the linear system that a filter made."""
    first = Initial(mean=steps.predicted.mean[0], cov=steps.predicted.cov[0])
    return Observed(first, _matrices(steps.observation, steps.transition), steps.y)


def linear_about(system: NonlinearSystem, y: Array, states: Moments, method: str) -> Observed:
    """Return the linear system that matches about some state at each step."""

    def one(arrays: dict[str, Array], y: Array, state: Moments) -> tuple[Affine, Affine, Array]:
        now = system.with_arrays(**arrays)
        observation = _affine(now, True, state, method)
        return (
            observation,
            _affine(now, False, state, method),
            _near(now, y, observation.image(state).mean),
        )

    observation, transition, y = jax.vmap(one)(
        system.varying(), y.astype(states.mean.dtype), states
    )
    if system.state_residual is not None:
        transition = _leading_to_the_next(system, transition, states)
    return Observed(Initial(*first_state(system, y)), _matrices(observation, transition), y)


def _leading_to_the_next(system: NonlinearSystem, transition: Affine, states: Moments) -> Affine:
    """Move each step's image by whole turns, to lie near the next of `states`."""
    image = jax.vmap(Affine.image)(transition, states).mean
    following = jnp.concatenate([states.mean[1:], image[-1:]])
    near = following + jax.vmap(system.state_difference)(image, following)
    return transition._replace(intercept=transition.intercept + (near - image))


def draw_path(
    key: Array, system: NonlinearSystem, first: Moments, steps: int
) -> tuple[Array, Array]:
    """Return the states and the observations of one path."""

    def noise(key: Array, cov: Array, count: int) -> Array:
        white = jax.random.normal(key, (count, cov.shape[-1], 1), first.mean.dtype)
        return (psd_factor(jnp.asarray(cov, white.dtype)) @ white)[..., 0]

    def body(
        state: Array, inputs: tuple[dict[str, Array], Array, Array]
    ) -> tuple[Array, tuple[Array, Array]]:
        now = system.with_arrays(**inputs[0])
        y = now.apply(now.observation, state) + inputs[1]
        return now.apply(now.transition, state) + inputs[2], (state, y)

    first_key, obs_key, state_key = jax.random.split(key, 3)
    noises = noise(obs_key, system.obs_cov, steps), noise(state_key, system.state_cov, steps)
    return loops.scan(
        body, first.mean + noise(first_key, first.cov, 1)[0], (system.varying(), *noises)
    )[1]


class NonlinearState(NamedTuple):
    """The state of a nonlinear filter, with the same fields to read as a `FilterState`."""

    time: Array
    mean: Array
    cov: Array
    predicted_mean: Array
    predicted_cov: Array
    loglik: Array

    def ahead(self, system: NonlinearSystem, steps: int) -> tuple[NonlinearSystem, Moments]:
        """Return the system of the next steps, which is NaN past its arrays, and the next state."""
        time, dtype = self.time + jnp.arange(steps), self.mean.dtype
        arrays = system.varying().items()
        own = {
            k: jnp.asarray(x, dtype).at[time].get(mode="fill", fill_value=jnp.nan)
            for k, x in arrays
        }
        return system.with_arrays(**own), Moments(self.predicted_mean, self.predicted_cov)
