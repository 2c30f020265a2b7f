"""Doing a chain of primitives that only move entries about as one `take`.

A model lays out its matrices by pads, tiles and scatters. XLA fuses those, but NumPy would copy the
array for each. Such a primitive does the same whatever the entries hold. So it is run once, when
the plan is made, on the numbers 1, 2, 3, ..., and its result then says where each entry came from.
For example, padding and reversing [1, 2, 3] gives [0, 3, 2, 1]: a constant, then the third entry.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jssm.batch.host.arrays import ASSEMBLING, VIEWS
from jssm.batch.host.lanes import Shape
from jssm.batch.host.plan import Operation, Variable

# By definition, each entry of their one result is a copy: of an argument's entry, or a fill value.
MOVING = (VIEWS - {"split", "unstack"}) | ASSEMBLING | {"gather", "scatter", "tile"}
# The sum that a scatter makes is a copy too, where at most one of its terms is not zero.
PRIMITIVES = MOVING | {"scatter-add"}
# The second argument of these holds indices.
_INDEXED = {"gather", "scatter", "scatter-add"}
_MOST_ENTRIES = 2**17


class Selection(NamedTuple):
    """An array in which each entry is a constant, or a copy of an entry of one variable.

    Attributes:
        source: that variable.
        origins: for each entry, its number in the flat source, counted from 1; 0 for a constant.
        constants: for each entry, its value if it is a constant, and else 0.
        passes: how often the chain of primitives would go through the array, if run one by one.
    """

    source: Variable
    origins: np.ndarray
    constants: np.ndarray
    passes: int = 0

    @classmethod
    def of(cls, source: Variable, shape: Shape, dtype: np.dtype) -> Selection:
        """Return the selection that is the variable itself."""
        origins = np.arange(1, 1 + math.prod(shape)).reshape(*shape, 1)
        return cls(source, origins, np.zeros(origins.shape, dtype))

    def operation(self) -> Operation:
        """Return the operation that makes the array from its source."""
        shape = self.origins.shape[:-1]
        origins = self.origins.ravel()
        copy_positions = np.flatnonzero(origins)
        constant_positions = np.flatnonzero(origins == 0)
        source_positions = origins[copy_positions] - 1
        constants = self.constants.reshape(-1, 1)[constant_positions]

        def select(source: np.ndarray) -> np.ndarray:
            lanes = source.shape[-1]
            copies = source.reshape(-1, lanes).take(source_positions, axis=0)
            if len(constants) == 0:
                return copies.reshape(*shape, lanes)
            result = np.empty((len(origins), lanes), source.dtype)
            result[copy_positions] = copies
            result[constant_positions] = constants
            return result.reshape(*shape, lanes)

        return select


def suits(entries: float) -> bool:
    """Tell whether an array of this many entries is worth following as a selection."""
    return 0 < entries <= _MOST_ENTRIES


def result_of(
    name: str, rule: Callable[..., Operation], arguments: Sequence[Selection | np.ndarray]
) -> Selection | None:
    """Return the result of one of `PRIMITIVES`, or None if that is no selection.

    Args:
        name: the name of the primitive.
        rule: returns the primitive's operation. A keyword replaces one of its parameters.
        arguments: the primitive's arguments. Each is a selection or a constant, and at least one
            is a selection.
    """
    selections = [x for x in arguments if isinstance(x, Selection)]
    source = selections[0].source
    has_indices = name in _INDEXED
    if any(x.source != source for x in selections):
        return None
    if has_indices and isinstance(arguments[1], Selection):  # The indices are not constant.
        return None
    operands = [_as_selection(source, x) for x in arguments]

    def run(operation: Operation, stand_ins: list[np.ndarray]) -> np.ndarray:
        """Run the primitive on stand-ins for its data, with its real indices."""
        if has_indices:
            stand_ins[1] = operands[1].constants
        return operation(*stand_ins)

    if name == "scatter-add":
        is_term = [(x.origins != 0) | (x.constants != 0) for x in operands]
        terms_per_entry = run(rule(), [mask.astype(int) for mask in is_term])
        if terms_per_entry.max() > 1:
            return None

    # The entries that a gather fills in are constants, and so have the origin 0.
    move_origins = rule(fill_value=0) if name == "gather" else rule()
    return Selection(
        source,
        origins=run(move_origins, [x.origins for x in operands]),
        constants=run(rule(), [x.constants for x in operands]),
        passes=max(x.passes for x in selections) + _passes_of(name),
    )


def _as_selection(source: Variable, argument: Selection | np.ndarray) -> Selection:
    if isinstance(argument, Selection):
        return argument
    return Selection(source, origins=np.zeros(argument.shape, int), constants=argument)


def _passes_of(name: str) -> int:
    """Return how often a primitive goes through its array. Locating indices takes a pass too."""
    if name in VIEWS:
        return 0
    return 2 if name in _INDEXED else 1
