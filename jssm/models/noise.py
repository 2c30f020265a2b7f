"""Observation noise."""

import dataclasses

import numpy as np
from jax import Array

from jssm.models.component import Block, Component
from jssm.models.constraints import Constraint, Variance
from jssm.models.model import Params
from jssm.models.reduced import Shock, UnitRoots

_NONE = np.zeros((0, 0))


@dataclasses.dataclass(frozen=True, repr=False)
class Noise(Component):
    """White noise in the observations. Its parameter is `var`."""

    var: float | None = None
    _: dataclasses.KW_ONLY
    name: str = "noise"

    @property
    def _size(self) -> int:
        return 0

    def _constraints(self) -> dict[str, Constraint]:
        return {"var": Variance()}

    def _block(self, params: Params) -> Block:
        return Block(_NONE, np.zeros(0), _NONE, _NONE, obs_var=params["var"])

    def _guess(self, y: Array, scale: Array) -> list[Params]:
        return [{"var": (share * scale) ** 2} for share in (0.7, 0.3)]

    def _unit_roots(self) -> UnitRoots:
        return UnitRoots(np.ones(1), _NONE, np.zeros(0))

    def _shocks(self, params: Params) -> list[Shock]:
        return [Shock(params["var"], np.ones(1))]
