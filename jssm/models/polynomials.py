"""Stationary and invertible lag polynomials, through partial autocorrelations."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.models.constraints import Constraint, Squashed
from jssm.models.inputs import Units


@dataclasses.dataclass
class Stationary(Squashed):
    """Coefficients of a stationary autoregression."""

    shape: tuple[int, ...]

    def constrain(self, free: Array, units: Units) -> Array:
        return _from_partials(jnp.tanh(free))

    def unconstrain(self, value: Array, units: Units) -> Array:
        return jnp.arctanh(_to_partials(value))

    def margin(self, free: Array) -> Array:
        return super().margin(2 * free)

    def affected(self, flags: Array) -> Array:
        return jnp.full(self.shape, flags.any())

    def fault(self, value: np.ndarray) -> str | None:
        if np.abs(np.roots(np.append(1, -value))).max(initial=0) < 1:
            return None
        return "must be stationary (write a unit root as a difference)"


@dataclasses.dataclass
class Invertible(Constraint):
    """Coefficients of an invertible moving average.

    Estimates often lie on the edge, where the likelihood is flat and symmetric. The free numbers
    are therefore folded back at the edge, not squashed, and such an optimum is a plain quadratic.
    A value that the user gives need not be invertible: its likelihood is well defined.
    """

    shape: tuple[int, ...]

    def constrain(self, free: Array, units: Units) -> Array:
        return -_from_partials(_folded(free) * _edge(free))

    def unconstrain(self, value: Array, units: Units) -> Array:
        return _to_partials(-value) / _edge(value)

    def margin(self, free: Array) -> Array:
        return 1 - jnp.abs(_folded(free))

    def affected(self, flags: Array) -> Array:
        return jnp.full(self.shape, flags.any())


def _folded(free: Array) -> Array:
    return jnp.abs((free - 1) % 4 - 2) - 1


def _edge(like: Array) -> float:
    return 1 - max(1e-7, 4 * float(jnp.finfo(like.dtype).eps))


def _from_partials(partials: Array) -> Array:
    """Return autoregressive coefficients by the Durbin-Levinson recursion."""
    coefficients = partials[:1]
    for k in range(1, len(partials)):
        coefficients = jnp.append(coefficients - partials[k] * coefficients[::-1], partials[k])
    return coefficients


def root_pair(frequency: float, modulus: float) -> list[float]:
    """Return the partial autocorrelations of 1 - 2 modulus cos(frequency) B + modulus^2 B^2."""
    return [2 * modulus * np.cos(frequency) / (1 + modulus**2), -(modulus**2)]


def stable_partials(coefficients: Array) -> Array:
    """Return the partial autocorrelations of any autoregression, moved inside (-1, 1)."""
    if not len(coefficients):
        return coefficients
    return jnp.clip(jnp.nan_to_num(_to_partials(coefficients)), -0.98, 0.98)


def _to_partials(coefficients: Array) -> Array:
    partials = []
    while len(coefficients):
        rest, last = coefficients[:-1], coefficients[-1]
        partials.append(last)
        coefficients = (rest + last * rest[::-1]) / (1 - last**2)
    return jnp.stack(partials[::-1])
