"""Priors on parameters in their natural units."""

import dataclasses
import math
from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.errors import InputError, InputTypeError
from jssm.estimation.problem import Problem
from jssm.estimation.series import Prepared
from jssm.kalman.linalg import diagonal, whiten
from jssm.kalman.system import pytree
from jssm.models.model import Params
from jssm.models.parameters.constraints import Constraint, Real, Variance
from jssm.models.parameters.covariance import Covariance


@pytree
@dataclasses.dataclass(frozen=True)
class InverseGamma:
    """A prior of density v^(-shape - 1) exp(-scale / v) on a variance v.

    On a covariance it is the inverse Wishart that gives each variance this distribution.

    Attributes:
        shape: a positive scalar.
        scale: a positive scalar, or `(size,)` for the variances of a covariance.

    Example:
        >>> y = np.array([1.0, 2.0, 4.0, 3.0, 5.0])
        >>> priors = {"noise.var": jssm.InverseGamma(shape=2.0, scale=5.5)}
        >>> mode = jssm.mle(jssm.Noise(), y, priors=priors).params
        >>> print(np.round(mode["noise.var"], 2))
        6.0
    """

    shape: float | Array
    scale: float | Array

    def __post_init__(self) -> None:
        _check_positive(self, "shape", "scale")


@pytree
@dataclasses.dataclass(frozen=True)
class Normal:
    """Independent normal priors on the free entries of a parameter.

    Attributes:
        mean: a scalar, or an array of the parameter's shape.
        std: the standard deviation, likewise.

    Example:
        >>> y = np.array([1.0, 2.0, 4.0, 3.0, 5.0])
        >>> priors = {"noise.var": jssm.Normal(mean=6.0, std=1.0)}
        >>> mode = jssm.mle(jssm.Noise(), y, priors=priors).params
        >>> print(np.round(mode["noise.var"], 2))
        6.3
    """

    mean: float | Array
    std: float | Array

    def __post_init__(self) -> None:
        _check_positive(self, "std")


Prior = InverseGamma | Normal | Callable[[Array], Array]
Priors = tuple[tuple[str, Prior], ...]


def _check_positive(prior: InverseGamma | Normal, *fields: str) -> None:
    for field in fields:
        value = getattr(prior, field)
        if type(value) in (int, float, np.float64) and not 0 < value < math.inf:
            raise InputError(f"{type(prior).__name__}'s {field} must be positive, got {value}.")


def checked(problem: Problem, priors: Mapping[str, Prior] | None) -> Priors:
    """Return the user's priors as pairs."""
    if not isinstance(priors, Mapping | None):
        raise InputTypeError(f"priors must be a dict from names to priors, got {priors!r:.60}.")
    for name, prior in (priors or {}).items():
        if problem.model.parameter(name).fixed is not None:
            raise InputError(f"priors names {name!r}, which is held fixed.")
        if not (isinstance(prior, InverseGamma | Normal) or callable(prior)):
            raise InputTypeError(
                f"The prior of {name} must be an InverseGamma, a Normal or a log-density function."
            )
        shape = problem.model.parameter(name).constraint.shape
        sizes = [] if callable(prior) else [np.size(x) for x in vars(prior).values()]
        if max(sizes, default=1) > math.prod(shape):
            raise InputError(
                f"The prior of {name} holds {max(sizes)} values, but that parameter has the shape "
                f"{shape}. All series have the same priors."
            )
    return tuple(sorted((priors or {}).items()))


def resolve(problem: Problem, priors: Priors, data: Prepared, start: Params) -> dict[str, Prior]:
    """Return a prior for each free parameter. The defaults are wide on the data's own scale."""

    def default(name: str, constraint: Constraint) -> Prior:
        if isinstance(constraint, Variance | Covariance):
            return InverseGamma(0.1, 1e-3 * jnp.asarray(constraint.unit(data.units)) ** 2)
        if isinstance(constraint, Real):
            return Normal(start[name], 10 * jnp.asarray(constraint.unit(data.units)))
        return constraint.log_prior

    return {name: default(name, c) for name, c in problem.free.items()} | dict(priors)


def log_density(prior: Prior, constraint: Constraint, value: Array) -> Array:
    """Return the log prior of one parameter, up to a constant."""
    if isinstance(prior, Normal):
        return -(jnp.where(entries(constraint), (value - prior.mean) / prior.std, 0) ** 2).sum() / 2
    if not isinstance(prior, InverseGamma):
        return jnp.sum(prior(value))
    if not isinstance(constraint, Covariance):
        return -((prior.shape + 1) * jnp.log(value) + prior.scale / value).sum()
    total, scale = jnp.zeros((), value.dtype), jnp.broadcast_to(prior.scale, len(value))
    for block in constraint.blocks:
        part = value[np.ix_(block, block)]
        whitener, log_det, _ = whiten(part, jnp.ones(len(block), bool), -jnp.ones_like(part[0]))
        total -= (prior.shape + len(block)) * log_det + (
            scale[block] * diagonal(whitener.T @ whitener)
        ).sum()
    return total


def entries(constraint: Constraint) -> np.ndarray:
    """Return the entries of a value that its free numbers stand for, one each."""
    if isinstance(constraint, Covariance):
        return constraint.lower
    return constraint.free if isinstance(constraint, Real) else np.ones(constraint.shape, bool)
