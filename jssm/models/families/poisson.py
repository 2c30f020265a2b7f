"""Poisson counts."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jssm.models.families.counts import Counts
from jssm.models.families.family import Values
from jssm.models.model import Params


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Poisson(Counts):
    """Poisson counts, whose log mean is the model that this is added to. It has no parameter.

    Attributes:
        exposure: the name in `exog` of a positive factor on the mean, `(time,)`.
        samples: how many importance samples correct the Laplace approximation to the likelihood.
        prior: whether estimates carry a weak prior, which acts only where the data hold zeros and
            the log mean swings widely. False gives plain maximum likelihood.

    Example:
        >>> model = jssm.Level() + jssm.Poisson(exposure="hours")
        >>> model.param_names
        ('level.var',)
        >>> system = model.system({"level.var": 0.1}, exog={"hours": [1, 8]})
        >>> np.exp(system.obs_intercept).round(2).ravel().tolist()  # the factors on the mean
        [1.0, 8.0]
    """

    def log_density(self, params: Params, y: Array, signal: Array) -> Array:
        return y * signal - jnp.exp(signal)

    def log_constant(self, params: Params, y: Array) -> Array:
        return -gammaln(y + 1)

    def cdf(self, params: Values, y: np.ndarray, signal: np.ndarray) -> np.ndarray:
        from scipy.special import pdtr  # slow to import

        return pdtr(y, np.exp(signal))
