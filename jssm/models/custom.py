"""A user's own model: named parameters, and a function from them to a `System`."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.kalman import checks
from jssm.kalman.system import System, check_sizes, varying
from jssm.models.constraints import Squashed
from jssm.models.inputs import Inputs, Units, column_names
from jssm.models.model import ByValue, Parameter, Params
from jssm.models.starts import latin_hypercube, spread_factor
from jssm.models.stepwise import is_stepwise


@dataclasses.dataclass(frozen=True)
class Param:
    """A parameter of a `Custom` model: a number or an array, with optional bounds.

    `start` is where the search begins. It also sets the size of the search's steps, so it should
    be of the right order of magnitude. A single bound can be reached; two are only approached.
    """

    start: Any
    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        start = np.asarray(checks.real_array("start", self.start), float)
        if not ((self.lower < start) & (start < self.upper)).all():
            raise ValueError(
                f"start must lie strictly between {self.lower} and {self.upper}, got {start}."
            )
        object.__setattr__(self, "start", _nested_tuple(start.tolist()))


def _nested_tuple(value: Any) -> Any:
    return tuple(map(_nested_tuple, value)) if isinstance(value, list) else value


class _Bounded(Squashed):
    """The values of a `Param`. Free numbers of 1 give its start."""

    def __init__(self, param: Param) -> None:
        self.start, self.lower, self.upper = np.array(param.start), param.lower, param.upper
        self.shape = self.start.shape
        self.bounds = [bound for bound in (self.lower, self.upper) if math.isfinite(bound)]
        self.step = np.where(self.start == 0, 1, np.abs(self.start))
        if len(self.bounds) == 2:
            self.shift = np.log((self.start - self.lower) / (self.upper - self.start)) - 1

    def constrain(self, free: Array, units: Units) -> Array:
        return self.value(free)

    def value(self, free: Array) -> Array:
        """Return what free numbers stand for, which is the same in any units."""
        x = free.reshape(self.shape)
        if len(self.bounds) == 2:
            value = self.lower + (self.upper - self.lower) * jax.nn.sigmoid(x + self.shift)
        elif self.bounds:
            value = self.bounds[0] + (self.start - self.bounds[0]) * x**2
        else:
            value = self.start + self.step * (x - 1)
        return value.astype(free.dtype)

    def unconstrain(self, value: Array, units: Units) -> Array:
        if len(self.bounds) == 2:
            x = jnp.log((value - self.lower) / (self.upper - value)) - self.shift
        elif self.bounds:
            x = jnp.sqrt((value - self.bounds[0]) / (self.start - self.bounds[0]))
        else:
            x = (value - self.start) / self.step + 1
        return x.ravel().astype(value.dtype)

    def scattered(self, shares: np.ndarray) -> np.ndarray:
        """Map (0, 1) to free numbers around the start."""
        if self.bounds:
            return 4 * shares - 1 if len(self.bounds) == 2 else spread_factor(shares)
        # Around zero, since a search rarely changes the sign of a loading, and within half a
        # step of it, since a larger coefficient might make the system explode.
        return shares + 0.5 - np.sign(self.start).ravel()

    def margin(self, free: Array) -> Array:
        if len(self.bounds) == 2:
            return super().margin(free + self.shift.ravel())
        return jnp.abs(free) if self.bounds else jnp.full_like(free, jnp.inf)

    def log_prior(self, value: Array) -> Array:
        """Flat between two bounds, log-normal beside one, and else normal, all wide."""
        if len(self.bounds) == 2:
            return super().log_prior(value)
        if not self.bounds:
            return -(((value - self.start) / (10 * self.step)) ** 2) / 2
        log = jnp.log((value - self.bounds[0]) / (self.start - self.bounds[0]))
        return -((log / 5) ** 2) / 2 - log

    def fault(self, value: np.ndarray) -> str | None:
        inside = ((self.lower <= value) & (value <= self.upper)).all()
        return None if inside else f"must lie between {self.lower} and {self.upper}"


class Custom(ByValue):
    """A model given by a function.

    Args:
        build: a function in JAX from a dict of parameters to a `System`. If `exog` names
            regressors, it takes a dict of those, each `(time,)`, as its second argument. A step
            may depend on other steps' regressors, at the price of a compilation for each length.
            Arrays of its own that vary in time must cover the data and any forecast.
        params: a `Param` for each parameter that is estimated, or the value of a fixed one.
        exog: the names of the regressors.
    """

    _build: Callable[..., System]
    _specs: dict[str, tuple[Param, bool]]
    _exog: tuple[str, ...]
    _sizes: dict[str, int]
    _own_length: int | None

    def __init__(
        self, build: Callable[..., System], params: Mapping[str, Any], *, exog: Sequence[str] = ()
    ) -> None:
        if not isinstance(params, Mapping) or not callable(build):
            raise TypeError(
                "Custom takes a function, then a dict such as {'q': Param(1.0, lower=0)}."
            )
        specs = {
            name: (value, False) if isinstance(value, Param) else (Param(value), True)
            for name, value in params.items()
        }
        self.__dict__.update(_build=build, _specs=specs, _exog=column_names("exog", exog))
        starts = {name: jnp.asarray(param.start, float) for name, (param, _) in specs.items()}
        # One step of regressors tells the arrays that follow them from the function's own.
        example = self._call(starts, dict.fromkeys(self._exog, jnp.ones(1)))
        own = {len(x) for x in varying(example).values()} - ({1} if self._exog else set())
        diffuse = True if example.initial is None else example.initial.diffuse
        sizes = check_sizes(example)
        count = 0 if diffuse is None else int(np.broadcast_to(diffuse, sizes["states"]).sum())
        self.__dict__.update(_sizes=sizes | {"diffuse": count}, _own_length=min(own, default=None))

    def _call(self, params: Params, exog: dict[str, Array]) -> System:
        system = self._build(params, exog) if self._exog else self._build(params)
        if not isinstance(system, System):
            raise TypeError(f"build must return a jssm.System, got a {type(system).__name__}.")
        return system

    def _key(self) -> Any:
        return self._build, tuple(self._specs.items()), self._exog

    def __repr__(self) -> str:
        return f"Custom({getattr(self._build, '__name__', 'function')}, {list(self._specs)})"

    @property
    def _states(self) -> int:
        return self._sizes["states"]

    @property
    def _outputs(self) -> int:
        return self._sizes["outputs"]

    @property
    def _diffuse_states(self) -> int:
        return self._sizes["diffuse"]

    @property
    def _exog_names(self) -> tuple[str, ...]:
        return self._exog

    @property
    def _longest(self) -> int | None:
        return self._own_length

    @functools.cached_property
    def _reads_history(self) -> bool:
        def build(exog: dict[str, Array]) -> System:
            # Off the start, where a coefficient of zero would hide its regressor.
            bounds = {name: _Bounded(param) for name, (param, _) in self._specs.items()}
            return self._call({n: b.value(jnp.full(b.size, 1.1)) for n, b in bounds.items()}, exog)

        with jax.core.eval_context():  # This may be asked for while a program is traced.
            return bool(self._exog) and not is_stepwise(build, self._exog)

    @property
    def _chain_starts(self) -> int:
        return 1

    def _parameters(self) -> dict[str, Parameter]:
        return {
            name: Parameter(_Bounded(param), np.array(param.start) if fixed else None)
            for name, (param, fixed) in self._specs.items()
        }

    def _system(self, params: Params, inputs: Inputs) -> System:
        system = self._call(params, inputs.exog)
        if inputs.time is None:
            return system
        arrays = varying(system)
        if self._exog and not self._reads_history:  # Only its own arrays begin at the first step.
            one_step = self._call(params, {name: x[:1] for name, x in inputs.exog.items()})
            arrays = {name: x for name, x in varying(one_step).items() if len(x) > 1}
        index = inputs.time.astype(int) - 1
        # Past their end lie only steps of padding, which must be finite.
        windows: dict[str, Any] = {
            name: jnp.take(x, index, axis=0, mode="clip") for name, x in arrays.items()
        }
        return dataclasses.replace(system, **windows)

    def _guesses(self, y: Array, inputs: Inputs, units: Units) -> list[dict[str, Any]]:
        """Start where the user says, then at points scattered around there."""
        free = {name: _Bounded(param) for name, (param, fixed) in self._specs.items() if not fixed}
        size = sum(constraint.size for constraint in free.values())
        guesses: list[dict[str, Any]] = [dict.fromkeys(self._specs, 1.0)]
        for point in latin_hypercube(int(np.clip(2 * size - 4, 0, 7)), size):
            guesses.append(dict(guesses[0]))
            for name, constraint in free.items():
                shares, point = np.split(point, [constraint.size])
                guesses[-1][name] = constraint.scattered(shares)
        return guesses
