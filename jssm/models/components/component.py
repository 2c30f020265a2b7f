"""Components, and the sums that `+` makes of them."""

from __future__ import annotations

import abc
import collections
import copy
import dataclasses
import functools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputError, InputTypeError
from jssm.kalman.engine import Movable
from jssm.kalman.likelihood import linear_loglik
from jssm.kalman.linalg import diagonal
from jssm.kalman.system import System
from jssm.models import reduced_form
from jssm.models.components import users_block
from jssm.models.components.block import Block, RealPole, dtype_of, join
from jssm.models.components.centring import Centring, Mean
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Model, Parameter, Params, Signal, StartValues, Traits
from jssm.models.reduced_form import ReducedForm, Shock, UnitRoots
from jssm.models.term import Term


class Additive(Model):
    """A model made of independent components whose outputs add up."""

    @property
    def traits(self) -> Traits:
        parts = self.components
        regressors = [name for part in parts for name in part.regressor_names]
        return Traits(
            states=sum(part.states for part in parts),
            diffuse_states=sum(part.diffuse_states for part in parts),
            regressors=tuple(dict.fromkeys(regressors)),  # each once, in order
            absorbs_level=any(part.has_level for part in parts),
            has_mean=any("mean" in part.constraints() for part in parts),
            reads_history=any(map(users_block.reads_history, parts)),
        )

    def __add__(self, other: Additive) -> Additive:
        if not isinstance(other, Additive):
            if isinstance(other, type) and issubclass(other, Component):
                raise InputTypeError(f"Add a component, not its class: write {other.__name__}().")
            return NotImplemented
        return Sum(self.components + other.components)

    def parameters(self) -> dict[str, Parameter]:
        parameters: dict[str, Parameter] = {}
        for part in self.components:
            parameters |= part.qualified(part.own_parameters())
        if self.centring is not None:
            parameters |= self.centring.parameters()
        return parameters

    @property
    def centring(self) -> Centring | None:
        return _centring(self)

    @property
    def noise_can_vanish(self) -> bool:
        all_scale = all(part.scales_with_variances for part in self.components)
        return all_scale and super().noise_can_vanish

    def _blocks(self, params: Params, inputs: Inputs) -> list[Block]:
        by_name = _params_by_component(self, params)
        return [users_block.build(part, by_name[part.name], inputs) for part in self.components]

    def build(self, params: Params, inputs: Inputs) -> System:
        diffuse = [part.diffuse_states for part in self.components]
        system = join(self._blocks(params, inputs), diffuse, dtype_of(params, inputs))
        return system if self.centring is None else self.centring.applied(system, params)

    def movable(self, inputs: Inputs) -> Movable:
        parts = self.components
        if inputs.gap is not None or self.centring is not None or self.traits.states == 0:
            return Movable()
        own = [Movable() if users_block.is_users(part) else part.own_movable() for part in parts]

        def joined(field: str) -> np.ndarray:
            flags = [getattr(movable, field) for movable in own]
            pairs = zip(parts, flags, strict=True)
            return np.concatenate([np.ones(p.states, bool) if x is None else x for p, x in pairs])

        return Movable(joined("rows"), joined("columns"), joined("noisy"))

    def bound_loglik(
        self, params: Params, y: Array | np.ndarray, inputs: Inputs, method: str
    ) -> Array:
        return linear_loglik(self.build(params, inputs), y, method, self.movable(inputs))

    def signals(self, params: Params, inputs: Inputs) -> dict[str, Signal]:
        all_states = max(self.traits.states, 1)  # `join` gives noise alone an idle state.
        first_state = first_states(self)
        signals = {}
        for part, block in zip(self.components, self._blocks(params, inputs), strict=True):
            placement = np.eye(part.states, all_states, k=first_state[part.name])
            design = jnp.asarray(block.design) @ placement
            if self.centring is not None and part == self.centring.owner:
                design += self.centring.design(params)
            intercept, obs_var = jnp.asarray(block.obs_intercept), jnp.asarray(block.obs_var)
            signals[part.name] = Signal(
                design[..., None, :], intercept[..., None], obs_var[..., None, None]
            )
        return signals

    def starts(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        """Join the components' first starts, then their second ones, until all have been used."""
        offered = [part.start_values(y, inputs, units) for part in self.components]
        starts = []
        for index in range(max(map(len, offered))):
            start: StartValues = {}
            for part, choices in zip(self.components, offered, strict=True):
                start |= part.qualified(choices[index % len(choices)])
            starts.append(start)
        return starts

    def with_components(self, components: tuple[Component, ...]) -> Additive:
        return Sum(components)

    def suited_to(self, uneven: bool, weighted: bool) -> Additive:
        if weighted and not any(part.is_noise for part in self.components):
            raise InputError("relative_var scales the observation noise: add Noise() to the model.")
        if uneven and self.traits.reads_history:
            raise InputError(f"{self!r} reads other steps' inputs, so it cannot take uneven times.")
        parts = tuple(
            part.in_continuous_time() if uneven else part.in_discrete_time()
            for part in self.components
        )
        return self if parts == self.components else Sum(parts)

    def with_free(self, names: Collection[str]) -> Additive:
        # The fields of copies are set directly, since a user's class may have its own `__init__`.
        parts = tuple(map(copy.copy, self.components))
        for part in parts:
            for key in part.constraints():
                if f"{part.name}.{key}" in names:
                    object.__setattr__(part, key, None)
        return self if parts == self.components else Sum(parts)

    def separate_variances(self, uneven: bool) -> list[str]:
        noises = [part for part in self.components if part.is_noise]
        names = []
        for part in self.components:
            if not part.scales_with_variances:
                continue
            if part.is_noise and len(noises) > 1:  # The states reveal only the sum of these.
                continue
            variances = {
                key: constraint
                for key, (constraint, _) in part.own_parameters().items()
                if constraint.is_variance
            }
            # Over an uneven gap a component's noises mix: that of a slope reaches the level too.
            if uneven and len([key for key in variances if getattr(part, key) != 0]) > 1:
                continue
            scalars = [key for key, constraint in variances.items() if constraint.shape == ()]
            names += [f"{part.name}.{key}" for key in scalars]
        return names

    @property
    def reduced_form(self) -> ReducedForm | None:
        return _reduced_form(self)


@functools.lru_cache(maxsize=256)
def _centring(model: Additive) -> Centring | None:
    return Centring.of(model.components)


def _params_by_component(model: Additive, params: Params) -> dict[str, Params]:
    """Return each component's share of the parameters, by the component's name."""
    if model.centring is not None:
        params = model.centring.at_centre(params)
    return {part.name: part.own_params(params) for part in model.components}


@functools.lru_cache(maxsize=256)
def _reduced_form(model: Additive) -> ReducedForm | None:
    parts = model.components
    if any(map(users_block.is_users, parts)):
        return None  # A user's class may inherit unit roots that its block does not have.
    if all(part.coefficient_names for part in parts):
        return None  # Regressors alone have no noise.
    roots = []
    for part in parts:
        if (unit_roots := part.unit_roots()) is None:
            return None
        roots.append(unit_roots)

    def shocks(params: Params) -> list[list[Shock]]:
        by_name = _params_by_component(model, params)
        return [part.shocks(by_name[part.name]) for part in parts]

    def regressors(inputs: Inputs) -> list[Array]:
        return [column for part in parts for column in part.regressor_columns(inputs)]

    return reduced_form.of_sum(roots, shocks, regressors)


def first_states(model: Model) -> dict[str, int]:
    """Return the index of each component's first state, by the component's name."""
    first_state, count = {}, 0
    for part in model.components:
        first_state[part.name] = count
        count += part.states
    return first_state


def _refuse_repeats(kind: str, names: Iterable[str]) -> None:
    for name, count in collections.Counter(names).items():
        if count > 1:
            raise InputError(
                f"{count} {kind} are named {name!r}. Tell components apart with name=, as "
                "in Seasonal(7, name='weekly'), and give each regressor once."
            )


@dataclasses.dataclass(frozen=True, repr=False)
class Sum(Additive):
    """Two or more components."""

    parts: tuple[Component, ...]

    def __post_init__(self) -> None:
        _refuse_repeats("components", [part.name for part in self.parts])
        coefficients = [name for part in self.parts for name in part.coefficient_names]
        _refuse_repeats("coefficients", coefficients)
        checks.state_count(self.traits.states)

    @property
    def components(self) -> tuple[Component, ...]:
        return self.parts

    def with_indicators(self, indicators: Mapping[str, Sequence[str]]) -> Sum:
        models = [part.with_indicators(indicators) for part in self.parts]
        return Sum(tuple(part for model in models for part in model.components))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


class Component(Term, Additive):
    """One term of a sum, such as a trend or a season. Subclass it to write your own.

    A component is a frozen dataclass with a `name`. A field that is named as a parameter holds
    None, or the value at which that parameter is fixed. Three members describe it:

    - `states`: how many states it has.
    - `constraints()`: a `Variance` or a `Param` for each parameter.
    - `block(params, inputs)`: its matrices, as a `Block`.

    All others have defaults. The usual ones to replace are `diffuse_states`, `has_level` and
    `regressor_names`.

    Example:
        >>> import dataclasses
        >>> @dataclasses.dataclass(frozen=True)
        ... class Alternation(jssm.Component):
        ...     var: float | None = None
        ...     name: str = "alternation"
        ...     states = 1
        ...
        ...     def constraints(self):
        ...         return {"var": jssm.Variance()}
        ...
        ...     def block(self, params, inputs):
        ...         return jssm.Block(transition=[[-1]], design=[1], state_cov=[[params["var"]]])
        >>> (Alternation() + jssm.Noise()).param_names
        ('alternation.var', 'noise.var')
    """

    is_noise: ClassVar[bool] = False  # whether it is white noise in the observations
    is_cycle: ClassVar[bool] = False  # whether its two states have an amplitude and a phase
    # Whether each covariance in its block is linear in its variances. Searches are then faster.
    scales_with_variances: ClassVar[bool] = False

    def __post_init__(self) -> None:
        checks.state_count(checks.whole_number("states", self.states, 0))
        if not 0 <= self.diffuse_states <= self.states:
            raise InputError(
                f"{self.name}'s diffuse_states must lie between 0 and its {self.states} states."
            )
        if isinstance(self.regressor_names, str):
            raise InputTypeError(
                f"{self.name}'s regressor_names must be a tuple, such as ('price',)."
            )
        super().__post_init__()
        if self.regressor_names and users_block.is_users(self):
            users_block.check(self)

    def _refuse_unused(self, *keys: str) -> None:
        """Refuse a value for a parameter that the other fields leave out, as ETS(beta=0.1) has."""
        for key in keys:
            if key not in self.constraints() and getattr(self, key) is not None:
                raise InputError(f"{self.name}.{key} is given, but {self!r} has no such term.")

    @property
    def components(self) -> tuple[Component, ...]:
        if not dataclasses.is_dataclass(self) or self.__hash__ is None:
            raise InputTypeError(
                f"Put @dataclasses.dataclass(frozen=True) on {type(self).__name__}."
            )
        return (self,)

    @property
    @abc.abstractmethod
    def states(self) -> int:
        """The number of states."""

    @abc.abstractmethod
    def block(self, params: Params, inputs: Inputs) -> Block:
        """Return the matrices, given the component's own parameters by the names of its fields.

        `inputs.exog` holds the regressors that `regressor_names` asks for, and `inputs.time` the
        steps from 1, each `(time,)`. A block that reads other steps gets the whole series.
        """

    def own_movable(self) -> Movable:
        """Return the entries of its block on even steps that any parameter or input can move."""
        return Movable()

    def start_values(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        """Return some starts for a search, each with free numbers by the names of the fields.

        The i-th start of a sum joins the i-th start of each component, and a shorter list repeats.
        """
        usual = {key: p.constraint.starts for key, p in self.own_parameters().items()}
        first: StartValues = {key: values[0] for key, values in usual.items()}
        last: StartValues = {key: values[-1] for key, values in usual.items()}
        return [first, last]

    @property
    def diffuse_states(self) -> int:
        """How many of the states are diffuse. They come first."""
        return self.states

    @property
    def has_level(self) -> bool:
        """Whether a diffuse state can take up any constant in the data."""
        return False

    @property
    def own_mean(self) -> Mean | None:
        """How its parameter `mean` acts, if it has one. `Centring` needs to know."""
        return None

    @property
    def regressor_names(self) -> tuple[str, ...]:
        """The entries of `exog` that it reads."""
        return ()

    @property
    def linear_regressors(self) -> tuple[str, ...]:
        """Those of its regressors that it only multiplies by a coefficient.

        Such a regressor may hold categories, and `with_indicators` then gives each level its own.
        """
        return ()

    @property
    def calendar_periods(self) -> tuple[float, ...]:
        """The numbers of steps after which it repeats, which help to read a table's dates.

        By default that is its field `period`, if it has one that holds a number.
        """
        period = getattr(self, "period", None)
        return (period,) if isinstance(period, int | float) else ()

    @property
    def season_within_level(self) -> int | None:
        """The period of a season that it holds together with a level, which `explain` parts."""
        return None

    @property
    def event_step(self) -> float | None:
        """The step, counted from 1, of the one event that it describes, if it is given as one."""
        return None

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        """A name for each state, if the states are regression coefficients."""
        return ()

    @property
    def coefficients_move(self) -> bool:
        """Whether those coefficients can change in time."""
        return False

    @property
    def break_names(self) -> tuple[str, ...]:
        """Names for its first states, if a jump in them is a structural break."""
        return ()

    @property
    def follows_a_slope(self) -> bool:
        """Whether it can follow a lasting slope in the data, with no state that is that slope."""
        return False

    @property
    def is_stationary(self) -> bool:
        """Whether on uneven times its states have mean zero, and `initial_cov` at all times."""
        return False

    def real_pole(self, params: Params) -> RealPole | None:
        """Return the pole of a stationary component whose drift has only one, which is real."""
        return None

    @property
    def is_fixed_mean(self) -> bool:
        """Whether it is only a constant level, or constant effects of its `regressor_columns`."""
        return False

    def in_discrete_time(self) -> Component:
        """Return the component for even steps, or raise an error if it makes no sense on them."""
        return self

    def in_continuous_time(self) -> Component:
        """Return the component for uneven times, whose block follows `inputs.gap`."""
        raise InputError(
            f"{self!r} cannot take uneven times. These can: Level, Trend, Cycle, Oscillator, "
            "Matern, Seasonal with harmonics=, ARIMA((1, 0, 0)), Regression, Intervention, Noise, "
            "and a component of your own whose in_continuous_time() returns it."
        )

    def without_noise(self) -> Component | None:
        """Return the component with its state variances fixed at zero, if anything is left."""
        zeros = {key: 0.0 for key, p in self.own_parameters().items() if p.constraint.is_variance}
        return dataclasses.replace(self, **zeros)  # type: ignore[type-var]

    def unit_roots(self) -> UnitRoots | None:
        """Describe the diffuse states for the Schur recursion, or return None to rule it out.

        Their matrices must depend neither on time nor on a parameter that is estimated.
        """
        return None

    def regressor_columns(self, inputs: Inputs) -> list[Array]:
        """Return the columns of any fixed coefficients, which the Schur recursion carries along."""
        return []

    def shocks(self, params: Params) -> list[Shock]:
        """Return the noises in the component once it is differenced by its unit roots.

        This default suits a block of diffuse states with constant matrices and diagonal Q.
        """
        roots = self.unit_roots()
        assert roots is not None
        no_inputs = Inputs(time=None, gap=None, exog={}, relative_var=None)
        block = self.block(params, no_inputs).checked(self.name, self.states)
        variances = diagonal(jnp.asarray(block.state_cov))
        # A noise moves the output by Z T^k R after k steps. Differencing cuts that response short.
        rows = reduced_form.observability(roots.transition, roots.design, self.states)
        responses = (rows @ np.asarray(block.selection)).T
        return [
            Shock(variances[i], ma=np.convolve(roots.polynomial, response)[: self.states])
            for i, response in enumerate(responses)
        ]
