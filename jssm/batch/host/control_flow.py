"""JAX's control flow over plans. Each lane takes its own way through it."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jssm.batch.host.plan import Plan, filled, lanes_of

# A loop goes on without the lanes that have left it once they are this many, and a quarter.
_WORTH_DROPPING = 16


@dataclasses.dataclass(frozen=True)
class Scan:
    """`lax.scan`. The arguments are constants, the carry, and arrays to scan over."""

    body: Plan
    constants: int
    carried: int
    length: int  # one at least
    reverse: bool

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        split, rows = self.constants + self.carried, []
        constants, carry = arguments[: self.constants], list(arguments[self.constants : split])
        times = range(self.length)[:: -1 if self.reverse else 1]
        for time in times:
            results = self.body(*constants, *carry, *[x[time] for x in arguments[split:]])
            carry = results[: self.carried]
            rows.append(results[self.carried :])
        for column in zip(*rows, strict=True):
            shape = self.length, *column[0].shape[:-1], lanes_of(column)
            carry.append(whole := np.empty(shape, column[0].dtype))
            for time, value in zip(times, column, strict=True):
                whole[time] = value
        return carry


@dataclasses.dataclass(frozen=True)
class While:
    """`lax.while_loop`. The arguments are the test's constants, the body's, and the carry.

    Under vmap the test has axes of its own, with which every array of the carry begins.
    """

    test: Plan
    body: Plan
    test_constants: int
    body_constants: int

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        split = self.test_constants + self.body_constants
        constants, carry = arguments[:split], list(arguments[split:])
        while True:
            (going,) = self.test(*constants[: self.test_constants], *carry)
            lanes = going.shape[-1]
            busy = going if going.ndim == 1 else going.reshape(-1, lanes).any(0)
            if (count := np.count_nonzero(busy)) == 0:
                return carry
            if lanes - count >= max(_WORTH_DROPPING, lanes / 4):
                return self._without_the_others(np.flatnonzero(busy), lanes, constants, carry)
            moved = self.body(*constants[self.test_constants :], *carry)
            if count < lanes or going.ndim > 1:
                moved = [_where(going, *pair) for pair in zip(moved, carry, strict=True)]
            carry = moved

    def _without_the_others(
        self, kept: np.ndarray, lanes: int, constants: Sequence[np.ndarray], carry: list[np.ndarray]
    ) -> list[np.ndarray]:
        kept = np.resize(kept, max(len(kept), 2))  # NumPy would sum a lone lane in another order.
        ends = self(*(x.take(kept, -1) if x.shape[-1] > 1 else x for x in (*constants, *carry)))
        results = [filled(x, x.shape[:-1], lanes) for x in carry]
        for whole, end in zip(results, ends, strict=True):
            whole[..., kept] = end
        return results


def _where(going: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    if going.ndim > 1:
        going = np.expand_dims(going, tuple(range(going.ndim - 1, new.ndim - 1)))
    return np.where(going, new, old)


def branch_taken(index: np.ndarray, count: int) -> np.ndarray:
    """Return the branch that each lane takes. An index out of range means the last."""
    return np.where((index < 0) | (index >= count), count - 1, index)


@dataclasses.dataclass(frozen=True)
class Switch:
    """`lax.switch`. A branch runs for all lanes if any takes it."""

    branches: tuple[Plan, ...]

    def __call__(self, index: np.ndarray, *arguments: np.ndarray) -> list[np.ndarray]:
        index = branch_taken(index, len(self.branches))
        first, *others = set(index.tolist())
        results = self.branches[first](*arguments)
        for other in others:
            pairs = zip(self.branches[other](*arguments), results, strict=True)
            results = [np.where(index == other, *pair) for pair in pairs]
        return results
