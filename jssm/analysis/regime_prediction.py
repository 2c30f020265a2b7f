"""The predictions of one series under a switching model, which are mixtures over its regimes."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jssm.analysis.offsets import offset_of
from jssm.estimation.series import Series
from jssm.kalman.linalg import diagonal
from jssm.kalman.switching import kim, normals, simulation
from jssm.kalman.switching.kim import Belief, Record
from jssm.models.model import Model, Params
from jssm.models.switching.model import Switching
from jssm.typing import PyTree

_Function = TypeVar("_Function", bound=Callable[..., PyTree])

# A mixture keeps at most so many members, or else one for each regime.
_MOST_MEMBERS = 32


def with_regimes(counterpart: Callable[..., PyTree]) -> Callable[[_Function], _Function]:
    """Let a function of a model hand a switching model to its counterpart."""

    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        def either(model: Model, *arguments: PyTree) -> PyTree:
            return (counterpart if model.traits.has_regimes else function)(model, *arguments)

        return cast(_Function, either)

    return decorate


class RegimeEnd(NamedTuple):
    """All that later steps need of a series' past."""

    belief: Belief
    offset: Array  # what was taken off the data


class Members(NamedTuple):
    """A mixture of normal distributions for each output, as `(time, members, outputs)`."""

    weights: Array
    means: Array
    stds: Array

    @classmethod
    def of(cls, weights: Array, means: Array, variances: Array, regimes: int) -> Members:
        """Return the mixtures over histories. If those are many, their oldest regimes are merged.

        `weights` is `(time, histories)`.
        """
        steps, count, outputs = means.shape
        while count > max(_MOST_MEMBERS, regimes):
            count //= regimes
        weights = jnp.broadcast_to(weights[..., None], means.shape)
        return cls._merged(
            *(x.reshape(steps, -1, count, outputs) for x in (weights, means, variances))
        )

    @classmethod
    def _merged(cls, weights: Array, means: Array, variances: Array) -> Members:
        """Merge along the second axis, keeping the mean and the variance."""
        shares = normals.shares_of(weights.swapaxes(0, 1)).swapaxes(0, 1)
        mean = means[:, 0] + (shares * (means - means[:, :1])).sum(1)
        is_unbounded = jnp.isinf(variances)
        spreads = jnp.where(is_unbounded, 0, variances) + (means - mean[:, None]) ** 2
        variance = jnp.where(is_unbounded.any(1), jnp.inf, (shares * spreads).sum(1))
        # The root is kept from zero and infinity, where its gradient would be NaN.
        is_ordinary = (variance > 0) & (variance < jnp.inf)
        root = jnp.sqrt(jnp.where(is_ordinary, variance, 1))
        return cls(weights.sum(1), mean, jnp.where(is_ordinary, root, jnp.maximum(variance, 0)))

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of each mixture, as `(time, outputs)`."""
        _, mean, std = self._merged(self.weights, self.means, self.stds**2)
        return mean, std


def centred(model: Switching, series: Series) -> tuple[Array, Array]:
    """Return the values as `(time, outputs)` less an offset, and that offset."""
    y = series.y.reshape(len(series.y), -1)
    offset = offset_of(model, y)
    return y - offset, offset


def loglik(model: Switching, params: Params, series: Series) -> Array:
    """Return the log-likelihood."""
    return model.likelihood(params, centred(model, series)[0], series.inputs).value


def stuck_regressors(model: Switching, params: Params, series: Series) -> Params:
    """Return `Switching.stuck_regressors`."""
    return model.stuck_regressors(series.y, series.inputs)


def end(model: Switching, params: Params, series: Series) -> RegimeEnd:
    """Return where a series ends."""
    y, offset = centred(model, series)
    return RegimeEnd(
        kim.run(model.systems(params, series.inputs), y, None, series.length)[0], offset
    )


def carry_on(
    model: Switching, params: Params, end: RegimeEnd, series: Series
) -> tuple[RegimeEnd, Array]:
    """Return the end after some new steps, and the log-likelihood of the whole series."""
    y = series.y.reshape(len(series.y), -1) - end.offset
    belief, _ = kim.run(model.systems(params, series.inputs), y, end.belief, series.length)
    return RegimeEnd(belief, end.offset), belief.loglik


def predictions(model: Switching, records: Record, offset: Array | float = 0.0) -> Members:
    """Return each step's value given the earlier ones. A variance may be infinite."""
    outputs = records.outputs
    variances = jnp.where(outputs.unbounded, jnp.inf, diagonal(outputs.cov))
    return Members.of(records.predicted, outputs.mean + offset, variances, model.regimes)


def one_step(model: Switching, params: Params, series: Series) -> Members:
    """Return each value given those before it; NaN while that is diffuse, or is taken as given."""
    y, offset = centred(model, series)
    _, records = kim.run(model.systems(params, series.inputs), y)
    weights, means, stds = predictions(model, records, offset)
    is_unknown = jnp.isinf(stds).any(1, keepdims=True) | records.is_presample[:, None, None]
    return Members(weights, *(jnp.where(is_unknown, jnp.nan, x) for x in (means, stds)))


def records_ahead(model: Switching, params: Params, end: RegimeEnd, future: Series) -> Record:
    """Return the filter's records of some steps without data."""
    unobserved = future.y.reshape(len(future.y), -1) * jnp.nan
    return kim.run(model.systems(params, future.inputs), unobserved, end.belief)[1]


def members_ahead(model: Switching, params: Params, end: RegimeEnd, future: Series) -> Members:
    """Return the forecast."""
    return predictions(model, records_ahead(model, params, end, future), end.offset)


def forecast(
    model: Switching, params: Params, end: RegimeEnd, future: Series
) -> tuple[Array, Array]:
    """Return the forecast's means and standard deviations, each shaped like `future.y`."""
    mean, std = members_ahead(model, params, end, future).moments()
    return mean.reshape(future.y.shape), std.reshape(future.y.shape)


def paths(model: Switching, params: Params, end: RegimeEnd, future: Series, seeds: Array) -> Array:
    """Do as `prediction.paths` does. Each path draws its own regimes."""
    system = model.systems(params, future.inputs)

    def draw(seed: Array) -> Array:
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        path = simulation.draw_path(key, system, end.belief, len(future.y))
        return (path.observations + end.offset).reshape(future.y.shape)

    _, std = forecast(model, params, end, future)
    return jnp.where(jnp.isinf(std), jnp.nan, jax.vmap(draw)(seeds))
