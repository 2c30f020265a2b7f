"""Fixed-interval state smoothing."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm import checks
from jssm.errors import InputError
from jssm.kalman import (
    backward,
    diffuse,
    forward,
    linearisation,
    loops,
    parallel,
    smoothed_moments,
    smoother_gradient,
    square_root,
    twins,
)
from jssm.kalman.forward import ForwardPass, StepRecord, Terms
from jssm.kalman.gain import Gain
from jssm.kalman.likelihood import METHODS, native_score
from jssm.kalman.linalg import matmul
from jssm.kalman.many_outputs import turns
from jssm.kalman.many_outputs.reduction import Reduced, by_fewer_outputs, has_many_outputs
from jssm.kalman.native.calls import Spec
from jssm.kalman.native.twin import Twin
from jssm.kalman.nonlinear import NonlinearSystem
from jssm.kalman.substitution import with_derivatives_of
from jssm.kalman.system import System
from jssm.kalman.timeline import (
    Matrices,
    Observed,
    kernel,
    observations,
    scan_steps,
)
from jssm.kalman.twins import Started, twinned
from jssm.typing import ArrayLike, PyTree


class Smoothed(NamedTuple):
    """The states given all the data.

    Attributes:
        mean: `(time, states)`.
        cov: `(time, states, states)`. A variance is infinite where the data leave a diffuse state
            open. None if only means were asked for.
        lag_cov: `(time - 1, states, states)`, with `lag_cov[t]` = Cov(x[t+1], x[t] | y), or None.
        loglik: the log-likelihood.
    """

    mean: Array
    cov: Array | None
    lag_cov: Array | None
    loglik: Array


def smooth(
    system: System | NonlinearSystem,
    y: ArrayLike,
    *,
    method: str = "standard",
    means_only: bool = False,
    iterations: int = 0,
) -> Smoothed:
    """Return the distribution of each state given the whole series.

    Args:
        system, y: as in `loglik`.
        method: "standard", the recursion of Durbin and Koopman; "sqrt" or "parallel", as in
            `loglik`; or "rts", the Rauch-Tung-Striebel form, which inverts predicted covariances
            and loses digits where they are nearly singular.
        means_only: leave out the covariances. "standard" then stores none.
        iterations: for a `NonlinearSystem`, how often to linearise again about the smoothed states.

    Returns:
        A `Smoothed`: `mean`, `(time, states)`; `cov`, `(time, states, states)`; `lag_cov`,
        `(time - 1, states, states)`; and `loglik`.

    Example:
        >>> level = jssm.System(transition=[[1]], design=[[1]], state_cov=[[1]], obs_cov=[[1]])
        >>> y = np.array([1.0, 2.0, 4.0, 3.0, 5.0])
        >>> print(np.round(jssm.smooth(level, y).mean[:, 0], 2))
        [1.65 2.31 3.27 3.51 4.25]
    """
    if checks.real_array("y", y).shape[:1] == (0,):
        raise InputError("y has no steps, so there is nothing to smooth.")
    if isinstance(system, NonlinearSystem):
        y, method = linearisation.observations(system, y), linearisation.method_of(method)
        found = _nonlinear(system, y, method, checks.whole_number("iterations", iterations, 0))
        return found._replace(cov=None, lag_cov=None) if means_only else found
    method = checks.choice("method", method, [*METHODS, "rts"])
    return _smooth(system, observations(system, y), method, bool(means_only))


@kernel("method", "iterations")
def _nonlinear(system: NonlinearSystem, y: Array, method: str, iterations: int) -> Smoothed:
    def again(states: SmoothedMoments, _: None) -> tuple[SmoothedMoments, None]:
        about = linearisation.Moments(states.mean, states.cov)
        return smooth_states(linearisation.linear_about(system, y, about, method)), None

    states = smooth_states(linearisation.linear(linearisation.run(system, y, method)))
    if iterations:
        states = loops.scan(again, states, length=iterations)[0]
    return Smoothed(states.mean, states.cov, states.lag_cov[:-1], states.loglik)


@kernel("method", "means_only")
def _smooth(system: System, y: Array, method: str, means_only: bool) -> Smoothed:
    data = Observed.of(system, y)
    if means_only and method == "standard":
        mean, loglik = smooth_means(data)
        return Smoothed(mean, None, None, loglik)
    states = smooth_states(data, method)
    if means_only:
        return Smoothed(states.mean, None, None, states.loglik)
    cov = states.cov
    if states.open_loading.size:
        cov = diffuse.mark(cov, unbounded_signals(states, data.matrices))
    return Smoothed(states.mean, cov, states.lag_cov[:-1], states.loglik)


class SmoothedMoments(NamedTuple):
    """The states given all the data, with the finite parts of their covariances."""

    mean: Array
    cov: Array
    lag_cov: Array  # Cov(x[t+1], x[t]), with a last entry of no meaning
    loglik: Array
    open_loading: Array  # of the first state, on the diffuse directions that the data leave open
    state_weights: Array


def smooth_states(data: Observed, method: str = "standard") -> SmoothedMoments:
    """Return the states given all the data."""
    if method != "standard":
        return _scan(data, method)
    if not has_many_outputs(data):
        return _standard(data)

    def of_reduced(reduced: Reduced) -> SmoothedMoments:
        few, last_turns = _standard(reduced.data), reduced.last_turns
        return few._replace(
            mean=few.mean[last_turns],
            cov=few.cov[last_turns],
            lag_cov=few.lag_cov[last_turns],
            loglik=few.loglik + reduced.rest.loglik(),
        )

    return by_fewer_outputs(of_reduced, data)


def _native_states(system: Started) -> SmoothedMoments:
    steps, m = len(system.y), len(system.first_cov)

    def call(*wanted: bool) -> list[Array]:
        moments = map(Spec, ((m,), (m, m), (m, m)), [steps] * 3, wanted)
        return system.call("smooth_states", [twins.TERMS, *system.posterior_specs, *moments])

    # The lag covariances have a call of their own, which XLA drops if they are not used.
    terms, _, basis, is_open, mean, cov, _ = call(True, True, False)
    loading = lax.stop_gradient(system.first_mean[1:].T @ (basis * is_open))
    lag_cov, loglik = call(False, False, True)[-1], Terms(*terms).loglik()
    return SmoothedMoments(mean, cov, lag_cov, loglik, loading, system.state_weights)


def _pull_back_states(
    arguments: PyTree, wanted: PyTree, means: Array, seeds: SmoothedMoments
) -> PyTree:
    on_moments = smoother_gradient.Seeds(*seeds[:4])
    return (smoother_gradient.pull_back(arguments[0], wanted[0], means, on_moments),)


def _scan(data: Observed, method: str = "standard") -> SmoothedMoments:
    matrices = data.matrices
    if method == "standard":
        forward_pass = forward.run(*data, keep=smoothed_moments.Pieces.of)
        history: PyTree = forward_pass.records.predicted
        smoothed = smoothed_moments.sequential(forward_pass, matrices, history)
    elif method == "parallel":
        forward_pass = parallel.run(*data)
        smoothed = smoothed_moments.parallel(forward_pass, matrices)
    else:
        forward_pass = (square_root if method == "sqrt" else forward).run(*data)
        history = jax.vmap(smoothed_moments.Pieces.of)(forward_pass.records.predicted)
        smoothed = smoothed_moments.sequential(forward_pass, matrices, history)
        given_b = (
            square_root.smooth(forward_pass)
            if method == "sqrt"
            else smoothed_moments.rts(*lax.stop_gradient((forward_pass, matrices)))
        )
        # These forms are not smooth where a covariance is singular, but the first one is.
        smoothed = jax.tree.map(
            with_derivatives_of, smoothed_moments.integrate_all(forward_pass, *given_b), smoothed
        )
    posterior, first = lax.stop_gradient((forward_pass.posterior, forward_pass.start))
    loading = matmul(first.mean[1:].T, jnp.where(posterior.open, posterior.basis, 0))
    return SmoothedMoments(*smoothed, forward_pass.terms.loglik(), loading, first.state_weights)


_standard = twinned(_native_states, pullback=_pull_back_states)(_scan)


def _scores(forward_pass: ForwardPass, matrices: Matrices) -> tuple[Array, Array, Array]:
    """Return r[0], and each step's r[t] and u[t], as rows and with b integrated out."""
    errors = jax.vmap(diffuse.expected, (None, 0))(
        forward_pass.posterior, forward_pass.records.innovation
    )[:, None]
    records = forward_pass.records._replace(innovation=errors)

    def back(r: Array, now: Matrices, record: StepRecord) -> tuple[Array, tuple[Array, Array]]:
        u = backward.smoothing_error(record, r, record.innovation)
        return matmul(u, now.design) + r @ now.T, (r, u)

    last = jnp.zeros_like(forward_pass.end.mean[:1])
    first, later = scan_steps(back, last, matrices, records, reverse=True)
    return first, *later


def _native_errors(system: Started, observed: Array) -> Array:
    wanted = Started._make(name == "y" for name in system._fields)
    return -native_score(system, wanted).y


def smoothing_errors(data: Observed, observed: Array) -> Array:
    """Return each u[t], for which E(e[t] | y) = H u[t]. `observed` is as in `forward.run`."""
    if not has_many_outputs(data):
        return _errors(data, observed)

    def of_reduced(reduced: Reduced) -> Array:
        if reduced.errors is not None:
            return reduced.errors(_means(reduced.data, reduced.seen)[0])
        return turns.joined(_errors(reduced.data, reduced.seen), reduced.turns, data.y.shape[1])

    return by_fewer_outputs(of_reduced, data, observed)


@twinned(_native_errors)
def _errors(data: Observed, observed: Array) -> Array:
    return _scores(forward.run(*data, None, observed), data.matrices)[2][:, 0]


def _native_means(system: Started, observed: Array | None = None) -> tuple[Array, Array]:
    moments = Spec(system.first_cov.shape[:1], len(system.y)), *[Spec((), wanted=False)] * 2
    terms, *_, mean, _, _ = system.call(
        "smooth_states", [twins.TERMS, *system.posterior_specs, *moments]
    )
    return mean, Terms(*terms).loglik()


def _pull_back_means(arguments: PyTree, wanted: PyTree, means: Array, seeds: PyTree) -> PyTree:
    system, *observed = arguments
    on_moments = smoother_gradient.Seeds(mean=seeds[0], loglik=seeds[1])
    return smoother_gradient.pull_back(system, wanted[0], means, on_moments), *observed


def smooth_means(data: Observed, observed: Array | None = None) -> tuple[Array, Array]:
    """Return the smoothed means and the log-likelihood, keeping no covariance."""
    if not has_many_outputs(data):
        return _means(data, observed)

    def of_reduced(reduced: Reduced) -> tuple[Array, Array]:
        means, loglik = _means(reduced.data, reduced.seen)
        return means[reduced.last_turns], loglik + reduced.rest.loglik()

    return by_fewer_outputs(of_reduced, data, observed)


@twinned(_native_means, pullback=_pull_back_means)
def _means(data: Observed, observed: Array | None) -> tuple[Array, Array]:
    """Find the means from the gains alone: x[t+1] = c + T x[t] + R Q R' r[t]."""
    forward_pass = forward.run(*data, None, observed)
    first_r, r, u = _scores(forward_pass, data.matrices)

    def on(
        state: Array, now: Matrices, inputs: tuple[Gain, Array, Array, Array]
    ) -> tuple[Array, Array]:
        step_gain, r, u, y = inputs
        # Against y less its smoothed noise the innovation is zero in exact arithmetic. Feeding it
        # back keeps rounding errors from growing under an unstable T.
        innovation = forward.innovation_of(state, now, y - matmul(u[0], now.obs_cov))
        moved = forward.move_mean(state, step_gain, now, matmul(innovation, step_gain.whitener.T))
        return moved + matmul(r, now.noise_cov), state[0]

    first = diffuse.expected(forward_pass.posterior, forward_pass.start.mean) + matmul(
        first_r, forward_pass.start.cov
    )
    means = scan_steps(on, first, data.matrices, (forward_pass.records.gain, r, u, data.y))[1]
    return means, forward_pass.terms.loglik()


def unbounded_signals(
    states: SmoothedMoments, matrices: Matrices, design: Array | None = None
) -> Array:
    """Tell, for each step, which elements of `design @ x`, or of x, keep an infinite variance."""
    steps, size = states.mean.shape
    first, matrices, design = lax.stop_gradient((states.open_loading, matrices, design))
    matrices = matrices.at(0)._replace(transition=matrices.transition)  # Only T is read.
    none = jnp.zeros((steps, size if design is None else design.shape[-2]), bool)
    arguments = first, states.state_weights, matrices, design, jnp.arange(steps)
    return loops.if_needed((first != 0).any(), lambda: _follow_open_directions(*arguments), none)


@Twin
def _follow_open_directions(
    first: Array, state_weights: Array, matrices: Matrices, design: Array | None, times: Array
) -> Array:
    def step(loading: Array, now: Matrices, t: Array) -> tuple[Array, Array]:
        rows = design[t] if design is not None and design.ndim == 3 else design
        return now.T @ loading, diffuse.unbounded(rows, loading, state_weights)

    return scan_steps(step, first, matrices, times)[1]
