"""A user's own model: named parameters, and a function from them to a `System`."""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputTypeError
from jssm.kalman import linearisation, users_code
from jssm.kalman.engine import FilterState, Observed
from jssm.kalman.laplace import GaussianForm, Mode
from jssm.kalman.nonlinear import NonlinearSystem
from jssm.kalman.system import System, check_sizes, varying
from jssm.models.inputs import Inputs, Units, column_names
from jssm.models.model import ByValue, Parameter, Params, Start, Traits
from jssm.models.parameters.param import Bounded, Param
from jssm.models.parameters.starts import scattered_shares
from jssm.models.user_code.fingerprint import fingerprint
from jssm.models.user_code.stepwise import is_stepwise
from jssm.models.user_code.whole_series import at_steps, built_from_whole, check_cover
from jssm.typing import ArrayLike, PyTree

# The length at which a fingerprint is traced. In a series of one step, all lags would look alike.
_LONG_SERIES = 10_007


def _varying(system: System | NonlinearSystem) -> dict[str, Array]:
    return system.varying() if isinstance(system, NonlinearSystem) else varying(system)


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
    _build: Callable[..., Any]
    _specs: dict[str, tuple[Param, bool]]
    _exog: tuple[str, ...]
    _traits: Traits
    _fingerprint: str | None

    def __init__(
        self,
        build: Callable[..., System | NonlinearSystem],
        params: Mapping[str, Param | ArrayLike],
        *,
        exog: Sequence[str] = (),
        method: str = "extended",
    ) -> None:
        if not isinstance(params, Mapping) or not callable(build):
            raise InputTypeError(
                "Custom takes a function, then a dict such as {'q': Param(1.0, lower=0)}."
            )
        specs = {
            name: (value, False) if isinstance(value, Param) else (Param(value), True)
            for name, value in params.items()
        }
        self.__dict__.update(_build=build, _specs=specs, _exog=column_names("exog", exog))
        self.__dict__["method"] = checks.choice("method", method, linearisation.METHODS)
        traits, own = self._read_off_one_step()
        stepwise = not self._exog or is_stepwise(self._all_that_it_builds, self._argument_shapes)
        if not stepwise:  # A lag can also make an array that is longer than one step.
            own = {steps for steps in own if not self._covers(steps + 1)}
        self.__dict__["_traits"] = traits._replace(
            max_steps=min(own, default=None), reads_history=not stepwise
        )
        self.__dict__["_fingerprint"] = self._traced_fingerprint()

    def _traced_fingerprint(self) -> str | None:
        """Return a digest of what `build` computes now, with whatever outside values it reads."""
        for steps in (self.traits.max_steps or _LONG_SERIES, 1):
            # Arrays of its own may not fit that length. Real mistakes show when it is used.
            with contextlib.suppress(Exception), jax.enable_x64(True):
                # JAX reuses its trace of a function that it has met, so this is a new one.
                trace = jax.make_jaxpr(lambda params, exog: self._all_that_it_builds(params, exog))
                return fingerprint(trace(*self._argument_shapes(steps)))
        return None

    def _read_off_one_step(self) -> tuple[Traits, set[int]]:
        """Return the model's sizes, and the lengths of the arrays that do not follow regressors.

        The regressors are traced, since no values that are made up need lie in their domain.
        """
        ones, found = dict.fromkeys(self._exog, jnp.ones(1)), []

        def read(exog: dict[str, Array]) -> None:
            with jax.ensure_compile_time_eval():
                found.append(self._described(self._call(self._start(), exog)))

        if self._exog:
            with contextlib.suppress(Exception):  # It may need values. A mistake shows below.
                jax.eval_shape(read, ones)
        return found[0] if found else self._described(self._call(self._start(), ones))

    def _described(self, system: System | NonlinearSystem) -> tuple[Traits, set[int]]:
        sizes = system.sizes() if isinstance(system, NonlinearSystem) else check_sizes(system)
        diffuse = True if system.initial is None else system.initial.diffuse
        count = 0 if diffuse is None else int(np.broadcast_to(diffuse, sizes["states"]).sum())
        traits = Traits(
            states=sizes["states"],
            outputs=sizes["outputs"],
            diffuse_states=count,
            regressors=self._exog,
            sampler_starts=1,
            is_nonlinear=isinstance(system, NonlinearSystem),
        )
        return traits, {len(x) for x in _varying(system).values()} - ({1} if self._exog else set())

    def _start(self) -> Params:
        return {name: jnp.asarray(param.start, float) for name, (param, _) in self._specs.items()}

    def _argument_shapes(self, steps: int) -> tuple[PyTree, PyTree]:
        column = jax.ShapeDtypeStruct((steps,), jnp.result_type(float))
        return self._start(), dict.fromkeys(self._exog, column)

    def _all_that_it_builds(self, params: Params, exog: dict[str, Array]) -> PyTree:
        """Return the system, and the values of any functions in it, which may hold regressors."""
        system = self._call(params, exog)
        if not isinstance(system, NonlinearSystem):
            return system
        return system, system.values_of_functions()

    def _covers(self, steps: int) -> bool:
        """Tell whether regressors of that length give arrays that are all as long."""
        try:
            system = jax.eval_shape(self._call, *self._argument_shapes(steps))
        except (TypeError, ValueError):  # They do not fit an array of its own.
            return False
        return all(len(x) >= steps for x in _varying(system).values())

    def _call(self, params: Params, exog: dict[str, Array]) -> Any:
        with users_code.marked():
            system = self._build(params, exog) if self._exog else self._build(params)
        if not isinstance(system, System | NonlinearSystem):
            raise InputTypeError(
                f"build must return a jssm.System or NonlinearSystem, got a "
                f"{type(system).__name__}."
            )
        return system

    def _key(self) -> Hashable:
        return self._build, tuple(self._specs.items()), self._exog, self.method, self._fingerprint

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

    def build(self, params: Params, inputs: Inputs) -> System:
        if inputs.time is None:
            return self._call(params, inputs.exog)
        if self.traits.reads_history:
            return built_from_whole(lambda whole: self._steps_of(params, whole, inputs), inputs)
        system = self._call(params, inputs.exog)
        own = _varying(system)  # These begin at the series' first step.
        if self._exog:
            one_step = self._call(params, {name: x[:1] for name, x in inputs.exog.items()})
            own = {name: x for name, x in _varying(one_step).items() if len(x) > 1}
        return dataclasses.replace(system, **at_steps(own, inputs.time))

    def _steps_of(self, params: Params, whole: Inputs, wanted: Inputs) -> System:
        """Build the system of a whole series, and return some of its steps."""
        system, steps = self._call(params, whole.exog), len(whole.time)
        check_cover(repr(self), _varying(system), min(steps, self.traits.max_steps or steps))
        return dataclasses.replace(system, **at_steps(_varying(system), wanted.time))

    def bound_loglik(
        self, params: Params, y: Array | np.ndarray, inputs: Inputs, method: str
    ) -> Array:
        own = self.method if self.traits.is_nonlinear and method == "standard" else method
        return super().bound_loglik(params, y, inputs, own)

    def gaussian_form(
        self,
        params: Params,
        y: Array,
        inputs: Inputs,
        newton_steps: int = 2,
        near: Mode | None = None,
    ) -> GaussianForm:
        """For a likelihood, which asks for Newton steps, the filter stops at the last value."""
        if not isinstance(system := self.build(params, inputs), NonlinearSystem):
            return super().gaussian_form(params, y, inputs)
        steps = linearisation.run(
            system, y.reshape(len(y), -1), self.method, idle_end=newton_steps > 0
        )
        return GaussianForm(linearisation.linear(steps))

    def onward(self, params: Params, y: Array, inputs: Inputs, last: FilterState) -> Observed:
        if not isinstance(system := self.build(params, inputs), NonlinearSystem):
            return super().onward(params, y, inputs, last)
        first = linearisation.Moments(*last.ahead()[:2])
        return linearisation.linear(linearisation.run(system, y, self.method, first))

    def starts(self, y: Array, inputs: Inputs, units: Units) -> list[Start]:
        """Start where the user says, then at points scattered around there."""
        free = {name: Bounded(param) for name, (param, fixed) in self._specs.items() if not fixed}
        first: Start = dict.fromkeys(self._specs, 1.0)
        return [first] + [
            first | {name: free[name].scattered(share) for name, share in shares.items()}
            for shares in scattered_shares(free, 7)
        ]
