"""Stationary and invertible lag polynomials, through partial autocorrelations."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm.models.inputs import Units
from jssm.models.parameters.constraints import Constraint, Squashed, scatter

# A search may take a moving average's inverse roots up to this modulus. It is a little over 1,
# since an estimate often lies on the unit circle itself.
LARGEST_MA_ROOT = 1.001
_Array = TypeVar("_Array", Array, np.ndarray)


@dataclasses.dataclass
class Stationary(Squashed):
    """Coefficients of a stationary autoregression, or of one in each row."""

    shape: tuple[int, ...]

    def constrain(self, free: Array, units: Units) -> Array:
        return _by_row(from_partials, jnp.tanh(free).reshape(self.shape))

    def unconstrain(self, value: Array, units: Units) -> Array:
        return jnp.arctanh(_by_row(to_partials, value)).ravel()

    def margin(self, free: Array) -> Array:
        return super().margin(2 * free)  # tanh(x) is the logistic function of 2 x, rescaled.

    def affected(self, flags: Array) -> Array:
        return jnp.broadcast_to(flags.reshape(self.shape).any(-1, keepdims=True), self.shape)

    def fault(self, value: np.ndarray) -> str | None:
        for coefficients in np.atleast_2d(value):
            inverse_roots = np.roots(np.r_[1, -coefficients])
            if (np.abs(inverse_roots) >= 1).any():
                return "must be stationary (write a unit root as a difference)"
        return None


def _by_row(function: Callable[[Array], Array], values: Array) -> Array:
    return function(values) if values.ndim == 1 else jax.vmap(function)(values)


@dataclasses.dataclass
class AtLags(Constraint):
    """The coefficients of a polynomial that has only some lags, and so no partial autocorrelations.

    They are their own free numbers. Outside the stationary or invertible region the value is NaN,
    from which a search backs off.
    """

    lags: tuple[int, ...]
    moving_average: bool

    def __post_init__(self) -> None:
        self.shape = (len(self.lags),)

    def constrain(self, free: Array, units: Units) -> Array:
        as_ar = free
        if self.moving_average:  # This AR is stationary if the MA's inverse roots are allowed.
            as_ar = -free / np.power(LARGEST_MA_ROOT, self.lags).astype(free.dtype)
        partials = to_partials(at_all_lags(lax.stop_gradient(as_ar), self.lags))
        return free + jnp.where((jnp.abs(partials) < 1).all(), 0, jnp.nan)

    def unconstrain(self, value: Array, units: Units) -> Array:
        return value

    def fault(self, value: np.ndarray) -> str | None:
        if self.moving_average:
            return None
        by_lag = np.zeros(self.lags[-1])
        by_lag[np.array(self.lags) - 1] = value
        return Stationary(by_lag.shape).fault(by_lag)


def at_all_lags(values: Array, lags: Sequence[int]) -> Array:
    """Return coefficients by lag from 1, with zeros between the given `lags`."""
    return scatter(values, np.isin(np.arange(1, lags[-1] + 1), lags))


@dataclasses.dataclass
class Invertible(Constraint):
    """Coefficients of an invertible moving average.

    Estimates often lie on the edge, where the likelihood is flat and symmetric. The free numbers
    are therefore folded back at the edge, not squashed, and such an optimum is a plain quadratic.
    A value that the user gives need not be invertible: its likelihood is well defined.
    """

    shape: tuple[int, ...]

    def constrain(self, free: Array, units: Units) -> Array:
        return -from_partials(_folded(free) * _edge(free))

    def unconstrain(self, value: Array, units: Units) -> Array:
        return to_partials(-value) / _edge(value)

    def margin(self, free: Array) -> Array:
        return 1 - jnp.abs(_folded(free))

    def affected(self, flags: Array) -> Array:
        return jnp.full(self.shape, flags.any())


def _folded(free: Array) -> Array:
    """Return a triangle wave, which is `free` from -1 to 1, and turns back at each of those."""
    return jnp.abs((free - 1) % 4 - 2) - 1


def _edge(like: Array) -> float:
    """Return the largest partial autocorrelation of an estimate, which is just under 1."""
    return 1 - max(1e-7, 4 * float(jnp.finfo(like.dtype).eps))


def from_partials(partials: _Array) -> _Array:
    """Return autoregressive coefficients along the first axis, by the Durbin-Levinson method."""
    concatenate = np.concatenate if isinstance(partials, np.ndarray) else jnp.concatenate
    coefficients = partials[:1]
    for k in range(1, len(partials)):
        earlier = coefficients - partials[k] * coefficients[::-1]
        coefficients = concatenate([earlier, partials[k : k + 1]])
    return coefficients


def root_pair(frequency: float, modulus: float) -> list[float]:
    """Return the partial autocorrelations of 1 - 2 modulus cos(frequency) B + modulus^2 B^2."""
    return [2 * modulus * np.cos(frequency) / (1 + modulus**2), -(modulus**2)]


def stable_partials(coefficients: Array) -> Array:
    """Return the partial autocorrelations of any autoregression, moved inside (-1, 1)."""
    if not len(coefficients):
        return coefficients
    return jnp.clip(jnp.nan_to_num(to_partials(coefficients)), -0.98, 0.98)


def to_partials(coefficients: _Array) -> _Array:
    """Invert `from_partials`."""
    stack, partials = np.stack if isinstance(coefficients, np.ndarray) else jnp.stack, []
    while len(coefficients):
        rest, last = coefficients[:-1], coefficients[-1]
        partials.append(last)
        coefficients = (rest + last * rest[::-1]) / (1 - last**2)
    return stack(partials[::-1])
