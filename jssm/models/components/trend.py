"""Levels and polynomial trends."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputError
from jssm.kalman.discretisation import discretise
from jssm.kalman.engine import Movable
from jssm.kalman.lag_polynomials import multiply
from jssm.models.components.block import Block
from jssm.models.components.component import Component
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Params, StartValues
from jssm.models.parameters.constraints import Constraint, Decay, Variance
from jssm.models.reduced_form import Shock, UnitRoots

_NAMED = ("level_var", "slope_var", "acceleration_var")


class Polynomial(Component):
    """A level and its derivatives, each of which takes random steps."""

    scales_with_variances = True

    @property
    def has_level(self) -> bool:
        return True

    @property
    def break_names(self) -> tuple[str, ...]:
        return ("level", "slope")[: self.states]

    def _variance(self, derivative: int | np.ndarray) -> Variance:
        def unit(units: Units) -> Array:
            return units.scale * (0.1 / units.gap) ** derivative / jnp.sqrt(units.gap)

        return Variance(unit, np.shape(derivative))

    def _variances(self, params: Params) -> Array:
        return jnp.hstack([value for key, value in params.items() if key != "damping"])

    def in_continuous_time(self) -> Component:
        return self

    def unit_roots(self) -> UnitRoots:
        size = self.diffuse_states
        polynomial = multiply(*[np.array([1.0, -1.0])] * size)
        _, transition = _taylor(size)
        return UnitRoots(polynomial, transition, np.eye(size)[0])

    def own_movable(self) -> Movable:
        none = np.zeros(self.states, bool)
        return Movable(rows=none, columns=none)

    def block(self, params: Params, inputs: Inputs) -> Block:
        variances, eye, gap = self._variances(params), np.eye(self.states), inputs.gap
        powers, transition = _taylor(self.states)
        if gap is None:
            return Block(transition, eye[0], variances * eye.astype(variances.dtype))
        gap = gap[:, None, None]
        transition = transition.astype(gap.dtype) * gap**powers
        if getattr(self, "discretisation", "exact") == "scaled":
            return Block(transition, eye[0], gap * jnp.diag(variances))
        # The integral over the gap of T(s) diag(variances) T(s)', term by term.
        weights = (1 / (powers[:, None] + powers + 1)).astype(gap.dtype)
        cov = jnp.einsum("tak,tbk,abk,k->tab", transition, transition, weights, variances)
        return Block(transition, eye[0], gap * cov)


def _taylor(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the powers of the gap in T, and their coefficients 1 / k!."""
    powers = np.triu(np.arange(size) - np.arange(size)[:, None])
    inverse_factorials = np.cumprod(1 / np.r_[1, 1:size])
    return powers, np.triu(inverse_factorials[powers])


@dataclasses.dataclass(frozen=True, repr=False)
class Level(Polynomial):
    """A level that follows a random walk from a diffuse start. Its parameter is `var`.

    Attributes:
        var: the value at which to fix the variance of a step; None to estimate it.
        name: the prefix of its parameters' names.

    Example:
        >>> (jssm.Level() + jssm.Noise()).param_names
        ('level.var', 'noise.var')
        >>> (jssm.Level(var=0.1) + jssm.Noise()).param_names
        ('noise.var',)
    """

    var: float | None = None
    _: dataclasses.KW_ONLY
    name: str = "level"

    @property
    def states(self) -> int:
        return 1

    @property
    def is_fixed_mean(self) -> bool:
        return self.var == 0

    def constraints(self) -> dict[str, Constraint]:
        return {"var": self._variance(0)}

    def start_values(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        return [{"var": 0.6}, {"var": 0.02}]


@dataclasses.dataclass(frozen=True, repr=False)
class Trend(Polynomial):
    """A level and a slope that both take random steps, with `level_var` and `slope_var`.

    `Trend(level_var=0)` is the smooth trend, and `Trend(slope_var=0)` a random walk with drift.

    Attributes:
        level_var, slope_var: values at which to fix these variances; None to estimate them.
        order: the number of states. 3 adds an acceleration, with `acceleration_var`, and the
            variances of further derivatives are `higher_var`, `(order - 3,)`.
        damped: make the slope a stationary AR(1), whose coefficient is `damping`.
        discretisation: on uneven times, "exact" integrates the noises over each gap, and
            "scaled" multiplies their variances by it.
        name: the prefix of its parameters' names.

    Example:
        >>> smooth = jssm.Trend(level_var=0)
        >>> smooth.param_names
        ('trend.slope_var',)
        >>> smooth.system({"trend.slope_var": 0.1}).transition.tolist()
        [[1.0, 1.0], [0.0, 1.0]]
    """

    level_var: float | None = None
    slope_var: float | None = None
    _: dataclasses.KW_ONLY
    order: int = 2
    acceleration_var: float | None = None
    higher_var: Sequence[float] | None = None
    damped: bool = False
    damping: float | None = None
    discretisation: str = "exact"
    name: str = "trend"

    def __post_init__(self) -> None:
        self._set("order", checks.whole_number("order", self.order, 1))
        self._set("damped", bool(self.damped) or self.damping is not None)
        checks.choice("discretisation", self.discretisation, ("exact", "scaled"))
        if self.damped and self.order != 2:
            raise InputError(f"A damped trend has order 2, got order={self.order}.")
        super().__post_init__()
        self._refuse_unused(*_NAMED, "higher_var")

    @property
    def states(self) -> int:
        return self.order

    @property
    def diffuse_states(self) -> int:
        return 1 if self.damped else self.order  # A damped slope is stationary.

    def constraints(self) -> dict[str, Constraint]:
        variances: dict[str, Constraint] = {
            k: self._variance(i) for i, k in enumerate(_NAMED[: self.order])
        }
        if self.order > len(_NAMED):
            variances["higher_var"] = self._variance(np.arange(len(_NAMED), self.order))
        return variances | ({"damping": Decay()} if self.damped else {})

    def start_values(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        """Start with a wandering level, then a wandering slope: likelihoods often peak at both."""
        rows = [(0.6, 0.05, 3.5), (0.15, 4.5, 0.5)]
        if self.damped or self.order > 2:
            rows.append((0.15, 1.0, 2.5))
        return [
            {**dict.fromkeys(self.constraints(), rest), "level_var": level, "damping": damping}
            for level, rest, damping in rows
        ]

    def without_noise(self) -> Component | None:
        return Component.without_noise(dataclasses.replace(self, damped=False, damping=None))

    def own_movable(self) -> Movable:
        is_damped_slope = (np.arange(self.states) == 1) & self.damped
        return Movable(rows=is_damped_slope, columns=is_damped_slope)

    def block(self, params: Params, inputs: Inputs) -> Block:
        if self.damped and inputs.gap is not None:
            return self._damped_over_gaps(params, inputs.gap)
        block = super().block(params, inputs)
        if not self.damped:
            return block
        return block._replace(transition=jnp.array([[1, 1], [0, params["damping"]]]))

    def _damped_over_gaps(self, params: Params, gap: Array) -> Block:
        """The slope is an Ornstein-Uhlenbeck process, to which a unit of time adds `slope_var`."""
        rate, variances = jnp.log(params["damping"]), self._variances(params)
        steady = params["slope_var"] / -jnp.expm1(2 * rate)
        diffusion_cov = jnp.diag(jnp.stack([params["level_var"], -2 * rate * steady]))
        transition, cov = discretise(jnp.array([[0, 1], [0, rate]]), diffusion_cov, gap)
        if self.discretisation == "scaled":
            cov = gap[:, None, None] * jnp.diag(variances)
        return Block(transition, np.eye(2)[0], cov, initial_cov=jnp.diag(jnp.append(0, steady)))

    def shocks(self, params: Params) -> list[Shock]:
        if not self.damped:
            return super().shocks(params)
        slope = Shock(params["slope_var"], np.ones(1), params["damping"][None])
        return [Shock(params["level_var"], np.ones(1)), slope]
