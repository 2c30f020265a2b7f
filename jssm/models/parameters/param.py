"""A parameter that a user describes by its start and its bounds."""

import dataclasses
import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputError
from jssm.models.inputs import Units
from jssm.models.parameters.constraints import Squashed
from jssm.models.parameters.starts import spread_factor
from jssm.typing import ArrayLike

Nested: TypeAlias = "float | tuple[Nested, ...]"


@dataclasses.dataclass(frozen=True)
class Param:
    """A parameter of a `Custom` model or of your own `Component`: a number or an array.

    Attributes:
        start: where the search begins, in the parameter's shape. It also sets the size of the
            search's steps, so it should be of the right order of magnitude.
        lower, upper: bounds on every entry. A single bound can be reached; two are only approached.

    Example:
        >>> jssm.Param([0.5, 0.2], lower=0, upper=1)
        Param(start=(0.5, 0.2), lower=0, upper=1)
        >>> jssm.Param(0.0, lower=0)
        Traceback (most recent call last):
        jssm.errors.InputError: start must lie strictly between 0 and inf, got 0.0.
    """

    start: ArrayLike
    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        start = np.asarray(checks.real_array("start", self.start), float)
        if not ((self.lower < start) & (start < self.upper)).all():
            raise InputError(
                f"start must lie strictly between {self.lower} and {self.upper}, got {start}."
            )
        object.__setattr__(self, "start", nested_tuple(start))


def nested_tuple(value: ArrayLike) -> Nested:
    """Return an array in a form that can be hashed."""
    array = np.asarray(value, float)
    return tuple(map(nested_tuple, array)) if array.ndim else float(array)


class Bounded(Squashed):
    """The values of a `Param`. Free numbers of 1 give its start."""

    def __init__(self, param: Param) -> None:
        self.start, self.lower, self.upper = np.array(param.start), param.lower, param.upper
        self.shape = self.start.shape
        self.bounds = [bound for bound in (self.lower, self.upper) if math.isfinite(bound)]
        self.step = np.where(self.start == 0, 1, np.abs(self.start))
        if len(self.bounds) == 2:
            self.shift = np.log((self.start - self.lower) / (self.upper - self.start)) - 1

    def constrain(self, free: Array, units: Units) -> Array:
        return self.value(free)

    def value(self, free: Array) -> Array:
        """Return what free numbers stand for, which is the same in any units."""
        x = free.reshape(self.shape)
        if len(self.bounds) == 2:
            value = self.lower + (self.upper - self.lower) * jax.nn.sigmoid(x + self.shift)
        elif self.bounds:
            value = self.bounds[0] + (self.start - self.bounds[0]) * x**2
        else:
            value = self.start + self.step * (x - 1)
        return value.astype(free.dtype)

    def unconstrain(self, value: Array, units: Units) -> Array:
        if len(self.bounds) == 2:
            x = jnp.log((value - self.lower) / (self.upper - value)) - self.shift
        elif self.bounds:
            x = jnp.sqrt((value - self.bounds[0]) / (self.start - self.bounds[0]))
        else:
            x = (value - self.start) / self.step + 1
        return x.ravel().astype(value.dtype)

    def scattered(self, shares: np.ndarray) -> np.ndarray:
        """Map (0, 1) to free numbers around the start."""
        if self.bounds:
            return 4 * shares - 1 if len(self.bounds) == 2 else spread_factor(shares)
        # Around zero, since a search rarely changes the sign of a loading, and within half a
        # step of it, since a larger coefficient might make the system explode.
        return shares + 0.5 - np.sign(self.start).ravel()

    def margin(self, free: Array) -> Array:
        if len(self.bounds) == 2:
            return super().margin(free + self.shift.ravel())
        return jnp.abs(free) if self.bounds else jnp.full_like(free, jnp.inf)

    def log_prior(self, value: Array) -> Array:
        """Flat between two bounds, log-normal beside one, and else normal, all wide."""
        if len(self.bounds) == 2:
            return super().log_prior(value)
        if not self.bounds:
            return -(((value - self.start) / (10 * self.step)) ** 2) / 2
        log = jnp.log((value - self.bounds[0]) / (self.start - self.bounds[0]))
        return -((log / 5) ** 2) / 2 - log

    def fault(self, value: np.ndarray) -> str | None:
        inside = ((self.lower <= value) & (value <= self.upper)).all()
        return None if inside else f"must lie between {self.lower} and {self.upper}"
