"""What the distributions of counts with a log link share."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.errors import InputTypeError
from jssm.kalman.timeline import Matrices
from jssm.models.families import sparse_counts, variates
from jssm.models.families.family import AnyArray, ClosedForm, Values, library_of
from jssm.models.model import Params

# NumPy cannot draw at every rate. Past this one the noise is negligible, so a draw is the rate.
_LARGEST_RATE = 1e15


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Counts(ClosedForm):
    """Counts whose log mean is the signal.

    Attributes:
        exposure: the name in `exog` of a positive factor on the mean.
        samples: as in `Family`.
        prior: whether estimates carry the prior of `sparse_counts`, which acts only where the
            data hold zeros and the log mean swings widely. False gives plain maximum likelihood.
    """

    exposure: str | None = None
    samples: int = 0
    prior: bool = True
    name = "counts"
    support = "counts, but {} is negative or fractional"
    is_discrete = True
    has_log_link = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.exposure, str | None):
            raise InputTypeError("exposure must be a name: pass the values as exog={name: values}.")

    def overdispersion(self, params: Mapping[str, AnyArray]) -> AnyArray:
        """Return the k in: variance = mean + k mean^2."""
        return 0.0

    def outside(self, params: Mapping[str, AnyArray], y: AnyArray) -> AnyArray:
        return (y < 0) | (y != y.round())

    def guess(self, params: Params, y: Array) -> Array:
        return jnp.log(jnp.abs(y) + 0.5)

    def extreme_side(self, params: Params, y: Array) -> Array:
        return jnp.where(y == 0, -1, 0)

    def prior_penalty(self, params: Params, signal: Matrices, y: Array, length: Array) -> Array:
        return sparse_counts.penalty(signal, y, length, self.overdispersion(params))

    def mean_and_variance(
        self, params: Mapping[str, AnyArray], mean: AnyArray, variance: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        xp = library_of(params, mean, variance)
        rate = xp.exp(mean + variance / 2)
        return rate, rate + rate**2 * ((1 + self.overdispersion(params)) * xp.exp(variance) - 1)

    def sample(self, params: Params, key: Array, signal: Array) -> Array:
        return variates.poisson(key, jnp.exp(signal))

    def resolution(self, params: Values, signal: np.ndarray) -> np.ndarray:
        return self.overdispersion(params) + np.exp(-signal)

    def draw(self, params: Values, rng: np.random.Generator, signal: np.ndarray) -> np.ndarray:
        rate, k = np.exp(signal), self.overdispersion(params)
        if np.any(k):  # A negative binomial count is Poisson at a rate with a gamma distribution.
            rate *= rng.gamma(1 / k, k, rate.shape)
        drawable = rate < _LARGEST_RATE
        return np.where(drawable, rng.poisson(np.where(drawable, rate, 0)), rate)
