"""Choosing the chunks in which a pool is summed, to suit the devices."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TypeVar

from jssm.batch import devices, shortage
from jssm.estimation.forms.pooled import PooledForm
from jssm.estimation.problem import Problem
from jssm.estimation.series import Series

_Result = TypeVar("_Result")


def within_memory(
    problem: Problem, pool: Series, copies: int, work: Callable[[PooledForm], _Result]
) -> _Result:
    """Do some work on a pool, in the form with the widest chunks that memory allows.

    Args:
        copies: how many times the memory of one gradient the work needs for each series.
    """
    shares, count = len(devices.local()), max(len(group.y) for group in pool.groups)
    width = PooledForm.width
    if devices.are_accelerators():
        # A second chunk would cost a pool a second pass, so one is to hold all series, not half.
        width = devices.width(2 * count, problem.scan_memory(copies, pool.y.shape[1]))
    task = shortage.Task((problem, copies), pool, "the pool's data, even one series at a time")
    width = min(width, math.ceil(count / shares))
    assert isinstance(problem.form, PooledForm)
    in_chunks = functools.partial(dataclasses.replace, problem.form, shares=shares)
    return shortage.narrowing(task, width, lambda width: work(in_chunks(width=width)))
