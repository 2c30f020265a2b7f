"""The forward pass that every filter, smoother and forecast is built on."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman import diffuse, gain
from jssm.kalman.gain import Gain
from jssm.kalman.lanes.stages import at_once
from jssm.kalman.linalg import matmul, negligible
from jssm.kalman.start import start
from jssm.kalman.system import Initial
from jssm.kalman.timeline import Matrices, Start, each_step, scan_steps, where_tree
from jssm.typing import PyTree, Tree

_Inputs = TypeVar("_Inputs")


class Terms(NamedTuple):
    """The sums that make up a log-likelihood."""

    observed: Array  # how many values were used
    diffuse: Array  # how many of them went to the diffuse start
    log_det: Array
    squares: Array  # of the standardised innovations; infinite for impossible data

    def loglik(self, scale: Array | float = 1.0) -> Array:
        """Return the log-likelihood with every covariance multiplied by `scale`."""
        log_det = self.log_det + (self.observed - self.diffuse) * jnp.log(scale)
        return -(self.observed * math.log(2 * math.pi) + log_det + self.squares / scale) / 2

    def plus(self, other: Terms) -> Terms:
        """Return the sums over the values of both."""
        return Terms._make(map(jnp.add, self, other))

    def best_scale(self, free: Array) -> Array:
        """Return the `scale` that maximises `loglik` if it is `free`, and else 1."""
        count = jnp.where(free, self.observed - self.diffuse, 1)
        return jnp.where(free, self.squares, 1) / count

    def scale_or_best(self, scale: Array | float) -> Array:
        """Return `scale`, or the best one if that is 0."""
        is_free = jnp.equal(scale, 0)
        return jnp.where(is_free, self.best_scale(is_free), scale)


class AugmentedState(NamedTuple):
    """The state given the diffuse part b: its mean is `[1, b] @ mean`."""

    mean: Array  # (1 + diffuse, states)
    cov: Array  # (states, states)


class StepRecord(NamedTuple):
    """All that one step computes. Under jit, a field that nobody reads is never computed."""

    predicted: AugmentedState
    filtered: AugmentedState
    gain: Gain
    innovation: Array  # (1 + diffuse, outputs), as a function of [1, b]


class Whitened(NamedTuple):
    """What one step's observation says about b, and about the model."""

    rows: Array  # whitened innovations: (outputs, 1 + diffuse)
    scale: Array  # squared sizes of the terms behind each of their columns for b
    excess: Array  # how far the elements that are fixed exactly lie from their prediction
    size: Array  # of the terms behind that difference


class Roots(NamedTuple):
    """S, and the A, B and C of one step of `square_root.py`."""

    factor: Array
    on_innovation: Array
    on_next: Array
    on_remainder: Array


class ForwardPass(NamedTuple):
    """A whole forward pass."""

    start: Start
    records: StepRecord
    whitened: Whitened
    end: AugmentedState  # predicted for the step after the last
    posterior: diffuse.DiffusePosterior
    terms: Terms
    roots: Roots | None = None  # what the square-root form adds


def innovation_of(mean: Array, now: Matrices, y: Array) -> Array:
    """Return v = y - d - Z a."""
    return _in_first_row(jnp.where(jnp.isnan(y), 0, y - now.obs_intercept), mean) - mean @ now.Z.T


def move_mean(mean: Array, gain: Gain, now: Matrices, errors: Array) -> Array:
    """Return the next predicted mean c + T a + K' G v, given the whitened innovation G v."""
    moved = mean @ now.T.T + matmul(errors, gain.gain)
    return moved + _in_first_row(now.state_intercept, mean)


def _in_first_row(vector: Array, mean: Array) -> Array:
    """Return a vector that does not depend on b as a function of [1, b], which `mean` is too."""
    return jnp.pad(vector[None], ((0, len(mean) - 1), (0, 0)))


def condition(
    predicted: AugmentedState, whitener: Array, own: Array, innovation: Array
) -> AugmentedState:
    """Return the state given its own step's observation. `own` is as in `Gain`."""
    mean = predicted.mean + matmul(matmul(innovation, whitener.T), own)
    return AugmentedState(mean, predicted.cov - matmul(own.T, own))


def step(
    state: AugmentedState,
    now: Matrices,
    y: Array,
    state_weights: Array,
    observed: Array | None = None,
) -> tuple[AugmentedState, StepRecord]:
    """Take in one observation, and predict the next state."""
    observed = ~jnp.isnan(y) if observed is None else observed
    step_gain, moved_cov = gain.of(state.cov, now, observed, state_weights)
    innovation = innovation_of(state.mean, now, y)
    errors = matmul(innovation, step_gain.whitener.T)
    step_gain, innovation, errors = at_once((step_gain, innovation, errors))
    mean = move_mean(state.mean, step_gain, now, errors)
    moved = at_once(AugmentedState(mean, gain.next_cov(step_gain, moved_cov, now)))
    filtered = condition(state, step_gain.whitener, step_gain.own, innovation)
    return moved, StepRecord(state, filtered, step_gain, innovation)


def whiten_innovations(now: Matrices, inputs: tuple[StepRecord, Array, Array]) -> Whitened:
    """Whiten a step's innovations, given those of the step before and the observation."""
    record, earlier, y = inputs
    step_gain, innovation = record.gain, record.innovation
    whitener, error = step_gain.whitener, innovation[:1]
    # A response to b that is only rounding error has cancelled from the step before.
    magnitude = jnp.maximum(jnp.abs(innovation), jnp.abs(earlier))[1:]
    scale = (matmul(magnitude, jnp.abs(whitener.T)) ** 2).sum(1)
    implied = matmul(matmul(matmul(error, whitener.T), whitener), step_gain.variance)
    miss = jnp.abs(error - implied)[0] - 10 * jnp.sqrt(step_gain.floor)
    excess = jnp.where(jnp.isnan(y) | step_gain.used, 0, miss)
    size = jnp.where(jnp.isnan(y), 0, jnp.abs(y) + jnp.abs(now.obs_intercept))
    return Whitened(matmul(whitener, innovation.T), *lax.stop_gradient((scale, excess, size)))


def loglik_terms(gains: Gain, row_terms: diffuse.RowTerms, excess: Array, size: Array) -> Terms:
    """Return the likelihood of any number of steps."""
    possible = (excess <= negligible(size) * size).all()
    return Terms(
        observed=gains.used.sum().astype(size.dtype),
        diffuse=row_terms.diffuse.sum().astype(size.dtype),
        log_det=gains.log_det.sum() + row_terms.log_det.sum(),
        squares=row_terms.square.sum() + jnp.where(possible, 0, jnp.inf),
    )


def run(
    initial: Initial | Start | None,
    matrices: Matrices,
    y: Array,
    length: Array | None = None,
    observed: Array | None = None,
    keep: Callable[[AugmentedState], PyTree] = lambda state: state,
) -> ForwardPass:
    """Filter `y`.

    Steps from `length` on are padding: they hold NaN and do not move the state. `observed` is
    where `y` is not NaN; given apart, it lets vmap share the covariances among many `y`.
    `keep` gives what the records hold of each predicted state, which is most of their size.
    """
    first = start(initial, matrices)
    y = y.astype(first.mean.dtype)

    def padded_step(
        state: AugmentedState, now: Matrices, inputs: tuple[Array, ...]
    ) -> tuple[AugmentedState, StepRecord]:
        y, observed, time = inputs
        moved, record = step(state, now, y, first.state_weights, observed)
        record = record._replace(predicted=keep(state))
        return moved if length is None else where_tree(time < length, moved, state), record

    inputs = y, ~jnp.isnan(y) if observed is None else observed, jnp.arange(len(y))
    end, records = scan_steps(padded_step, AugmentedState(first.mean, first.cov), matrices, inputs)
    return complete_pass(first, records, end, matrices, y)


def complete_pass(
    first: Start, records: StepRecord, end: AugmentedState, matrices: Matrices, y: Array
) -> ForwardPass:
    """Estimate the diffuse part, and add up the likelihood."""
    earlier = jnp.pad(records.innovation, ((1, 0), (0, 0), (0, 0)))[:-1]
    whitened = each_step(whiten_innovations, matrices, (records, earlier, y))
    rows = whitened.rows.reshape(y.size, len(first.mean))
    posterior, row_terms = diffuse.solve(rows, jnp.sqrt(whitened.scale.sum(0)))
    terms = loglik_terms(records.gain, row_terms, whitened.excess, whitened.size.max(0, initial=0))
    return ForwardPass(first, records, whitened, end, posterior, terms)


def in_basis(basis: Array, innovations: Array) -> Array:
    """Return `basis @ innovation` for each step."""
    steps, size, outputs = innovations.shape
    rows = innovations.mT.reshape(steps * outputs, size)
    return matmul(rows, basis.T).reshape(steps, outputs, size).mT


class Learning(NamedTuple):
    """What one step's observation does to the posterior of b."""

    before: diffuse.DiffusePosterior
    after: diffuse.DiffusePosterior
    terms: diffuse.RowTerms  # of each of its values


def along_posterior(
    visit: Callable[[Matrices, Learning, _Inputs], Tree],
    forward_pass: ForwardPass,
    matrices: Matrices,
    inputs: _Inputs,
) -> Tree:
    """Return `visit(the step's matrices, its learning, its inputs)` for each step."""

    def absorb(
        before: diffuse.DiffusePosterior, now: Matrices, own: tuple[Array, Array, _Inputs]
    ) -> tuple[diffuse.DiffusePosterior, Tree]:
        rows, scale, own_inputs = own
        after, row_terms = diffuse.absorb_all(before, rows, scale)
        return after, visit(now, Learning(before, after, row_terms), own_inputs)

    scales = jnp.sqrt(jnp.cumsum(forward_pass.whitened.scale, axis=0))
    flat = diffuse.flat(len(forward_pass.start.added_variance), scales)
    return scan_steps(absorb, flat, matrices, (forward_pass.whitened.rows, scales, inputs))[1]


def posterior_path(forward_pass: ForwardPass, matrices: Matrices) -> Learning:
    """Return the learning of each step."""
    return along_posterior(lambda _, learning, __: learning, forward_pass, matrices, None)
