"""The parameters of a switching model: one value for each regime, and the chain's own."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.models.inputs import Units
from jssm.models.parameters.constraints import Constraint, scatter
from jssm.typing import ArrayLike

# How far a row of a transition matrix may be from adding up to 1, as a rounded one is.
_ROW_SLACK = 1e-3


class PerRegime(Constraint):
    """A value of another constraint for each regime, along a first axis."""

    def __init__(self, inner: Constraint, regimes: int) -> None:
        self.inner, self.regimes = inner, regimes
        self.shape, self.is_variance = (regimes, *inner.shape), inner.is_variance

    @property
    def of_one_regime(self) -> Constraint:
        return self.inner

    @property
    def size(self) -> int:
        return self.regimes * self.inner.size

    def _by_regime(self, free: Array) -> Array:
        return free.reshape(self.regimes, self.inner.size)

    def constrain(self, free: Array, units: Units) -> Array:
        return jax.vmap(self.inner.constrain, (0, None))(self._by_regime(free), units)

    def unconstrain(self, value: Array, units: Units) -> Array:
        return jax.vmap(self.inner.unconstrain, (0, None))(value, units).ravel()

    def margin(self, free: Array) -> Array:
        return jnp.concatenate([self.inner.margin(own) for own in self._by_regime(free)])

    def affected(self, flags: Array) -> Array:
        return jax.vmap(self.inner.affected)(self._by_regime(flags))

    def log_prior(self, value: Array) -> Array:
        return jax.vmap(self.inner.log_prior)(value)

    def fault(self, value: np.ndarray) -> str | None:
        return next(filter(None, map(self.inner.fault, value)), None)

    def check(self, name: str, value: ArrayLike) -> Array | np.ndarray:
        """A number for each regime may stand for arrays of one entry, as those of an AR(1) are."""
        array = checks.real_array(name, value)
        if array.shape == (self.regimes,) and np.prod(self.shape) == self.regimes:
            array = array.reshape(self.shape)
        return super().check(name, array)


@dataclasses.dataclass
class Transition(Constraint):
    """The chances of going from each regime to each. A row adds up to 1.

    A row has an angle for each other regime. That regime takes the squared sine of it out of what
    the earlier ones have left, and the rest stays. So a chance of zero is an ordinary point.
    """

    regimes: int

    def __post_init__(self) -> None:
        self.shape, self.free = (self.regimes,) * 2, ~np.eye(self.regimes, dtype=bool)

    @property
    def size(self) -> int:
        return self.regimes * (self.regimes - 1)

    def constrain(self, free: Array, units: Units) -> Array:
        left, leaving = jnp.ones(self.regimes, free.dtype), []
        for angle in free.reshape(self.regimes, -1).T:
            leaving.append(left * jnp.sin(angle) ** 2)
            left *= jnp.cos(angle) ** 2
        return jnp.where(
            self.free, scatter(jnp.stack(leaving, 1).ravel(), self.free), left[:, None]
        )

    def unconstrain(self, value: Array, units: Units) -> Array:
        leaving = value.ravel()[np.flatnonzero(self.free)].reshape(self.regimes, -1)
        later, angles = jnp.where(self.free, 0, value).sum(1), []
        for chance in leaving.T[::-1]:
            angles.append(jnp.arctan2(jnp.sqrt(chance), jnp.sqrt(later)))
            later += chance
        return jnp.stack(angles[::-1], 1).ravel()

    def margin(self, free: Array) -> Array:
        return jnp.abs(jnp.sin(2 * free)) / 2

    def affected(self, flags: Array) -> Array:
        whole_rows = flags.reshape(self.regimes, -1).all(1, keepdims=True)
        return jnp.where(self.free, scatter(flags, self.free), whole_rows)

    def fault(self, value: np.ndarray) -> str | None:
        if (value < 0).any() or (np.abs(value.sum(1) - 1) > _ROW_SLACK).any():
            return "must hold chances, with each row adding up to 1"
        return None
