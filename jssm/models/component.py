"""Components, and the sums that `+` makes of them."""

import abc
import collections
import copy
import dataclasses
import functools
from collections.abc import Collection, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.kalman import checks
from jssm.kalman.system import System
from jssm.models import blocks, reduced
from jssm.models.blocks import Block
from jssm.models.constraints import Constraint
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Model, Parameter, Params, Signal
from jssm.models.reduced import ReducedForm, Shock, UnitRoots


class Additive(Model):
    """A model made of independent components whose outputs add up."""

    @property
    def components(self) -> tuple["Component", ...]:
        """The components, in the order of their states."""
        return self._parts

    def __add__(self, other: "Additive") -> "Additive":
        if not isinstance(other, Additive):
            if isinstance(other, type) and issubclass(other, Component):
                raise TypeError(f"Add a component, not its class: write {other.__name__}().")
            return NotImplemented
        return Sum(self._parts + other._parts)

    def _parameters(self) -> dict[str, Parameter]:
        return {
            f"{part.name}.{key}": Parameter(constraint, getattr(part, key))
            for part in self._parts
            for key, constraint in part._constraints().items()
        }

    def _blocks(self, params: Params, inputs: Inputs) -> list[Block]:
        return [part._block(part._own(params), inputs) for part in self._parts]

    def _system(self, params: Params, inputs: Inputs) -> System:
        diffuse = [part._diffuse_size for part in self._parts]
        return blocks.join(self._blocks(params, inputs), diffuse, blocks.dtype_of(params, inputs))

    def _signals(self, params: Params, inputs: Inputs) -> dict[str, Signal]:
        signals = {}
        for (part, first), block in zip(placed(self), self._blocks(params, inputs), strict=True):
            design = block.design @ np.eye(part._size, max(self._states, 1), k=first)
            intercept, obs_var = jnp.asarray(block.obs_intercept), jnp.asarray(block.obs_var)
            signals[part.name] = Signal(
                design[..., None, :], intercept[..., None], obs_var[..., None, None]
            )
        return signals

    def _guesses(self, y: Array, inputs: Inputs, units: Units) -> list[dict[str, Any]]:
        guesses = {part.name: part._guess(y, inputs, units) for part in self._parts}
        return [
            {
                f"{name}.{key}": value
                for name, own in guesses.items()
                for key, value in own[index % len(own)].items()
            }
            for index in range(max(map(len, guesses.values())))
        ]

    def _suited(self, uneven: bool, weighted: bool) -> "Additive":
        if weighted and not any(part._is_noise for part in self._parts):
            raise ValueError("relative_var scales the observation noise: add Noise() to the model.")
        parts = tuple(
            part._in_continuous_time() if uneven else part._in_discrete_time()
            for part in self._parts
        )
        return self if parts == self._parts else Sum(parts)

    def _freed(self, names: Collection[str]) -> "Additive":
        parts = tuple(map(copy.copy, self._parts))
        for part in parts:
            for key in part._constraints():
                if f"{part.name}.{key}" in names:
                    part._set(key, None)
        return self if parts == self._parts else Sum(parts)

    def _separate_variances(self, uneven: bool) -> list[str]:
        one_noise, names = sum(part._is_noise for part in self._parts) == 1, []
        for part in self._parts:
            variances = {k: c for k, c in part._constraints().items() if c.is_variance}
            # Over a gap, the noises of a trend's level and slope both reach the level.
            mixed = uneven and sum(getattr(part, key) != 0 for key in variances) > 1
            if not mixed and (one_noise or not part._is_noise):
                names += [f"{part.name}.{key}" for key, c in variances.items() if not c.shape]
        return names

    @property
    def _states(self) -> int:
        return sum(part._size for part in self._parts)

    @property
    def _exog_names(self) -> tuple[str, ...]:
        return tuple(name for part in self._parts for name in part._regressor_names)

    @property
    def _diffuse_states(self) -> int:
        return sum(part._diffuse_size for part in self._parts)

    @property
    def _absorbs_level(self) -> bool:
        return any(part._has_level for part in self._parts)

    @property
    def _has_mean(self) -> bool:
        return any("mean" in part._constraints() for part in self._parts)

    @property
    def _reduced_form(self) -> ReducedForm | None:
        return _reduce(self._parts)


@functools.lru_cache(maxsize=256)
def _reduce(parts: tuple["Component", ...]) -> ReducedForm | None:
    roots = [part._unit_roots() for part in parts]
    known = [part for part in roots if part is not None]
    if len(known) < len(roots) or all(part._coefficient_names for part in parts):
        return None
    return reduced.reduce(
        known,
        lambda params: [part._shocks(part._own(params)) for part in parts],
        lambda inputs: [x for part in parts for x in part._regressors(inputs)],
    )


def placed(model: Model) -> Iterator[tuple["Component", int]]:
    """Yield each component with the index of its first state."""
    first = 0
    for part in model._parts:
        yield part, first
        first += part._size


@dataclasses.dataclass(frozen=True, repr=False)
class Sum(Additive):
    """Two or more components."""

    parts: tuple["Component", ...]

    def __post_init__(self) -> None:
        coefficients = [name for part in self.parts for name in part._coefficient_names]
        for kind, names in (
            ("components", [p.name for p in self.parts]),
            ("coefficients", coefficients),
        ):
            for name, count in collections.Counter(names).items():
                if count > 1:
                    raise ValueError(
                        f"{count} {kind} are named {name!r}. Tell components apart with name=, as "
                        "in Seasonal(7, name='weekly'), and give each regressor once."
                    )
        checks.state_count(self._states)

    @property
    def _parts(self) -> tuple["Component", ...]:
        return self.parts

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


class Component(Additive):
    """One term of a sum: a frozen dataclass with a `name`, and a field for each parameter.

    Such a field holds None, or the value at which the parameter is fixed.
    """

    name: str
    _is_noise = False

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name or "." in self.name:
            raise ValueError(f"name must be some text without a dot, got {self.name!r}.")
        checks.state_count(self._size)
        for key, constraint in self._constraints().items():
            if (value := getattr(self, key)) is None:
                continue
            if checks.is_traced(value):
                raise TypeError(
                    f"{self.name}.{key} is traced, but a model holds constants only. "
                    "Leave it out here, and pass it in params."
                )
            value = np.asarray(constraint.check(f"{self.name}.{key}", value), float).tolist()
            self._set(key, tuple(value) if isinstance(value, list) else value)

    def _set(self, field: str, value: Any) -> None:
        object.__setattr__(self, field, value)

    def _refuse_unused(self, *keys: str) -> None:
        for key in keys:
            if key not in self._constraints() and getattr(self, key) is not None:
                raise ValueError(f"{self.name}.{key} is given, but {self!r} has no such term.")

    @property
    def _parts(self) -> tuple["Component", ...]:
        return (self,)

    def __repr__(self) -> str:
        shown = [
            ("" if field.default is dataclasses.MISSING else f"{field.name}=") + repr(value)
            for field in dataclasses.fields(self)  # type: ignore[arg-type]
            if (value := getattr(self, field.name)) != field.default
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _own(self, params: Params) -> Params:
        return {key: params[f"{self.name}.{key}"] for key in self._constraints()}

    @abc.abstractmethod
    def _constraints(self) -> dict[str, Constraint]:
        """Return the allowed values of each parameter, by the name of its field."""

    @abc.abstractmethod
    def _block(self, params: Params, inputs: Inputs) -> Block:
        """Return the matrices, given the component's own parameters."""

    @abc.abstractmethod
    def _guess(self, y: Array, inputs: Inputs, units: Units) -> list[dict[str, Any]]:
        """Return free numbers to start from. Start i of a sum takes entry i of each, cyclically."""

    @property
    @abc.abstractmethod
    def _size(self) -> int:
        """The number of states."""

    @property
    def _diffuse_size(self) -> int:
        """How many of the states are diffuse. They come first."""
        return self._size

    @property
    def _has_level(self) -> bool:
        """Whether a diffuse state can take up any constant in the data."""
        return False

    @property
    def _regressor_names(self) -> tuple[str, ...]:
        """The entries of `exog` that it reads."""
        return ()

    @property
    def _coefficient_names(self) -> tuple[str, ...]:
        """A name for each state, if the states are regression coefficients."""
        return ()

    @property
    def _moves(self) -> bool:
        """Whether those coefficients can change in time."""
        return False

    @property
    def _break_names(self) -> tuple[str, ...]:
        """Names for its first states, if a jump in them is a structural break."""
        return ()

    def _in_discrete_time(self) -> "Component":
        """Return the component, if it makes sense on even steps."""
        return self

    def _in_continuous_time(self) -> "Component":
        """Return a component whose block follows `inputs.gap`."""
        raise ValueError(
            f"{self!r} cannot take uneven times. These can: Level, an undamped Trend, Cycle, "
            "Seasonal with harmonics=, ARIMA((1, 0, 0)), Regression, Intervention and Noise."
        )

    def _without_noise(self) -> "Component | None":
        """Return the component with its state variances fixed at zero, if anything is left."""
        zeros = {key: 0.0 for key, c in self._constraints().items() if c.is_variance}
        return dataclasses.replace(self, **zeros)  # type: ignore[type-var]

    def _unit_roots(self) -> UnitRoots | None:
        """Describe the diffuse states, if they are constant. None rules out the Schur recursion."""
        return None

    def _regressors(self, inputs: Inputs) -> list[Array]:
        """Return the columns of any fixed coefficients, which the Schur recursion carries along."""
        return []

    def _shocks(self, params: Params) -> list[Shock]:
        """Return the noises in the component once it is differenced by its unit roots.

        This default suits a block of diffuse states with constant matrices and diagonal Q.
        """
        roots, block = self._unit_roots(), self._block(params, Inputs(None, None, {}, None))
        assert roots is not None
        responses = reduced.observability(roots.transition, roots.design, self._size)
        return [
            Shock(block.state_cov[i, i], np.convolve(roots.polynomial, response)[: self._size])
            for i, response in enumerate((responses @ block.selection).T)
        ]
