"""The likelihood of a pool, summed in chunks that suit the devices."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jssm.batch import devices, shortage
from jssm.estimation.forms.pooled import PooledForm
from jssm.estimation.problem import Problem
from jssm.estimation.series import Series
from jssm.typing import Tree

_Result = TypeVar("_Result")

_CPU_WIDTH = 256


@dataclasses.dataclass(frozen=True)
class ChunkedPool(PooledForm):
    """A pool of which each of `shares` devices holds a part, and takes `width` series at once."""

    width: int
    shares: int

    def total(self, function: Callable[[Series], Tree], series: Series) -> Tree:
        parts = [self._of_each(function, group) for group in series.groups]
        return jax.tree.map(lambda *each: jnp.concatenate(each).sum(0), *parts)

    def _of_each(self, function: Callable[[Series], Tree], group: Series) -> Tree:
        count = len(group.y)
        if count <= self.width * self.shares:
            return jax.vmap(function)(group)
        if self.shares == 1:
            return lax.map(jax.checkpoint(function), group, batch_size=self.width)
        # Each chunk takes series from every share, so that none has to change its device.
        shape = self.shares, count // self.shares
        turns = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]).swapaxes(0, 1), group)
        results = lax.map(jax.checkpoint(jax.vmap(function)), turns, batch_size=self.width)
        return jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), results)


def within_memory(
    problem: Problem, pool: Series, copies: int, work: Callable[[ChunkedPool], _Result]
) -> _Result:
    """Do some work on a pool, in the form with the widest chunks that memory allows.

    Args:
        copies: how many times the memory of one gradient the work needs for each series.
    """
    shares, count = len(devices.local()), max(len(group.y) for group in pool.groups)
    width = _CPU_WIDTH
    if devices.are_accelerators():
        # A second chunk would cost a pool a second pass, so one is to hold all series, not half.
        width = devices.width(2 * count, problem.scan_memory(copies, pool.y.shape[1]))
    task = shortage.Task((problem, copies), pool, "the pool's data, even one series at a time")
    width = min(width, math.ceil(count / shares))
    return shortage.narrowing(task, width, lambda width: work(ChunkedPool(width, shares)))
