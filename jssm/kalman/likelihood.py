"""The log-likelihood."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm import checks
from jssm.kalman import forward, linearisation, parallel, square_root, twins
from jssm.kalman.forward import Terms
from jssm.kalman.linalg import diagonal
from jssm.kalman.native.calls import Spec
from jssm.kalman.nonlinear import NonlinearSystem
from jssm.kalman.start import lacks_stationary_start
from jssm.kalman.system import System
from jssm.kalman.timeline import Observed, as_outputs, kernel
from jssm.kalman.twins import Started, twinned
from jssm.typing import ArrayLike, PyTree

METHODS = {"standard": forward.run, "sqrt": square_root.run, "parallel": parallel.run}


class Likelihood(NamedTuple):
    """A log-likelihood with each covariance multiplied by `scale`. Only `value` has derivatives."""

    value: Array
    scale: Array
    terms: Terms  # at a scale of 1
    collinear: Array  # whether some output is all but fixed by the others
    mode: PyTree = None  # a `laplace.Mode`, for observations that are not Gaussian

    @classmethod
    def of(cls, terms: Terms, scale: Array | float, collinear: Array | bool = False) -> Likelihood:
        """Return the likelihood at `scale`, or at the best scale if that is 0."""
        best = jnp.equal(scale, 0)
        scale = jnp.where(best, terms.best_scale(best), scale)
        return cls(terms.loglik(scale), *lax.stop_gradient((scale, terms, jnp.asarray(collinear))))


def likelihood(data: Observed, scale: Array | float = 1.0, method: str = "standard") -> Likelihood:
    """Return the log-likelihood. A `scale` of 0 concentrates the scale out."""
    scale = lax.stop_gradient(jnp.asarray(scale, data.y.dtype))
    return _standard(data, scale) if method == "standard" else _scan(data, scale, method)


def _scan(data: Observed, scale: Array, method: str = "standard") -> Likelihood:
    forward_pass = METHODS[method](*data)
    gain = lax.stop_gradient(forward_pass.records.gain)
    inflation = diagonal(gain.whitener) ** 2 * diagonal(gain.variance)
    fixed = ~gain.used | (inflation > float(jnp.finfo(inflation.dtype).eps) ** -0.6)
    return Likelihood.of(forward_pass.terms, scale, (fixed & ~jnp.isnan(data.y)).any())


def _native(system: Started, scale: Array) -> Likelihood:
    terms, collinear = system.call("likelihood", [twins.TERMS, Spec(())], (scale, 0))
    return Likelihood.of(Terms(*terms), scale, collinear > 0)


def native_score(arguments: tuple[Started, Array], wanted: PyTree) -> tuple[Likelihood, PyTree]:
    """Return the likelihood, and its gradient in the arrays that are wanted."""
    system, scale = arguments
    specs = dict(zip(system._fields, map(Spec.like, system, twins.RANKS, wanted[0]), strict=False))
    del specs["added_variance"], specs["state_weights"]  # No result depends on them.
    results = [twins.TERMS, Spec(()), *specs.values()]
    terms, collinear, *slopes = system.call("likelihood_score", results, (scale, 0))
    gradients = jax.tree.map(jnp.zeros_like, system)._replace(
        **dict(zip(specs, slopes, strict=True))
    )
    return Likelihood.of(Terms(*terms), scale, collinear > 0), (gradients, jnp.zeros_like(scale))


_standard = twinned(_native, native_score)(_scan)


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
    return _loglik(system, as_outputs(system, y), checks.choice("method", method, METHODS))


@kernel("method")
def _loglik(system: System, y: Array, method: str) -> Array:
    data = Observed.of(system, y)
    unstable = lacks_stationary_start(data.initial, data.matrices)
    return jnp.where(unstable, -jnp.inf, likelihood(data, method=method).value)


@kernel("method")
def _nonlinear(system: NonlinearSystem, y: Array, method: str) -> Array:
    return linearisation.run(system, y, method, idle_end=True).loglik.sum()
