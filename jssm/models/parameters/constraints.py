"""The sets that parameters live in, and smooth maps onto them from free real numbers."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputError
from jssm.models.inputs import Units
from jssm.typing import ArrayLike

Numeric: TypeAlias = Array | np.ndarray | float
# What a free number of 1 stands for, given the typical sizes in a series.
Unit: TypeAlias = Callable[[Units], Numeric]

# A squashed free number beyond this lies within 0.01% of the end of its range.
_SATURATED = 9.0


class Constraint(abc.ABC):
    """A set of allowed values, and a map onto it from the free numbers that a search moves."""

    shape: tuple[int, ...] = ()
    starts: ClassVar[tuple[float, ...]] = (1.0,)  # free numbers to search from by default
    is_variance = False  # whether the value is quadratic in the free numbers and in the data

    @property
    def size(self) -> int:
        """How many free numbers describe a value."""
        return int(np.prod(self.shape))

    @property
    def of_one_regime(self) -> Constraint:
        """The constraint on each regime's value: this one, unless the parameter switches."""
        return self

    @property
    def takes_a_number(self) -> bool:
        """Whether a number may stand for a value: an array of one entry, or equal variances."""
        return bool(np.prod(self.shape) == 1) or isinstance(self.of_one_regime, Variance)

    @abc.abstractmethod
    def constrain(self, free: Array, units: Units) -> Array:
        """Map a vector of `size` free numbers into the set."""

    @abc.abstractmethod
    def unconstrain(self, value: Array, units: Units) -> Array:
        """Invert `constrain`."""

    def margin(self, free: Array) -> Array:
        """Return how far each free number is from the edge of the set."""
        return jnp.full_like(free, jnp.inf)

    def affected(self, flags: Array) -> Array:
        """Tell which entries of a value depend on any of the free numbers that are flagged."""
        return flags.reshape(self.shape)

    def log_prior(self, value: Array) -> Array:
        """Return the log of the default prior, if that is not conjugate. Here it is flat."""
        return jnp.zeros((), value.dtype)

    def fault(self, value: np.ndarray) -> str | None:
        """Say what is wrong with a finite value of the right shape, if anything is."""
        return None

    def check(self, name: str, value: ArrayLike) -> Array | np.ndarray:
        """Return `value` as an array, or raise an error that names it."""
        array = checks.real_array(name, value)
        if array.ndim == 0 and self.takes_a_number:
            array = array + np.zeros(self.shape, array.dtype)
        if array.shape != self.shape:
            raise InputError(
                f"{name} must have shape {self.shape}, got {array.shape}. "
                "Use jax.vmap for many sets of parameters."
            )
        checks.finite(name, array)
        fault = None if checks.is_traced(array) else self.fault(np.asarray(array))
        if fault:
            raise InputError(f"{name} {fault}, got {np.asarray(array).tolist()}.")
        return array


def _step_of_random_walk(units: Units) -> Array:
    """Return the standard deviation with which the data move in one unit of time."""
    return units.scale / jnp.sqrt(units.gap)


@dataclasses.dataclass
class Variance(Constraint):
    """A variance among the `constraints()` of your own `Component` or `Family`.

    It is the square of a free number, so that zero is an ordinary point for the optimiser.

    Attributes:
        unit: a function from a series' typical sizes to the standard deviation that a free number
            of 1 stands for. By default it is that of the data's steps.
        shape: `()` for one variance, or that of an array of them.

    Example:
        >>> jssm.Variance(shape=(2,)).check("var", 0.5).tolist()
        [0.5, 0.5]
        >>> jssm.Variance().check("var", -1.0)
        Traceback (most recent call last):
        jssm.errors.InputError: var is a variance and cannot be negative, got -1.0.
    """

    unit: Unit = _step_of_random_walk
    shape: tuple[int, ...] = ()
    is_variance = True
    starts: ClassVar[tuple[float, ...]] = (0.6, 0.1)

    def constrain(self, free: Array, units: Units) -> Array:
        return (free.reshape(self.shape) * self.unit(units)) ** 2

    def unconstrain(self, value: Array, units: Units) -> Array:
        return (jnp.sqrt(value) / self.unit(units)).ravel()

    def margin(self, free: Array) -> Array:
        return jnp.abs(free)

    def fault(self, value: np.ndarray) -> str | None:
        return "is a variance and cannot be negative" if (value < 0).any() else None


class Dispersion(Variance):
    """A family's spread. It is a square, as a variance is, but does not scale with the others."""

    is_variance = False
    starts = (0.3,)


@dataclasses.dataclass
class Share(Constraint):
    """A number whose estimate lies from `low` to `high`. A sine makes both ends ordinary points."""

    low: float = 0.0
    high: float = 1.0

    def constrain(self, free: Array, units: Units) -> Array:
        return self.low + (self.high - self.low) * jnp.sin(free[0]) ** 2

    def unconstrain(self, value: Array, units: Units) -> Array:
        share = jnp.clip((value - self.low) / (self.high - self.low), 0, 1)
        return jnp.arcsin(jnp.sqrt(share))[None]

    def margin(self, free: Array) -> Array:
        return jnp.abs(jnp.sin(2 * free)) / 2

    def fault(self, value: np.ndarray) -> str | None:
        return None if 0 <= value <= 1 else "must lie between 0 and 1"


@dataclasses.dataclass
class Real(Constraint):
    """An array that is free where `pattern` is NaN, and equal to `pattern` elsewhere.

    A free entry is `centre + unit * free`.
    """

    pattern: np.ndarray
    unit: Unit = lambda _: 1.0
    centre: Unit = lambda _: 0.0

    def __post_init__(self) -> None:
        self.shape, self.free = self.pattern.shape, np.isnan(self.pattern)

    @property
    def size(self) -> int:
        return int(self.free.sum())

    def constrain(self, free: Array, units: Units) -> Array:
        value = self.centre(units) + self.unit(units) * scatter(free, self.free)
        return jnp.where(self.free, value, jnp.asarray(np.nan_to_num(self.pattern), free.dtype))

    def unconstrain(self, value: Array, units: Units) -> Array:
        return ((value - self.centre(units)) / self.unit(units)).ravel()[self.free.ravel()]

    def affected(self, flags: Array) -> Array:
        return scatter(flags, self.free)


def scatter(values: Array, places: np.ndarray) -> Array:
    """Return zeros with `values` at the true entries of `places`."""
    if places.all():
        return values.reshape(places.shape)
    flat = jnp.zeros(places.size, values.dtype).at[np.flatnonzero(places)].set(values)
    return flat.reshape(places.shape)


class Squashed(Constraint):
    """A set that the logistic function maps onto."""

    def margin(self, free: Array) -> Array:
        return jnp.where(jnp.abs(free) > _SATURATED, 0, jnp.inf)


@dataclasses.dataclass
class Decay(Squashed):
    """The share of a state that is left after one unit of time."""

    shape: tuple[int, ...] = ()

    def constrain(self, free: Array, units: Units) -> Array:
        return jnp.exp(jax.nn.log_sigmoid(free.reshape(self.shape)) / units.gap)

    def unconstrain(self, value: Array, units: Units) -> Array:
        return jax.scipy.special.logit(value**units.gap).ravel()

    def fault(self, value: np.ndarray) -> str | None:
        return None if ((value > 0) & (value < 1)).all() else "must lie strictly between 0 and 1"


@dataclasses.dataclass
class Positive(Constraint):
    """A positive number, such as a length of time. Its free number is the log of it in `unit`."""

    unit: Unit = lambda _: 1.0

    def constrain(self, free: Array, units: Units) -> Array:
        return jnp.exp(free[0]) * self.unit(units)

    def unconstrain(self, value: Array, units: Units) -> Array:
        return jnp.log(value / self.unit(units))[None]

    def fault(self, value: np.ndarray) -> str | None:
        return None if value > 0 else "must be positive"


class Period(Squashed):
    """A period of between two steps and the span of the data, on a log scale."""

    def constrain(self, free: Array, units: Units) -> Array:
        shortest, width = self.range(units)
        return shortest * jnp.exp(width * jax.nn.sigmoid(free[0]))

    def unconstrain(self, value: Array, units: Units) -> Array:
        shortest, width = self.range(units)
        return jax.scipy.special.logit(jnp.log(value / shortest) / width)[None]

    @staticmethod
    def range(units: Units) -> tuple[Array, Array]:
        """Return the shortest period, and the log of the longest over it."""
        shortest = 2.02 * units.gap
        return shortest, jnp.log(jnp.maximum(units.span / shortest, 2))

    def fault(self, value: np.ndarray) -> str | None:
        return None if value > 0 else "must be positive"
