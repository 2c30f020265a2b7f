"""Chains of primitives that only move entries about, each done as one `take`.

Matrices are laid out by pads, tiles and scatters, which XLA would fuse. A primitive that only moves
entries does the same whatever they hold, so it tells their origins when it is given their numbers.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jssm.batch.host.arrays import ASSEMBLING, VIEWS, Shape
from jssm.batch.host.plan import Operation

# By definition, each entry of their one result is a copy: of an argument's entry, or a fill value.
MOVING = VIEWS - {"split", "unstack"} | ASSEMBLING | {"gather", "scatter", "tile"}
# The sum that a scatter makes is a copy too, where at most one of its terms is not zero.
PRIMITIVES = MOVING | {"scatter-add"}
_INDEXED = {"gather", "scatter", "scatter-add"}  # Their second argument holds indices.
LARGEST = 2**17  # entries


class Selection(NamedTuple):
    """An array of constants, and of entries of the variable `source`."""

    source: int
    numbers: np.ndarray  # of those entries, from 1; 0 for a constant
    constants: np.ndarray  # 0 for an entry
    passes: int = 0  # over the array, which the primitives themselves would make

    @classmethod
    def of(cls, source: int, shape: Shape, dtype: np.dtype) -> "Selection":
        """Return the variable itself."""
        numbers = np.arange(1, 1 + math.prod(shape)).reshape(*shape, 1)
        return cls(source, numbers, np.zeros(numbers.shape, dtype))

    def operation(self) -> Operation:
        """Return what makes the array from its source."""
        shape, numbers = self.numbers.shape[:-1], self.numbers.ravel()
        moved, fixed = np.flatnonzero(numbers), np.flatnonzero(numbers == 0)
        entries, constants = numbers[moved] - 1, self.constants.reshape(-1, 1)[fixed]

        def select(source: np.ndarray) -> np.ndarray:
            lanes = source.shape[-1]
            taken = source.reshape(-1, lanes).take(entries, 0)
            if len(fixed) == 0:
                return taken.reshape(*shape, lanes)
            whole = np.empty((len(numbers), lanes), source.dtype)
            whole[moved], whole[fixed] = taken, constants
            return whole.reshape(*shape, lanes)

        return select


def after(
    name: str, rule: Callable[..., Operation], arguments: Sequence[Selection | np.ndarray]
) -> Selection | None:
    """Return the result of one of `PRIMITIVES`, if it is a selection.

    Args:
        name: the primitive's.
        rule: gives its operation, with any parameters replaced.
        arguments: selections, one at least, and constants.
    """
    selected = [x for x in arguments if isinstance(x, Selection)]
    source, indexed = selected[0].source, name in _INDEXED
    if any(x.source != source for x in selected):
        return None
    if indexed and isinstance(arguments[1], Selection):
        return None
    data = [
        x if isinstance(x, Selection) else Selection(source, np.zeros(x.shape, int), x)
        for x in arguments
    ]

    def moved(operation: Operation, arrays: list[np.ndarray]) -> np.ndarray:
        if indexed:
            arrays[1] = data[1].constants
        return operation(*arrays)

    if name == "scatter-add":
        terms = [((x.numbers != 0) | (x.constants != 0)).astype(int) for x in data]
        if moved(rule(), terms).max() > 1:
            return None
    without_fill = rule(fill_value=0) if name == "gather" else rule()
    return Selection(
        source,
        numbers=moved(without_fill, [x.numbers for x in data]),
        constants=moved(rule(), [x.constants for x in data]),
        passes=max(x.passes for x in selected) + (name not in VIEWS) + indexed,
    )
