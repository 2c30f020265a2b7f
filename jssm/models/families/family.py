"""The form that every distribution of observations takes, given a Gaussian signal."""

from __future__ import annotations

import abc
from collections.abc import Mapping
from types import ModuleType
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputError
from jssm.kalman.timeline import Matrices
from jssm.models.families.generalised import TWO_FAMILIES, Generalised
from jssm.models.inputs import Units
from jssm.models.model import Model, Params
from jssm.models.term import Term

Values = Mapping[str, np.ndarray]  # what `Params` is, for the methods that run in NumPy
# An array of NumPy or of JAX, or a number, for the methods that run in either.
AnyArray: TypeAlias = Any


def library_of(*arrays: object) -> ModuleType:
    """Return `jax.numpy` if any of these arrays is JAX's, and else `numpy`."""
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(arrays)) else np


class Family(Term):
    """A distribution of observations given the signal. Added to a model, it stands in for `Noise`.

    This is what the rest of jssm asks of a family. A built-in one is a frozen dataclass with a
    field for each parameter, as a `Component` is. A user writes far less, which `users/` completes.

    The `params` of its methods hold two things: its parameters, by the names of their fields, and
    what `known` returns. `outside`, `guess`, `on_signal_scale` and `extreme_side` get only the
    latter, since they run before anything is estimated.

    The methods that take JAX arrays serve the likelihood, and their `y` is `(time, outputs)`. Those
    that take NumPy arrays serve forecasts and simulations.
    """

    samples: int  # the size of the importance sample that corrects the Laplace approximation
    exposure: str | None = None  # the name in `exog` of a factor whose log is added to the signal
    prior: bool = False  # whether a search applies `prior_penalty`
    # The end of the message "y must hold ...", with {} in place of a value that is refused.
    support: ClassVar[str]
    is_discrete: ClassVar[bool] = False
    has_log_link: ClassVar[bool] = False  # whether the signal is the log of the mean
    is_additive: ClassVar[bool] = False  # whether y is the signal plus noise
    # Whether its tails are so heavy that the signal all but ignores a large error.
    damps_outliers: ClassVar[bool] = False
    # Whether it has `weights`, or else is log-concave in a signal whose natural unit is about 1.
    has_known_shape: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole_number("samples", self.samples, 0)

    def __add__(self, other: Model) -> Generalised:
        if isinstance(other, Family):
            raise InputError(TWO_FAMILIES)
        if not isinstance(other, Model):
            return NotImplemented
        return Generalised(other, self)

    __radd__ = __add__

    @property
    def continuous(self) -> Continuous | None:
        """The family itself, if `link(y)` is the signal plus an independent noise."""
        return None

    @property
    def ends(self) -> tuple[float, float]:
        """Two bounds on its values, at which the quantiles of an unbounded signal lie."""
        return (-np.inf if self.is_additive else 0), np.inf

    @property
    def regressor_names(self) -> tuple[str, ...]:
        """The entries of `exog` that it reads."""
        return ()

    def known(self, exog: Mapping[str, AnyArray]) -> dict[str, AnyArray]:
        """Return the quantities that it needs and does not estimate, such as the trials."""
        return {}

    @abc.abstractmethod
    def outside(self, params: Mapping[str, AnyArray], y: AnyArray) -> AnyArray:
        """Tell which finite values it cannot take."""

    @abc.abstractmethod
    def guess(self, params: Params, y: Array) -> Array:
        """Return a signal from which to search for the mode. It is NaN where y says nothing."""

    def on_signal_scale(self, params: Params, y: Array) -> Array:
        """Return the data on the scale of the signal, from which searches take their starts."""
        return self.guess(params, y)

    @abc.abstractmethod
    def log_density(self, params: Params, y: Array, signal: Array) -> Array:
        """Return each value's log-density, less `log_constant`."""

    def log_constant(self, params: Params, y: Array) -> Array:
        """Return the part of each value's log-density that does not depend on the signal."""
        return jnp.zeros_like(y)

    def extreme_side(self, params: Params, y: Array) -> Array | None:
        """Return -1 or 1 where y is most likely at a signal of minus or plus infinity, and else 0.

        A count of zero gets -1, for example. A family that has no such values returns None.
        """
        return None

    def with_pseudo_counts(self, params: Params, y: Array, leverage: Array) -> tuple[Params, Array]:
        """Return `params` and `y` with half an event added for each unit of leverage.

        This is Firth's remedy for separated data, which `kalman/laplace.py` describes.
        """
        return params, y + leverage / 2

    def prior_penalty(self, params: Params, signal: Matrices, y: Array, length: Array) -> Array:
        """Return minus the log of its own prior, given the matrices of the signal's model."""
        return jnp.zeros((), y.dtype)

    def weights(self, params: Params) -> tuple[Array, Array] | None:
        """Return None if the density is log-concave, and else two constants for its curvature.

        They are `for_likelihood` and `for_states` of `laplace.Weights`.
        """
        return None

    def params_for_outliers(self, params: Values) -> Values:
        """Return the parameters by which to judge whether a value is an outlier."""
        return params

    @abc.abstractmethod
    def mean_and_variance(
        self, params: Mapping[str, AnyArray], mean: AnyArray, variance: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        """Return the mean and variance of y, for a normal signal of this mean and variance.

        A `ClosedForm` also takes the arrays of NumPy, and compiles nothing for those.
        """

    def mean_at(self, params: Params, signal: Array) -> Array:
        """Return the mean of y at a known signal."""
        return self.mean_and_variance(params, signal, jnp.zeros_like(signal))[0]

    @abc.abstractmethod
    def sample(self, params: Params, key: Array, signal: Array) -> Array:
        """Return a value for each signal, as a float. It is NaN where the signal is."""


class ClosedForm(Family):
    """A family with formulas in NumPy, from which a `Fit` forecasts with nothing to compile."""

    def moments(
        self, params: Values, mean: np.ndarray, std: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `mean_and_variance` for a signal of this mean and standard deviation."""
        return self.mean_and_variance(params, mean, std**2)

    @abc.abstractmethod
    def resolution(self, params: Values, signal: np.ndarray) -> np.ndarray:
        """Return roughly the variance of the error with which one value measures the signal."""

    @abc.abstractmethod
    def cdf(self, params: Values, y: np.ndarray, signal: np.ndarray) -> np.ndarray:
        """Return the probability of y or less."""

    @abc.abstractmethod
    def draw(self, params: Values, rng: np.random.Generator, signal: np.ndarray) -> np.ndarray:
        """Return a value for each finite signal."""


class Continuous(ClosedForm):
    """A family in which `link(y)` is the signal plus an independent noise."""

    spread_name: ClassVar[str]  # the parameter that is about the variance of that noise

    @property
    def continuous(self) -> Continuous:
        return self

    @abc.abstractmethod
    def least_spread(self, y: Array, units: Units) -> tuple[Array, Array]:
        """Return two floors under the variance of each output's noise.

        The first is what floating point can resolve. The second is set by ties: see `ties.py`.
        """

    def link(self, y: np.ndarray) -> np.ndarray:
        """Return values on the scale of the signal."""
        return y

    def inverse_link(self, signal: np.ndarray) -> np.ndarray:
        """Invert `link`."""
        return signal

    @abc.abstractmethod
    def noise_quantile(self, params: Values, probability: np.ndarray | float) -> np.ndarray:
        """Return a quantile of the noise, which is `link(y)` less the signal."""
