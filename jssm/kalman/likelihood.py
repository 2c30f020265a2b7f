"""The log-likelihood."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm import checks
from jssm.kalman import forward, linearisation, parallel, score, shared_score, square_root, twins
from jssm.kalman.forward import ForwardPass, Terms
from jssm.kalman.linalg import collinear_share, diagonal
from jssm.kalman.many_outputs import turns
from jssm.kalman.many_outputs.reduction import Reduced, by_fewer_outputs, has_many_outputs
from jssm.kalman.movable import ANY_ENTRY, Movable
from jssm.kalman.native.calls import Spec
from jssm.kalman.nonlinear import NonlinearSystem
from jssm.kalman.start import lacks_stationary_start
from jssm.kalman.system import System
from jssm.kalman.timeline import Observed, as_outputs, kernel
from jssm.kalman.twins import Started, twinned
from jssm.typing import ArrayLike, PyTree

METHODS = {"standard": forward.run, "sqrt": square_root.run, "parallel": parallel.run}


class StateSums(NamedTuple):
    """Sums over the steps, given all the data. Each has a first axis of ways to weigh the steps."""

    states: Array  # of E(x)
    products: Array  # of E(x x')


class Likelihood(NamedTuple):
    """A log-likelihood with each covariance multiplied by `scale`. Only `value` has derivatives."""

    value: Array
    scale: Array
    terms: Terms  # at a scale of 1
    collinear: Array  # whether some output is all but fixed by the others
    mode: PyTree = None  # a `laplace.Mode`, for observations that are not Gaussian
    sums: PyTree = None  # if they were asked for: `StateSums`, or what a caller makes of them
    visits: PyTree = None  # a `chain.Visits`, for a model with regimes

    @classmethod
    def of(cls, terms: Terms, scale: Array | float, collinear: Array | bool = False) -> Likelihood:
        """Return the likelihood at `scale`, or at the best scale if that is 0."""
        scale = terms.scale_or_best(scale)
        return cls(terms.loglik(scale), *lax.stop_gradient((scale, terms, jnp.asarray(collinear))))


def likelihood(
    data: Observed,
    scale: Array | float = 1.0,
    method: str = "standard",
    movable: Movable = ANY_ENTRY,
    weights: Array | None = None,
    observed: Array | None = None,
) -> Likelihood:
    """Return the log-likelihood.

    Args:
        scale: the factor on every covariance, or 0 to concentrate it out.
        weights: `(time, sums)`, for `StateSums` at a scale of 1. One pass gives them and the score.
        observed: where y is not NaN. Given apart, it lets vmap share the covariances of the scans.
    """
    may_concentrate = not isinstance(scale, float) or scale == 0
    scale = lax.stop_gradient(jnp.asarray(scale, data.y.dtype))
    if method != "standard":
        return _scan(data, scale, method)
    if weights is not None or has_many_outputs(data):
        movable = dataclasses.replace(movable, columns=None)  # Each needs all columns of P or Z.
    if not has_many_outputs(data):
        return _either(data, scale, movable, weights, observed)
    if data.matrices.obs_covariances is None:
        movable = dataclasses.replace(movable, has_diagonal_obs_cov=True)

    def of_reduced(reduced: Reduced) -> Likelihood:
        own_scale = scale
        if may_concentrate:  # The best scale depends on the rest too, so a first pass finds it.
            first = _standard(lax.stop_gradient(reduced.data), jnp.ones_like(scale), ANY_ENTRY)
            own_scale = lax.stop_gradient(first.terms.plus(reduced.rest).scale_or_best(scale))
        own_weights = None if weights is None else turns.in_last_turn(weights, reduced.turns)
        own_observed = None if observed is None else reduced.seen
        few = _either(reduced.data, own_scale, movable, own_weights, own_observed)
        return few._replace(
            value=few.value + reduced.rest.loglik(own_scale),
            terms=few.terms.plus(lax.stop_gradient(reduced.rest)),
            collinear=few.collinear | reduced.collinear,
        )

    return by_fewer_outputs(of_reduced, data, observed)


def _either(
    data: Observed, scale: Array, movable: Movable, weights: Array | None, observed: Array | None
) -> Likelihood:
    if weights is None and observed is None:
        return _standard(data, scale, movable)
    return _with_sums(data, scale, movable, weights, observed)


def _scan(data: Observed, scale: Array, method: str = "standard") -> Likelihood:
    return _of_pass(METHODS[method](*data), data.y, scale)


def _of_pass(forward_pass: ForwardPass, y: Array, scale: Array) -> Likelihood:
    gain = lax.stop_gradient(forward_pass.records.gain)
    inflation = diagonal(gain.whitener) ** 2 * diagonal(gain.variance)
    fixed = ~gain.used | (inflation > 1 / collinear_share(inflation))
    return Likelihood.of(forward_pass.terms, scale, (fixed & ~jnp.isnan(y)).any())


def _scan_score(arguments: PyTree, wanted: PyTree) -> tuple[Likelihood, PyTree]:
    system, scale, movable, weights, observed = _completed(*arguments)
    names = {name for name, flag in wanted[0]._asdict().items() if flag is True}
    if observed is None:
        forward_pass, found = score.run(system.observed(), scale, names, movable, weights)
    else:
        forward_pass, found = shared_score.run(system.observed(), scale, names, weights, observed)
    result = _of_pass(forward_pass, system.y, scale)
    if weights is not None:
        result = result._replace(sums=StateSums(*map(found.pop, StateSums._fields)))
    zeros, *of_others = jax.tree.map(jnp.zeros_like, arguments)
    return result, (zeros._replace(**found), *of_others)


def _completed(
    system: Started,
    scale: Array,
    movable: Movable,
    weights: Array | None = None,
    observed: Array | None = None,
) -> tuple[Started, Array, Movable, Array | None, Array | None]:
    """Return the arguments of either twin as those of `_with_sums`."""
    return system, scale, movable, weights, observed


def _native(system: Started, scale: Array, _: Movable) -> Likelihood:
    terms, collinear = system.call("likelihood", [twins.TERMS, Spec(())], (scale, 0))
    return Likelihood.of(Terms(*terms), scale, collinear > 0)


def _native_score(arguments: PyTree, wanted: PyTree) -> tuple[Likelihood, PyTree]:
    system, scale, movable, weights, _ = _completed(*arguments)
    call = functools.partial(system.call_adjoint, movable=movable, before=[twins.TERMS, Spec(())])
    if weights is None:
        gradients, (terms, collinear, *sums) = call("likelihood_score", wanted[0], (scale, 0))
    else:
        count, states = weights.shape[1], len(system.first_cov)
        after = [Spec((count, states)), Spec((count, states, states))]
        gradients, (terms, collinear, *sums) = call(
            "likelihood_sums", wanted[0], (scale, 0), (weights, 1), after=after, shocks=count
        )
    result = Likelihood.of(Terms(*terms), scale, collinear > 0)
    of_others = jax.tree.map(jnp.zeros_like, arguments[1:])
    return result._replace(sums=StateSums(*sums) if sums else None), (gradients, *of_others)


@twinned(_native, _native_score, scan_score=_scan_score)
def _standard(data: Observed, scale: Array, _: Movable) -> Likelihood:
    return _scan(data, scale)


def _native_with_sums(*arguments: PyTree) -> Likelihood:
    return _native_score(arguments, jax.tree.map(lambda _: False, arguments))[0]


@twinned(_native_with_sums, _native_score, scan_score=_scan_score, has_curvature=False)
def _with_sums(data: Observed, *others: PyTree) -> Likelihood:
    arguments = Started.of(data), *others
    return _scan_score(arguments, jax.tree.map(lambda _: False, arguments))[0]


def native_loglik(system: Started) -> Array:
    """Return the log-likelihood, for the native body of another twin."""
    return _native(system, jnp.ones((), system.y.dtype), ANY_ENTRY).value


def native_score(system: Started, wanted: PyTree) -> Started:
    """Return its gradient in the arrays that are wanted, for the same use."""
    return _native_score((system, jnp.ones((), system.y.dtype), ANY_ENTRY), [wanted])[1][0]


def loglik(system: System | NonlinearSystem, y: ArrayLike, *, method: str = "standard") -> Array:
    """Return the exact log-likelihood of one series.

    Args:
        system: the model.
        y: `(time, outputs)`, or `(time,)` for one output. NaN marks a missing element.
        method: "standard"; "sqrt", which keeps covariances positive semi-definite in float32; or
            "parallel", for one long series on an accelerator. For a `NonlinearSystem`, "extended"
            or "unscented", which approximate it.

    Returns:
        A scalar: -inf if the data are impossible under the model, or a stationary start has an
        unstable transition; NaN if the data hold infinity.

    Example:
        >>> level = jssm.System(transition=[[1]], design=[[1]], state_cov=[[1]], obs_cov=[[1]])
        >>> y = np.array([1.0, 2.0, 4.0, 3.0, 5.0])
        >>> print(f"{jssm.loglik(level, y):.2f}")
        -8.52
    """
    if isinstance(system, NonlinearSystem):
        y, method = linearisation.observations(system, y), linearisation.method_of(method)
        return _nonlinear(system, y, method)
    return linear_loglik(system, y, method, ANY_ENTRY)


def linear_loglik(system: System, y: ArrayLike, method: str, movable: Movable) -> Array:
    """Return `loglik` of a linear system."""
    return _loglik(system, as_outputs(system, y), checks.choice("method", method, METHODS), movable)


@kernel("method")
def _loglik(system: System, y: Array, method: str, movable: Movable) -> Array:
    data = Observed.of(system, y)
    unstable = lacks_stationary_start(data.initial, data.matrices)
    return jnp.where(unstable, -jnp.inf, likelihood(data, 1.0, method, movable).value)


@kernel("method")
def _nonlinear(system: NonlinearSystem, y: Array, method: str) -> Array:
    return linearisation.run(system, y, method, idle_end=True).loglik.sum()
