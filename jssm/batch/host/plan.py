"""A plan: a list of NumPy operations, ready to run."""

from __future__ import annotations

import dataclasses
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

# Takes arrays, and returns an array or a list of them.
Operation = Callable[..., Any]
# The number of a value in a plan: an argument, a constant, or the output of a step.
Variable = int
# Picks an operation's arguments from the list of slots.
_Reader = Callable[[list[Any]], Sequence[Any]]
# A step as it runs: its operation, the reader of its inputs, and the slot of its output.
_Instruction = tuple[Operation, _Reader, int]


class Cost(NamedTuple):
    """An estimate of what one run asks of NumPy.

    `a + b` is the cost of one after the other, and `a * n` that of n repetitions.

    Attributes:
        calls: the number of NumPy calls, whose overhead all lanes share.
        elements: the number of elements that are written, for each lane.
        held: the most elements that are in memory at once, for each lane.
        native: the native kernel's work for each lane, counted as elements.
    """

    calls: float = 0
    elements: float = 0
    held: float = 0
    native: float = 0

    def __add__(self, other: Any) -> Cost:
        return Cost(
            self.calls + other.calls,
            self.elements + other.elements,
            max(self.held, other.held),
            self.native + other.native,
        )

    def __mul__(self, times: Any) -> Cost:
        return Cost(self.calls * times, self.elements * times, self.held, self.native * times)


class Step(NamedTuple):
    """An operation, and the variables that it reads and writes."""

    operation: Operation
    inputs: tuple[Variable, ...]
    output: Variable
    cost: Cost


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """A function that runs its instructions over a list of slots, each of which holds an array.

    The first slots hold the arguments, the next the constants, and the rest start empty.
    """

    slots_after_arguments: list[np.ndarray | None]
    instructions: list[_Instruction]
    result_slots: list[int]
    cost: Cost
    is_read: list[bool]  # for each argument

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        slots: list[Any] = [*arguments, *self.slots_after_arguments]
        for operation, read_inputs, output_slot in self.instructions:
            slots[output_slot] = operation(*read_inputs(slots))
        return [slots[slot] for slot in self.result_slots]

    @classmethod
    def of(
        cls,
        arguments: Sequence[Variable],
        constants: Mapping[Variable, np.ndarray],
        steps: Sequence[Step],
        results: Sequence[Variable],
        sizes: Sequence[float],
    ) -> Plan:
        """Return the plan of those steps that the results need.

        Once a variable has been read for the last time, its slot goes to a later one, which frees
        its memory. `sizes` holds each variable's number of elements in one lane.
        """
        needed, last_read = _needed_steps(steps, results)
        used_constants = [variable for variable in constants if variable in last_read]
        slot_of = {variable: slot for slot, variable in enumerate([*arguments, *used_constants])}
        later_slots: list[np.ndarray | None] = [constants[x] for x in used_constants]
        free_slots: list[int] = []
        instructions = []
        held = most_held = sum(sizes[variable] for variable in arguments)

        for position, step in needed:
            input_slots = [slot_of[variable] for variable in step.inputs]
            held += sizes[step.output]
            most_held = max(most_held, held)
            for variable in dict.fromkeys(step.inputs):  # each once, in order
                if last_read[variable] == position and variable not in constants:
                    free_slots.append(slot_of[variable])
                    held -= sizes[variable]
            if free_slots:
                output_slot = free_slots.pop()
            else:
                output_slot = len(arguments) + len(later_slots)
                later_slots.append(None)
            slot_of[step.output] = output_slot
            instructions.append((step.operation, _reader(input_slots), output_slot))

        return cls(
            slots_after_arguments=later_slots,
            instructions=instructions,
            result_slots=[slot_of[variable] for variable in results],
            cost=sum((step.cost for _, step in needed), Cost(held=most_held)),
            is_read=[variable in last_read for variable in arguments],
        )


def _needed_steps(
    steps: Sequence[Step], results: Sequence[Variable]
) -> tuple[list[tuple[int, Step]], dict[Variable, int]]:
    """Return the steps that the results depend on, each with its position among all steps.

    Also return the position at which each variable is last read. Results are read at the very end.
    """
    last_read = dict.fromkeys(results, len(steps))
    needed = []
    for position, step in reversed(list(enumerate(steps))):
        if step.output in last_read:
            needed.append((position, step))
            for variable in step.inputs:
                last_read.setdefault(variable, position)
    needed.reverse()
    return needed, last_read


def _reader(slots: list[int]) -> _Reader:
    if len(slots) == 1:  # For one index, itemgetter returns no sequence.
        return operator.itemgetter(slice(slots[0], slots[0] + 1))
    return operator.itemgetter(*slots)
