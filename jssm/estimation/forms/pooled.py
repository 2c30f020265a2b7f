"""The likelihood of a pool: the sum over series that share all their parameters."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm.estimation import preparation
from jssm.estimation.forms.filtering import FilterForm, filtered
from jssm.estimation.forms.form import Request
from jssm.estimation.series import Floor, Prepared, Series
from jssm.estimation.status import RUNNING, Status
from jssm.kalman import loops
from jssm.kalman.engine import Likelihood
from jssm.kalman.timeline import index_tree
from jssm.models.model import Model, Params
from jssm.typing import Tree

if TYPE_CHECKING:
    from jssm.estimation.problem import Problem


@dataclasses.dataclass(frozen=True)
class PooledForm(FilterForm):
    """The filter on each series. One that is empty, or holds an unusable value, is left out.

    Attributes:
        width: how many series a device takes at once, which bounds the memory of a gradient.
        shares: over how many devices the series are split.
    """

    width: int = 256
    shares: int = 1

    is_pooled = True

    def prepare(self, problem: Problem, series: Series) -> Prepared:
        bad_statuses = jnp.array(
            [Status.EMPTY, Status.INFINITE_DATA, Status.NOT_FINITE, problem.outside_status]
        )

        def prepare_one(one: Series) -> Prepared:
            own = preparation.prepared(problem, one._replace(fixed=series.fixed))
            overflows = (jnp.abs(one.y) > largest_value(problem.model, one.y.dtype)).any()
            return own._replace(status=jnp.where(overflows, Status.NOT_FINITE, own.status))

        def without_bad(group: Prepared) -> Series:
            good, own = ~jnp.isin(group.status, bad_statuses), group.series
            return own._replace(y=_of_good(good, own.y, jnp.nan), length=good * own.length)

        groups = [jax.vmap(prepare_one)(group) for group in series.groups]
        measures = [group._replace(series=None) for group in groups]
        each = jax.tree.map(lambda *parts: jnp.concatenate(parts), *measures)
        longest, *shorter = map(without_bad, groups)
        return _combined(problem, each, ~jnp.isin(each.status, bad_statuses))._replace(
            series=longest._replace(shorter=tuple(shorter)),
            fixed=series.fixed,
            penalty=series.penalty,
        )

    def likelihood(
        self, problem: Problem, params: Params, data: Prepared, request: Request
    ) -> Likelihood:
        def summed(params: Params, scale: Array) -> Likelihood:
            return self._summed(problem.model, params, data.series, request._replace(scale=scale))

        scale = request.scale
        if request.concentrate and problem.model.scalable:
            # A first pass finds the scale that suits all series together.
            terms = summed(lax.stop_gradient(params), jnp.ones_like(scale)).terms
            scale = Likelihood.of(terms, scale).scale
        total = summed(params, scale)
        return total._replace(scale=scale, collinear=total.collinear > 0)

    def _summed(self, model: Model, params: Params, pool: Series, request: Request) -> Likelihood:
        """Return the sum of the series' likelihoods, field by field."""

        def of_one(series: Series) -> Likelihood:
            result = filtered(model, params, series, request)
            # The groups differ in length, and a pool asks only if any value is separated.
            return result._replace(mode=jax.tree.map(jnp.sum, result.mode))

        return self.total(of_one, pool)

    def emptied(self, data: Prepared, where: Array) -> Prepared:
        return data  # A pool is too large to be copied for each start.

    def total(self, function: Callable[[Series], Tree], series: Series) -> Tree:
        parts = [self._of_each(function, group) for group in series.groups]
        return jax.tree.map(lambda *each: jnp.concatenate(each).sum(0), *parts)

    def _of_each(self, function: Callable[[Series], Tree], group: Series) -> Tree:
        count = len(group.y)
        if count <= self.width * self.shares:
            return jax.vmap(function)(group)
        if self.shares == 1:
            return loops.each(jax.checkpoint(function), group, batch_size=self.width)
        # Each chunk takes series from every share, so that none has to change its device.
        shape = self.shares, count // self.shares
        turns = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]).swapaxes(0, 1), group)
        results = loops.each(jax.checkpoint(jax.vmap(function)), turns, batch_size=self.width)
        return jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), results)

    def example(self, series: Series) -> Series:
        """Return the series that has the most values, among the longest."""
        longest = series.groups[0]
        counts = jnp.isfinite(longest.y).reshape(len(longest.y), -1).sum(1)
        return index_tree(longest, counts.argmax())


def largest_value(model: Model, dtype: np.dtype) -> float:
    """Return the size beyond which one series' squares could overflow the sum of a whole pool."""
    return np.inf if model.family else float(np.finfo(dtype).max) ** 0.5 / 1024


def _of_good(good: Array, values: Array, otherwise: float = 0.0) -> Array:
    """Return the values of the good series, whatever further axes they have."""
    return jnp.where(jnp.expand_dims(good, tuple(range(1, values.ndim))), values, otherwise)


def _combined(problem: Problem, each: Prepared, good: Array) -> Prepared:
    """Return the measures and the status of a pool, from those of each of its series."""
    observed = jnp.maximum((good * each.observed).sum(), 1)

    def mean(values: Array) -> Array:
        return jnp.tensordot(each.observed, _of_good(good, values), 1) / observed

    def geometric_mean(values: Array) -> Array:
        return jnp.exp(mean(jnp.log(values)))

    is_degenerate = (~good | (each.status == Status.DEGENERATE)).all()
    status = jnp.where(is_degenerate, Status.DEGENERATE, RUNNING)
    after_diffuse = jnp.maximum(each.observed - problem.model.traits.diffuse_states, 0)
    status = jnp.where((good * after_diffuse).sum() < problem.size, Status.TOO_SHORT, status)
    floor = None
    if each.floor is not None:
        floor = Floor(geometric_mean(each.floor.variance), each.floor.of_ties.any())
    return each._replace(
        observed=observed,
        units=jax.tree.map(geometric_mean, each.units)._replace(
            level=mean(each.units.level), centres=jax.tree.map(mean, each.units.centres)
        ),
        resolution=mean(each.resolution),
        status=status.astype(jnp.int32),
        floor=floor,
    )
