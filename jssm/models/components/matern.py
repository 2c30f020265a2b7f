"""Gaussian processes with a Matern covariance."""

from __future__ import annotations

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.errors import InputError
from jssm.kalman.discretisation import discretise
from jssm.models.components.block import Block, RealPole
from jssm.models.components.component import Component
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Params, StartValues
from jssm.models.parameters.constraints import Constraint, Positive, Variance
from jssm.models.parameters.starts import spread_of

# The covariance of the process and its derivatives, at a variance of 1 and a rate of 1, by nu.
_STATIONARY_COV = {
    0.5: np.eye(1),
    1.5: np.eye(2),
    2.5: np.array([[1, 0, -1 / 3], [0, 1 / 3, 0], [-1 / 3, 0, 1]]),
}


@dataclasses.dataclass(frozen=True, repr=False)
class Matern(Component):
    """A Gaussian process of mean zero with a Matern covariance, at even or uneven times.

    Its parameters are `var` and `length`. With x = sqrt(2 nu) |t - s| / length, the covariance of
    its values at the times t and s is `var` exp(-x) times 1, 1 + x, or 1 + x + x^2 / 3.
    Add `Level(0)` for an unknown mean.

    Attributes:
        nu: 0.5, 1.5 or 2.5. Paths then have no derivative, one, or two. The states are the process
            and those derivatives, in the time x.
        var: the value at which to fix the variance of the process; None to estimate it.
        length: likewise, its length scale, in steps or in the units of `times`.
        name: the prefix of its parameters' names.

    Example:
        >>> model = jssm.Matern(0.5, var=4, length=10)
        >>> print(np.round(model.system(times=[0, 10, 30]).transition[:2, 0, 0], 2))
        [0.37 0.14]
        >>> (jssm.Matern(2.5) + jssm.Noise()).param_names
        ('matern.var', 'matern.length', 'noise.var')
    """

    nu: float
    _: dataclasses.KW_ONLY
    var: float | None = None
    length: float | None = None
    name: str = "matern"

    scales_with_variances = True

    def __post_init__(self) -> None:
        if self.nu not in tuple(_STATIONARY_COV):
            raise InputError(f"nu must be 0.5, 1.5 or 2.5, got {self.nu!r}.")
        self._set("nu", float(self.nu))
        super().__post_init__()

    @property
    def states(self) -> int:
        return round(self.nu + 0.5)

    @property
    def diffuse_states(self) -> int:
        return 0

    @property
    def is_stationary(self) -> bool:
        return True

    def constraints(self) -> dict[str, Constraint]:
        return {"var": Variance(lambda units: units.scale), "length": Positive(lambda u: u.gap)}

    def real_pole(self, params: Params) -> RealPole:
        # White noise passes through (d/dx + 1)^states.
        drift = np.eye(self.states, k=1)
        drift[-1] = [-math.comb(self.states, k) for k in range(self.states)]
        return RealPole(math.sqrt(2 * self.nu) / params["length"], drift + np.eye(self.states))

    def block(self, params: Params, inputs: Inputs) -> Block:
        (rate, nilpotent), var = self.real_pole(params), params["var"]
        eye, cov = np.eye(self.states), _STATIONARY_COV[self.nu]
        drift = nilpotent - eye
        intensity = np.diag(eye[-1] * -2 * (drift @ cov)[-1, -1])
        diffusion_cov = rate * var * intensity.astype(var.dtype)
        step = discretise(rate * drift.astype(var.dtype), diffusion_cov, inputs.gap)
        initial_cov = var * cov.astype(var.dtype)
        return Block(step.transition, eye[0], step.state_cov, initial_cov=initial_cov)

    def start_values(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        """Start at a length of a few gaps, and then at one that is a share of the whole span."""
        spread = spread_of(y, units)
        long = jnp.log(jnp.maximum(units.span / units.gap / 8, 6))
        return [{"var": spread, "length": math.log(3)}, {"var": spread, "length": long}]

    def in_continuous_time(self) -> Component:
        return self

    def without_noise(self) -> None:
        return None
