"""A parameter that a user describes by its start and its bounds."""

from __future__ import annotations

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

# The widths of the default priors, which are centred on the start.
_PRIOR_STD_IN_STEPS = 10
_PRIOR_LOG_STD = 5


@dataclasses.dataclass(frozen=True)
class Param:
    """A parameter of a `Custom` model, or of your own `Component` or `Family`.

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
    """The values of a `Param`. A free number x stands for its start at x = 1, by these maps:

    - between two bounds, lower + (upper - lower) sigmoid(x + shift);
    - beside one bound, bound + (start - bound) x^2;
    - with no bound, start + step (x - 1), where the step is the size of the start, or else 1.
    """

    def __init__(self, param: Param) -> None:
        self.start, self.lower, self.upper = np.array(param.start), param.lower, param.upper
        self.shape = self.start.shape
        bounds = [bound for bound in (self.lower, self.upper) if math.isfinite(bound)]
        self.has_two_bounds = len(bounds) == 2
        self.only_bound = bounds[0] if len(bounds) == 1 else None
        self.step = np.where(self.start == 0, 1, np.abs(self.start))
        if self.has_two_bounds:
            self.shift = np.log((self.start - self.lower) / (self.upper - self.start)) - 1

    def constrain(self, free: Array, units: Units) -> Array:
        return self.value(free)

    def value(self, free: Array) -> Array:
        """Return what free numbers stand for, which is the same in any units."""
        x = free.reshape(self.shape)
        if self.has_two_bounds:
            value = self.lower + (self.upper - self.lower) * jax.nn.sigmoid(x + self.shift)
        elif self.only_bound is not None:
            value = self.only_bound + (self.start - self.only_bound) * x**2
        else:
            value = self.start + self.step * (x - 1)
        return value.astype(free.dtype)

    def unconstrain(self, value: Array, units: Units) -> Array:
        if self.has_two_bounds:
            x = jnp.log((value - self.lower) / (self.upper - value)) - self.shift
        elif self.only_bound is not None:
            x = jnp.sqrt((value - self.only_bound) / (self.start - self.only_bound))
        else:
            x = (value - self.start) / self.step + 1
        return x.ravel().astype(value.dtype)

    def scattered(self, shares: np.ndarray) -> np.ndarray:
        """Map shares in (0, 1) to free numbers from which to start further searches."""
        if self.has_two_bounds:
            return 4 * shares - 1  # within 2 of the start
        if self.only_bound is not None:
            return spread_factor(shares)
        # These values lie on both sides of zero, since a search rarely changes a loading's sign.
        # They stay within half a step of zero, since a larger coefficient might be explosive.
        return shares + 0.5 - np.sign(self.start).ravel()

    def margin(self, free: Array) -> Array:
        if self.has_two_bounds:
            return super().margin(free + self.shift.ravel())
        if self.only_bound is not None:
            return jnp.abs(free)
        return jnp.full_like(free, jnp.inf)

    def log_prior(self, value: Array) -> Array:
        """The prior is flat between two bounds, log-normal beside one, and otherwise normal."""
        if self.has_two_bounds:
            return super().log_prior(value)
        if self.only_bound is not None:
            log_ratio = jnp.log((value - self.only_bound) / (self.start - self.only_bound))
            return -((log_ratio / _PRIOR_LOG_STD) ** 2) / 2 - log_ratio
        return -(((value - self.start) / (_PRIOR_STD_IN_STEPS * self.step)) ** 2) / 2

    def fault(self, value: np.ndarray) -> str | None:
        inside = ((self.lower <= value) & (value <= self.upper)).all()
        return None if inside else f"must lie between {self.lower} and {self.upper}"
