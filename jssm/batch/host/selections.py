"""Chains of primitives that only move entries about, each done as one `take`.

Matrices are laid out by pads, tiles and products with zeros and ones, which XLA would fuse. What
such a primitive does is found by running it on the numbers of its argument's entries.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jssm.batch.host.arrays import ASSEMBLING, VIEWS, Shape
from jssm.batch.host.plan import Operation

_COMPUTING = {"dot_general", "gather", "scatter", "scatter-add"}
PRIMITIVES = VIEWS - {"split", "unstack"} | ASSEMBLING | _COMPUTING | {"tile"}
LARGEST = 2**17  # entries, whose numbers' cubes are then exact


class Selection(NamedTuple):
    """An array of constants, and of entries of the variable `source`."""

    source: int
    numbers: np.ndarray  # of those entries, from 1; 0 for a constant
    constants: np.ndarray  # 0 for an entry
    passes: int = 0  # over the array, which the primitives themselves would make

    @classmethod
    def of(cls, source: int, shape: Shape) -> "Selection":
        """Return the variable itself."""
        numbers = np.arange(1.0, 1 + math.prod(shape)).reshape(*shape, 1)
        return cls(source, numbers, np.zeros_like(numbers))

    def operation(self) -> Operation:
        """Return what makes the array from its source."""
        shape, numbers = self.numbers.shape[:-1], self.numbers.ravel().astype(np.intp)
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
    name: str, operation: Operation, arguments: Sequence[Selection | np.ndarray]
) -> Selection | None:
    """Return a primitive's result, given selections from one source and constants, if it is one."""
    own = [x for x in arguments if isinstance(x, Selection)]
    # These constants are the primitive's factors or indices, and any others are its data.
    kept = {"dot_general": (0, 1)}.get(name, (1,)) if name in _COMPUTING else ()
    if len({x.source for x in own}) > 1 or (name == "dot_general" and len(own) > 1):
        return None
    if name in _COMPUTING - {"dot_general"} and isinstance(arguments[1], Selection):
        return None

    def run(power: int) -> np.ndarray:
        given = [
            (x.numbers**power if power else x.constants)
            if isinstance(x, Selection)
            else x
            if i in kept
            else np.zeros(x.shape)
            if power
            else x.astype(float)
            for i, x in enumerate(arguments)
        ]
        return operation(*given)

    numbers, constants = run(1), run(0)
    if name in _COMPUTING:  # Sums and multiples of entries fail this.
        alone = (run(2) == numbers**2) & (run(3) == numbers**3) & (numbers * constants == 0)
        if not alone.all():
            return None
    passes = max(x.passes for x in own) + (name not in VIEWS) + (name in _COMPUTING)
    return Selection(own[0].source, numbers, constants, passes)
