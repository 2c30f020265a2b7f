"""Poisson counts."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jssm.models.family import Family
from jssm.models.model import Params


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Poisson(Family):
    """Poisson counts with a log link. See `Family` for `exposure`, `samples` and `prior`."""

    def log_density(self, params: Params, y: Array, log_mean: Array) -> Array:
        return y * log_mean - jnp.exp(log_mean) - gammaln(y + 1)

    def cdf(self, params: Mapping[str, np.ndarray], y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        from scipy.special import pdtr  # slow to import

        return pdtr(y, mean)
