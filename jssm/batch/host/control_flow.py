"""JAX's loops and branches, whose bodies are plans. Each lane takes its own way through them."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from jssm.batch.host.lanes import broadcast_copy, lanes_of
from jssm.batch.host.plan import Plan

# A while loop drops its finished lanes once there are this many, and they are this share of all.
_FEWEST_LANES_TO_DROP = 16
_SMALLEST_SHARE_TO_DROP = 1 / 4


@dataclasses.dataclass(frozen=True)
class Scan:
    """`lax.scan`. The arguments are constants, the carry, and arrays to scan over."""

    body: Plan
    constant_count: int
    carry_count: int
    length: int  # at least 1
    reverse: bool

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        carry_end = self.constant_count + self.carry_count
        constants = arguments[: self.constant_count]
        carry = list(arguments[self.constant_count : carry_end])
        scanned = arguments[carry_end:]
        times = range(self.length)
        if self.reverse:
            times = times[::-1]

        outputs_by_step = []
        for time in times:
            results = self.body(*constants, *carry, *[x[time] for x in scanned])
            carry = results[: self.carry_count]
            outputs_by_step.append(results[self.carry_count :])
        return carry + [_stacked(values, times) for values in zip(*outputs_by_step, strict=True)]


def _stacked(values: Sequence[np.ndarray], times: range) -> np.ndarray:
    """Stack one output of a scan, with each value at its time. Their lanes broadcast."""
    first = values[0]
    stack = np.empty((len(times), *first.shape[:-1], lanes_of(values)), first.dtype)
    for time, value in zip(times, values, strict=True):
        stack[time] = value
    return stack


@dataclasses.dataclass(frozen=True)
class While:
    """`lax.while_loop`. The arguments are the test's constants, the body's, and the carry.

    Under vmap the test's result has axes of its own, with which every array of the carry begins.
    """

    test: Plan
    body: Plan
    test_constant_count: int
    body_constant_count: int

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        constant_count = self.test_constant_count + self.body_constant_count
        constants = arguments[:constant_count]
        test_constants = constants[: self.test_constant_count]
        body_constants = constants[self.test_constant_count :]
        carry = list(arguments[constant_count:])
        while True:
            (goes_on,) = self.test(*test_constants, *carry)
            lanes = goes_on.shape[-1]
            is_vmapped = goes_on.ndim > 1
            is_active = np.logical_or.reduce(goes_on.reshape(-1, lanes)) if is_vmapped else goes_on
            finished = lanes - np.count_nonzero(is_active)
            if finished == lanes:
                return carry
            if finished >= max(_FEWEST_LANES_TO_DROP, _SMALLEST_SHARE_TO_DROP * lanes):
                return self._finish_active_lanes(is_active, constants, carry)
            new_carry = self.body(*body_constants, *carry)
            if finished or is_vmapped:
                pairs = zip(new_carry, carry, strict=True)
                new_carry = [_new_where(goes_on, new, old) for new, old in pairs]
            carry = new_carry

    def _finish_active_lanes(
        self, is_active: np.ndarray, constants: Sequence[np.ndarray], carry: list[np.ndarray]
    ) -> list[np.ndarray]:
        """Run the rest of the loop on the active lanes alone, and return the carry of all."""
        active = np.flatnonzero(is_active)
        if len(active) == 1:  # NumPy would sum a lone lane in another order, so it goes in twice.
            active = active.repeat(2)
        arguments = [
            x.take(active, axis=-1) if x.shape[-1] > 1 else x for x in (*constants, *carry)
        ]
        active_results = self(*arguments)
        results = [broadcast_copy(x, x.shape[:-1], len(is_active)) for x in carry]
        for result, active_result in zip(results, active_results, strict=True):
            result[..., active] = active_result
        return results


def _new_where(goes_on: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Return `new` where the loop goes on, and `old` where it has ended."""
    if goes_on.ndim > 1:  # The carry's own axes lie between those of vmap and the lanes.
        goes_on = np.expand_dims(goes_on, tuple(range(goes_on.ndim - 1, new.ndim - 1)))
    return np.where(goes_on, new, old)


def branch_taken(index: np.ndarray, count: int) -> np.ndarray:
    """Return which of `count` branches each lane takes. An index out of range means the last."""
    return np.where((index < 0) | (index >= count), count - 1, index)


@dataclasses.dataclass(frozen=True)
class Switch:
    """`lax.switch`. A branch runs for all lanes if any takes it."""

    branches: tuple[Plan, ...]

    def __call__(self, index: np.ndarray, *arguments: np.ndarray) -> list[np.ndarray]:
        index = branch_taken(index, len(self.branches))
        first, *others = set(index.tolist())
        results = self.branches[first](*arguments)
        for branch in others:
            pairs = zip(self.branches[branch](*arguments), results, strict=True)
            results = [np.where(index == branch, new, old) for new, old in pairs]
        return results
