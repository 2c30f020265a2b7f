"""The AR(1) process in continuous time."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.models.components.block import Block, RealPole
from jssm.models.components.centring import Mean
from jssm.models.components.component import Component
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Params, StartValues
from jssm.models.parameters.constraints import Constraint, Decay, Real, Variance


@dataclasses.dataclass(frozen=True, repr=False)
class ContinuousAR(Component):
    """What `ARIMA((1, 0, 0))` becomes on uneven times: an Ornstein-Uhlenbeck process.

    `ar` and `var` are those of one unit of time, and `ar` is positive.
    """

    ar: Sequence[float] | None = None
    var: float | None = None
    constant: bool = False
    mean: float | None = None
    discretisation: str = "exact"
    name: str = "arima"

    scales_with_variances = True

    @property
    def states(self) -> int:
        return 1

    @property
    def diffuse_states(self) -> int:
        return 0

    @property
    def own_mean(self) -> Mean | None:
        return Mean((), np.zeros(1)) if self.constant else None

    @property
    def is_stationary(self) -> bool:
        return self.discretisation == "exact"

    def constraints(self) -> dict[str, Constraint]:
        mean = Real(np.array(np.nan), lambda u: u.scale, lambda u: u.level)
        return {"ar": Decay((1,)), "var": Variance()} | ({"mean": mean} if self.constant else {})

    def real_pole(self, params: Params) -> RealPole:
        return RealPole(-jnp.log(params["ar"][0]), np.zeros((1, 1)))

    def block(self, params: Params, inputs: Inputs) -> Block:
        rate, gap = jnp.log(params["ar"][0]), inputs.gap[:, None, None]
        steady = params["var"] / -jnp.expm1(2 * rate)
        exact = steady * -jnp.expm1(2 * rate * gap)
        return Block(
            transition=jnp.exp(rate * gap),
            design=np.ones(1),
            state_cov=exact if self.discretisation == "exact" else params["var"] * gap,
            obs_intercept=params.get("mean", 0.0),
            initial_cov=steady[None, None],
        )

    def start_values(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        return [{"ar": ar, "var": 0.7, "mean": 0.0} for ar in (0.0, 2.5)]

    def in_continuous_time(self) -> Component:
        return self

    def without_noise(self) -> Component | None:
        return dataclasses.replace(self, ar=(0.5,), var=0.0) if self.constant else None
