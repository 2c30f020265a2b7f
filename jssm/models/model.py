"""What every model offers to users and to estimators.

Parameters have two forms. `Params` holds their values in natural units, such as a variance of 4.
A search moves free numbers instead, which may be any reals, and each parameter's `Constraint` maps
those to an allowed value.
"""

from __future__ import annotations

import abc
import difflib
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputError, InputTypeError
from jssm.kalman import likelihood
from jssm.kalman.engine import FilterState, Movable
from jssm.kalman.laplace import GaussianForm, Mode
from jssm.kalman.linalg import precise
from jssm.kalman.system import SignalSystem, System
from jssm.kalman.timeline import Observed, float_type
from jssm.models import pure_methods
from jssm.models.inputs import Inputs, Units, checked_inputs
from jssm.models.parameters.constraints import Constraint, Numeric
from jssm.models.reduced_form import ReducedForm
from jssm.typing import ArrayLike, DTypeLike, Regressors

if TYPE_CHECKING:
    from jssm.models.components.centring import Centring
    from jssm.models.components.component import Component
    from jssm.models.families.family import Family
    from jssm.models.multivariate.dynamic_factor import DynamicFactor
    from jssm.models.multivariate.linear_gaussian import LinearGaussian

Params = dict[str, Array]  # values by name, in natural units
# Where a search begins: each parameter's free numbers, `(size,)`, or one number for all of them.
StartValues = dict[str, Numeric]


class Parameter(NamedTuple):
    """A parameter's allowed values, and its value if it is held fixed."""

    constraint: Constraint
    fixed: ArrayLike | None = None


class Signal(NamedTuple):
    """A part of the observations: `intercept + design @ x`, plus noise of covariance `obs_cov`."""

    # Each broadcasts to its shape, with or without a leading time axis.
    design: Numeric  # (outputs, states)
    intercept: Numeric  # (outputs,)
    obs_cov: Numeric  # (outputs, outputs)


class OutputMap(NamedTuple):
    """A linear change of the outputs, from z to y = matrix @ z + shift."""

    matrix: Array
    inverse: Array  # of the matrix
    shift: Array
    input_shifts: dict[str, Array]  # what is added to some regressors along with it, by name

    def inverted(self) -> OutputMap:
        """Return the map from y to z."""
        input_shifts = {name: -x for name, x in self.input_shifts.items()}
        return OutputMap(self.inverse, self.matrix, -self.inverse @ self.shift, input_shifts)


class Traits(NamedTuple):
    """What is known of a model before it meets any data or parameters.

    Attributes:
        states: the size of the state.
        outputs: how many values are observed at each step. With one, they are scalars.
        diffuse_states: how many states start diffuse. Each uses up one observation.
        regressors: the entries of `exog` that the model reads.
        positive_regressors: those of them that must be positive, as an exposure must.
        max_steps: how many steps the model covers, if it holds arrays that vary in time.
        reads_history: whether a step's matrices may depend on other steps' inputs. The model then
            needs the whole series' inputs with no padding, as `inputs` or else as `inputs.whole`.
        absorbs_level: whether adding a constant to the data leaves the likelihood unchanged.
        has_mean: whether a parameter can take up a constant in the data.
        needs_every_output: whether each output has parameters that only its own data can fix.
        sampler_starts: how many of the first starts a sampler may use, or None for all. Unlike a
            search, a sampler cannot discard a poor start.
        is_nonlinear: whether its system is a `NonlinearSystem`.
        sorts_outputs: whether `Model.mapped` can reorder the outputs.
        combines_outputs: whether `Model.mapped` can also take linear combinations of them.
        histories: how many Gaussians its filter carries. It is 1 unless the model has regimes.
    """

    # A pickle holds the fields in order, so a new one goes last.
    states: int
    outputs: int = 1
    diffuse_states: int = 0
    regressors: tuple[str, ...] = ()
    positive_regressors: tuple[str, ...] = ()
    max_steps: int | None = None
    reads_history: bool = False
    absorbs_level: bool = False
    has_mean: bool = False
    needs_every_output: bool = False
    sampler_starts: int | None = None
    is_nonlinear: bool = False
    sorts_outputs: bool = False
    combines_outputs: bool = False
    histories: int = 1

    @property
    def has_regimes(self) -> bool:
        """Whether the model is a `Switching`."""
        return self.histories > 1


class Model(abc.ABC):
    """An immutable, hashable map from a flat dict of parameters to a `System`.

    Every model is one: a component, a sum of them, `VAR`, `Custom` and the rest. `param_names`
    lists what is estimated, and `system` gives the matrices at some values. `loglik`, `smooth`,
    `forecast` and `simulate` are pure functions of those values, for use under `jit`, `vmap` and
    `grad`. To write your own model, use `Component` or `Custom`.

    Example:
        >>> model = jssm.Level() + jssm.Noise()
        >>> isinstance(model, jssm.Model), model.param_names
        (True, ('level.var', 'noise.var'))
        >>> params = {"level.var": 0.5, "noise.var": 1.0}
        >>> round(float(model.loglik(params, [1.0, 2.0, 1.5])), 2)
        -3.79
    """

    family: Family | None = None  # the distribution of the observations; None if it is Gaussian

    def __init_subclass__(cls, **options: object) -> None:
        """Let a subclass override `noise_can_vanish` under that name or as `can_collapse`."""
        super().__init_subclass__(**options)
        names = {"noise_can_vanish", "can_collapse"}
        # The nearest class that defines either name decides what both of them mean.
        nearest = next(vars(base) for base in cls.__mro__ if names & vars(base).keys())
        definition = nearest.get("noise_can_vanish", nearest.get("can_collapse"))
        for name in names - nearest.keys():
            setattr(cls, name, definition)

    @property
    def param_names(self) -> tuple[str, ...]:
        """The names of the parameters that are estimated."""
        return tuple(name for name, p in self.parameters().items() if p.fixed is None)

    @precise
    def system(
        self,
        params: Mapping[str, ArrayLike] | None = None,
        *,
        exog: Regressors | None = None,
        times: ArrayLike | None = None,
        relative_var: ArrayLike | None = None,
        steps: int | None = None,
    ) -> System:
        """Return the system at `params`. A fixed parameter may be left out, or overridden.

        With a family it is the system of the signal, which the kernels refuse to match with data.

        Args:
            params: values by name, in natural units.
            exog: the regressors by name, each of shape `(time,)`.
            times: the sorted times of the observations, `(time,)`, if they are uneven.
            relative_var: known factors on the variance of each observation's noise, `(time,)`.
            steps: the length, for an `Intervention` when no other argument gives it.
        """
        if steps is not None:
            steps = checks.whole_number("steps", steps, 1)
        model, inputs = self.bind(exog, times, relative_var, steps, self.dtype_of(params))
        system = model.build(model.complete_params(params), inputs)
        return system if self.family is None else SignalSystem(**vars(system))

    @precise
    def loglik(
        self,
        params: Mapping[str, ArrayLike] | None,
        y: ArrayLike,
        *,
        exog: Regressors | None = None,
        times: ArrayLike | None = None,
        relative_var: ArrayLike | None = None,
        method: str = "standard",
    ) -> Array:
        """Return the exact log-likelihood of one series, `(time,)` or `(time, outputs)`.

        `method` is as in `jssm.loglik`, and the other arguments as in `system`.
        """
        y = self.check_series(y)
        model, inputs = self.bind(exog, times, relative_var, len(y), self.dtype_of(params, y))
        model.check_support(y, inputs)
        return model.bound_loglik(model.complete_params(params, y), y, inputs, method)

    smooth = pure_methods.smooth
    forecast = pure_methods.forecast
    simulate = pure_methods.simulate
    # These give the same, for the model and the inputs that `bind` gave.
    bound_smooth: Callable[..., Any] = pure_methods.bound_smooth
    bound_forecast: Callable[..., Any] = pure_methods.bound_forecast
    bound_simulate: Callable[..., Any] = pure_methods.bound_simulate

    def bound_loglik(
        self, params: Params, y: Array | np.ndarray, inputs: Inputs, method: str
    ) -> Array:
        """Return `loglik`, for the model and the inputs that `bind` gave."""
        return likelihood.loglik(self.build(params, inputs), y, method=method)

    def gaussian_form(
        self,
        params: Params,
        y: Array,
        inputs: Inputs,
        newton_steps: int = 2,
        near: Mode | None = None,
    ) -> GaussianForm:
        """Return the series with a linear Gaussian system, which the kernels can take.

        A model that is linear and Gaussian gives its own system. One with a family gives Laplace's
        approximation: `laplace.approximate` says what `newton_steps` and `near` mean for that.
        """
        return GaussianForm(Observed.of(self.build(params, inputs), y))

    def movable(self, inputs: Inputs) -> Movable:
        """Return the entries of the Gaussian form that a search, or the inputs, can move."""
        return Movable()

    def onward(self, params: Params, y: Array, inputs: Inputs, last: FilterState) -> Observed:
        """Return new values `(time, outputs)` with a linear system that goes on from `last`."""
        return Observed.of(self.build(params, inputs), y)

    def penalty(self, params: Params, y: Array, inputs: Inputs, length: Array) -> Array:
        """Return what the model's own prior takes off the log-likelihood in a search."""
        return jnp.zeros((), y.dtype)

    def on_state_scale(self, y: Array, inputs: Inputs) -> Array:
        """Return the data on the scale of the states, as logarithms are for counts."""
        return y

    def outside_support(self, y: Array, inputs: Inputs) -> Array:
        """Tell whether any value is impossible, as a negative count is."""
        return jnp.array(False)

    def is_separated_by(self, signal: Array, y: Array, inputs: Inputs) -> Array:
        """Tell whether every value would be more likely if this signal were scaled up."""
        return jnp.array(False)

    def check_series(self, y: ArrayLike) -> Array | np.ndarray:
        """Return one series as `(time,)` for one output, or `(time, outputs)` for several."""
        y, outputs = checks.real_array("y", y), self.traits.outputs
        if y.ndim > 0:
            self.check_length(len(y))
        if y.ndim == 1 and outputs == 1:
            return y
        if y.ndim == 2 and y.shape[1] == outputs:
            return y[:, 0] if outputs == 1 else y
        expected = "(time,)" if outputs == 1 else f"(time, {outputs})"
        raise InputError(
            f"y must have shape {expected}, got {y.shape}. "
            "Use jax.vmap or jssm.fit for many series."
        )

    def check_support(self, y: Array | np.ndarray, inputs: Inputs) -> None:
        """Refuse a value that is impossible, unless the data are not known yet."""
        return None

    def check_length(self, steps: int) -> None:
        """Refuse more steps than the model's own time-varying arrays cover."""
        if self.traits.max_steps is not None and steps > self.traits.max_steps:
            raise InputError(
                f"The model's time-varying arrays cover {self.traits.max_steps} steps, but "
                f"{steps} are needed. Extend them, or build them from exog."
            )

    def check_data(self, steps: int, exog: Mapping[str, np.ndarray]) -> None:
        """Refuse a batch that is too long for the model's own arrays, or has a bad exposure."""
        self.check_length(steps)
        for name in self.traits.positive_regressors:
            checks.exposure(name, exog[name])

    def bind(
        self,
        exog: Regressors | None,
        times: ArrayLike | None,
        relative_var: ArrayLike | None,
        steps: int | None,
        dtype: DTypeLike,
    ) -> tuple[Model, Inputs]:
        """Return the model that suits these inputs, and the inputs, checked."""
        model = self.suited_to(times is not None, relative_var is not None)
        columns = checks.regressors(exog, self.traits.regressors)
        inputs = checked_inputs(columns, times, relative_var, steps, dtype)
        for name in self.traits.positive_regressors:
            checks.exposure(name, inputs.exog[name])
        return model, inputs

    @staticmethod
    def dtype_of(params: Mapping[str, ArrayLike] | None, *data: Array | np.ndarray) -> np.dtype:
        """Return the float type in which to compute with these parameters and data."""
        return float_type(_as_dict(params), data)

    def complete_params(
        self, params: Mapping[str, ArrayLike] | None, *data: Array | np.ndarray
    ) -> Params:
        """Return checked values for all parameters, in the dtype that they share with `data`."""
        given = self.check_params(params)
        if missing := [name for name in self.param_names if name not in given]:
            raise InputError(f"params lacks a value for {', '.join(map(repr, missing))}.")
        dtype = self.dtype_of(params, *data)
        return {
            name: jnp.asarray(given.get(name, parameter.fixed), dtype)
            for name, parameter in self.parameters().items()
        }

    def check_params(self, params: Mapping[str, ArrayLike] | None) -> dict[str, Array | np.ndarray]:
        """Return values for some of the parameters, as checked arrays."""
        return {
            name: self.parameter(name).constraint.check(name, value)
            for name, value in _as_dict(params).items()
        }

    def parameter(self, name: str) -> Parameter:
        """Return one parameter, or refuse a name that the model does not have."""
        known = self.parameters()
        if name not in known:
            close = difflib.get_close_matches(str(name), known, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise InputError(f"Unknown parameter {name!r}: the model has {list(known)}.{hint}")
        return known[name]

    @abc.abstractmethod
    def parameters(self) -> dict[str, Parameter]:
        """Return all parameters by name, the fixed ones too."""

    @abc.abstractmethod
    def build(self, params: Params, inputs: Inputs) -> System:
        """Return the system, given checked values for all parameters."""

    @abc.abstractmethod
    def starts(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        """Return the free numbers of each parameter at each start, the most promising first."""

    @property
    @abc.abstractmethod
    def traits(self) -> Traits:
        """The sizes of the model, and what it needs of the data."""

    def own_units(self, units: Units, inputs: Inputs, seen: Array) -> Units:
        """Return the typical sizes of a series, which has values at the steps that are `seen`."""
        return units

    def moved_to_centres(self, params: Params, units: Units, sign: int) -> Params:
        """Return some parameters with the intercept at `units.centres`, or back if `sign` is -1.

        A search takes it there, where it does not trade off against the regressors' effects.
        """
        return params

    def separate_variances(self, uneven: bool) -> list[str]:
        """Return the names of the scalar variances whose noises a path of the states reveals.

        Gibbs sampling can draw each of these from its own inverse gamma distribution.
        """
        return []

    @property
    def components(self) -> tuple[Component, ...]:
        """The components, if it has any. With several outputs, each output has its own states."""
        return ()

    @property
    def centring(self) -> Centring | None:
        """How regressors are centred, if they stand beside a mean that is a parameter."""
        return None

    @property
    def factor_structure(self) -> DynamicFactor | None:
        """The model itself, if it is a factor model whose outputs are worth collapsing."""
        return None

    @property
    def equations_form(self) -> LinearGaussian | None:
        """The model of the signal, if its parameters are the entries of its own matrices.

        Each of its equations is then a regression, which EM and Gibbs sampling solve exactly.
        """
        return None

    @property
    def has_shock_per_output(self) -> bool:
        """Whether state noise i is the shock to output i, and can go by that output's name."""
        return False

    def with_components(self, components: tuple[Component, ...]) -> Model:
        """Return a Gaussian model of as many outputs, which is the sum of these components."""
        raise InputTypeError(f"{self!r} is not made of components.")

    def suited_to(self, uneven: bool, weighted: bool) -> Model:
        """Return the form of the model that suits the data, or raise an error if it has none.

        The data are `uneven` if they come with times, and `weighted` if with `relative_var`.
        """
        if uneven or weighted:
            option = "uneven times" if uneven else "relative_var"
            raise InputError(
                f"{type(self).__name__} cannot take {option}: use a sum of components."
            )
        return self

    def with_free(self, names: Collection[str]) -> Model:
        """Return the model with these parameters no longer fixed, since the caller sets them.

        The model then takes no shortcut that rests on their values. For example, `Cycle(12)` works
        out its unit roots in advance, and those would be wrong at any other period.
        """
        return self

    def with_indicators(self, indicators: Mapping[str, Sequence[str]]) -> Model:
        """Return the model with each categorical regressor replaced by its levels' indicators."""
        return self

    def with_output_names(self, names: Sequence[str]) -> Model:
        """Return the model with a number in place of each output that it knows by one of these."""
        return self

    @property
    def quarterly_outputs(self) -> Sequence[int | str]:
        """The outputs, by number or by name, that are quarterly among monthly ones."""
        return ()

    def mapped(self, params: Mapping[str, Array], outputs: OutputMap) -> Params:
        """Return the values that some parameters take once the outputs are changed linearly.

        `traits.sorts_outputs` and `traits.combines_outputs` say which changes a model can follow.
        """
        raise InputTypeError(f"{self!r} defines no `mapped`, so it must not set sorts_outputs.")

    def lost_invertibility(self, params: Params) -> Array | bool:
        """Tell whether an estimate is spurious, because its moving average has a unit root."""
        return False

    def signals(self, params: Params, inputs: Inputs) -> dict[str, Signal]:
        """Return the parts that add up to the observations."""
        system = self.build(params, inputs)
        intercept = 0.0 if system.obs_intercept is None else system.obs_intercept
        return {
            "signal": Signal(system.design, intercept, 0.0),
            "noise": Signal(0.0, 0.0, system.obs_cov),
        }

    @property
    def noise_can_vanish(self) -> bool:
        """Whether all noise can go to zero, so that a constant series has no best fit."""
        variances = [p for p in self.parameters().values() if p.constraint.is_variance]
        fixed_values = [p.fixed for p in variances if p.fixed is not None]
        some_are_free = len(fixed_values) < len(variances)
        return some_are_free and not any(np.any(value) for value in fixed_values)

    can_collapse = noise_can_vanish  # the same, under a name that users' code may hold

    @property
    def scalable(self) -> bool:
        """Whether multiplying the free variances by a number multiplies every covariance by it."""
        return self.noise_can_vanish

    @property
    def reduced_form(self) -> ReducedForm | None:
        """The model as a stationary process in differences, if it can be written so."""
        return None


class ByValue(Model):
    """Immutability, equality and a hash, for a model that is not a dataclass."""

    @abc.abstractmethod
    def _key(self) -> Hashable:
        """Return something hashable that holds the whole model."""

    def _set_attributes(self, **attributes: object) -> None:
        """Set attributes of a model that is still being made."""
        self.__dict__.update(attributes)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and other._key() == self._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Models are immutable, so {name} cannot be set. Make a new one.")


def _as_dict(params: Mapping[str, ArrayLike] | None) -> dict[str, ArrayLike]:
    if not isinstance(params, Mapping | None):
        raise InputTypeError(
            f"params must be a dict from names to values, got a {type(params).__name__}."
        )
    return dict(params or {})
