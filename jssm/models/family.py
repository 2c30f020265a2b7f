"""The form that every distribution of counts takes."""

import abc
import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.models.generalised import Counts
from jssm.models.model import Model, Params
from jssm.models.term import Term


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Family(Term):
    """A distribution of counts with a log link. Added to a model, it stands in for `Noise`.

    A family is a frozen dataclass with a field for each parameter, as a `Component` is. Its
    methods get those parameters by the names of the fields.

    Attributes:
        exposure: the name in `exog` of a positive factor on the mean.
        samples: how many importance samples correct the Laplace approximation to the likelihood.
        prior: whether estimates carry the prior of `sparse_counts`, which acts only where the
            data hold zeros and the log mean swings widely. False gives plain maximum likelihood.
    """

    exposure: str | None = None
    samples: int = 0
    prior: bool = True
    name = "counts"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole_number("samples", self.samples, 0)
        if not isinstance(self.exposure, str | None):
            raise TypeError("exposure must be a name: pass the values as exog={name: values}.")

    def __add__(self, other: Model) -> Counts:
        if isinstance(other, Counts | Family):
            raise ValueError("A model takes one distribution of counts, but this has two.")
        return Counts(other, self) if isinstance(other, Model) else NotImplemented

    __radd__ = __add__

    @abc.abstractmethod
    def log_density(self, params: Params, y: Array, log_mean: Array) -> Array:
        """Return the log-probability of each count, less `log_constant`."""

    def log_constant(self, params: Params, y: Array) -> Array:
        """Return the part of it that does not depend on the mean, which the mode search skips."""
        return jnp.zeros_like(y)

    @abc.abstractmethod
    def cdf(self, params: Mapping[str, np.ndarray], y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Return the probability of each count or fewer."""

    def overdispersion(
        self, params: Mapping[str, Array | np.ndarray]
    ) -> Array | np.ndarray | float:
        """Return the k in: variance = mean + k mean^2."""
        return 0.0

    def draw_rates(
        self, params: Mapping[str, np.ndarray], rng: np.random.Generator, mean: np.ndarray
    ) -> np.ndarray:
        """Return rates, of this mean, at which Poisson counts are draws from the family."""
        return mean
