"""Positive values whose spread grows with their mean."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jssm.models.families import variates
from jssm.models.families.family import AnyArray, Continuous, Values, library_of
from jssm.models.inputs import Units
from jssm.models.model import Params
from jssm.models.parameters.constraints import Constraint, Dispersion

_LEAST_DISPERSION = 1e-10
# Beyond this shape, Stirling's series has more digits than a difference of large logarithms.
_LARGE_SHAPE = 100.0


def _shape(params: Mapping[str, AnyArray]) -> AnyArray:
    return 1 / (params["dispersion"] + _LEAST_DISPERSION)


@dataclasses.dataclass(frozen=True, repr=False)
class Gamma(Continuous):
    """Positive values of variance k mean^2, where k is the parameter "gamma.dispersion".

    Their log mean is the model that this is added to.

    Attributes:
        dispersion: the value at which to fix k, which is 1 / shape; None to estimate it.
        samples: how many importance samples correct the Laplace approximation.

    Example:
        >>> fit = jssm.fit(jssm.Level(0) + jssm.Gamma(), [1.0, 2.0, 6.0])
        >>> np.exp(fit.components()["level"].mean).round(4).tolist()
        [3.0, 3.0, 3.0]
    """

    dispersion: float | None = None
    _: dataclasses.KW_ONLY
    samples: int = 0
    name = "gamma"
    support = "positive values, but has {}"
    has_log_link = True
    spread_name = "dispersion"

    def constraints(self) -> dict[str, Constraint]:
        return {"dispersion": Dispersion(lambda units: 2 * units.scale.mean())}

    def outside(self, params: Mapping[str, AnyArray], y: AnyArray) -> AnyArray:
        return y <= 0

    def guess(self, params: Params, y: Array) -> Array:
        return jnp.log(jnp.where(y <= 0, 1, y))

    def least_spread(self, y: Array, units: Units) -> tuple[Array, Array]:
        """Its tails are light, so ties alone cannot make the dispersion vanish."""
        return jnp.full_like(y[0], _LEAST_DISPERSION), jnp.zeros_like(y[0])

    def log_density(self, params: Params, y: Array, signal: Array) -> Array:
        log_ratio = jnp.log(y) - signal
        return _shape(params) * (log_ratio - jnp.expm1(log_ratio))

    def log_constant(self, params: Params, y: Array) -> Array:
        shape = _shape(params)
        stirling = jnp.log(shape / (2 * np.pi)) / 2 - 1 / (12 * shape) + shape**-3 / 360
        exact = shape * jnp.log(shape) - shape - gammaln(shape)
        return jnp.where(shape > _LARGE_SHAPE, stirling, exact) - jnp.log(y)

    def mean_and_variance(
        self, params: Mapping[str, AnyArray], mean: AnyArray, variance: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        xp = library_of(params, mean, variance)
        level = xp.exp(mean + variance / 2)
        return level, level**2 * ((1 + 1 / _shape(params)) * xp.exp(variance) - 1)

    def sample(self, params: Params, key: Array, signal: Array) -> Array:
        return jnp.exp(signal) * variates.gamma_of_mean_one(key, _shape(params), signal)

    def resolution(self, params: Values, signal: np.ndarray) -> np.ndarray:
        return np.minimum(1 / _shape(params), 1)

    def cdf(self, params: Values, y: np.ndarray, signal: np.ndarray) -> np.ndarray:
        from scipy.special import gammainc  # slow to import

        return gammainc(_shape(params), _shape(params) * y * np.exp(-signal))

    def link(self, y: np.ndarray) -> np.ndarray:
        return np.log(y)

    def inverse_link(self, signal: np.ndarray) -> np.ndarray:
        return np.exp(signal)

    def noise_quantile(self, params: Values, probability: np.ndarray | float) -> np.ndarray:
        from scipy.special import gammaincinv  # slow to import

        shape = _shape(params)
        quantile = np.maximum(gammaincinv(shape, probability), 1e-300)  # It can underflow to zero.
        return np.log(quantile / shape)

    def draw(self, params: Values, rng: np.random.Generator, signal: np.ndarray) -> np.ndarray:
        return rng.gamma(_shape(params), np.exp(signal) / _shape(params))
