"""A user's own model: named parameters, and a function from them to a `System`."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.kalman import linearisation, users_code
from jssm.kalman.engine import FilterState, Observed
from jssm.kalman.laplace import GaussianForm
from jssm.kalman.nonlinear import NonlinearSystem
from jssm.kalman.system import System, check_sizes, varying
from jssm.models.inputs import Inputs, Units, column_names
from jssm.models.model import ByValue, Parameter, Params, Start, Traits
from jssm.models.param import Bounded, Param
from jssm.models.starts import scattered_shares
from jssm.models.stepwise import is_stepwise
from jssm.typing import ArrayLike


def _varying(system: System | NonlinearSystem) -> dict[str, Array]:
    return system.varying() if isinstance(system, NonlinearSystem) else varying(system)


class Custom(ByValue):
    """A model given by a function.

    Args:
        build: a function in JAX from a dict of parameters to a `System` or a `NonlinearSystem`. If
            `exog` names regressors, it takes a dict of those, each `(time,)`, as its second
            argument. A step may depend on other steps' regressors, at the price of a compilation
            for each length. Arrays of its own that vary in time must cover the data and any
            forecast.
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

    def __init__(
        self,
        build: Callable[..., System | NonlinearSystem],
        params: Mapping[str, Param | ArrayLike],
        *,
        exog: Sequence[str] = (),
        method: str = "extended",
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
        self.__dict__["method"] = checks.choice("method", method, linearisation.METHODS)
        starts = {name: jnp.asarray(param.start, float) for name, (param, _) in specs.items()}
        # One step of regressors tells the arrays that follow them from the function's own.
        example = self._call(starts, dict.fromkeys(self._exog, jnp.ones(1)))
        own = {len(x) for x in _varying(example).values()} - ({1} if self._exog else set())
        diffuse = True if example.initial is None else example.initial.diffuse
        nonlinear = isinstance(example, NonlinearSystem)
        sizes = example.sizes() if nonlinear else check_sizes(example)
        count = 0 if diffuse is None else int(np.broadcast_to(diffuse, sizes["states"]).sum())
        with jax.core.eval_context():  # A model may be made while a program is traced.
            stepwise = not self._exog or is_stepwise(self._off_the_start, self._exog)
        self.__dict__["_traits"] = Traits(
            states=sizes["states"],
            outputs=sizes["outputs"],
            diffuse_states=count,
            regressors=self._exog,
            max_steps=min(own, default=None),
            reads_history=not stepwise,
            sampler_starts=1,
            is_nonlinear=nonlinear,
        )

    def _off_the_start(self, exog: dict[str, Array]) -> System:
        """Build near the start. At the start, a coefficient of zero could hide its regressor."""
        bounds = {name: Bounded(param) for name, (param, _) in self._specs.items()}
        return self._call({n: b.value(jnp.full(b.size, 1.1)) for n, b in bounds.items()}, exog)

    def _call(self, params: Params, exog: dict[str, Array]) -> Any:
        with users_code.marked():
            system = self._build(params, exog) if self._exog else self._build(params)
        if not isinstance(system, System | NonlinearSystem):
            raise TypeError(
                f"build must return a jssm.System or NonlinearSystem, got a "
                f"{type(system).__name__}."
            )
        return system

    def _key(self) -> Hashable:
        return self._build, tuple(self._specs.items()), self._exog, self.method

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
        system = self._call(params, inputs.exog)
        if inputs.time is None:
            return system
        arrays = _varying(system)
        if self._exog and not self.traits.reads_history:
            # Only its own arrays begin at the first step.
            one_step = self._call(params, {name: x[:1] for name, x in inputs.exog.items()})
            arrays = {name: x for name, x in _varying(one_step).items() if len(x) > 1}
        index = inputs.time.astype(int) - 1
        # Past their end lie only steps of padding, which must be finite.
        windows: dict[str, Any] = {
            name: jnp.take(x, index, axis=0, mode="clip") for name, x in arrays.items()
        }
        return dataclasses.replace(system, **windows)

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
        near: Array | None = None,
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
