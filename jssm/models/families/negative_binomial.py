"""Counts that vary more than Poisson's."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betaln

from jssm.models.families import variates
from jssm.models.families.counts import Counts
from jssm.models.families.family import Values
from jssm.models.model import Params
from jssm.models.parameters.constraints import Constraint, Dispersion

# Below this dispersion the negative binomial is the Poisson, to within its own rounding error.
_LEAST_DISPERSION = 1e-10


@dataclasses.dataclass(frozen=True, repr=False)
class NegativeBinomial(Counts):
    """Counts of variance mean + k mean^2, where k is the parameter "counts.dispersion".

    Their log mean is the model that this is added to.

    Attributes:
        dispersion: the value at which to fix k; None to estimate it.
        exposure: the name in `exog` of a positive factor on the mean, `(time,)`.
        samples: how many importance samples correct the Laplace approximation to the likelihood.
        prior: whether estimates carry a weak prior, which acts only where the data hold zeros and
            the log mean swings widely. False gives plain maximum likelihood.

    Example:
        >>> (jssm.Level() + jssm.NegativeBinomial()).param_names
        ('level.var', 'counts.dispersion')
        >>> (jssm.Level() + jssm.NegativeBinomial(dispersion=0.5)).param_names
        ('level.var',)
    """

    dispersion: float | None = None

    def constraints(self) -> dict[str, Constraint]:
        return {"dispersion": Dispersion(lambda _: 1.0)}

    def overdispersion(self, params: Mapping[str, Array | np.ndarray]) -> Array | np.ndarray:
        return params["dispersion"] + _LEAST_DISPERSION

    def log_density(self, params: Params, y: Array, signal: Array) -> Array:
        size = 1 / self.overdispersion(params)
        log_odds = signal - jnp.log(size)
        return y * log_odds - (y + size) * jnp.logaddexp(0, log_odds)

    def log_constant(self, params: Params, y: Array) -> Array:
        size = 1 / self.overdispersion(params)
        return -betaln(y + 1, size) - jnp.log(y + size)

    def sample(self, params: Params, key: Array, signal: Array) -> Array:
        """A negative binomial count is Poisson at a rate with a gamma distribution."""
        rate_key, count_key = jax.random.split(key)
        factor = variates.gamma_of_mean_one(rate_key, 1 / self.overdispersion(params), signal)
        return variates.poisson(count_key, factor * jnp.exp(signal))

    def cdf(self, params: Values, y: np.ndarray, signal: np.ndarray) -> np.ndarray:
        from scipy.special import betainc  # slow to import

        k = self.overdispersion(params)
        return 1 - betainc(y + 1, 1 / k, 1 / (1 + 1 / (k * np.exp(signal))))
