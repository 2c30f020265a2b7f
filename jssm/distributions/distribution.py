"""What every forecast offers, whatever model it comes from."""

from __future__ import annotations

import abc
import dataclasses
import numbers
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from jssm.errors import InputError, InputTypeError


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Distribution(abc.ABC):
    """An array of distributions, such as one for each series and step of a forecast.

    Each element is described on its own. For a sum over steps or series, use `Fit.total`. A
    forecast holds neither its fit nor its data, and it can be pickled.

    Attributes:
        mean: the mean of each element.
        std: the standard deviation of each element.

    Example:
        >>> forecast = jssm.fit(jssm.Level(var=4), [3, 5, 10]).forecast(1)
        >>> forecast.mean.round(2), forecast.std.round(2)
        (array([10.]), array([2.]))
        >>> forecast.quantile([0.1, 0.9]).round(2).tolist()
        [[7.44], [12.56]]
    """

    mean: np.ndarray
    std: np.ndarray

    @abc.abstractmethod
    def _quantile(self, probability: float) -> np.ndarray:
        """Return the quantile at one probability, which has been checked."""

    @property
    def median(self) -> np.ndarray:
        """The median of each element."""
        return self._quantile(0.5)

    def quantile(self, probability: float | Sequence[float] | np.ndarray) -> np.ndarray:
        """Return the least value that each element stays at or under with this probability.

        Args:
            probability: a number between 0 and 1, such as 0.9, or a sequence of such numbers.

        Returns:
            An array of the shape of `mean`. A sequence adds a first axis, as in `numpy.quantile`.
        """
        probabilities = checked_probabilities("probability", probability)
        if probabilities.ndim == 0:
            return self._quantile(float(probabilities))
        return np.stack([self._quantile(one) for one in probabilities.tolist()])

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends of central intervals with probability `level`.

        They are the quantiles at `(1 - level) / 2` and `(1 + level) / 2`.
        """
        check_level(level)
        return self._quantile((1 - level) / 2), self._quantile((1 + level) / 2)

    def __repr__(self) -> str:
        with np.printoptions(precision=4, threshold=24, edgeitems=2):
            return f"{type(self).__name__}(\nmean={self.mean!r},\nstd={self.std!r})"


class Scored(Protocol):
    """A distribution that can tell where values lie in it."""

    @property
    def mean(self) -> np.ndarray: ...

    @property
    def std(self) -> np.ndarray: ...

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]: ...

    def normal_scores(self, y: np.ndarray) -> np.ndarray: ...


def check_level(level: float) -> None:
    """Refuse what cannot be the probability of an interval."""
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, as 0.95 does; got {level!r}.")


def checked_probabilities(argument: str, given: object) -> np.ndarray:
    """Return one probability, or a sequence of them, as an array of floats."""
    entries = np.asarray(given, object)
    if entries.ndim > 1 or not all(isinstance(x, numbers.Real) for x in entries.flat):
        raise InputTypeError(
            f"{argument} must be a number, such as 0.9, or a flat sequence of numbers; got "
            f"{given!r:.60}."
        )
    if entries.size == 0:
        raise InputError(f"{argument} is an empty sequence. Give at least one, such as [0.9].")
    for entry in entries.flat:
        if not 0 < entry < 1:
            remedy = " Divide a percentage by 100." if 1 < entry < 100 else ""
            raise InputError(
                f"{argument} must lie strictly between 0 and 1, as 0.9 does; got {entry}.{remedy}"
            )
    return entries.astype(float)
