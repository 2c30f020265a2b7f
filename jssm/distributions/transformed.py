"""Box-Cox transforms, and distributions that are normal after one."""

from __future__ import annotations

import dataclasses
import math
import numbers

import numpy as np

from jssm.distributions.distribution import Distribution
from jssm.distributions.gaussian import Gaussian
from jssm.errors import InputError

# The nodes of the Gauss-Hermite rule that gives the moments under a power other than 0.
_NODES = 16
# Under a negative power the upper tail has no mean, so it is cut off at this many medians.
_LARGEST_MULTIPLE = 10


@dataclasses.dataclass(frozen=True)
class BoxCox:
    """The transform (y^power - 1) / power; a power of 0 is the logarithm.

    A `shift` is added to y first, and goes only with the logarithm.
    """

    power: float
    shift: float = 0.0

    @classmethod
    def read(cls, transform: str | float | None) -> BoxCox | None:
        """Return the transform that the argument of `fit` names."""
        if transform is None:
            return None
        if isinstance(transform, str) and transform in ("log", "log1p"):
            return cls(power=0.0, shift=1.0 if transform == "log1p" else 0.0)
        if (
            isinstance(transform, bool)
            or not isinstance(transform, numbers.Real)
            or not math.isfinite(transform)
        ):
            raise InputError(
                f"transform must be 'log', 'log1p' or a Box-Cox power, got {transform!r}."
            )
        return cls(float(transform))

    def apply(self, y: np.ndarray) -> np.ndarray:
        """Transform data. A negative value gives -inf, as does zero unless the power is above 0."""
        y = y + self.shift
        with np.errstate(divide="ignore"):
            log = np.log(np.where(y < 0, 1, y))
        z = log if self.power == 0 else np.expm1(self.power * log) / self.power
        return np.where(y < 0, -np.inf, z)

    def undo(self, z: np.ndarray) -> np.ndarray:
        """Return to the data's units. Values past the transform's range give its limit."""
        with np.errstate(over="ignore", divide="ignore"):
            log = z if self.power == 0 else np.log1p(np.maximum(self.power * z, -1)) / self.power
            return np.exp(log) - self.shift

    def log_jacobian(self, z: np.ndarray) -> np.ndarray:
        """Return what each transformed value adds to the log-likelihood of the original data.

        A zero has no density, and adds nothing.
        """
        has_density = np.isfinite(z)
        if self.power > 0:
            has_density &= z > -1 / self.power
        z = np.where(has_density, z, 0)
        if self.power == 0:
            return -z
        return (self.power - 1) * np.log(self.undo(z))

    def distribution(self, normal: Gaussian) -> Transformed:
        """Return the distribution in the data's units, given that of the transformed values."""
        with np.errstate(over="ignore", invalid="ignore"):
            if self.power == 0:
                mean, std = self._lognormal_moments(normal)
            else:
                mean, std = self._moments_by_quadrature(normal)
        return Transformed(mean, std, normal, self)

    def _lognormal_moments(self, normal: Gaussian) -> tuple[np.ndarray, np.ndarray]:
        mean = np.exp(normal.mean + normal.std**2 / 2)
        return mean - self.shift, mean * np.sqrt(np.expm1(normal.std**2))

    def _moments_by_quadrature(self, normal: Gaussian) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and standard deviation, from two moments about the median."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        median = self._finite_quantile(normal, 0.0)
        highest = _LARGEST_MULTIPLE * median if self.power < 0 else np.inf
        first_moment, second_moment = 0.0, 0.0
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            deviation = np.minimum(self._finite_quantile(normal, node), highest) - median
            first_moment = first_moment + weight * deviation
            second_moment = second_moment + weight * deviation**2
        std = np.sqrt(np.maximum(second_moment - first_moment**2, 0))
        at_last_node = self.undo(normal.mean + nodes[-1] * normal.std)
        unbounded = np.isinf(second_moment + at_last_node)
        return median + first_moment, np.where(unbounded, np.inf, std)

    def _finite_quantile(self, normal: Gaussian, score: float) -> np.ndarray:
        """Return the quantile at a normal score, given that the value is finite.

        Under a negative power, a transformed value above -1 / power stands for infinity.
        """
        if self.power > 0:
            return self.undo(normal.mean + score * normal.std)
        from scipy.special import log_ndtr, ndtri_exp  # slow to import

        with np.errstate(divide="ignore"):
            log_chance_of_finite = log_ndtr((-1 / self.power - normal.mean) / normal.std)
        truncated_score = ndtri_exp(log_chance_of_finite + log_ndtr(score))
        deviation = np.where(normal.std == 0, 0, truncated_score * normal.std)
        return self.undo(normal.mean + deviation).astype(normal.mean.dtype)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Transformed(Distribution):
    """Distributions that are normal after a transform. Their quantiles are exact.

    Attributes:
        normal: the distribution on the transformed scale.
    """

    normal: Gaussian
    _transform: BoxCox

    def _quantile(self, probability: float) -> np.ndarray:
        return self._transform.undo(self.normal.quantile(probability))

    def normal_scores(self, y: np.ndarray) -> np.ndarray:
        """Return the normal quantile of each value's place in its distribution."""
        return self.normal.normal_scores(self._transform.apply(y))

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends of central intervals with probability `level`."""
        lower, upper = self.normal.interval(level)
        return self._transform.undo(lower), self._transform.undo(upper)
