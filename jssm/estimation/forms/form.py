"""What every form of the likelihood offers."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jssm.estimation.series import Prepared, Series, Survey
from jssm.kalman.engine import Likelihood
from jssm.kalman.laplace import Mode
from jssm.models.model import Params
from jssm.typing import Tree

if TYPE_CHECKING:
    from jssm.estimation.problem import Problem


class Request(NamedTuple):
    """How a likelihood is to be taken.

    Attributes:
        concentrate: whether a search asks for the best common scale of the variances.
        scale: the factor on every variance: 0 where the best one is to be found, and else 1.
        added_noise: a probe of rounding. The derivative in it goes to `is_accurate`.
        newton_steps: as in `laplace.approximate`, for observations that are not Gaussian.
        near: an earlier result's `mode`, or NaN, from which to search for the new one.
        with_moments: whether the result's `sums` are to be those of `equations.moments`, if the
            model has equations to solve.
    """

    concentrate: bool
    scale: Array
    added_noise: Array | float
    newton_steps: int
    near: Mode | None
    with_moments: bool


class LikelihoodForm(abc.ABC):
    """One way to compute a model's likelihood. Each is a frozen dataclass, and pure JAX.

    A form that has a `fallback` is a shortcut: it is quick, but may fail on a series, which is then
    fitted again in the fallback.
    """

    # Whether its series has a leading axis of series, which share the parameters.
    is_pooled: ClassVar[bool] = False
    # Whether it takes missing values. If it does not, those at either end of a series are first
    # cut off, so they must have no effect on the likelihood.
    takes_gaps: ClassVar[bool] = True

    @classmethod
    def suited_to(cls, problem: Problem, survey: Survey) -> Self | None:
        """Return this form, if it is quicker than the filter for a problem and its series."""
        return None

    @property
    def fallback(self) -> LikelihoodForm | None:
        """The form for the series on which this one fails. That form has no fallback itself."""
        return None

    @abc.abstractmethod
    def prepare(self, problem: Problem, series: Series) -> Prepared:
        """Do once, before a search, all that does not depend on the parameters."""

    @abc.abstractmethod
    def likelihood(
        self, problem: Problem, params: Params, data: Prepared, request: Request
    ) -> Likelihood:
        """Return the likelihood. The derivative of its `value` is the score."""

    @abc.abstractmethod
    def scan_memory(self, problem: Problem, length: int) -> int:
        """Return about how many floats the gradient of a series of `length` steps needs."""

    @abc.abstractmethod
    def native_memory(self, problem: Problem, length: int, uneven: bool) -> int:
        """Return how many of those XLA holds, when the native kernel finds the gradient."""

    def trimmed(self, series: Series) -> Series:
        """Return the series without the missing values at its ends, if the form takes none."""
        return series if self.takes_gaps else series.trimmed()

    def emptied(self, data: Prepared, where: Array) -> Prepared:
        """Return the data, but with no values if `where` is true.

        Under vmap, work that one series needs is done for all. The native kernel skips those that
        are empty. This default suits any form whose prepared series is still a `Series`.
        """
        series = data.series.with_values(lambda y: jnp.where(where, jnp.nan, y))
        return data._replace(series=series)

    def opening_status(self, data: Prepared) -> Array:
        """Return the status in which a search begins. STALLED sends it to the fallback at once."""
        return data.status

    def is_accurate(self, sensitivity: Array, data: Prepared) -> Array:
        """Tell, from its derivative in added noise, whether a likelihood kept half its digits."""
        return jnp.array(True)

    def total(self, function: Callable[[Series], Tree], series: Series) -> Tree:
        """Return `function(series)`, summed over the series of a pool."""
        return function(series)

    def example(self, series: Series) -> Series:
        """Return a single series: this one, or the one that stands for a pool."""
        return series

    def step_logliks(self, problem: Problem, params: Params, data: Prepared) -> Array:
        """Return each step's log-density given the earlier ones, less constants and the diffuse."""
        raise NotImplementedError(f"{type(self).__name__} gives only the whole likelihood.")
