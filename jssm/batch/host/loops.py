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
    """`lax.while_loop`. The arguments are the test's constants, the body's, and the carry."""

    test: Plan
    body: Plan
    test_constants: int
    body_constants: int

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        split = self.test_constants + self.body_constants
        constants, carry = arguments[:split], list(arguments[split:])
        while count := np.count_nonzero(
            going := self.test(*constants[: self.test_constants], *carry)[0]
        ):
            if len(going) - count >= max(_WORTH_DROPPING, len(going) / 4):
                return self._without_the_others(np.flatnonzero(going), len(going), constants, carry)
            moved = self.body(*constants[self.test_constants :], *carry)
            if count < len(going):
                moved = [np.where(going, *pair) for pair in zip(moved, carry, strict=True)]
            carry = moved
        return carry

    def _without_the_others(
        self, kept: np.ndarray, lanes: int, constants: Sequence[np.ndarray], carry: list[np.ndarray]
    ) -> list[np.ndarray]:
        kept = np.resize(kept, max(len(kept), 2))  # NumPy would sum a lone lane in another order.
        ends = self(*(x.take(kept, -1) if x.shape[-1] > 1 else x for x in (*constants, *carry)))
        results = [filled(x, x.shape[:-1], lanes) for x in carry]
        for whole, end in zip(results, ends, strict=True):
            whole[..., kept] = end
        return results


@dataclasses.dataclass(frozen=True)
class Switch:
    """`lax.switch`. A branch runs for all lanes if any takes it."""

    branches: tuple[Plan, ...]

    def __call__(self, index: np.ndarray, *arguments: np.ndarray) -> list[np.ndarray]:
        index = np.clip(index, 0, len(self.branches) - 1)
        first, *others = set(index.tolist())
        results = self.branches[first](*arguments)
        for other in others:
            pairs = zip(self.branches[other](*arguments), results, strict=True)
            results = [np.where(index == other, *pair) for pair in pairs]
        return results
