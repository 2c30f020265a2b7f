"""Levels and trends."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.models.component import Block, Component
from jssm.models.constraints import Constraint, Variance
from jssm.models.model import Params
from jssm.models.reduced import UnitRoots, multiply


class _Integrated(Component):
    """A chain of random walks, each the increment of the one before, with a variance apiece."""

    @property
    def _size(self) -> int:
        return len(self._constraints())

    @property
    def _has_level(self) -> bool:
        return True

    def _unit_roots(self) -> UnitRoots:
        size = self._size
        polynomial = multiply(*[np.array([1.0, -1.0])] * size)
        return UnitRoots(polynomial, np.eye(size) + np.eye(size, k=1), np.eye(size)[0])

    def _block(self, params: Params) -> Block:
        _, transition, design = self._unit_roots()
        variances = jnp.stack([params[key] for key in self._constraints()])
        return Block(transition, design, np.eye(self._size), jnp.diag(variances))


@dataclasses.dataclass(frozen=True, repr=False)
class Level(_Integrated):
    """A random walk. Its parameter is `var`."""

    var: float | None = None
    _: dataclasses.KW_ONLY
    name: str = "level"

    def _constraints(self) -> dict[str, Constraint]:
        return {"var": Variance()}

    def _guess(self, y: Array, scale: Array) -> list[Params]:
        return [{"var": (share * scale) ** 2} for share in (0.6, 0.02)]


@dataclasses.dataclass(frozen=True, repr=False)
class Trend(_Integrated):
    """A local linear trend: a level and a slope that both take random steps.

    Its parameters are `level_var` and `slope_var`. `Trend(level_var=0)` is the smooth trend, and
    `Trend(slope_var=0)` a random walk with drift.
    """

    level_var: float | None = None
    slope_var: float | None = None
    _: dataclasses.KW_ONLY
    name: str = "trend"

    def _constraints(self) -> dict[str, Constraint]:
        return {"level_var": Variance(), "slope_var": Variance(unit=0.1)}

    def _guess(self, y: Array, scale: Array) -> list[Params]:
        """Start with a wandering level, then a wandering slope: likelihoods often peak at both."""
        return [
            {"level_var": (level * scale) ** 2, "slope_var": (slope * scale) ** 2}
            for level, slope in ((0.6, 0.005), (0.15, 0.45))
        ]
