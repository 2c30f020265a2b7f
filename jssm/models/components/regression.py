"""Regressors, and interventions at known times."""

from __future__ import annotations

import dataclasses
import datetime
import math
import numbers
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputError, InputTypeError
from jssm.kalman.engine import Movable
from jssm.models.components.block import Block
from jssm.models.components.component import Component
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Params, StartValues
from jssm.models.parameters.constraints import Constraint, Variance
from jssm.models.parameters.starts import latin_hypercube, spread_factor
from jssm.models.reduced_form import NO_ROOTS, Shock, UnitRoots
from jssm.typing import SINCE, ArrayLike

# The most coefficients that get a start of their own, which bounds the cost of a fit.
_MOST_ALONE = 10
_MOST_SCATTERED_STARTS = 4


class Coefficients(Component):
    """Diffuse states that multiply known columns."""

    scales_with_variances = True

    @property
    def states(self) -> int:
        return len(self.coefficient_names)

    @property
    def is_fixed_mean(self) -> bool:
        return not self.coefficients_move and self.diffuse_states == self.states

    def own_movable(self) -> Movable:
        return Movable(rows=np.zeros(self.states, bool))

    def block(self, params: Params, inputs: Inputs) -> Block:
        eye, design = np.eye(self.states), jnp.stack(self.regressor_columns(inputs), axis=-1)
        if not params:  # The coefficients are constant.
            return Block(eye, design, np.zeros_like(eye))
        cov = jnp.diag(params["var"])
        if inputs.gap is not None:
            cov = inputs.gap[:, None, None] * cov
        return Block(eye, design, cov)

    def start_values(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        """Start with all variances small, all large, each large in turn, and then scattered.

        Peaks differ in which coefficients take up the movement.
        """
        if not self.coefficients_move:
            return [{}]
        size = self.states
        spreads = [0.1, 1.0]
        if size > 1:
            one_large = np.where(np.eye(size), 2.0, 0.1)[:_MOST_ALONE]
            scattered = spread_factor(latin_hypercube(min(size - 1, _MOST_SCATTERED_STARTS), size))
            spreads += [*one_large, *scattered]
        return [{"var": spread} for spread in spreads]

    def in_continuous_time(self) -> Component:
        return self

    def unit_roots(self) -> UnitRoots | None:
        return None if self.coefficients_move else NO_ROOTS

    def shocks(self, params: Params) -> list[Shock]:
        return []


@dataclasses.dataclass(frozen=True, repr=False, init=False)
class Regression(Coefficients):
    """The effects of the regressors that `exog` holds under `names`.

    The coefficients are diffuse states, not parameters: read them in `Fit.coefficients`. With
    `varying=True` they are random walks, and the parameter `var` holds a variance for each.

    Attributes:
        names: the regressors, given one by one. Each is an entry of `exog`, `(time,)`.
        varying: let the coefficients move.
        var: values at which to fix their variances, `(len(names),)`. It implies `varying`.
        name: the prefix of its parameters' names.

    Example:
        >>> model = jssm.Regression("price", "tax") + jssm.Noise(var=1)
        >>> model.system(exog={"price": [3, 4], "tax": [0, 1]}).design[:, 0].tolist()
        [[3.0, 0.0], [4.0, 1.0]]
        >>> jssm.Regression("price", varying=True).param_names
        ('regression.var',)
    """

    names: tuple[str, ...]
    varying: bool = False
    var: Sequence[float] | None = None
    name: str = "regression"

    def __init__(
        self,
        *names: str,
        varying: bool = False,
        var: ArrayLike | None = None,
        name: str = "regression",
    ) -> None:
        if not names or not all(isinstance(one, str) for one in names):
            raise InputTypeError(
                f"Regression takes names, as in Regression('price', 'tax'); got {names}."
            )
        if len(set(names)) < len(names):
            raise InputError(f"Regression names a regressor twice: {names}.")
        self.__dict__.update(
            names=names, varying=bool(varying) or var is not None, var=var, name=name
        )
        self.__post_init__()

    def __repr__(self) -> str:
        """Show the names one by one, as they are given, and not as a tuple."""
        return super().__repr__().replace(repr(self.names), ", ".join(map(repr, self.names)), 1)

    @property
    def regressor_names(self) -> tuple[str, ...]:
        return self.names

    @property
    def linear_regressors(self) -> tuple[str, ...]:
        return self.names

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        return self.names

    @property
    def coefficients_move(self) -> bool:
        return self.varying and (self.var is None or any(self.var))

    def constraints(self) -> dict[str, Constraint]:
        def unit(units: Units) -> Array:
            sizes = jnp.stack([units.exog[name] for name in self.names])
            return 0.3 * units.scale / jnp.sqrt(units.gap) / sizes

        return {"var": Variance(unit, (self.states,))} if self.varying else {}

    def regressor_columns(self, inputs: Inputs) -> list[Array]:
        return [inputs.exog[name] for name in self.names]

    def with_indicators(self, indicators: Mapping[str, Sequence[str]]) -> Regression:
        """Each indicator gets the variance, if one is fixed, of the regressor that it replaces."""
        groups = [indicators.get(name, [name]) for name in self.names]
        names = [name for group in groups for name in group]
        var = None if self.var is None else np.repeat(self.var, [len(group) for group in groups])
        return Regression(*names, varying=self.varying, var=var, name=self.name)

    def without_noise(self) -> Component:
        return Regression(*self.names, name=self.name)


@dataclasses.dataclass(frozen=True, repr=False)
class Intervention(Coefficients):
    """A change at a known time, whose size is `Fit.coefficients[name]`.

    Attributes:
        at: a step, counted from 1; or, with `times=`, a time. For a table it may be a date, such
            as "2020-03-01", which stands for each series' first step from then on.
        kind: a "step" moves the level from `at` on; a "pulse" moves only the value at `at`; a
            "slope" adds its size times the time since `at`.
        name: the name of its coefficient, which is a diffuse state. It has no parameter.

    Example:
        >>> jssm.Intervention(3).system(steps=5).design.ravel().tolist()
        [0.0, 0.0, 1.0, 1.0, 1.0]
        >>> jssm.Intervention(3, "slope").system(steps=5).design.ravel().tolist()
        [0.0, 0.0, 0.0, 1.0, 2.0]
    """

    at: float | str
    kind: str = "step"
    _: dataclasses.KW_ONLY
    name: str = "intervention"

    def __post_init__(self) -> None:
        if isinstance(self.at, numbers.Real) and abs(self.at) < math.inf:
            self._set("at", int(self.at) if self.at % 1 == 0 else float(self.at))
        else:
            self._set("at", _date(self.at))
        checks.choice("kind", self.kind, ("step", "pulse", "slope"))
        super().__post_init__()

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def regressor_names(self) -> tuple[str, ...]:
        return (SINCE + self.at,) if isinstance(self.at, str) else ()

    @property
    def event_step(self) -> float | None:
        return None if isinstance(self.at, str) else self.at

    def regressor_columns(self, inputs: Inputs) -> list[Array]:
        if inputs.time is None:
            raise InputError(f"{self!r} needs the length of the series: pass steps=.")
        if isinstance(self.at, str):  # A table's dates supply the steps since that date.
            since = inputs.exog[SINCE + self.at]
        else:
            since = inputs.time - float(self.at)
        shapes = {"step": since >= 0, "pulse": since == 0, "slope": jnp.maximum(since, 0)}
        return [shapes[self.kind].astype(since.dtype)]


def moment_of(value: object) -> datetime.datetime | None:
    """Return a date or a time that is written in ISO's form, or None if it is not."""
    text = str(value).strip()
    if len(text) == len("2020-03"):  # A month stands for its first day.
        text += "-01"
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        return None


def _date(value: object) -> str:
    """Return a date, or a time of day with it, in ISO's form."""
    if (moment := moment_of(value)) is None:
        raise InputError(f"at must be a finite number or a date like '2020-03-01', got {value!r}.")
    return moment.isoformat().removesuffix("T00:00:00")
