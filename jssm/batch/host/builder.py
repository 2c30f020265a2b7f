"""Collecting the steps of a plan. A step whose inputs are all constant is done at once."""

from __future__ import annotations

import math
import operator
from collections.abc import Hashable, Sequence

import numpy as np

from jssm.batch.host import arrays
from jssm.batch.host.lanes import Shape
from jssm.batch.host.plan import Cost, Operation, Plan, Step, Variable

# Equal constants of fewer elements than this become one variable. Larger ones are not compared.
_SMALL_CONSTANT = 64


class Builder:
    """The variables and steps of a plan so far.

    A variable may be smaller than the array that it stands for, if it broadcasts to that array.
    `expanded` gives it the full shape, for an operation that needs it.

    Attributes:
        shapes: the shape of each variable.
        sizes: the number of elements that each variable holds in one lane.
        constants: the values of the variables that are known before the plan runs.
    """

    def __init__(self) -> None:
        self.shapes: list[Shape] = []
        self.sizes: list[float] = []
        self.constants: dict[Variable, np.ndarray] = {}
        self._steps: list[Step] = []
        self._small_constants: dict[Hashable, Variable] = {}
        self._expansions: dict[tuple[Variable, Shape], Variable] = {}

    def plan(self, arguments: Sequence[Variable], results: Sequence[Variable]) -> Plan:
        """Return the plan that computes these results from these arguments."""
        return Plan.of(arguments, self.constants, self._steps, results, self.sizes)

    def variable(self, shape: Shape, size: float | None = None) -> Variable:
        """Return a new variable. Its `size` is that of its shape, unless it holds a list."""
        self.shapes.append(shape)
        self.sizes.append(math.prod(shape) if size is None else size)
        return len(self.shapes) - 1

    def constant(self, value: np.ndarray) -> Variable:
        """Return a variable that holds this value, which has a single lane."""
        if value.size >= _SMALL_CONSTANT:
            return self._new_constant(value)
        key = (value.shape, value.dtype, value.tobytes())
        if key not in self._small_constants:
            self._small_constants[key] = self._new_constant(value)
        return self._small_constants[key]

    def _new_constant(self, value: np.ndarray) -> Variable:
        variable = self.variable(value.shape[:-1])
        self.constants[variable] = value
        return variable

    def add_step(
        self, operation: Operation, inputs: Sequence[Variable], shape: Shape, cost: Cost
    ) -> Variable:
        """Return the variable that holds an operation's result, which has this shape."""
        if all(x in self.constants for x in inputs):
            return self.constant(operation(*(self.constants[x] for x in inputs)))
        output = self.variable(shape)
        self._steps.append(Step(operation, tuple(inputs), output, cost))
        return output

    def add_step_with_several_results(
        self, operation: Operation, inputs: Sequence[Variable], shapes: list[Shape], cost: Cost
    ) -> list[Variable]:
        """Return a variable for each array in the list that an operation returns."""
        if all(x in self.constants for x in inputs):
            values = operation(*(self.constants[x] for x in inputs))
            return [self.constant(value) for value in values]
        result_list = self.variable((), size=sum(map(math.prod, shapes)) + cost.held)
        self._steps.append(Step(operation, tuple(inputs), result_list, cost))
        return [
            self.add_step(operator.itemgetter(i), [result_list], shape, Cost())
            for i, shape in enumerate(shapes)
        ]

    def expanded(self, variable: Variable, shape: Shape) -> Variable:
        """Return a variable that holds this one, broadcast to the full shape."""
        if self.shapes[variable] == shape:
            return variable
        if (variable, shape) not in self._expansions:
            cost = Cost(calls=2, elements=math.prod(shape))
            expansion = self.add_step(arrays.expand_to(shape), [variable], shape, cost)
            self._expansions[variable, shape] = expansion
        return self._expansions[variable, shape]

    def reshaped(self, variable: Variable, shape: Shape) -> Variable:
        """Return a variable that holds the elements of this one, in another shape."""
        if self.shapes[variable] == shape:
            return variable
        return self.add_step(arrays.reshape_to(shape), [variable], shape, Cost(calls=0.5))
