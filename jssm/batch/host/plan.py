"""A list of NumPy operations, ready to run."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

# Takes arrays, and returns an array or a list of them.
Operation = Callable[..., Any]


class Cost(NamedTuple):
    """What one run asks of NumPy."""

    calls: float = 0
    elements: float = 0  # that it writes, for each lane
    held: float = 0  # the most of them that are needed at once

    def __add__(self, other: Any) -> "Cost":
        return Cost(
            self.calls + other.calls, self.elements + other.elements, max(self.held, other.held)
        )

    def __mul__(self, times: Any) -> "Cost":
        return Cost(self.calls * times, self.elements * times, self.held)


class Step(NamedTuple):
    """An operation, and the variables that it reads and writes, by number."""

    operation: Operation
    inputs: tuple[int, ...]
    output: int
    cost: Cost


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """Steps over a list of slots, of which the first hold the arguments."""

    constants: list[np.ndarray | None]  # what the other slots hold at first
    steps: list[tuple[Operation, Callable[[list[Any]], Sequence[Any]], int]]
    results: list[int]
    cost: Cost

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        slots: list[Any] = [*arguments, *self.constants]
        for operation, read, slot in self.steps:
            slots[slot] = operation(*read(slots))
        return [slots[slot] for slot in self.results]

    @classmethod
    def of(
        cls,
        arguments: Sequence[int],
        constants: dict[int, np.ndarray],
        steps: Sequence[Step],
        results: Sequence[int],
        sizes: Sequence[float],
    ) -> "Plan":
        """Drop the steps that no result needs, and give a dead variable's slot to the next one."""
        last_read, needed = dict.fromkeys(results, len(steps)), []
        for time, step in reversed(list(enumerate(steps))):
            if step.output in last_read:
                needed.append((time, step))
                for variable in step.inputs:
                    last_read.setdefault(variable, time)
        held = [variable for variable in constants if variable in last_read]
        slots = {variable: slot for slot, variable in enumerate([*arguments, *held])}
        count, free, placed = len(slots), [], []
        alive = largest = sum(sizes[variable] for variable in arguments)
        for time, step in reversed(needed):
            reads = [slots[variable] for variable in step.inputs]
            largest = max(largest, alive := alive + sizes[step.output])
            for variable in dict.fromkeys(step.inputs):
                if last_read[variable] == time and variable not in constants:
                    free.append(slots[variable])
                    alive -= sizes[variable]
            slots[step.output], count = (free.pop(), count) if free else (count, count + 1)
            placed.append((step.operation, _reader(reads), slots[step.output]))
        spare = [None] * (count - len(arguments) - len(held))
        return cls(
            constants=[*(constants[variable] for variable in held), *spare],
            steps=placed,
            results=[slots[variable] for variable in results],
            cost=sum((step.cost for _, step in needed), Cost(held=largest)),
        )


def _reader(slots: list[int]) -> Callable[[list[Any]], Sequence[Any]]:
    if len(slots) == 1:  # For one index, itemgetter returns no sequence.
        return operator.itemgetter(slice(slots[0], slots[0] + 1))
    return operator.itemgetter(*slots)


def lanes_of(arrays: Sequence[np.ndarray]) -> int:
    """Return how many lanes a result of these arrays has."""
    return max([x.shape[-1] for x in arrays], default=1)


def filled(array: np.ndarray, shape: tuple[int, ...], lanes: int) -> np.ndarray:
    """Return a new array of that shape, with those lanes, from one that broadcasts to it."""
    result = np.empty((*shape, lanes), array.dtype)
    result[...] = array
    return result
