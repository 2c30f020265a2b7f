"""Observation noise."""

from __future__ import annotations

import dataclasses

import numpy as np
from jax import Array

from jssm.models.components.block import NO_STATES, Block
from jssm.models.components.component import Component
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Params, StartValues
from jssm.models.parameters.constraints import Constraint, Variance
from jssm.models.reduced_form import NO_ROOTS, Shock, UnitRoots


@dataclasses.dataclass(frozen=True, repr=False)
class Noise(Component):
    """White noise in the observations. Its parameter is `var`, which `relative_var` multiplies.

    Attributes:
        var: the value at which to fix the variance; None to estimate it.
        name: the prefix of its parameters' names.

    Example:
        >>> jssm.Noise().system({"noise.var": 2.0}, relative_var=[1, 4]).obs_cov.ravel().tolist()
        [2.0, 8.0]
    """

    var: float | None = None
    _: dataclasses.KW_ONLY
    name: str = "noise"

    is_noise = True
    scales_with_variances = True

    @property
    def states(self) -> int:
        return 0

    def constraints(self) -> dict[str, Constraint]:
        return {"var": Variance(lambda units: units.scale / units.error)}

    def block(self, params: Params, inputs: Inputs) -> Block:
        var = params["var"] * (1 if inputs.relative_var is None else inputs.relative_var)
        return Block(NO_STATES, np.zeros(0), NO_STATES, obs_var=var)

    def start_values(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        return [{"var": 0.7}, {"var": 0.3}]

    @property
    def is_stationary(self) -> bool:
        return True

    def in_continuous_time(self) -> Component:
        return self

    def unit_roots(self) -> UnitRoots:
        return NO_ROOTS

    def shocks(self, params: Params) -> list[Shock]:
        return [Shock(params["var"], np.ones(1))]
