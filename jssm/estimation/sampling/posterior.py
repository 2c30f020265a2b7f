"""The posterior density of a model's parameters, over unconstrained numbers."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.estimation import priors as priors_module
from jssm.estimation.arguments import one_series
from jssm.estimation.penalties import with_fixed
from jssm.estimation.priors import Prior
from jssm.estimation.problem import Problem
from jssm.estimation.series import Prepared
from jssm.kalman import loops
from jssm.kalman.linalg import precise, whiten
from jssm.models.model import Model, Params
from jssm.models.parameters.polynomials import Invertible
from jssm.typing import ArrayLike, Regressors


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    """A target for any sampler. A `position` is a vector of unconstrained numbers.

    Attributes:
        initial: a position to start from.
    """

    initial: Array
    _problem: Problem
    _data: Prepared
    priors: dict[str, Prior]

    @classmethod
    def of(
        cls, problem: Problem, data: Prepared, start: Array, priors: priors_module.Priors
    ) -> Posterior:
        """Return the posterior of a prepared series, given a search's start."""
        resolved = priors_module.resolve(problem, priors, data, problem.params(start, data))
        target = cls(_unconstrained(problem, start), problem, data, resolved)
        initial = loops.varying_as(lambda: target.log_density(target.initial), target.initial)
        return dataclasses.replace(target, initial=initial)

    @precise
    def params(self, position: Array) -> Params:
        """Return all parameters, in natural units."""
        return self._problem.params(_free(self._problem, position), self._data)

    @precise
    def log_density(self, position: Array) -> Array:
        """Return log-likelihood + log prior + log Jacobian, up to a constant."""
        params = self.params(position)
        total = self._problem.likelihood(params, self._data).value + self._log_jacobian(position)
        for name, constraint in self._problem.free.items():
            total += priors_module.log_density(self.priors[name], constraint, params[name])
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def _log_jacobian(self, position: Array) -> Array:
        """Return the log of the volume that the parameters have for a unit volume of positions."""
        total, problem = jnp.zeros((), position.dtype), self._problem
        free, slopes = jax.jvp(lambda x: _free(problem, x), (position,), (jnp.ones_like(position),))
        for _, constraint, part in problem.split(free):
            jacobian = jax.jacfwd(constraint.constrain)(part, self._data.units)
            distinct_entries = priors_module.entries(constraint).ravel()
            total += _log_determinant(jacobian.reshape(-1, len(part))[distinct_entries])
        return total + jnp.log(slopes).sum()

    def position(self, params: Params) -> Array:
        """Invert `params`."""
        return _unconstrained(self._problem, self._problem.position(params, self._data))


def _log_determinant(matrix: Array) -> Array:
    """Return log |det| of a square matrix, whose rows may be of very different sizes."""
    sizes = jnp.abs(matrix).max(1, keepdims=True)
    gram = (matrix / sizes) @ (matrix / sizes).T
    no_floor = -jnp.ones(len(gram), gram.dtype)
    _, log_det, _ = whiten(gram, jnp.ones(len(gram), bool), no_floor)
    return jnp.log(sizes).sum() + log_det / 2


def _folded(problem: Problem) -> np.ndarray:
    """Tell which of a search's free numbers fold back at -1 and 1."""
    constraints = problem.free.values()
    folds = np.array([isinstance(x.of_one_regime, Invertible) for x in constraints], bool)
    return np.repeat(folds, [constraint.size for constraint in constraints])


def _free(problem: Problem, position: Array) -> Array:
    """Return a search's free numbers at a sampler's position.

    A search's numbers fold back at an edge, as a root does at zero. A sampler needs a map that is
    one to one, so it keeps to one side of each fold.
    """
    above_zero = jnp.exp(jnp.where(problem.positive, position, 0))
    others = jnp.where(_folded(problem), jnp.tanh(position), position)
    return jnp.where(problem.positive, above_zero, others)


def _unconstrained(problem: Problem, free: Array) -> Array:
    """Invert `_free`."""
    others = jnp.where(_folded(problem), jnp.arctanh(free), free)
    return jnp.where(problem.positive, jnp.log(free), others)


@precise
def posterior(
    model: Model,
    y: ArrayLike,
    *,
    exog: Regressors | None = None,
    times: ArrayLike | None = None,
    relative_var: ArrayLike | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    priors: Mapping[str, Prior] | None = None,
) -> Posterior:
    """Return the posterior of one series' parameters, as a target for any sampler.

    Args:
        model: whose parameters to draw.
        y: `(time,)` or `(time, outputs)`, with NaN for missing values.
        exog, times, relative_var, fixed: as in `mle`.
        priors: as in `gibbs`.

    Returns:
        A `Posterior`. Its `log_density` and `params` take a vector of unconstrained numbers, and
        `initial` is such a vector to start from.

    Example:
        >>> model = jssm.Level() + jssm.Noise()
        >>> y = np.array([1.0, 2.0, 4.0, 3.0, 5.0])
        >>> target = jssm.posterior(model, y)
        >>> print(target.initial.shape, sorted(target.params(target.initial)))
        (2,) ['level.var', 'noise.var']
        >>> print(np.isfinite(jax.jit(target.log_density)(target.initial)))
        True
    """
    model, series = one_series(model, y, exog, times, relative_var)
    if fixed is not None:
        series = with_fixed(model, series, fixed, priors)
    # A sampler goes where a shortcut has no digits left, so this is the filter.
    problem = Problem(model).holding(tuple(series.fixed or ()))
    data = problem.prepare(series)
    start = problem.starts(series, data)[0]
    return Posterior.of(problem, data, start, priors_module.checked(problem, priors))
