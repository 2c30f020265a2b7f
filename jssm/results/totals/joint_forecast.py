"""What totals need to know of a forecast, beyond the distribution of each step.

Here each output of each series is a *line*. Arrays have the lines first, series by series.
"""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from jssm.data.dataset import Rows
from jssm.data.history import History
from jssm.distributions.distribution import Distribution

# Draws paths of the series in a slice, as `(lines, steps, paths)`.
Sampler = Callable[[slice, np.random.Generator], np.ndarray]


class Shocks(NamedTuple):
    """The one-step errors of the past, and what such an error does to the later steps."""

    errors: np.ndarray  # (lines, time), standardised; NaN where there is none
    responses: np.ndarray  # (lines, steps), from 1 at the error's own step


class Support(NamedTuple):
    """The values that each series can take."""

    floor: np.ndarray
    is_whole: np.ndarray


class NormalDraws(NamedTuple):
    """Standard normal draws, from which every line's paths are made.

    All lines share them, so the paths of one do not depend on the batch around it.
    """

    scores: np.ndarray  # (paths,): evenly spread, and rising
    # (1 + steps, paths): the scores, in another order in each row. It is None if each step is
    # wanted on its own, so that the steps' correlation does not matter.
    shuffled: np.ndarray | None

    def of_lines(self, correlations: Callable[[], np.ndarray]) -> Callable[[Rows], np.ndarray]:
        """Return what gives some lines' standard normal paths, as `(lines, steps, paths)`.

        `correlations` gives those of each line's steps, if they are needed. If they are not, the
        paths only broadcast to that shape.
        """
        if (shuffled := self.shuffled) is None:
            return lambda _: self.scores
        factor = _factor_of(correlations())
        return lambda lines: factor[lines] @ shuffled


def _factor_of(correlations: np.ndarray) -> np.ndarray:
    """Return F, `(lines, steps, 1 + steps)`, for which F F' is each line's correlation matrix.

    The sum of the steps then rests on the first row of the draws alone. That row is evenly
    spread, so a total's quantiles have a small part of the error that random draws would give.
    """
    values, vectors = np.linalg.eigh(np.nan_to_num(correlations))
    root = vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.swapaxes(1, 2)
    direction = root.sum(axis=1, keepdims=True)
    direction /= np.maximum(np.linalg.norm(direction, axis=2, keepdims=True), np.finfo(float).tiny)
    along_sum = (root * direction).sum(axis=2, keepdims=True)
    return np.concatenate([along_sum, root - along_sum * direction], axis=2)


def correlations_of(covariances: np.ndarray) -> np.ndarray:
    """Return correlation matrices. A step without variance is correlated with nothing."""
    std = np.sqrt(np.maximum(np.diagonal(covariances, axis1=-2, axis2=-1), 0))
    inverse = np.divide(1, std, out=np.zeros_like(std), where=std > 0)
    correlations = np.nan_to_num(covariances * inverse[..., None] * inverse[..., None, :])
    return np.where(np.eye(std.shape[-1], dtype=bool), 1, correlations)


class JointForecast(abc.ABC):
    """The forecast of some series, as one distribution over all its steps."""

    relative_memory = 1  # that a value of the past takes while its shocks are found

    @property
    @abc.abstractmethod
    def history(self) -> History:
        """The past of the series."""

    @property
    def is_gaussian(self) -> bool:
        """Whether it is normal in the data's units, so that totals need no paths."""
        return False

    @abc.abstractmethod
    def by_step(self) -> Distribution:
        """Return the distribution of each step, as `Result.forecast` does."""

    @abc.abstractmethod
    def subset(self, rows: np.ndarray) -> Self:
        """Return that of some series, all of which have a forecast."""

    def variance_of_sum(self) -> np.ndarray:
        """Return that of each line's sum over the steps, if it `is_gaussian`."""
        raise NotImplementedError

    @abc.abstractmethod
    def shocks(self) -> Shocks:
        """Return what the past shows of the shocks."""

    @abc.abstractmethod
    def support(self) -> Support:
        """Return the values that each series can take."""

    @abc.abstractmethod
    def sampler(self, normals: NormalDraws, rng: np.random.Generator) -> Sampler:
        """Do all the work that needs a model, and return what draws the paths."""
