"""A user's own model: named parameters, and a function from them to a `System`."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputError, InputTypeError
from jssm.kalman import linearisation, users_code
from jssm.kalman.constants import with_zeros
from jssm.kalman.engine import FilterState, Observed
from jssm.kalman.laplace import GaussianForm, Mode
from jssm.kalman.nonlinear import NonlinearSystem
from jssm.kalman.system import Initial, System, check_sizes, varying
from jssm.kalman.width import are_many, zeros_to_promise
from jssm.models.inputs import Inputs, Units, column_names
from jssm.models.model import ByValue, Model, Parameter, Params, StartValues, Traits
from jssm.models.parameters.param import Bounded, Param
from jssm.models.parameters.starts import scattered_shares
from jssm.models.user_code.fingerprint import fingerprint
from jssm.models.user_code.known_entries import known_entries
from jssm.models.user_code.stepwise import is_stepwise
from jssm.models.user_code.whole_series import at_steps, built_from_whole, check_cover
from jssm.typing import ArrayLike, PyTree

# The length at which a fingerprint is traced. In a series of one step, all lags would look alike.
_LONG_SERIES = 10_007
_SHORT_SERIES = 8  # enough steps to tell an array that varies in time
_MOST_SCATTERED_STARTS = 7
_GAP = "jssm.gap"  # the key of the gaps, where they travel beside the regressors

AnySystem = System | NonlinearSystem


def _varying(system: AnySystem) -> dict[str, Array]:
    """Return the arrays of a system that have a time axis."""
    return system.varying() if isinstance(system, NonlinearSystem) else varying(system)


def _count_diffuse(initial: Initial | None, states: int) -> int:
    if initial is None:
        return states
    if initial.diffuse is None:
        return 0
    return int(np.broadcast_to(initial.diffuse, states).sum())


class _Outline(NamedTuple):
    """What the system of one step, at the starting values, shows of a model."""

    traits: Traits
    # The lengths of the time-varying arrays that `build` holds itself, and does not make of `exog`.
    array_lengths: set[int]


class Custom(ByValue):
    """A model given by a function.

    Args:
        build: a function in JAX from a dict of parameters to a `System` or a `NonlinearSystem`. If
            `exog` names regressors, it takes a dict of those, each `(time,)`, as its second
            argument. A step may depend on other steps' regressors, at the price of a trace for
            each length. Arrays of its own that vary in time must cover the data and any forecast.
        params: a `Param` for each parameter that is estimated, or the value of a fixed one.
        exog: the names of the regressors.
        method: the filter of a `NonlinearSystem`: "extended" or "unscented".
        continuous_time: take uneven times. `build` then gets a last argument, `(time,)`: the gap
            from each step to the next, which is 1 on even steps. `discretise` makes T and Q of it.

    Example:
        >>> def build(p):
        ...     return jssm.System(
        ...         transition=[[p["phi"]]], design=[[1]], state_cov=[[p["q"]]], obs_cov=[[p["h"]]]
        ...     )
        >>> params = {"phi": jssm.Param(0.5, -1, 1), "q": jssm.Param(1.0, lower=0), "h": 0.1}
        >>> jssm.Custom(build, params).param_names
        ('phi', 'q')
    """

    method: str
    continuous_time: bool = False
    _build: Callable[..., AnySystem]
    _specs: dict[str, tuple[Param, bool]]  # each parameter, and whether it is fixed at its start
    _exog: tuple[str, ...]
    _traits: Traits
    _fingerprint: str | None  # None if `build` cannot be traced

    def __init__(
        self,
        build: Callable[..., System | NonlinearSystem],
        params: Mapping[str, Param | ArrayLike],
        *,
        exog: Sequence[str] = (),
        method: str = "extended",
        continuous_time: bool = False,
    ) -> None:
        if not isinstance(params, Mapping) or not callable(build):
            raise InputTypeError(
                "Custom takes a function, then a dict such as {'q': Param(1.0, lower=0)}."
            )
        specs = {
            name: (value, False) if isinstance(value, Param) else (Param(value), True)
            for name, value in params.items()
        }
        self._set_attributes(
            _build=build,
            _specs=specs,
            _exog=column_names("exog", exog),
            method=checks.choice("method", method, linearisation.METHODS),
            continuous_time=bool(continuous_time),
        )
        with jax.transfer_guard("allow"):  # Only the model's own constants go to the device.
            self._set_attributes(_traits=self._find_traits())
            self._set_attributes(_fingerprint=self._find_fingerprint())

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set_attributes(**state)
        if "_fingerprint" not in state:  # an older pickle
            with jax.transfer_guard("allow"):
                self._set_attributes(_fingerprint=self._find_fingerprint())

    @property
    def _columns(self) -> tuple[str, ...]:
        """The names of all that `build` reads at each step."""
        return (*self._exog, _GAP) if self.continuous_time else self._exog

    def _columns_of(self, inputs: Inputs) -> dict[str, Array]:
        if not self.continuous_time:
            return inputs.exog
        if inputs.time is None:
            raise InputError(f"{self!r} needs the gaps between its steps: pass times= or steps=.")
        return inputs.exog | {
            _GAP: jnp.ones_like(inputs.time) if inputs.gap is None else inputs.gap
        }

    def _find_traits(self) -> Traits:
        traits, array_lengths = self._outline_of_one_step()
        reads_history = bool(self._columns) and not is_stepwise(
            self._system_and_functions, self._argument_shapes
        )
        if reads_history:
            # Padding for a lag also makes an array of several steps from one, but sets no limit.
            array_lengths = {steps for steps in array_lengths if not self._covers(steps + 1)}
        max_steps = min(array_lengths, default=None)
        return traits._replace(max_steps=max_steps, reads_history=reads_history)

    def _find_fingerprint(self) -> str | None:
        """Return a digest of what `build` computes now, with whatever outside values it reads."""
        for steps in (self.traits.max_steps or _LONG_SERIES, 1):
            # Its own arrays may not fit that length. A real mistake shows when the model is used.
            with contextlib.suppress(Exception), jax.enable_x64(True):
                # JAX would reuse its trace of a function that it has met, so this is a new one.
                trace = jax.make_jaxpr(lambda *arguments: self._system_and_functions(*arguments))
                return fingerprint(trace(*self._argument_shapes(steps)))
        return None

    def _outline_of_one_step(self) -> _Outline:
        """Call `build` at the starting values, with one step of each regressor.

        The regressors are traced if that works, since a made-up value may lie outside their domain.
        """
        ones = dict.fromkeys(self._columns, jnp.ones(1))
        outlines = []  # A traced function can return only arrays, so it leaves its result here.

        def record(exog: dict[str, Array]) -> None:
            with jax.ensure_compile_time_eval():
                outlines.append(self._outline(self._call(self._starting_values(), exog)))

        if self._columns:
            # `build` may need real values. If it has a mistake, the call below raises that again.
            with contextlib.suppress(Exception):
                jax.eval_shape(record, ones)
        if outlines:
            return outlines[0]
        return self._outline(self._call(self._starting_values(), ones))

    def _outline(self, system: AnySystem) -> _Outline:
        sizes = system.sizes() if isinstance(system, NonlinearSystem) else check_sizes(system)
        traits = Traits(
            states=sizes["states"],
            outputs=sizes["outputs"],
            diffuse_states=_count_diffuse(system.initial, sizes["states"]),
            regressors=self._exog,
            sampler_starts=1,
            is_nonlinear=isinstance(system, NonlinearSystem),
        )
        array_lengths = {len(array) for array in _varying(system).values()}
        if self._columns:
            array_lengths.discard(1)  # Those arrays follow the one step of the regressors.
        return _Outline(traits, array_lengths)

    def _starting_values(self) -> Params:
        return {name: jnp.asarray(param.start, float) for name, (param, _) in self._specs.items()}

    def _argument_shapes(self, steps: int) -> tuple[PyTree, PyTree]:
        """Return arguments with which to trace `build` for a series of some length."""
        column = jax.ShapeDtypeStruct((steps,), jnp.result_type(float))
        return self._starting_values(), dict.fromkeys(self._columns, column)

    def _system_and_functions(self, params: Params, exog: dict[str, Array]) -> PyTree:
        """Return the system, and the values of any functions in it, which may hold regressors."""
        system = self._call(params, exog)
        if not isinstance(system, NonlinearSystem):
            return system
        return system, system.values_of_functions()

    def _covers(self, steps: int) -> bool:
        """Tell whether `build` can make a system for a series of that length."""
        try:
            system = jax.eval_shape(self._call, *self._argument_shapes(steps))
        except (TypeError, ValueError):  # The regressors do not fit an array of its own.
            return False
        return all(len(x) >= steps for x in _varying(system).values())

    def _call(self, params: Params, exog: dict[str, Array]) -> Any:
        """Call the user's function. It gives a `NonlinearSystem` if `traits.is_nonlinear`."""
        arguments: list[PyTree] = [params]
        if self._exog:
            arguments.append({name: x for name, x in exog.items() if name != _GAP})
        if self.continuous_time:
            arguments.append(exog[_GAP])
        with users_code.marked():
            system = self._build(*arguments)
        if not isinstance(system, System | NonlinearSystem):
            raise InputTypeError(
                f"build must return a jssm.System or NonlinearSystem, got a "
                f"{type(system).__name__}."
            )
        return system

    def _key(self) -> Hashable:
        specs = tuple(self._specs.items())
        return self._build, specs, self._columns, self.method, self._fingerprint

    def __repr__(self) -> str:
        return f"Custom({getattr(self._build, '__name__', 'function')}, {list(self._specs)})"

    @property
    def traits(self) -> Traits:
        return self._traits

    def parameters(self) -> dict[str, Parameter]:
        return {
            name: Parameter(Bounded(param), np.array(param.start) if fixed else None)
            for name, (param, fixed) in self._specs.items()
        }

    def suited_to(self, uneven: bool, weighted: bool) -> Model:
        if uneven and not self.continuous_time:
            raise InputError(
                f"{self!r} cannot take uneven times, unless it is made with continuous_time=True."
            )
        if uneven and (self.traits.reads_history or self.traits.max_steps is not None):
            raise InputError(
                f"{self!r} reads other steps' inputs, or holds arrays that vary from step to step, "
                "so it cannot take uneven times."
            )
        return super().suited_to(False, weighted)

    def build(self, params: Params, inputs: Inputs) -> System:
        system = self._build_steps(params, inputs)
        promised: PyTree = {
            name: with_zeros(getattr(system, name), x) for name, x in self._zeros.items()
        }
        return dataclasses.replace(system, **promised) if promised else system

    @functools.cached_property
    def _zeros(self) -> dict[str, np.ndarray]:
        """The zeros of Z and H that `build` shows, if the outputs may be many."""
        if self.traits.is_nonlinear or not are_many(self.traits.outputs, loaded_states=1):
            return {}

        def design_and_noise(params: Params, exog: dict[str, Array]) -> list[Array]:
            system = self._call(params, exog)
            return [system.design, system.obs_cov]

        # `build` may not take that length. A real mistake shows when the model is used.
        with contextlib.suppress(Exception), jax.transfer_guard("allow"):
            arguments = self._argument_shapes(self.traits.max_steps or _SHORT_SERIES)
            design, obs_cov = known_entries(design_and_noise, *arguments)
            # A column that varies in time may be zero only at these first steps.
            return zeros_to_promise(design if design.ndim == 2 else design[0] * np.nan, obs_cov)
        return {}

    def _build_steps(self, params: Params, inputs: Inputs) -> System:
        columns = self._columns_of(inputs)
        if inputs.time is None:
            return self._call(params, columns)
        if self.traits.reads_history:
            return built_from_whole(lambda whole: self._steps_of(params, whole, inputs), inputs)
        system = self._call(params, columns)
        # The arrays that `build` holds itself begin at the series' first step, so the steps that
        # are wanted are picked from them. They are the ones that outlast one step of regressors.
        if self._columns:
            one_step = self._call(params, {name: x[:1] for name, x in columns.items()})
            held_arrays = {name: x for name, x in _varying(one_step).items() if len(x) > 1}
        else:
            held_arrays = _varying(system)
        return dataclasses.replace(system, **at_steps(held_arrays, inputs.time))

    def _steps_of(self, params: Params, whole: Inputs, wanted: Inputs) -> System:
        """Build the system of a whole series, and return some of its steps."""
        system, steps = self._call(params, self._columns_of(whole)), len(whole.time)
        if self.traits.max_steps is not None:
            steps = min(steps, self.traits.max_steps)
        check_cover(repr(self), _varying(system), steps)
        return dataclasses.replace(system, **at_steps(_varying(system), wanted.time))

    def bound_loglik(
        self, params: Params, y: Array | np.ndarray, inputs: Inputs, method: str
    ) -> Array:
        if self.traits.is_nonlinear and method == "standard":
            method = self.method
        return super().bound_loglik(params, y, inputs, method)

    def gaussian_form(
        self,
        params: Params,
        y: Array,
        inputs: Inputs,
        newton_steps: int = 2,
        near: Mode | None = None,
    ) -> GaussianForm:
        """Linearise a nonlinear system along the path of its filter."""
        system = self.build(params, inputs)
        if not isinstance(system, NonlinearSystem):
            return super().gaussian_form(params, y, inputs)
        # Only a likelihood asks for Newton steps, and it needs no state after the last value.
        for_likelihood = newton_steps > 0
        y = y.reshape(len(y), -1)
        steps = linearisation.run(system, y, self.method, idle_end=for_likelihood)
        return GaussianForm(linearisation.linear(steps))

    def onward(self, params: Params, y: Array, inputs: Inputs, last: FilterState) -> Observed:
        system = self.build(params, inputs)
        if not isinstance(system, NonlinearSystem):
            return super().onward(params, y, inputs, last)
        state = last.ahead()
        first = linearisation.Moments(state.mean, state.cov)
        return linearisation.linear(linearisation.run(system, y, self.method, first))

    def starts(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        """Start where the user says, then at points scattered around there."""
        free = {name: Bounded(param) for name, (param, fixed) in self._specs.items() if not fixed}
        # `Bounded` defines the free numbers so that they are 1 at the user's start.
        users_start: StartValues = dict.fromkeys(self._specs, 1.0)
        starts = [users_start]
        for shares in scattered_shares(free, _MOST_SCATTERED_STARTS):
            scattered = {name: free[name].scattered(share) for name, share in shares.items()}
            starts.append(users_start | scattered)
        return starts
