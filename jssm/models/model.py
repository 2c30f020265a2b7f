"""What every model offers to users and to estimators."""

import abc
import difflib
from collections.abc import Collection, Hashable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputError, InputTypeError
from jssm.kalman import likelihood
from jssm.kalman.engine import FilterState
from jssm.kalman.laplace import GaussianForm, Mode
from jssm.kalman.linalg import precise
from jssm.kalman.system import System
from jssm.kalman.timeline import Observed, float_type
from jssm.models import inputs
from jssm.models.inputs import Inputs, Units
from jssm.models.parameters.constraints import Constraint, Numeric
from jssm.models.reduced_form import ReducedForm
from jssm.typing import ArrayLike, DTypeLike, Table

if TYPE_CHECKING:
    from jssm.models.components.centring import Centring
    from jssm.models.components.component import Component
    from jssm.models.families.family import Family
    from jssm.models.multivariate.dynamic_factor import DynamicFactor
    from jssm.models.multivariate.linear_gaussian import LinearGaussian

Params = dict[str, Array]  # values by name, in natural units
# Where a search begins: each parameter's free numbers, `(size,)`, or one number for all of them.
Start = dict[str, Numeric]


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
    """The outputs y = matrix @ z + shift that are made of outputs z, which `inverse` reads back."""

    matrix: Array
    inverse: Array
    shift: Array
    input_shifts: dict[str, Array]  # by which some inputs of y exceed those of z

    def inverted(self) -> "OutputMap":
        """Return the map from y to z."""
        input_shifts = {name: -x for name, x in self.input_shifts.items()}
        return OutputMap(self.inverse, self.matrix, -self.inverse @ self.shift, input_shifts)


class Traits(NamedTuple):
    """What is known of a model before any data or parameter is."""

    states: int
    outputs: int = 1  # With one, observations are scalars.
    diffuse_states: int = 0  # As many observations go to fixing the start.
    regressors: tuple[str, ...] = ()
    positive_regressors: tuple[str, ...] = ()
    max_steps: int | None = None  # that the model's own arrays cover, if they vary in time
    # A step's matrices may depend on other steps' inputs. The model then needs those of the whole
    # series, with no padding: as its inputs, or else as `inputs.whole`.
    reads_history: bool = False
    absorbs_level: bool = False  # Adding a constant to the data leaves the likelihood unchanged.
    has_mean: bool = False  # A parameter can take up a constant in the data.
    needs_every_output: bool = False  # Each has parameters of its own, which no other can fix.
    sampler_starts: int | None = None  # how many starts suit a sampler, which cannot discard one
    # `Model.mapped` takes any order of the outputs; it takes any linear combinations of them too.
    sorts_outputs: bool = False
    combines_outputs: bool = False
    is_nonlinear: bool = False  # Its system is a `NonlinearSystem`.


class Model(abc.ABC):
    """An immutable, hashable map from a flat dict of parameters to a `System`.

    Every model is one: a component, a sum of them, `VAR`, `Custom` and the rest. `param_names`
    lists what is estimated, `system` gives the matrices at some values, and `loglik` the
    likelihood of a series there. To write your own, use `Component` or `Custom`.

    Example:
        >>> model = jssm.Level() + jssm.Noise()
        >>> isinstance(model, jssm.Model), model.param_names
        (True, ('level.var', 'noise.var'))
        >>> params = {"level.var": 0.5, "noise.var": 1.0}
        >>> round(float(model.loglik(params, [1.0, 2.0, 1.5])), 2)
        -3.79
    """

    family: "Family | None" = None  # the distribution of the observations; None if it is Gaussian

    def __init_subclass__(cls, **options: object) -> None:
        """Keep `noise_can_vanish` and its older name alike, whichever a subclass defines."""
        super().__init_subclass__(**options)
        names = ("noise_can_vanish", "can_collapse")
        nearest = next(vars(base) for base in cls.__mro__ if vars(base).keys() & names)
        for name, other in (names, reversed(names)):
            if name not in nearest:
                setattr(cls, name, nearest[other])

    @property
    def param_names(self) -> tuple[str, ...]:
        """The names of the parameters that are estimated."""
        return tuple(name for name, p in self.parameters().items() if p.fixed is None)

    @precise
    def system(
        self,
        params: Mapping[str, ArrayLike] | None = None,
        *,
        exog: Mapping[str, ArrayLike] | Table | None = None,
        times: ArrayLike | None = None,
        relative_var: ArrayLike | None = None,
        steps: int | None = None,
    ) -> System:
        """Return the system at `params`. A fixed parameter may be left out, or overridden.

        Args:
            params: values by name, in natural units.
            exog: the regressors by name, each of shape `(time,)`.
            times: the sorted times of the observations, `(time,)`, if they are uneven.
            relative_var: known factors on the variance of each observation's noise, `(time,)`.
            steps: the length, for an `Intervention` when no other argument gives it.
        """
        steps = None if steps is None else checks.whole_number("steps", steps, 1)
        model, given = self.bind(exog, times, relative_var, steps, float_type(_given(params)))
        return model.build(model.complete_params(params), given)

    @precise
    def loglik(
        self,
        params: Mapping[str, ArrayLike] | None,
        y: ArrayLike,
        *,
        exog: Mapping[str, ArrayLike] | Table | None = None,
        times: ArrayLike | None = None,
        relative_var: ArrayLike | None = None,
        method: str = "standard",
    ) -> Array:
        """Return the exact log-likelihood of one series, `(time,)` or `(time, outputs)`.

        `method` is as in `jssm.loglik`, and the other arguments as in `system`.
        """
        y = self.check_series(y)
        model, given = self.bind(exog, times, relative_var, len(y), float_type(_given(params), y))
        return model.bound_loglik(model.complete_params(params, y), y, given, method)

    def bound_loglik(
        self, params: Params, y: Array | np.ndarray, inputs: Inputs, method: str
    ) -> Array:
        """Return `loglik` for arguments that have been checked."""
        return likelihood.loglik(self.build(params, inputs), y, method=method)

    def gaussian_form(
        self,
        params: Params,
        y: Array,
        inputs: Inputs,
        newton_steps: int = 2,
        near: Mode | None = None,
    ) -> GaussianForm:
        """Return the data in linear Gaussian form.

        A family passes `newton_steps` on to `laplace.approximate`. A Gaussian model needs none.
        """
        return GaussianForm(Observed.of(self.build(params, inputs), y))

    def onward(self, params: Params, y: Array, inputs: Inputs, last: FilterState) -> Observed:
        """Return the steps `(time, outputs)` that follow the state `last`, in linear form."""
        return Observed.of(self.build(params, inputs), y)

    def penalty(self, params: Params, y: Array, inputs: Inputs, length: Array) -> Array:
        """Return what the model's own prior takes off the log-likelihood in a search."""
        return jnp.zeros((), y.dtype)

    def on_state_scale(self, y: Array, inputs: Inputs) -> Array:
        """Return the data on the scale of the states."""
        return y

    def outside_support(self, y: Array, inputs: Inputs) -> Array:
        """Tell whether the model cannot take these values."""
        return jnp.array(False)

    def is_separated_by(self, signal: Array, y: Array, inputs: Inputs) -> Array:
        """Tell whether every value would be more likely if this signal were scaled up."""
        return jnp.array(False)

    def check_series(self, y: ArrayLike) -> Array | np.ndarray:
        """Return one series as `(time,)` for one output, or `(time, outputs)` for several."""
        y, outputs = checks.real_array("y", y), self.traits.outputs
        self.check_length(len(y) if y.ndim else 0)
        if y.ndim == 2 and y.shape[1] == outputs:
            return y[:, 0] if outputs == 1 else y
        if y.ndim == outputs == 1:
            return y
        raise InputError(
            f"y must have shape (time,{f' {outputs}' * (outputs > 1)}), got {y.shape}. "
            "Use jax.vmap or jssm.fit for many series."
        )

    def check_length(self, steps: int) -> None:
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
        exog: Mapping[str, ArrayLike] | Table | None,
        times: ArrayLike | None,
        relative_var: ArrayLike | None,
        steps: int | None,
        dtype: DTypeLike,
    ) -> tuple["Model", Inputs]:
        """Return the model that suits these inputs, and the inputs, checked."""
        model = self.suited_to(times is not None, relative_var is not None)
        columns = checks.regressors(exog, self.traits.regressors)
        given = inputs.single(columns, times, relative_var, steps, dtype)
        for name in self.traits.positive_regressors:
            checks.exposure(name, given.exog[name])
        return model, given

    def complete_params(
        self, params: Mapping[str, ArrayLike] | None, *data: Array | np.ndarray
    ) -> Params:
        """Return checked values for all parameters, in the dtype that they share with `data`."""
        given, known = self.check_params(params), self.parameters()
        if missing := [name for name in self.param_names if name not in given]:
            raise InputError(f"params lacks a value for {', '.join(map(repr, missing))}.")
        dtype = float_type(_given(params), data)
        return {name: jnp.asarray(given.get(name, p.fixed), dtype) for name, p in known.items()}

    def check_params(self, params: Mapping[str, ArrayLike] | None) -> dict[str, Array | np.ndarray]:
        """Return values for some of the parameters, as checked arrays."""
        return {
            name: self.parameter(name).constraint.check(name, value)
            for name, value in _given(params).items()
        }

    def parameter(self, name: str) -> Parameter:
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
    def starts(self, y: Array, inputs: Inputs, units: Units) -> list[Start]:
        """Return the free numbers of each parameter at each start, the most promising first."""

    @property
    @abc.abstractmethod
    def traits(self) -> Traits:
        """The sizes of the model, and what it needs of the data."""

    def separate_variances(self, uneven: bool) -> list[str]:
        """Return the scalar variances whose noises can be read off a path of the states."""
        return []

    @property
    def components(self) -> tuple["Component", ...]:
        """The components, if it has any. Each state of theirs is repeated for each output."""
        return ()

    @property
    def centring(self) -> "Centring | None":
        """How regressors are centred, if they stand beside a mean that is a parameter."""
        return None

    @property
    def factor_structure(self) -> "DynamicFactor | None":
        """The model itself, if it is a factor model whose outputs are worth collapsing."""
        return None

    @property
    def equations_form(self) -> "LinearGaussian | None":
        """The model of the signal, if its parameters are the entries of its own matrices.

        Each of its equations is then a regression, which EM and Gibbs sampling solve exactly.
        """
        return None

    @property
    def has_shock_per_output(self) -> bool:
        """Whether state noise i is the shock to output i, and can go by that output's name."""
        return False

    def with_components(self, components: tuple["Component", ...]) -> "Model":
        """Return a Gaussian model of as many outputs, which is the sum of these components."""
        raise InputTypeError(f"{self!r} is not made of components.")

    def suited_to(self, uneven: bool, weighted: bool) -> "Model":
        """Return the model for uneven times or known error variances, or say why there is none."""
        if uneven or weighted:
            option = "uneven times" if uneven else "relative_var"
            raise InputError(
                f"{type(self).__name__} cannot take {option}: use a sum of components."
            )
        return self

    def with_free(self, names: Collection[str]) -> "Model":
        """Return the model with no constant for these parameters, whose values come from outside.

        A shortcut that rests on such a constant, as unit roots do on a period, is then not taken.
        """
        return self

    def mapped(self, params: Mapping[str, Array], outputs: OutputMap) -> Params:
        """Return what some parameters become under a map of the outputs that `traits` allows."""
        raise InputTypeError(f"{self!r} defines no `mapped`, so it must not set sorts_outputs.")

    def lost_invertibility(self, params: Params) -> Array | bool:
        """Tell whether an estimate lies on the edge of invertibility, where that makes it moot."""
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
        fixed = [p.fixed for p in self.parameters().values() if p.constraint.is_variance]
        return any(x is None for x in fixed) and not any(np.any(x) for x in fixed if x is not None)

    can_collapse = noise_can_vanish  # its older name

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

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and other._key() == self._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Models are immutable, so {name} cannot be set. Make a new one.")


def _given(params: Mapping[str, ArrayLike] | None) -> dict[str, ArrayLike]:
    if not isinstance(params, Mapping | None):
        raise InputTypeError(
            f"params must be a dict from names to values, got a {type(params).__name__}."
        )
    return dict(params or {})
