"""The form that every distribution of observations takes, given a Gaussian signal."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputError
from jssm.models.families.generalised import Generalised
from jssm.models.inputs import Units
from jssm.models.model import Model, Params
from jssm.models.term import Term

Values = Mapping[str, np.ndarray]


class Family(Term):
    """A distribution of observations given the signal. Added to a model, it stands in for `Noise`.

    A family is a frozen dataclass with a field for each parameter, as a `Component` is, and a field
    `samples`: the size of the importance sample that corrects the Laplace approximation. Its
    methods get the parameters by the names of the fields, together with what `known` returns. Those
    that take NumPy arrays run on the host.
    """

    samples: int
    support: ClassVar[str]  # what the values must be
    is_discrete: ClassVar[bool] = False
    has_log_link: ClassVar[bool] = False
    is_additive: ClassVar[bool] = False  # whether y is the signal plus noise
    # Whether its tails are so heavy that the signal all but ignores a large error.
    damps_outliers: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole_number("samples", self.samples, 0)

    def __add__(self, other: Model) -> Generalised:
        if isinstance(other, Generalised | Family):
            raise InputError("A model takes one distribution of observations, but this has two.")
        if isinstance(other, Model) and other.traits.is_nonlinear:
            raise InputError(f"{self!r} needs a linear model of its signal.")
        return Generalised(other, self) if isinstance(other, Model) else NotImplemented

    __radd__ = __add__

    @property
    def continuous(self) -> "Continuous | None":
        """The family itself, if `link(y)` is the signal plus an independent noise."""
        return None

    @property
    def regressor_names(self) -> tuple[str, ...]:
        """The entries of `exog` that it reads."""
        return ()

    def known(self, exog: Mapping[str, Any]) -> dict[str, Any]:
        """Return what it takes from those regressors at each step."""
        return {}

    @abc.abstractmethod
    def outside(self, params: Mapping[str, Any], y: Any) -> Any:
        """Tell which finite values it cannot take, in NumPy or in JAX. No parameter is given."""

    @abc.abstractmethod
    def guess(self, params: Params, y: Array) -> Array:
        """Return a signal to search from, or NaN where y says nothing. No parameter is given."""

    def on_signal_scale(self, params: Params, y: Array) -> Array:
        """Return the data as a signal, by which the parameters' starts are scaled."""
        return self.guess(params, y)

    @abc.abstractmethod
    def log_density(self, params: Params, y: Array, signal: Array) -> Array:
        """Return each value's log-density, less `log_constant`."""

    def log_constant(self, params: Params, y: Array) -> Array:
        """Return the part of it that does not depend on the signal, which the mode search skips."""
        return jnp.zeros_like(y)

    def extreme_side(self, params: Params, y: Array) -> Array | None:
        """Return -1 or 1 where y is most likely at that infinite signal, and 0 elsewhere.

        None says that no value ever is. No parameter is given.
        """
        return None

    def with_added(self, params: Params, y: Array, leverage: Array) -> tuple[Params, Array]:
        """Return the arguments of `log_density`, with half an event for each unit of leverage."""
        return params, y + leverage / 2

    def weights(self, params: Params) -> tuple[Array, Array] | None:
        """Return what stands for the curvature if that can be negative: see `laplace.Weights`."""
        return None

    @abc.abstractmethod
    def moments(
        self, params: Values, mean: np.ndarray, std: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance of y, for a normal signal."""

    @abc.abstractmethod
    def resolution(self, params: Values, signal: np.ndarray) -> np.ndarray:
        """Return about the variance with which one value measures the signal."""

    @abc.abstractmethod
    def cdf(self, params: Values, y: np.ndarray, signal: np.ndarray) -> np.ndarray:
        """Return the probability of y or less."""

    @abc.abstractmethod
    def draw(self, params: Values, rng: np.random.Generator, signal: np.ndarray) -> np.ndarray:
        """Return a value for each finite signal."""


class Continuous(Family):
    """A family in which `link(y)` is the signal plus an independent noise."""

    spread_name: ClassVar[str]  # the parameter that is about the variance of that noise

    @property
    def continuous(self) -> "Continuous":
        return self

    @abc.abstractmethod
    def least_spread(self, y: Array, units: Units) -> tuple[Array, Array]:
        """Return two floors under each output's noise: that of floating point, and that of ties."""

    def link(self, y: np.ndarray) -> np.ndarray:
        """Return values on the scale of the signal."""
        return y

    def inverse_link(self, signal: np.ndarray) -> np.ndarray:
        """Invert `link`."""
        return signal

    @abc.abstractmethod
    def noise_quantile(self, params: Values, probability: np.ndarray | float) -> np.ndarray:
        """Return a quantile of that noise."""
