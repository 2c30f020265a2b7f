"""Box-Cox transforms, and distributions that are normal after one."""

import dataclasses
import math
import numbers

import numpy as np

from jssm.distributions.gaussian import Gaussian
from jssm.errors import InputError

_LARGEST_MULTIPLE = 10


@dataclasses.dataclass(frozen=True)
class BoxCox:
    """The transform (y^power - 1) / power; a power of 0 is the logarithm.

    A `shift` is added to y first, and goes only with the logarithm.
    """

    power: float
    shift: float = 0.0

    @classmethod
    def read(cls, transform: str | float | None) -> "BoxCox | None":
        """Return the transform that the argument of `fit` names."""
        if transform is None:
            return None
        if isinstance(transform, str) and transform == "log1p":
            return cls(0.0, 1.0)
        power = 0 if isinstance(transform, str) and transform == "log" else transform
        if (
            isinstance(power, bool)
            or not isinstance(power, numbers.Real)
            or not math.isfinite(power)
        ):
            raise InputError(
                f"transform must be 'log', 'log1p' or a Box-Cox power, got {transform!r}."
            )
        return cls(float(power))

    def apply(self, y: np.ndarray) -> np.ndarray:
        """Transform data. A negative value gives -inf, as does zero unless the power is above 0."""
        y = y + self.shift
        with np.errstate(divide="ignore"):
            log = np.log(np.where(y < 0, 1, y))
        return np.where(
            y < 0, -np.inf, np.expm1(self.power * log) / self.power if self.power else log
        )

    def undo(self, z: np.ndarray) -> np.ndarray:
        """Return to the data's units. Values past the transform's range give its limit."""
        with np.errstate(over="ignore", divide="ignore"):
            log = np.log1p(np.maximum(self.power * z, -1)) / self.power if self.power else z
            return np.exp(log) - self.shift

    def log_jacobian(self, z: np.ndarray) -> np.ndarray:
        """Return what each transformed value adds to the log-likelihood of the original data.

        A zero has no density, and adds nothing.
        """
        positive = np.isfinite(z) & (self.power <= 0 or z > -1 / self.power)
        z = np.where(positive, z, 0)
        return (self.power - 1) * np.log(self.undo(z)) if self.power else -z

    def distribution(self, normal: Gaussian) -> "Transformed":
        """Return the distribution in the data's units."""
        with np.errstate(over="ignore", invalid="ignore"):
            if self.power == 0:
                mean = np.exp(normal.mean + normal.std**2 / 2)
                std = mean * np.sqrt(np.expm1(normal.std**2))
                return Transformed(mean - self.shift, std, normal, self)
            nodes, weights = np.polynomial.hermite_e.hermegauss(16)
            median, first, second = self._within_range(normal, 0.0), 0.0, 0.0
            # Under a negative power the upper tail has no mean, so it is cut off.
            highest = _LARGEST_MULTIPLE * median if self.power < 0 else np.inf
            for node, weight in zip(nodes, weights / weights.sum(), strict=True):
                change = np.minimum(self._within_range(normal, node), highest) - median
                first, second = first + weight * change, second + weight * change**2
            unbounded = np.isinf(second + self.undo(normal.mean + nodes[-1] * normal.std))
            std = np.where(unbounded, np.inf, np.sqrt(np.maximum(second - first**2, 0)))
        return Transformed(median + first, std, normal, self)

    def _within_range(self, normal: Gaussian, score: float) -> np.ndarray:
        """Return the quantile at a normal score, given that the value is not infinite."""
        if self.power > 0:
            return self.undo(normal.mean + score * normal.std)
        from scipy.special import log_ndtr, ndtri_exp  # slow to import

        with np.errstate(divide="ignore"):
            finite = log_ndtr((-1 / self.power - normal.mean) / normal.std)
        shift = np.where(normal.std == 0, 0, ndtri_exp(finite + log_ndtr(score)) * normal.std)
        return self.undo(normal.mean + shift).astype(normal.mean.dtype)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Transformed(Gaussian):
    """Distributions that are normal after a transform. The median and intervals are exact."""

    normal: Gaussian  # on the transformed scale
    _transform: BoxCox

    @property
    def median(self) -> np.ndarray:
        return self._transform.undo(self.normal.mean)

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self.normal.interval(level)
        return self._transform.undo(lower), self._transform.undo(upper)
