"""Results that have a mean, a standard deviation and intervals."""

import dataclasses
import numbers
import statistics

import numpy as np

from jssm.errors import InputError


def normal_quantile(level: float) -> float:
    """Return the half-width, in standard deviations, of a central interval."""
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, as 0.95 does; got {level!r}.")
    return -statistics.NormalDist().inv_cdf((1 - level) / 2)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Gaussian:
    """Normal distributions, element by element."""

    mean: np.ndarray
    std: np.ndarray

    @property
    def median(self) -> np.ndarray:
        """The median."""
        return self.mean

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends of central intervals with probability `level`."""
        half = normal_quantile(level) * self.std
        return self.mean - half, self.mean + half

    def __repr__(self) -> str:
        with np.printoptions(precision=4, threshold=24, edgeitems=2):
            return f"{type(self).__name__}(\nmean={self.mean!r},\nstd={self.std!r})"
