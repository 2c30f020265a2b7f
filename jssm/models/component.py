"""Components, and the sums that `+` makes of them."""

import abc
import collections
import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jssm.kalman import checks
from jssm.kalman.system import Initial, System
from jssm.models import reduced
from jssm.models.constraints import Constraint
from jssm.models.model import Model, Parameter, Params
from jssm.models.reduced import ReducedForm, Shock, UnitRoots


class Block(NamedTuple):
    """A component's share of a system. Its diffuse states come first; the rest are stationary."""

    transition: Any
    design: Any  # (states,)
    selection: Any
    state_cov: Any
    obs_var: Any = 0.0


class Additive(Model):
    """A model made of independent components whose outputs add up."""

    @property
    @abc.abstractmethod
    def components(self) -> tuple["Component", ...]:
        """The components, in the order of their states."""

    def __add__(self, other: "Additive") -> "Additive":
        if not isinstance(other, Additive):
            if isinstance(other, type) and issubclass(other, Component):
                raise TypeError(f"Add a component, not its class: write {other.__name__}().")
            return NotImplemented
        return Sum(self.components + other.components)

    def _parameters(self) -> dict[str, Parameter]:
        return {
            f"{part.name}.{key}": Parameter(constraint, getattr(part, key))
            for part in self.components
            for key, constraint in part._constraints().items()
        }

    def _system(self, params: Params) -> System:
        blocks = [part._block(part._own(params)) for part in self.components]
        dtype = next(iter(params.values())).dtype
        diffuse = np.concatenate(
            [np.arange(part._size) < part._diffuse_size for part in self.components]
        )
        if len(diffuse) == 0:  # Noise alone. The kernels need a state, so it gets an idle one.
            blocks.append(Block(np.zeros((1, 1)), np.zeros(1), np.zeros((1, 1)), np.zeros((1, 1))))
            diffuse = np.zeros(1, bool)

        def joined(field: str) -> Array:
            return block_diag(*(jnp.asarray(getattr(block, field), dtype) for block in blocks))

        return System(
            transition=joined("transition"),
            design=jnp.concatenate([jnp.asarray(block.design, dtype) for block in blocks])[None],
            selection=joined("selection"),
            state_cov=joined("state_cov"),
            obs_cov=jnp.full((1, 1), sum(block.obs_var for block in blocks), dtype),
            initial=Initial(diffuse=diffuse, stationary=None if diffuse.all() else ~diffuse),
        )

    def _guesses(self, y: Array, scale: Array) -> list[Params]:
        guesses = {part.name: part._guess(y, scale) for part in self.components}
        return [
            {
                f"{name}.{key}": jnp.asarray(value, y.dtype)
                for name, own in guesses.items()
                for key, value in own[index % len(own)].items()
            }
            for index in range(max(map(len, guesses.values())))
        ]

    @property
    def _states(self) -> int:
        return sum(part._size for part in self.components)

    @property
    def _diffuse_states(self) -> int:
        return sum(part._diffuse_size for part in self.components)

    @property
    def _absorbs_level(self) -> bool:
        return any(part._has_level for part in self.components)

    @functools.cached_property
    def _reduced_form(self) -> ReducedForm | None:
        roots = [part._unit_roots() for part in self.components]
        known = [part for part in roots if part is not None]
        if len(known) < len(roots):
            return None
        return reduced.reduce(
            known, lambda params: [part._shocks(part._own(params)) for part in self.components]
        )


@dataclasses.dataclass(frozen=True, repr=False)
class Sum(Additive):
    """Two or more components."""

    parts: tuple["Component", ...]

    def __post_init__(self) -> None:
        for name, count in collections.Counter(part.name for part in self.parts).items():
            if count > 1:
                raise ValueError(
                    f"{count} components are named {name!r}. Tell them apart with name=, "
                    "as in Seasonal(7, name='weekly')."
                )
        checks.state_count(self._states)

    @property
    def components(self) -> tuple["Component", ...]:
        return self.parts

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


class Component(Additive):
    """One term of a sum: a frozen dataclass with a `name`, and a field for each parameter.

    Such a field holds None, or the value at which the parameter is fixed.
    """

    name: str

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

    @property
    def components(self) -> tuple["Component", ...]:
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
    def _block(self, params: Params) -> Block:
        """Return the matrices, given the component's own parameters."""

    @abc.abstractmethod
    def _guess(self, y: Array, scale: Array) -> list[Params]:
        """Return start values. Start i of a sum takes entry i of each list, cyclically."""

    @property
    @abc.abstractmethod
    def _size(self) -> int:
        """The number of states."""

    @property
    def _diffuse_size(self) -> int:
        """How many of the states are diffuse."""
        return self._size

    @property
    def _has_level(self) -> bool:
        """Whether a diffuse state can take up any constant in the data."""
        return False

    def _unit_roots(self) -> UnitRoots | None:
        """Describe the diffuse states, if they are constant. None rules out the tuned path."""
        return None

    def _shocks(self, params: Params) -> list[Shock]:
        """Return the noises in the component once it is differenced by its unit roots.

        This default suits a block of diffuse states with constant matrices and diagonal Q.
        """
        roots, block = self._unit_roots(), self._block(params)
        assert roots is not None
        responses = reduced.observability(roots.transition, roots.design, self._size)
        return [
            Shock(block.state_cov[i, i], np.convolve(roots.polynomial, response)[: self._size])
            for i, response in enumerate((responses @ block.selection).T)
        ]
