"""Seasonal patterns."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputError, InputTypeError
from jssm.kalman.engine import Movable
from jssm.kalman.lag_polynomials import multiply
from jssm.models.components.block import Block, block_diagonal
from jssm.models.components.component import Component
from jssm.models.components.cycle import rotation
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Params, StartValues
from jssm.models.parameters.constraints import Constraint, Variance
from jssm.models.reduced_form import UnitRoots


@dataclasses.dataclass(frozen=True, repr=False)
class Seasonal(Component):
    """A pattern that repeats every `period` steps and drifts. Its parameter is `var`.

    By default any `period` successive effects sum to noise (the dummy form, `period - 1` states).

    Attributes:
        period: in steps, or in the units of `times`.
        harmonics: k gives the trigonometric form, with the first k harmonics of any real period.
            A list chooses the harmonics. All have the same variance.
        var: the value at which to fix the variance, 0 for a constant pattern; None to estimate it.
        name: the prefix of its parameters' names.

    Example:
        >>> model = jssm.Seasonal(7, name="week") + jssm.Seasonal(365.25, harmonics=2, name="year")
        >>> model.param_names
        ('week.var', 'year.var')
        >>> model.traits.states  # 6 dummies, and 2 for each harmonic
        10
    """

    period: float
    _: dataclasses.KW_ONLY
    harmonics: int | Sequence[int] | None = None
    var: float | None = None
    name: str = "seasonal"

    scales_with_variances = True

    def __post_init__(self) -> None:
        period = self.period
        if not isinstance(period, numbers.Real):
            raise InputTypeError(f"period must be a number, got {period!r}.")
        if not 0 < period < math.inf or (period < 2 and self.harmonics is None):
            raise InputError(f"period must be finite and at least 2 steps, got {period}.")
        self._set("period", int(period) if period % 1 == 0 else float(period))
        if isinstance(self.harmonics, list | tuple | range | np.ndarray):
            chosen = sorted({checks.whole_number("A harmonic", k, 1) for k in self.harmonics})
            checks.whole_number("The number of harmonics", len(chosen), 1)
            self._set("harmonics", tuple(chosen))
        elif self.harmonics is not None:
            self._set("harmonics", checks.whole_number("harmonics", self.harmonics, 1))
        elif period % 1:
            raise InputError(
                f"period {period} is not a whole number, so it needs the trigonometric form: "
                f"Seasonal({period}, harmonics=k)."
            )
        super().__post_init__()

    @property
    def _multiples(self) -> Sequence[int]:
        """The harmonics, in order."""
        if isinstance(self.harmonics, int):
            return range(1, self.harmonics + 1)
        return self.harmonics or ()

    def in_discrete_time(self) -> Component:
        if self.harmonics is not None and self._multiples[-1] > self.period / 2:
            raise InputError(
                f"harmonics must be at most half the period {self.period}, got {self.harmonics}. "
                "If the period is not in steps, pass times=."
            )
        return self

    def in_continuous_time(self) -> Component:
        if self.harmonics is None:
            return super().in_continuous_time()
        return _ContinuousSeasonal(
            self.period, harmonics=self.harmonics, var=self.var, name=self.name
        )

    @property
    def states(self) -> int:
        if self.harmonics is None:
            return int(self.period) - 1
        if 2 * self._multiples[-1] == self.period:  # The harmonic of period 2 needs one state only.
            return 2 * len(self._multiples) - 1
        return 2 * len(self._multiples)

    def constraints(self) -> dict[str, Constraint]:
        share = 1 / self.states if self.harmonics else 0.5
        return {"var": Variance(lambda units: share * units.scale / jnp.sqrt(units.gap))}

    def unit_roots(self) -> UnitRoots:
        size = self.states
        if self.harmonics is None:
            transition = np.eye(size, k=-1)
            transition[0] = -1
            return UnitRoots(np.ones(size + 1), transition, np.eye(1, size)[0])
        angles = 2 * np.pi * np.array(self._multiples) / self.period
        transition = np.zeros((2 * len(angles), 2 * len(angles)))
        for i, block in enumerate(rotation(angles)):
            transition[2 * i : 2 * i + 2, 2 * i : 2 * i + 2] = block
        factors = [np.array([1, -2 * np.cos(angle), 1]) for angle in angles]
        if size % 2:  # The last harmonic has period 2, and so the factor 1 + B.
            factors[-1] = np.ones(2)
        # With every harmonic, the product is known exactly: 1 + B + ... + B^(period - 1).
        polynomial = np.ones(size + 1) if size + 1 == self.period else multiply(*factors)
        return UnitRoots(polynomial, transition[:size, :size], _first_of_each_pair(size))

    def own_movable(self) -> Movable:
        none = np.zeros(self.states, bool)
        return Movable(none, none, noisy=None if self.harmonics else np.arange(self.states) == 0)

    def block(self, params: Params, inputs: Inputs) -> Block:
        _, transition, design = self.unit_roots()
        shocks = self.states if self.harmonics else 1
        cov = params["var"] * jnp.eye(shocks, dtype=params["var"].dtype)
        return Block(transition, design, cov, np.eye(self.states, shocks))

    def start_values(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        return [{"var": var if self.harmonics else 2 * var} for var in (0.3, 0.1)]


class _ContinuousSeasonal(Seasonal):
    """The trigonometric form on uneven times, where every harmonic needs two states."""

    @property
    def states(self) -> int:
        return 2 * len(self._multiples)

    def block(self, params: Params, inputs: Inputs) -> Block:
        turn = 2 * np.pi * inputs.gap / self.period
        eye = jnp.eye(self.states, dtype=inputs.gap.dtype)
        transition = block_diagonal([rotation(k * turn) for k in self._multiples])
        cov = params["var"] * inputs.gap[:, None, None] * eye
        return Block(transition, _first_of_each_pair(self.states), cov)

    def __repr__(self) -> str:
        return repr(Seasonal(self.period, harmonics=self.harmonics, var=self.var, name=self.name))


def _first_of_each_pair(states: int) -> np.ndarray:
    """Return the design 1, 0, 1, 0, ..., which adds up the harmonics."""
    return np.resize([1.0, 0.0], states)
