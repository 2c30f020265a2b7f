"""Noise with heavy tails."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jssm.models.families import ties, variates
from jssm.models.families.family import AnyArray, Continuous, Values, library_of
from jssm.models.inputs import Units
from jssm.models.model import Params
from jssm.models.parameters.constraints import Constraint, Dispersion, Share

_NEIGHBOURS = 5  # in the running median that a search starts from
_SPIKE = 4  # A value is a spike if it lies this many usual changes from the running median.
_LEAST_DF_FOR_OUTLIERS = 6


class _DegreesOfFreedom(Share):
    """Estimated as its inverse, so that the normal distribution is near an ordinary point."""

    starts = (0.5,)

    def constrain(self, free: Array, units: Units) -> Array:
        return 1 / super().constrain(free, units)

    def unconstrain(self, value: Array, units: Units) -> Array:
        return super().unconstrain(1 / value, units)

    def fault(self, value: np.ndarray) -> str | None:
        return None if value > 0 else "must be positive"


class _SquaredScale(Dispersion):
    starts = (0.5,)

    def fault(self, value: np.ndarray) -> str | None:
        return None if value > 0 else "must be positive"


@dataclasses.dataclass(frozen=True, repr=False)
class StudentT(Continuous):
    """Observation noise that is sqrt(var) times Student's t with `df` degrees of freedom.

    It stands in for `Noise`, and lets the other components ignore outliers. Its parameters are
    "student.df" and "student.var". A forecast's `std` is infinite if `df` is 2 or less.

    Attributes:
        df: the value at which to fix the degrees of freedom; None to estimate them, from 1 to 1000.
        var: likewise, the square of the scale.
        samples: how many importance samples correct the approximate likelihood and states.

    Example:
        >>> y = [5.1, 4.9, 5.0, 95.0, 5.2, 4.8, 5.0]
        >>> jssm.fit(jssm.Level(0) + jssm.StudentT(df=3), y).forecast(1).median.round(1).tolist()
        [5.0]
    """

    df: float | None = None
    var: float | None = None
    _: dataclasses.KW_ONLY
    samples: int = 0
    name = "student"
    support = "finite values, but has {}"
    is_additive = True
    damps_outliers = True
    spread_name = "var"

    def constraints(self) -> dict[str, Constraint]:
        scale = _SquaredScale(lambda units: units.scale.mean())
        return {"df": _DegreesOfFreedom(1e-3, 1.0), "var": scale}

    def outside(self, params: Mapping[str, AnyArray], y: AnyArray) -> AnyArray:
        return y > np.inf  # all false, as an array of the same library as y

    def guess(self, params: Params, y: Array) -> Array:
        """Return the running median. A search from the data could stick at an outlier's mode."""
        half = _NEIGHBOURS // 2
        padded = jnp.pad(y, ((half, half), (0, 0)), constant_values=jnp.nan)
        neighbours = jnp.stack([padded[k : k + len(y)] for k in range(_NEIGHBOURS)])
        return jnp.where(jnp.isnan(y), jnp.nan, ties.median(neighbours))

    def on_signal_scale(self, params: Params, y: Array) -> Array:
        """Return the data with each spike replaced by the running median."""
        running_median = self.guess(params, y)
        usual_change = ties.median(jnp.abs(jnp.diff(y, axis=0, prepend=jnp.nan)))
        limit = _SPIKE * jnp.where(usual_change > 0, usual_change, jnp.inf)
        return jnp.where(jnp.abs(y - running_median) > limit, running_median, y)

    def least_spread(self, y: Array, units: Units) -> tuple[Array, Array]:
        eps, largest = float(jnp.finfo(y.dtype).eps), ties.extent(y)
        resolvable = jnp.maximum(eps**0.5 * units.scale, eps**0.75 * largest)
        rounding_variance = ties.grid_step(y) ** 2 / 12
        return resolvable**2, rounding_variance

    def log_density(self, params: Params, y: Array, signal: Array) -> Array:
        df, var = params["df"], params["var"]
        log_peak = gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(np.pi * df * var) / 2
        return log_peak - (df + 1) / 2 * jnp.log1p((y - signal) ** 2 / var / df)

    def weights(self, params: Params) -> tuple[Array, Array]:
        df = params["df"]
        return df, (df + 1) / (df + 3) / params["var"]

    def params_for_outliers(self, params: Values) -> Values:
        """Return the t distribution that has the same central 68%, and enough degrees of freedom.

        A few outliers make the fitted tails so heavy that each of them would look ordinary.
        """
        lighter = {**params, "df": np.maximum(params["df"], _LEAST_DF_FOR_OUTLIERS)}
        upper_end = NormalDist().cdf(1)
        ratio = self.noise_quantile(params, upper_end) / self.noise_quantile(lighter, upper_end)
        return lighter | {"var": params["var"] * ratio**2}

    def mean_and_variance(
        self, params: Mapping[str, AnyArray], mean: AnyArray, variance: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        xp, df = library_of(params, mean, variance), params["df"]
        inflation = df / xp.where(df > 2, df - 2, 1)
        return mean, variance + xp.where(df <= 2, np.inf, params["var"] * inflation)

    def sample(self, params: Params, key: Array, signal: Array) -> Array:
        """Student's t is a normal whose precision has a gamma distribution."""
        normal_key, precision_key = jax.random.split(key)
        normal = jax.random.normal(normal_key, signal.shape, signal.dtype)
        precision = variates.gamma_of_mean_one(precision_key, params["df"] / 2, signal)
        return signal + normal * jnp.sqrt(params["var"] / precision)

    def resolution(self, params: Values, signal: np.ndarray) -> np.ndarray:
        return params["var"] / 2

    def cdf(self, params: Values, y: np.ndarray, signal: np.ndarray) -> np.ndarray:
        from scipy.special import stdtr  # slow to import

        return stdtr(params["df"], (y - signal) / np.sqrt(params["var"]))

    def noise_quantile(self, params: Values, probability: np.ndarray | float) -> np.ndarray:
        from scipy.special import stdtrit  # slow to import

        return np.sqrt(params["var"]) * stdtrit(params["df"], probability)

    def draw(self, params: Values, rng: np.random.Generator, signal: np.ndarray) -> np.ndarray:
        return signal + np.sqrt(params["var"]) * rng.standard_t(params["df"])
