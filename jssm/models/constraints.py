"""The sets that parameters live in, and smooth maps onto them from free real numbers."""

import abc
import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.kalman import checks


@dataclasses.dataclass(frozen=True)
class Constraint(abc.ABC):
    """A set of allowed values. `scale` is a typical size of the data's steps."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a value."""
        return ()

    @property
    def size(self) -> int:
        """How many free numbers describe a value."""
        return int(np.prod(self.shape))

    @abc.abstractmethod
    def constrain(self, free: Array, scale: Array) -> Array:
        """Map a vector of `size` free numbers into the set."""

    @abc.abstractmethod
    def unconstrain(self, value: Array, scale: Array) -> Array:
        """Invert `constrain`."""

    @abc.abstractmethod
    def fault(self, value: np.ndarray) -> str | None:
        """Say what is wrong with a finite value of the right shape, if anything is."""

    def check(self, name: str, value: Any) -> Any:
        """Return `value` as an array, or raise an error that names it."""
        array = checks.real_array(name, value)
        if array.ndim == 0 and self.shape == (1,):
            array = array[None]
        if array.shape != self.shape:
            raise ValueError(
                f"{name} must have shape {self.shape}, got {array.shape}. "
                "Use jax.vmap for many sets of parameters."
            )
        if not checks.is_traced(array):
            known = np.asarray(array)
            fault = self.fault(known) if np.isfinite(known).all() else "must be finite"
            if fault:
                raise ValueError(f"{name} {fault}, got {known.tolist()}.")
        return array


@dataclasses.dataclass(frozen=True)
class Variance(Constraint):
    """A variance, as a square, so that zero is an ordinary point for the optimiser.

    `unit` is the share of the data's scale that a free number of 1 stands for.
    """

    unit: float = 1.0

    def constrain(self, free: Array, scale: Array) -> Array:
        return (free[0] * self.unit * scale) ** 2

    def unconstrain(self, value: Array, scale: Array) -> Array:
        return jnp.sqrt(value)[None] / (self.unit * scale)

    def fault(self, value: np.ndarray) -> str | None:
        return "is a variance and cannot be negative" if value < 0 else None


@dataclasses.dataclass(frozen=True)
class Stationary(Constraint):
    """Coefficients of a stationary autoregression, through its partial autocorrelations."""

    order: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.order,)

    def constrain(self, free: Array, scale: Array) -> Array:
        return from_partials(jnp.tanh(free))

    def unconstrain(self, value: Array, scale: Array) -> Array:
        return jnp.arctanh(to_partials(value))

    def fault(self, value: np.ndarray) -> str | None:
        if np.abs(np.roots(np.append(1, -value))).max(initial=0) < 1:
            return None
        return "must be stationary (write a unit root as a difference)"


@dataclasses.dataclass(frozen=True)
class Invertible(Constraint):
    """Coefficients of an invertible moving average.

    Estimates often lie on the edge, where the likelihood is flat and symmetric. The free numbers
    are therefore folded back at the edge, not squashed, and such an optimum is a plain quadratic.
    A value that the user gives need not be invertible: its likelihood is well defined.
    """

    order: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.order,)

    def constrain(self, free: Array, scale: Array) -> Array:
        folded = jnp.abs((free - 1) % 4 - 2) - 1
        return -from_partials(folded * self._edge(free))

    def unconstrain(self, value: Array, scale: Array) -> Array:
        return to_partials(-value) / self._edge(value)

    def fault(self, value: np.ndarray) -> str | None:
        return None

    @staticmethod
    def _edge(like: Array) -> float:
        return 1 - max(1e-7, 4 * float(jnp.finfo(like.dtype).eps))


def from_partials(partials: Array) -> Array:
    """Return autoregressive coefficients from partial autocorrelations (Durbin-Levinson)."""
    coefficients = partials[:1]
    for k in range(1, len(partials)):
        coefficients = jnp.append(coefficients - partials[k] * coefficients[::-1], partials[k])
    return coefficients


def to_partials(coefficients: Array) -> Array:
    """Invert `from_partials`."""
    partials = []
    while len(coefficients):
        rest, last = coefficients[:-1], coefficients[-1]
        partials.append(last)
        coefficients = (rest + last * rest[::-1]) / (1 - last**2)
    return jnp.stack(partials[::-1])
