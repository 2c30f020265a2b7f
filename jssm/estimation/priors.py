"""Priors on parameters in their natural units."""

from __future__ import annotations

import dataclasses
import functools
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
from jssm.models.parameters.constraints import Constraint, Positive, Real, Variance
from jssm.models.parameters.covariance import Covariance
from jssm.models.switching.constraints import Transition

# The default priors. A parameter's unit is its typical size in the data, as a standard deviation.
_DEFAULT_SHAPE = 0.1
_DEFAULT_SCALE_IN_SQUARED_UNITS = 1e-3
_DEFAULT_STD_IN_UNITS = 10
_DEFAULT_LOG_STD = 3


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
    """Check the fields that are plain numbers. Others may be arrays that are traced."""
    for field in fields:
        value = getattr(prior, field)
        if type(value) in (int, float, np.float64) and not 0 < value < math.inf:
            raise InputError(f"{type(prior).__name__}'s {field} must be positive, got {value}.")


def checked(problem: Problem, priors: Mapping[str, Prior] | None) -> Priors:
    """Return the user's priors as pairs of a name and a prior, sorted by name."""
    if priors is None:
        return ()
    if not isinstance(priors, Mapping):
        raise InputTypeError(f"priors must be a dict from names to priors, got {priors!r:.60}.")
    for name, prior in priors.items():
        parameter = problem.model.parameter(name)
        if parameter.fixed is not None:
            raise InputError(f"priors names {name!r}, which is held fixed.")
        if isinstance(prior, InverseGamma | Normal):
            _check_size(name, prior, parameter.constraint.shape)
        elif not callable(prior):
            raise InputTypeError(
                f"The prior of {name} must be an InverseGamma, a Normal or a log-density function."
            )
    return tuple(sorted(priors.items()))


def _check_size(name: str, prior: InverseGamma | Normal, shape: tuple[int, ...]) -> None:
    size = max(np.size(value) for value in vars(prior).values())
    if size > math.prod(shape):
        raise InputError(
            f"The prior of {name} holds {size} values, but that parameter has the shape "
            f"{shape}. All series have the same priors."
        )


def resolve(problem: Problem, priors: Priors, data: Prepared, start: Params) -> dict[str, Prior]:
    """Return a prior for each free parameter. The defaults are wide on the data's own scale."""

    def default(name: str, constraint: Constraint) -> Prior:
        own = constraint.of_one_regime
        if isinstance(own, Variance | Covariance):
            unit = jnp.asarray(own.unit(data.units))
            return InverseGamma(_DEFAULT_SHAPE, _DEFAULT_SCALE_IN_SQUARED_UNITS * unit**2)
        if isinstance(own, Real):
            unit = jnp.asarray(own.unit(data.units))
            return Normal(start[name], _DEFAULT_STD_IN_UNITS * unit)
        if isinstance(own, Positive):  # Under a flat prior, a length could run off to infinity.
            return functools.partial(_log_normal_density, start[name])
        return constraint.log_prior

    defaults = {name: default(name, constraint) for name, constraint in problem.free.items()}
    return defaults | dict(priors)


def _log_normal_density(median: Array, value: Array) -> Array:
    log_ratio = jnp.log(value / median)
    return -((log_ratio / _DEFAULT_LOG_STD) ** 2) / 2 - log_ratio


def log_density(prior: Prior, constraint: Constraint, value: Array) -> Array:
    """Return the log prior of one parameter, up to a constant."""
    if isinstance(prior, Normal):
        scores = jnp.where(entries(constraint), (value - prior.mean) / prior.std, 0)
        return -(scores**2).sum() / 2
    if isinstance(prior, InverseGamma):
        if isinstance(own := constraint.of_one_regime, Covariance):
            covs = value.reshape(-1, *own.shape)
            return jnp.stack([_inverse_wishart_log_density(prior, own, x) for x in covs]).sum()
        return -((prior.shape + 1) * jnp.log(value) + prior.scale / value).sum()
    return jnp.sum(prior(value))


def _inverse_wishart_log_density(prior: InverseGamma, constraint: Covariance, cov: Array) -> Array:
    """Return the sum of -(shape + size) log det C - trace(scale C^-1) over the free blocks C."""
    total = jnp.zeros((), cov.dtype)
    scale = jnp.broadcast_to(prior.scale, len(cov))
    for indices in constraint.blocks:
        block, size = cov[np.ix_(indices, indices)], len(indices)
        every_row, no_floor = jnp.ones(size, bool), -jnp.ones_like(block[0])
        whitener, log_det, _ = whiten(block, every_row, no_floor)
        determinant_term = (prior.shape + size) * log_det
        trace_term = (scale[indices] * diagonal(whitener.T @ whitener)).sum()
        total -= determinant_term + trace_term
    return total


def entries(constraint: Constraint) -> np.ndarray:
    """Return a mask of the entries that are estimated. In a covariance, each pair counts once."""
    own = constraint.of_one_regime
    if isinstance(own, Covariance):
        return np.broadcast_to(own.lower, constraint.shape)
    if isinstance(own, Real | Transition):
        return np.broadcast_to(own.free, constraint.shape)
    return np.ones(constraint.shape, bool)
