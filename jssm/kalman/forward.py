"""The forward pass that every filter, smoother and forecast is built on."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman import diffuse, gain
from jssm.kalman.gain import Gain
from jssm.kalman.linalg import negligible, times
from jssm.kalman.start import Start, start
from jssm.kalman.system import Initial
from jssm.kalman.timeline import Matrices, each_step, walk, where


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

    def best_scale(self, free: Array) -> Array:
        """Return the `scale` that maximises `loglik` if it is `free`, and else 1."""
        count = jnp.where(free, self.observed - self.diffuse, 1)
        return jnp.where(free, self.squares, 1) / count


class State(NamedTuple):
    """The state given the diffuse part b: its mean is `[1, b] @ mean`."""

    mean: Array
    cov: Array


class Record(NamedTuple):
    """All that one step computes. Under jit, a field that nobody reads is never computed."""

    predicted: State
    filtered: State
    gain: Gain
    innovation: Array  # (1 + diffuse, outputs), as a function of [1, b]


class Evidence(NamedTuple):
    """What one step's observation says about b, and about the model."""

    rows: Array  # whitened innovations: (outputs, 1 + diffuse)
    scale: Array  # squared sizes of the terms behind each of their columns for b
    excess: Array  # how far the elements that are fixed exactly lie from their prediction
    size: Array  # of the terms behind that difference


class Pass(NamedTuple):
    """A whole forward pass."""

    start: Start
    records: Record
    evidence: Evidence
    end: State  # predicted for the step after the last
    posterior: diffuse.Posterior
    terms: Terms
    roots: Any = None  # what the square-root form adds


def move_mean(mean: Array, gain: Gain, now: Matrices, y: Array) -> tuple[Array, Array]:
    """Return the next predicted mean c + T a + K' G v, and the innovation v = y - d - Z a."""
    states, first = mean.shape[1], (jnp.arange(len(mean)) == 0)[:, None]
    image = mean @ now.stacked()
    innovation = jnp.where(first & ~jnp.isnan(y), y - now.obs_intercept, 0) - image[:, states:]
    moved = image[:, :states] + times(times(innovation, gain.whitener.T), gain.gain)
    return moved + jnp.where(first, now.state_intercept, 0), innovation


def condition(predicted: State, gain: Gain, innovation: Array, now: Matrices) -> State:
    """Return the state given its own step's observation."""
    own = times(gain.whitener, times(now.design, predicted.cov))
    mean = predicted.mean + times(times(innovation, gain.whitener.T), own)
    return State(mean, predicted.cov - times(own.T, own))


def step(
    state: State, now: Matrices, y: Array, reach: Array, observed: Array | None = None
) -> tuple[State, Record]:
    """Take in one observation, and predict the next state."""
    cov, found = gain.step(state.cov, now, ~jnp.isnan(y) if observed is None else observed, reach)
    mean, innovation = move_mean(state.mean, found, now, y)
    return State(mean, cov), Record(
        state, condition(state, found, innovation, now), found, innovation
    )


def weigh(now: Matrices, inputs: tuple[Record, Array, Array]) -> Evidence:
    """Return the evidence in a record, given the innovation before it and the observation."""
    (_, _, found, innovation), earlier, y = inputs
    whitener, error = found.whitener, innovation[:1]
    # A response to b that is only rounding error has cancelled from the step before.
    magnitude = jnp.maximum(jnp.abs(innovation), jnp.abs(earlier))[1:]
    scale = (times(magnitude, jnp.abs(whitener.T)) ** 2).sum(1)
    implied = times(times(times(error, whitener.T), whitener), found.variance)
    miss = jnp.abs(error - implied)[0] - 10 * jnp.sqrt(found.floor)
    excess = jnp.where(jnp.isnan(y) | found.used, 0, miss)
    size = jnp.where(jnp.isnan(y), 0, jnp.abs(y) + jnp.abs(now.obs_intercept))
    return Evidence(times(whitener, innovation.T), *lax.stop_gradient((scale, excess, size)))


def add_up(gains: Gain, surprise: diffuse.Surprise, excess: Array, size: Array) -> Terms:
    """Return the likelihood of any number of steps."""
    possible = (excess <= negligible(size) * size).all()
    return Terms(
        observed=gains.used.sum().astype(size.dtype),
        diffuse=surprise.diffuse.sum().astype(size.dtype),
        log_det=gains.log_det.sum() + surprise.log_det.sum(),
        squares=surprise.square.sum() + jnp.where(possible, 0, jnp.inf),
    )


def run(
    initial: Initial | None,
    matrices: Matrices,
    y: Array,
    length: Array | None = None,
    observed: Array | None = None,
) -> Pass:
    """Filter `y`.

    Steps from `length` on are padding: they hold NaN and do not move the state. `observed` is
    where `y` is not NaN; given apart, it lets vmap share the covariances among many `y`.
    """
    first = start(initial, matrices)
    y = y.astype(first.mean.dtype)

    def padded_step(state: State, now: Matrices, inputs: tuple[Array, ...]) -> tuple[State, Record]:
        y, observed, time = inputs
        moved, record = step(state, now, y, first.reach, observed)
        return moved if length is None else where(time < length, moved, state), record

    inputs = y, ~jnp.isnan(y) if observed is None else observed, jnp.arange(len(y))
    end, records = walk(padded_step, State(first.mean, first.cov), matrices, inputs)
    return conclude(first, records, end, matrices, y)


def conclude(first: Start, records: Record, end: State, matrices: Matrices, y: Array) -> Pass:
    """Estimate the diffuse part, and add up the likelihood."""
    earlier = jnp.pad(records.innovation, ((1, 0), (0, 0), (0, 0)))[:-1]
    evidence = each_step(weigh, matrices, (records, earlier, y))
    rows = evidence.rows.reshape(y.size, len(first.mean))
    posterior, surprise = diffuse.solve(rows, jnp.sqrt(evidence.scale.sum(0)))
    terms = add_up(records.gain, surprise, evidence.excess, evidence.size.max(0, initial=0))
    return Pass(first, records, evidence, end, posterior, terms)


def posterior_path(done: Pass) -> tuple[diffuse.Posterior, Array]:
    """Return the posterior of b after each step, and the values that closed a direction of it."""

    def absorb(before: diffuse.Posterior, inputs: tuple[Array, Array]) -> tuple[Any, Any]:
        after, surprise = diffuse.absorb_all(before, *inputs)
        return after, (after, surprise.diffuse)

    scales = jnp.sqrt(jnp.cumsum(done.evidence.scale, axis=0))
    flat = diffuse.flat(len(done.start.cushion), scales)
    return lax.scan(absorb, flat, (done.evidence.rows, scales))[1]
